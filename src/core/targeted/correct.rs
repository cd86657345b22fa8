//! Which of the later stages a model gets, and running them.

use super::budget::COPY_PER_CELL;
use super::problem::Problem;
use crate::model::{Corrections, Model, term};
use crate::options::Effort;
use crate::stages::{mixture, residuals, series};
use mc_numeric::control::reserve;
use mc_numeric::matrix::Axis;

/// The stages to run.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Stages {
    /// The axis whose lines are the records of a narrow table.
    pub mixture: Option<Axis>,
    /// Whether the mixture gets all its components and starts.
    pub thorough: bool,
    /// The ordered axis.
    pub series: Option<Axis>,
    pub neighbours: bool,
    pub times: bool,
    pub features: bool,
}

impl Stages {
    /// Every stage that the data and the options allow.
    pub fn candidates(problem: &Problem) -> Self {
        let data = problem.data;
        let plan = &problem.plan;
        if plan.stages.and(plan.row_stages).is_err() {
            return Self::default();
        }
        Self {
            mixture: plan.records.ok(),
            thorough: false,
            series: problem.schema.order.value,
            neighbours: plan.slow_stages.is_ok(),
            times: data.times.is_some(),
            features: data.features.cols.is_some(),
        }
    }

    /// The stages that a model with these corrections has.
    pub fn of(corrections: &Corrections) -> Self {
        let mut plan = Self {
            mixture: corrections.mixture,
            thorough: true,
            series: corrections.grid.as_ref().map(|grid| grid.axis),
            neighbours: true,
            times: true,
            features: true,
        };
        plan.keep_used(corrections);
        plan
    }

    /// Drops the stages that have no weight. A series stays: only it can estimate a moment that has no cells.
    pub fn keep_used(&mut self, corrections: &Corrections) {
        self.mixture = self.mixture.filter(|_| corrections.uses([term::MIXTURE]));
        self.neighbours &= corrections.uses(term::NEIGHBOURS);
        self.times &= corrections.uses(term::TIMES);
        self.features &= corrections.uses([term::FEATURES]);
    }
}

/// Runs the stages on the cells that pass `keep`. Only the columns that pass `wants_neighbours` get any.
pub fn attach(
    model: &mut Model,
    problem: &Problem,
    plan: &Stages,
    keep: impl Fn(usize, usize) -> bool + Sync,
    wants_neighbours: impl Fn(usize) -> bool + Sync,
) {
    let from_residuals = plan.neighbours || plan.times || plan.features;
    if plan.mixture.is_none() && plan.series.is_none() && !from_residuals {
        return;
    }
    let data = problem.data;
    let seed = problem.options.seed;
    let _memory = reserve(data.cells.cells() * COPY_PER_CELL / 2);
    let cells = problem.without_outliers(keep);
    if let Some(axis) = plan.mixture {
        let starts = match (plan.thorough, problem.options.effort) {
            (false, _) => mixture::Starts::Probe,
            (true, Effort::Fast) => mixture::Starts::One,
            (true, Effort::Normal) => mixture::Starts::Several,
        };
        mixture::attach(model, &cells, axis, starts, seed);
    }
    if let Some(axis) = plan.series {
        series::attach(model, &cells, axis, data.coordinates[axis].as_deref());
    }
    if !from_residuals {
        return;
    }
    let residuals = residuals::of(model, cells);
    if let Some(times) = data.times.as_ref().filter(|_| plan.times) {
        residuals::attach_times(model, &residuals, times);
    }
    if let Some(features) = data.features.cols.as_ref().filter(|_| plan.features) {
        residuals::attach_features(model, &residuals, features);
    }
    if plan.neighbours {
        residuals::attach_neighbours(model, residuals, seed, wants_neighbours);
    }
}
