//! Splits the cells into most, which a trial is fitted to, and a few that judge it.

use super::problem::Problem;
use crate::discover::evidence::HeldOut;
use mc_numeric::matrix::Observed;
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use std::ops::Range;

/// Which cells are held out.
pub struct Fold {
    split: HashSplit,
    draws: Range<f64>,
}

impl Fold {
    /// Folds with different numbers hold out different cells.
    pub fn new(problem: &Problem, number: usize) -> Self {
        let share = problem.plan.judging.share;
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

    /// The training cells, and the held-out ones. Outliers are no judge of anything, and are left out of those.
    pub fn split(&self, problem: &Problem) -> (Observed, HeldOut) {
        let training = || problem.standardised().filter(|row, col, _| !self.hides(row, col));
        let (training, cells) = parallel::join(training, || problem.without_outliers(|row, col| self.hides(row, col)));
        let steps = problem.units.shared.steps().filter(|_| problem.schema.ratings.value);
        (Observed::from_rows(training), HeldOut { cells, steps })
    }
}
