//! Splits the cells into most, which a trial is fitted to, and a few that judge it.

use crate::options::Options;
use crate::schema::{Dataset, Schema};
use mc_numeric::random::HashSplit;

/// Which cells are held out.
#[derive(Clone)]
pub struct Fold {
    /// Folds with different numbers hold out different cells.
    pub number: usize,
    share: f64,
    split: HashSplit,
}

impl Fold {
    /// It holds out about `share` of the cells.
    pub fn first(_: &Dataset, _: &Schema, share: f64, options: &Options) -> Self {
        Self {
            number: 0,
            share,
            split: HashSplit::new(options.seed, "trial").mirrored(options.symmetric),
        }
    }

    /// Another fold of the same split.
    pub fn numbered(&self, number: usize) -> Self {
        Self { number, ..self.clone() }
    }

    /// Whether this cell is held out.
    #[inline]
    pub fn hides(&self, row: usize, col: usize) -> bool {
        (self.share * self.number as f64..self.share * (self.number + 1) as f64).contains(&self.split.draw(row, col))
    }
}
