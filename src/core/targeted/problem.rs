//! One fit's input, units and settings.

use super::budget;
use super::pace::Pace;
use crate::complete::bayes::Features;
use crate::model::{Block, cover};
use crate::options::Options;
use crate::stages::mixture;
use crate::units::Units;
use mc_numeric::control::{Reservation, enter_phase, reserve};
use mc_numeric::matrix::{Cover, Csr, Dataset, Observed, Pair};

/// How much of a model the caller will look at. The estimates and the members do not depend on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Members,
    Estimates,
    Everything,
}

/// Whether the data is narrow and full enough for local models, and its measures have units of their own.
pub fn is_table_of_measures(data: &Dataset, units: &Units) -> bool {
    units.layout.axis.is_some() && mixture::suitable_axis(data.shape(), data.cells.cells()).is_some()
}

/// What stays the same through one fit.
pub struct Problem<'a> {
    pub data: &'a Dataset,
    pub options: &'a Options,
    pub detail: Detail,
    pub units: Units,
    /// [`Units::scale_width`].
    pub scale_width: f64,
    pub pace: Pace,
    _memory: Reservation,
}

impl<'a> Problem<'a> {
    /// Reserves the memory that any fit needs.
    pub fn new(data: &'a Dataset, options: &'a Options, units: Units, detail: Detail) -> Self {
        enter_phase("preparing");
        let _memory = reserve(budget::base(data.cells.cells(), data.shape(), options.method));
        Self {
            data,
            options,
            detail,
            scale_width: units.scale_width(),
            pace: Pace::of(options, units.is_rating(), is_table_of_measures(data, &units)),
            units,
            _memory,
        }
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

    /// Those of them that pass `keep` and are not wild. Only the background has a defence against the others.
    pub fn tame(&self, keep: impl Fn(usize, usize) -> bool + Sync) -> Csr {
        let kept = self
            .data
            .cells
            .filter(|row, col, value| keep(row, col) && self.units.holds(row, col, value));
        kept.map(|row, col, value| self.units.standardise(row, col, value) as f32)
    }

    /// For the priors of a fit to `cells`.
    pub fn features(&self, cells: &Observed) -> Pair<Features> {
        Features::of_mask(cells, &self.data.features, self.pace.mask)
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
