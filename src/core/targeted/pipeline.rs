//! The two ways to a model: from scratch, and by carrying an earlier one on to other cells.

use super::calibrate::calibrate;
use super::choose_units::choose_units;
use super::correct::{Plan, attach, ordered_axis};
use super::problem::{Detail, Problem, is_table_of_measures};
use super::trial::Trial;
use super::validate::validate;
use super::{assemble, blend, events, finish, grow, published};
use crate::discover::groups::admit;
use crate::model::{Fallback, Fit, Model, OldNumbers, SearchLog, Terms, Validation};
use crate::options::{Method, Options};
use crate::stages::LineMeans;
use crate::units::{Transform, Units};
use mc_numeric::matrix::{Axis, Dataset, Pair};

/// A table with far more lines than this, and few across, makes its choices on a sample of this many.
const SAMPLED_LINES: usize = 30_000;
/// The cells that each line across must then have, on average, for the sample to tell all about it.
const ENOUGH_CELLS: usize = 2000;
/// The sweeps that then take in the other lines.
const SWEEPS_AFTER_SAMPLE: usize = 2;

/// Fits a model to at least one cell.
///
/// ```
/// use mc_numeric::matrix::{Csr, Dataset};
/// use targeted_mc::options::Options;
/// use targeted_mc::targeted::{Detail, fit};
///
/// // A multiplication table that lacks 6 × 7.
/// let row = |i: usize| (0..9).filter(move |&j| (i, j) != (5, 6)).map(move |j| (j, ((i + 1) * (j + 1)) as f64));
/// let model = fit(&Dataset::new(Csr::collect(9, 9, row)), &Options::default(), Detail::Estimates);
/// assert!((model.estimate(5, 6).value - 42.0).abs() < 1e-6);
/// ```
pub fn fit(data: &Dataset, options: &Options, detail: Detail) -> Model {
    if data.events {
        return events::fit(data, options, None);
    }
    let mut problem = Problem::new(data, options, choose_units(data, options), detail);
    if options.method != Method::Targeted {
        return assemble::whole(&problem, &published::fit(&problem));
    }
    let axis = data.shape().longer_axis();
    let shape = data.shape();
    let share = SAMPLED_LINES as f64 / shape[axis] as f64;
    let is_tall = share < 0.5 && share * data.cells.cells() as f64 > (ENOUGH_CELLS * shape.shorter()) as f64;
    if is_tall && ordered_axis(data, &problem.units, options) != Some(axis) {
        from_sample(problem, axis, share)
    } else {
        let (fit, choices) = from_scratch(&mut problem);
        complete(&problem, &fit, choices)
    }
}

/// What held-out cells have decided, besides the fit itself.
pub struct Choices {
    plan: Plan,
    weights: Terms,
    fallback: Option<Fallback>,
    validation: Option<Validation>,
    search: SearchLog,
}

impl Choices {
    /// Those that were made for an earlier model.
    pub fn of(old: &Model) -> Self {
        Self {
            plan: Plan::of(&old.head.corrections),
            weights: old.head.corrections.weights,
            fallback: old.head.fallback,
            validation: old.head.validation,
            search: old.head.search.clone(),
        }
    }
}

/// Makes every choice on a trial, and carries its fit on to all the cells. The units are calibrated on the way.
fn from_scratch(problem: &mut Problem) -> (Fit, Choices) {
    let mut trial = Trial::start(problem, 0);
    grow::grow(&mut trial, true);
    blend::blend_blocks(&mut trial);
    let mut plan = if trial.is_exact() || problem.detail == Detail::Members || problem.options.sharded {
        Plan::default()
    } else {
        Plan::candidates(problem)
    };
    let validated = validate(&trial, &mut plan, true);
    let calibration = calibrate(problem, &validated, trial.is_exact());
    let weights = validated.corrections.weights;
    drop(validated);
    let (mut fit, search) = trial.into_parts();
    problem.units = calibration.units;
    finish::on_all_cells(problem, &mut fit, |_| {});
    let choices = Choices {
        plan,
        weights,
        fallback: calibration.fallback,
        validation: calibration.validation,
        search,
    };
    (fit, choices)
}

