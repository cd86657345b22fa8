//! One fit's input, units and settings.

use super::budget;
use crate::complete::bayes::Features;
use crate::cooccurrence::Unchanged;
use crate::holdout::Fold;
use crate::model::{Block, Model, cover};
use crate::options::Options;
use crate::plan::{Plan, Purpose};
use crate::schema::{Dataset, Schema};
use crate::units::Units;
use mc_numeric::control::{Reservation, enter_phase, reserve};
use mc_numeric::matrix::{Axis, Cover, Csr, Observed, Pair};
use std::sync::{Mutex, PoisonError};

/// What stays the same through one fit.
pub struct Problem<'a> {
    pub data: &'a Dataset,
    pub options: &'a Options,
    pub schema: Schema,
    pub plan: Plan,
    pub units: Units,
    /// [`Units::scale_width`].
    pub scale_width: f64,
    /// In a refresh after little change: the columns that need no new neighbours, and the model that has their old ones.
    pub earlier: Option<(Unchanged, &'a Model)>,
    /// Both are reserved unless another problem on the same cells has them. Sweeps have no use for the second.
    memory: Option<Reservation>,
    spare_memory: Mutex<Option<Reservation>>,
}

impl<'a> Problem<'a> {
    /// Reserves the memory that any fit needs.
    pub fn new(data: &'a Dataset, options: &'a Options, schema: Schema, units: Units, purpose: Purpose) -> Self {
        enter_phase("preparing");
        let mut problem = Self {
            data,
            options,
            plan: Plan::new(data, &schema, options, purpose),
            schema,
            scale_width: units.scale_width(),
            units,
            earlier: None,
            memory: None,
            spare_memory: Mutex::default(),
        };
        problem.reserve_memory();
        problem
    }

    fn reserve_memory(&mut self) {
        let (cells, spare) = (self.data.cells.cells(), budget::spare(self.data.cells.cells()));
        self.memory = Some(reserve(budget::base(cells, self.shape(), self.options.method) - spare));
        self.spare_memory = Mutex::new(Some(reserve(spare)));
    }

    /// Lends all its memory to `work`, which may make no copy of its cells.
    pub fn lending_memory<T>(&mut self, work: impl FnOnce(&Self) -> T) -> T {
        (self.memory, self.spare_memory) = Default::default();
        let result = work(self);
        self.reserve_memory();
        result
    }

    /// Lends [`budget::spare`] to `work`, which may have just the one copy of its cells.
    pub fn lending_spare_memory<T>(&self, work: impl FnOnce() -> T) -> T {
        let mut spare = self.spare_memory.lock().unwrap_or_else(PoisonError::into_inner);
        let had_any = spare.take().is_some();
        let result = work();
        *spare = had_any.then(|| reserve(budget::spare(self.data.cells.cells())));
        result
    }

    /// The cells that judge a trial.
    pub fn first_fold(&self) -> Fold {
        Fold::first(self.data, &self.schema, self.plan.judging.share, self.options)
    }

    /// The same problem, in the units that the training cells of `fold` alone would give.
    pub fn on_fold(&self, fold: &Fold) -> Self {
        let training = self.data.cells.filter(|row, col, _| !fold.hides(row, col));
        let units = self.units.learned_from(&training, self.options.clip());
        Self {
            schema: self.schema.clone(),
            plan: self.plan.clone().on_fold(fold.number),
            scale_width: units.scale_width(),
            units,
            earlier: None,
            memory: None,
            spare_memory: Mutex::default(),
            ..*self
        }
    }

    /// Works in these units from now on.
    pub fn set_units(&mut self, units: Units) {
        self.scale_width = units.scale_width();
        self.units = units;
    }

    /// The axis whose lines are most like different questions, and so may weigh the stages differently.
    pub fn weighted_axis(&self) -> Axis {
        let across = self.schema.order.value.unwrap_or(self.shape().longer_axis()).other();
        let axis = self.units.layout.axis.unwrap_or(across);
        if self.plan.row_stages.is_ok() { axis } else { Axis::Col }
    }

    /// How many rows and columns there are.
    pub fn shape(&self) -> Pair<usize> {
        self.data.shape()
    }

    /// The cells by row, in standard units and single precision.
    pub fn standardised(&self) -> Csr {
        self.data
            .cells
            .map(|row, col, value| self.units.standardise(row, col, value) as f32)
    }

    /// The standardised cells that the background is fitted to: all but those of constant lines.
    pub fn informative(&self) -> Csr {
        let cells = self.standardised();
        if self.units.layout.axis.is_none() {
            return cells;
        }
        cells.filter(|row, col, _| self.units.is_informative(row, col))
    }

    /// The informative cells that pass `keep` and are not outliers. Only the background has a defence against the others.
    pub fn without_outliers(&self, keep: impl Fn(usize, usize) -> bool + Sync) -> Csr {
        let standard = |row, col, value| {
            let is_kept = keep(row, col) && self.units.holds(row, col, value) && self.units.is_informative(row, col);
            if is_kept {
                self.units.standardise(row, col, value) as f32
            } else {
                f32::NAN
            }
        };
        self.data.cells.map(standard).filter(|_, _, value| !value.is_nan())
    }

    /// For the priors of a fit to `cells`, as if those that are set `apart` did not exist.
    pub fn features(&self, cells: &Observed, apart: &Cover) -> Pair<Features> {
        let rest = (!apart.is_empty()).then(|| (reserve(cells.cells() * budget::COPY_PER_CELL), cells.outside(apart)));
        let mask = rest.as_ref().map_or(cells, |rest| &rest.1);
        Features::of_mask(mask, &self.data.features, self.plan.background.mask)
    }

    /// The lines that a block after `earlier` may not have.
    pub fn barred(&self, earlier: &[Block]) -> Cover {
        if self.options.overlap() {
            Cover::default()
        } else {
            cover(self.shape(), earlier)
        }
    }
}
