//! The stages' weights, between being learned and being given to a model.

use super::series::DEPTHS;
use super::{Listed, Terms};
use mc_numeric::matrix::Axis;
use std::ops::Range;

/// The weights that held-out cells call for.
#[derive(Debug, Clone, Default)]
pub struct Weighting {
    pub pooled: Terms,
    /// The axis whose lines may have weights of their own, and those weights. The list may be short or empty.
    pub axis: Option<Axis>,
    pub own: Vec<Option<Box<Terms>>>,
    /// For each depth in a series' gap, the factor on standard deviations there.
    pub spreads: Option<[f64; DEPTHS]>,
}

impl Weighting {
    /// Those of a line of its axis.
    pub fn of_line(&self, line: usize) -> &Terms {
        self.own.get(line).and_then(Option::as_deref).unwrap_or(&self.pooled)
    }

    /// Those of the cell in this row and column.
    pub fn at(&self, row: usize, col: usize) -> &Terms {
        self.axis
            .map_or(&self.pooled, |axis| self.of_line(axis.orient(row, col).0))
    }

    /// Every set of weights that some cell has.
    pub fn all(&self) -> impl Iterator<Item = &Terms> {
        self.own.iter().flatten().map(|own| &**own).chain([&self.pooled])
    }

    /// Whether any cell gives the stage weight.
    pub fn uses<S: Listed>(&self) -> bool {
        self.all()
            .any(|weights| weights[S::SPAN].iter().any(|&weight| weight > 0.0))
    }

    /// Takes all weight from these terms. A line that then agrees with the others has no weights of its own.
    pub fn clear(&mut self, terms: Range<usize>) {
        self.pooled[terms.clone()].fill(0.0);
        for own in &mut self.own {
            own.iter_mut().for_each(|weights| weights[terms.clone()].fill(0.0));
            own.take_if(|weights| **weights == self.pooled);
        }
    }
}