fn from_sample(mut problem: Problem, axis: Axis, share: f64) -> Model {
    let data = problem.data;
    let options = problem.options;
    let (sample, region) = data.sample(axis, share, options.seed);
    let units = Units::new(&sample.cells, problem.units.layout, options.clip());
    // Local models do all that blocks would for a table of measures, and need no refining on all the cells.
    let mut on_sample = options.clone();
    on_sample.blocks = options.blocks.or(is_table_of_measures(data, &units).then_some(0));
    let (old, choices) = {
        let mut sampled = Problem::new(&sample, &on_sample, units, Detail::Estimates);
        let (fit, choices) = from_scratch(&mut sampled);
        (assemble::whole(&sampled, &fit), choices)
    };
    let old_numbers = Pair::from_fn(|axis| region.places(axis, data.shape()[axis]));
    adopt_units(&mut problem, &old, &old_numbers);
    problem.pace.fine.sweeps = SWEEPS_AFTER_SAMPLE;
    let mut fit = carry_on(&problem, &old, &old_numbers);
    fit.converged = old.head.converged;
    complete(&problem, &fit, choices)
}

/// Takes over an earlier model's transforms, in which its factors are, but keeps the ranges of the present values.
pub fn adopt_units(problem: &mut Problem, old: &Model, old_numbers: &OldNumbers) {
    let adopt = |ours: &mut Transform, theirs: &Transform| {
        *ours = Transform {
            clip: ours.clip,
            ..theirs.clone()
        }
    };
    let units = &mut problem.units;
    adopt(&mut units.shared.transform, &old.head.units);
    if let Some(axis) = units.layout.axis {
        for (unit, line) in units.lines.iter_mut().zip(&old_numbers[axis]) {
            match (
                unit,
                line.and_then(|line| old.profiles[axis][line as usize].units.as_deref()),
            ) {
                (Some(unit), Some(theirs)) => adopt(&mut unit.transform, theirs),
                (Some(unit), None) => unit.transform.spread = old.head.units.spread,
                (None, _) => {}
            }
        }
    }
    problem.scale_width = units.scale_width();
}

/// Fits all the cells, starting from an earlier model. New lines may join its blocks.
pub fn carry_on(problem: &Problem, old: &Model, old_numbers: &OldNumbers) -> Fit {
    let mut fit = old.to_fit(old_numbers);
    fit.blocks.retain(|block| block.region.size().shorter() >= 2);
    fit.blocks.iter_mut().for_each(|block| block.traits.delta = None);
    finish::on_all_cells(problem, &mut fit, |fit| {
        for position in 0..fit.blocks.len() {
            let barred = problem.barred(&fit.blocks);
            let is_new = |axis: Axis, line: usize| old_numbers[axis][line].is_none() && !barred.touches(axis, line);
            if !fit.blocks[position].traits.role.is_cut() {
                admit(&mut fit.blocks[position], &fit.background, is_new);
            }
        }
    });
    fit
}

/// The model of a fit to all the cells, with its later stages.
pub fn complete(problem: &Problem, fit: &Fit, choices: Choices) -> Model {
    let mut model = assemble::whole(problem, fit);
    model.head.validation = choices.validation;
    model.head.search = choices.search;
    // A small table can turn out to be exact only now, and then there is nothing to correct.
    if fit.exact {
        model.head.units.gain = None;
        return model;
    }
    attach(&mut model, problem, &choices.plan, |_, _| true, |_| true);
    model.head.corrections.weights = choices.weights;
    model.head.fallback = choices.fallback;
    if let Some(Fallback { axis, .. }) = choices.fallback {
        let means = LineMeans::of(&problem.data.cells, |row, col, value| {
            problem.units.holds(row, col, value)
        });
        for (line, profile) in model.profiles[axis].iter_mut().enumerate() {
            profile.mean = means.get(axis, line).unwrap_or(problem.units.shared.mean);
        }
    }
    model
}
