//! The estimate for one cell. One-shot calls and stored models both come here.

use super::factors::{estimate, predictive_variance};
use super::{Component, Estimator, Head, Latent, Membership, Model, Profile, Values};
use crate::scale::Scale;
use crate::stages::{At, Lines, Proposed, Terms, blend, correct};
use crate::units::Transform;
use mc_numeric::matrix::{Axis, Pair};

/// What an estimate rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    Block,
    Background,
    RowOnly,
    ColOnly,
    Mean,
}

impl Basis {
    /// Outside any block, given whether the row and the column have cells.
    pub(super) fn of(row: bool, col: bool) -> Self {
        match (row, col) {
            (true, true) => Self::Background,
            (true, false) => Self::RowOnly,
            (false, true) => Self::ColOnly,
            (false, false) => Self::Mean,
        }
    }

    /// As `targeted_explain` gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Block => "block",
            Self::Background => "background",
            Self::RowOnly => "row only",
            Self::ColOnly => "col only",
            Self::Mean => "mean",
        }
    }
}

/// One cell's estimate, in the user's units.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// The value before it was held to its range.
    pub unclipped: f64,
    pub stddev: Option<f64>,
    /// The number of the block that holds the cell.
    pub block: Option<u32>,
    pub basis: Basis,
}

/// An estimate in standard units, before clipping and calibration.
#[derive(Debug, Clone, Copy)]
pub struct Raw {
    pub mean: f64,
    pub variance: f64,
    pub block: Option<u32>,
    pub basis: Basis,
}

impl Raw {
    #[inline]
    fn corrected(self, weights: &Terms, proposals: &impl Proposed) -> Self {
        let (mean, variance) = correct(weights, proposals, self.mean, self.variance);
        Self { mean, variance, ..self }
    }
}

#[inline]
fn at(line: Option<&Profile>) -> At<'_, Lines> {
    line.map_or_else(At::unknown, Profile::at)
}

impl Component {
    #[inline]
    fn moments(&self, row: &Latent, col: &Latent) -> (f64, f64) {
        let variance = predictive_variance(
            self.noise,
            [row.precision, col.precision],
            [row.posterior_variance, col.posterior_variance],
        );
        (estimate(&row.vector, &col.vector), variance)
    }
}

/// A line's place in the background and in the blocks.
type Place<'a> = (&'a Latent, &'a [Membership]);

impl Profile {
    #[inline]
    fn place(&self) -> Place<'_> {
        (&self.background, &self.memberships)
    }
}

impl Head {
    /// The background's estimate, blended with that of the first block that the two lines share.
    #[inline]
    fn low_rank(&self, row: Place, col: Place) -> Raw {
        let (mean, variance) = self.background.moments(row.0, col.0);
        let shared = row
            .1
            .iter()
            .find_map(|ours| Some((ours, col.1.iter().find(|theirs| theirs.block == ours.block)?)));
        let Some((in_row, in_col)) = shared else {
            return Raw {
                mean,
                variance,
                block: None,
                basis: Basis::Background,
            };
        };
        let block = &self.blocks[in_row.block as usize];
        let (mean, variance) = block.traits.blend(
            block.component.moments(&in_row.latent, &in_col.latent),
            (mean, variance),
        );
        let basis = if block.traits.role.weight() > 0.0 {
            Basis::Block
        } else {
            Basis::Background
        };
        Raw {
            mean,
            variance,
            block: Some(block.traits.number),
            basis,
        }
    }

    /// The estimate before the later stages correct it. `None` stands for a line that the model has not seen.
    #[inline]
    pub fn uncorrected(&self, row: Option<&Profile>, col: Option<&Profile>) -> Raw {
        let lines = Pair { rows: row, cols: col };
        let unknown = |axis: Axis| (&self.background.populations[axis].unknown, &[][..]);
        // The factors of separate parts are unrelated, so only the row's and the column's own levels count.
        let parts = lines.map(|line| line.filter(|line| line.cells > 0).and_then(|line| line.part));
        if let Some((a, b)) = parts.rows.zip(parts.cols).filter(|(a, b)| a.label != b.label) {
            let mean = f64::from(a.level).midpoint(f64::from(b.level));
            return Raw {
                mean,
                basis: Basis::Mean,
                ..self.low_rank(unknown(Axis::Row), unknown(Axis::Col))
            };
        }
        let places = Pair::from_fn(|axis| lines[axis].map_or(unknown(axis), Profile::place));
        let mut raw = self.low_rank(places.rows, places.cols);
        if self.symmetric {
            let mirror = |axis: Axis| {
                lines[axis]
                    .and_then(|line| line.mirror.as_deref())
                    .map_or(unknown(axis.other()), |own| (&own.0, &own.1))
            };
            let mirrored = self.low_rank(mirror(Axis::Col), mirror(Axis::Row));
            raw.mean = raw.mean.midpoint(mirrored.mean);
            raw.variance = raw.variance.midpoint(mirrored.variance);
        }
        // An unknown line is taken to be like those across from the known one's cells.
        let selection = |line: Option<&Profile>| line.map_or(0.0, |line| line.selection.into());
        match Basis::of(
            row.is_some_and(|row| row.cells > 0),
            col.is_some_and(|col| col.cells > 0),
        ) {
            Basis::Background => raw,
            basis => Raw {
                basis,
                mean: raw.mean + selection(row) + selection(col),
                ..raw
            },
        }
    }

