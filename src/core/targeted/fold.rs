//! Splits the cells into most, which a trial is fitted to, and a few that judge it.

use super::problem::Problem;
use crate::discover::evidence::HeldOut;
use mc_numeric::matrix::Observed;
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use std::ops::Range;

/// With fewer cells than this, none can be spared, and none are held out.
const FEWEST_TO_SPLIT: usize = 100;
/// The held-out share rises from the least to the most, to reach this many cells.
const HELD_OUT: (f64, f64, f64) = (0.1, 0.2, 400.0);

/// Of a table with this many cells.
pub fn held_out_share(cells: usize) -> f64 {
    if cells < FEWEST_TO_SPLIT {
        0.0
    } else {
        (HELD_OUT.2 / cells as f64).clamp(HELD_OUT.0, HELD_OUT.1)
    }
}

/// Which cells are held out.
pub struct Fold {
    split: HashSplit,
    draws: Range<f64>,
}

impl Fold {
    /// Folds with different numbers hold out different cells.
    pub fn new(problem: &Problem, number: usize) -> Self {
        let share = held_out_share(problem.data.cells.cells());
        let split = HashSplit::new(problem.options.seed, "trial").mirrored(problem.options.symmetric);
        Self {
            split,
            draws: share * number as f64..share * (number + 1) as f64,
        }
    }

    /// Whether this cell is held out.
    #[inline]
    pub fn hides(&self, row: usize, col: usize) -> bool {
        self.draws.contains(&self.split.draw(row, col))
    }

    /// The training cells, and the held-out ones. Wild values are no judge of anything, and are left out of those.
    pub fn split(&self, problem: &Problem) -> (Observed, HeldOut) {
        let training = || problem.standardised().filter(|row, col, _| !self.hides(row, col));
        let (training, cells) = parallel::join(training, || problem.tame(|row, col| self.hides(row, col)));
        let steps = problem.units.shared.steps().filter(|_| problem.units.is_rating());
        (Observed::from_rows(training), HeldOut { cells, steps })
    }
}
