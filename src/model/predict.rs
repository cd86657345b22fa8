//! The estimate for one cell. One-shot calls and stored models both come here.

use super::factors::estimate;
use super::{Component, Head, Latent, Membership, Model, Profile};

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

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub value: f64,
    pub stddev: Option<f64>,
    /// The number of the block that holds the cell.
    pub block: Option<u32>,
    pub basis: Basis,
}

/// An estimate in standardised units, before clipping and calibration.
#[derive(Debug, Clone, Copy)]
pub(super) struct Raw {
    pub mean: f64,
    pub variance: f64,
    pub block: Option<u32>,
    pub basis: Basis,
}

impl Component {
    #[inline]
    fn moments(&self, row: &Latent, col: &Latent) -> (f64, f64) {
        let noise = self.noise / (f64::from(row.precision) * f64::from(col.precision));
        (estimate(&row.vector, &col.vector), noise + f64::from(row.doubt) + f64::from(col.doubt))
    }
}

/// The two lines' memberships of the first block that they share.
#[inline]
pub(super) fn shared_block<'a>(row: &'a Profile, col: &'a Profile) -> Option<(&'a Membership, &'a Membership)> {
    row.memberships.iter().find_map(|ours| Some((ours, col.membership(ours.block as usize)?)))
}

impl Head {
    #[inline]
    pub(super) fn raw(&self, row: Option<&Profile>, col: Option<&Profile>) -> Raw {
        let (row, col) = match (row.filter(|row| row.cells > 0), col.filter(|col| col.cells > 0)) {
            (Some(row), Some(col)) => (row, col),
            (row, col) => return self.fall_back(row, col),
        };
        // The factors of separate parts are unrelated, so only the row's and the column's own levels count.
        if let Some((a, b)) = row.part.zip(col.part).filter(|(a, b)| a.label != b.label) {
            return Raw { mean: f64::from(a.level).midpoint(f64::from(b.level)), ..self.fall_back(None, None) };
        }
        let (mean, variance) = self.background.moments(&row.background, &col.background);
        let Some((in_row, in_col)) = shared_block(row, col) else {
            return Raw { mean, variance, block: None, basis: Basis::Background };
        };
        let block = &self.blocks[in_row.block as usize];
        let (mean, variance) =
            block.traits.blend(block.component.moments(&in_row.latent, &in_col.latent), (mean, variance));
        let basis = if block.traits.weight > 0.0 { Basis::Block } else { Basis::Background };
        Raw { mean, variance, block: Some(block.traits.number), basis }
    }

    fn fall_back(&self, row: Option<&Profile>, col: Option<&Profile>) -> Raw {
        let unknown = self.background.populations.map(|population| &population.unknown);
        let (mean, variance) = self
            .background
            .moments(row.map_or(unknown.rows, |row| &row.background), col.map_or(unknown.cols, |col| &col.background));
        let basis = match (row, col) {
            (Some(_), _) => Basis::RowOnly,
            (_, Some(_)) => Basis::ColOnly,
            _ => Basis::Mean,
        };
        Raw { mean, variance, block: None, basis }
    }

    #[inline]
    pub(super) fn finish(&self, raw: Raw) -> Estimate {
        let value = self.scale.restore(raw.mean);
        Estimate {
            value: self.clip.map_or(value, |(low, high)| value.max(low).min(high)),
            stddev: self.spread.map(|spread| self.scale.restore_spread(spread * raw.variance.sqrt())),
            block: raw.block,
            basis: raw.basis,
        }
    }

    /// `None` stands for a row or column that the model has not seen.
    #[inline]
    pub fn estimate(&self, row: Option<&Profile>, col: Option<&Profile>) -> Estimate {
        self.finish(self.raw(row, col))
    }
}

impl Model {
    #[inline]
    pub fn estimate(&self, row: usize, col: usize) -> Estimate {
        self.head.estimate(self.profiles.rows.get(row), self.profiles.cols.get(col))
    }
}
