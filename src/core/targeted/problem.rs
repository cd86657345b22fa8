//! One fit's input, units and settings.

use super::budget;
use crate::complete::bayes::Features;
use crate::holdout::Fold;
use crate::model::{Block, cover};
use crate::options::Options;
use crate::plan::{Plan, Purpose};
use crate::schema::{Dataset, Schema};
use crate::units::Units;
use mc_numeric::control::{Reservation, enter_phase, reserve};
use mc_numeric::matrix::{Axis, Cover, Csr, Observed, Pair};

/// What stays the same through one fit.
pub struct Problem<'a> {
    pub data: &'a Dataset,
    pub options: &'a Options,
    pub schema: Schema,
    pub plan: Plan,
    pub units: Units,
    /// [`Units::scale_width`].
    pub scale_width: f64,
    _memory: Option<Reservation>,
}

impl<'a> Problem<'a> {
    /// Reserves the memory that any fit needs.
    pub fn new(data: &'a Dataset, options: &'a Options, schema: Schema, units: Units, purpose: Purpose) -> Self {
        enter_phase("preparing");
        let _memory = Some(reserve(budget::base(data.cells.cells(), data.shape(), options.method)));
        Self {
            data,
            options,
            plan: Plan::new(data, &schema, options, purpose),
            schema,
            scale_width: units.scale_width(),
            units,
            _memory,
        }
    }

    /// The same, in the units that the training cells of `fold` alone would give.
    pub fn on_fold(&self, fold: &Fold) -> Self {
        let training = self.data.cells.filter(|row, col, _| !fold.hides(row, col));
        let units = self.units.learned_from(&training, self.options.clip());
        Self {
            schema: self.schema.clone(),
            plan: self.plan.clone().on_fold(fold.number),
            scale_width: units.scale_width(),
            units,
            _memory: None,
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
        let kept = self.data.cells.filter(|row, col, value| {
            keep(row, col) && self.units.holds(row, col, value) && self.units.is_informative(row, col)
        });
        kept.map(|row, col, value| self.units.standardise(row, col, value) as f32)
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