    /// The corrected estimate in standard units.
    pub fn raw(&self, row: Option<&Profile>, col: Option<&Profile>) -> Raw {
        let raw = self.uncorrected(row, col);
        let stages = self.values().map(|values| &values.stages);
        match stages
            .filter(|stages| stages.may_change(raw.variance))
            .zip(row.zip(col))
        {
            Some((stages, (row, col))) => raw.corrected(
                stages.weights_at(row.at(), col.at()),
                &stages.propose(row.at(), col.at(), None),
            ),
            None => raw,
        }
    }

    /// The transform that a cell's value is in.
    #[inline]
    pub fn transform<'a>(&'a self, row: Option<&'a Profile>, col: Option<&'a Profile>) -> &'a Transform {
        static AS_IT_IS: Transform = Transform::linear(Scale { centre: 0.0, unit: 1.0 });
        let Some(values) = self.values() else { return &AS_IT_IS };
        let own = values
            .layout
            .axis
            .and_then(|axis| axis.orient(row, col).0?.units.as_deref());
        own.unwrap_or(&values.units)
    }

    /// As [`Self::estimate`], for a cell that is observed at a given time.
    #[inline]
    pub fn estimate_at(&self, row: Option<&Profile>, col: Option<&Profile>, time: Option<f64>) -> Estimate {
        match &self.estimator {
            Estimator::Values(values) => self.value(values, row, col, || values.stages.propose(at(row), at(col), time)),
            Estimator::Events(events) => self.chance(
                events,
                row,
                col,
                row.zip(col).map_or(0.0, |(row, col)| row.links_to(col)),
            ),
        }
    }

    /// The estimate of a model of values, given what its stages propose.
    #[inline]
    pub(super) fn value<P: Proposed>(
        &self,
        values: &Values,
        row: Option<&Profile>,
        col: Option<&Profile>,
        propose: impl FnOnce() -> P,
    ) -> Estimate {
        let raw = self.uncorrected(row, col);
        let transform = self.transform(row, col);
        let (value, stddev) = if values.stages.may_change(raw.variance) {
            let (weights, proposals) = (values.stages.weights_at(at(row), at(col)), propose());
            // Corrections were weighed only on cells whose row and column are both known.
            let raw = row.and(col).map_or(raw, |_| raw.corrected(weights, &proposals));
            let (value, stddev) = transform.restore(raw.mean, raw.variance);
            let spread = values
                .stages
                .spread(at(row), at(col), &proposals, transform.spread.unwrap_or(1.0));
            let stddev = stddev.map(|stddev| (stddev * spread).min(f64::MAX));
            (
                values
                    .stages
                    .bounded(at(row), at(col), blend(weights, &proposals, value)),
                stddev,
            )
        } else {
            transform.restore(raw.mean, raw.variance)
        };
        Estimate {
            value: transform.clipped(value),
            unclipped: value,
            stddev,
            block: raw.block,
            basis: raw.basis,
        }
    }

    /// `None` stands for a row or column that the model has not seen.
    #[inline]
    pub fn estimate(&self, row: Option<&Profile>, col: Option<&Profile>) -> Estimate {
        self.estimate_at(row, col, None)
    }

    /// A profile for an unknown id that lies at this coordinate, if `axis` is ordered.
    pub fn newcomer(&self, axis: Axis, coordinate: Option<f64>) -> Option<Profile> {
        Some(Profile {
            stages: Some(self.values()?.stages.unseen(axis, coordinate?)?),
            ..self.blank_profile(axis)
        })
    }
}

impl Model {
    /// The estimate for a cell. A number past the last stands for an unknown line.
    #[inline]
    pub fn estimate(&self, row: usize, col: usize) -> Estimate {
        self.head
            .estimate(self.profiles.rows.get(row), self.profiles.cols.get(col))
    }

    /// The estimate in standard units, before the later stages correct it.
    #[inline]
    pub fn uncorrected(&self, row: usize, col: usize) -> Raw {
        self.head
            .uncorrected(self.profiles.rows.get(row), self.profiles.cols.get(col))
    }
}
