//! What held-out cells say about a block: how far estimates should move from the background's toward its own.

use crate::complete::bayes::NOISE_FLOOR;
use crate::matrix::{Axis, Cover, Lines};
use crate::model::{Block, Factors};

/// Standard errors that count as proof. Several candidates are tried, so two would often be reached by chance.
const PROOF: f64 = 3.5;
const FEWEST_CELLS: usize = 8;
/// Errors are far from normal, so the standard error from this few cells is doubled, and from more by less.
const CAUTION_CELLS: f64 = 20.0;
/// The weight from which a block is worth trying in place of the background.
const DOMINANT: f64 = 0.7;

#[derive(Debug, Clone, Copy)]
pub struct Verdict {
    /// The least-squares weight, and its standard error.
    weight: f64,
    error: f64,
    /// The block leaves no residual to speak of.
    exact: bool,
    /// The block may be a piece of the background, which then lacks the cells to know it: its rank is as high,
    /// and the background is no further off than its own doubt allows.
    starves: bool,
    /// The block is exact, or halves the background's error.
    pub sharp: bool,
    /// The fall in squared error that the weight brings.
    pub gain: f64,
}

impl Verdict {
    pub fn on(held_out: &Lines, block: &Block, taken: &Cover, background: &Factors) -> Self {
        let cells = held_out.within(&block.region, taken);
        let of_row = |place: usize| {
            cells.entries(place).map(move |(col_place, value)| {
                let rest =
                    background.estimate(block.region.rows[place] as usize, block.region.cols[col_place] as usize);
                (f64::from(value) - rest, block.factors.estimate(place, col_place) - rest)
            })
        };
        // Each pair is what the background missed, and what the block would add.
        let pairs = cells.per_line(|place| of_row(place).collect::<Vec<_>>()).concat();
        let sum =
            |term: &dyn Fn(f64, f64) -> f64| pairs.iter().map(|&(missed, added)| term(missed, added)).sum::<f64>();
        let reach = sum(&|_, added| added * added);
        let rounding = 100.0 * NOISE_FLOOR * cells.capped_mean_square(f64::INFINITY).max(1.0) * pairs.len() as f64;
        let left = sum(&|missed, added| (missed - added).powi(2));
        let exact = pairs.len() >= FEWEST_CELLS && left < rounding;
        if pairs.len() < FEWEST_CELLS || reach <= rounding {
            return Self { weight: 0.0, error: f64::INFINITY, exact, starves: false, sharp: exact, gain: 0.0 };
        }
        let weight = sum(&|missed, added| missed * added) / reach;
        // The sandwich estimate holds for unequal noise, but a few far cells can fool it; then the plain one is larger.
        let sandwich = sum(&|missed, added| (added * (missed - weight * added)).powi(2)) / (reach * reach);
        let plain = sum(&|missed, added| (missed - weight * added).powi(2)) / (pairs.len() - 1) as f64 / reach;
        let doubt_on = |axis: Axis, counts: &[usize]| {
            let doubts = block.region[axis].iter().map(|&line| f64::from(background.sides[axis].doubt[line as usize]));
            doubts.zip(counts).map(|(doubt, &count)| doubt * count as f64).sum::<f64>()
        };
        let doubt =
            doubt_on(Axis::Row, &cells.counts().collect::<Vec<_>>()) + doubt_on(Axis::Col, &cells.counts_across());
        let used = weight.clamp(0.0, 1.0);
        Self {
            weight,
            error: sandwich.max(plain).sqrt() * (1.0 + CAUTION_CELLS / pairs.len() as f64),
            exact,
            starves: block.factors.rank() >= background.rank() && sum(&|missed, _| missed * missed) < 3.0 * doubt,
            sharp: exact || 2.0 * left < sum(&|missed, _| missed * missed),
            gain: used * (2.0 * weight - used) * reach,
        }
    }

    /// Blending the block in improves the estimates beyond doubt.
    pub fn supported(self) -> bool {
        self.weight > PROOF * self.error
    }

    /// The block alone may do as well as a background that has seen its cells. A background with rank to spare
    /// takes a block in and is then nearly as good, so a draw is enough where the block is `surprising` to the rest.
    pub fn worth_cutting(self, surprising: bool) -> bool {
        self.exact || (self.weight > DOMINANT && self.supported()) || (surprising && self.weight > 0.5)
    }

    /// The block alone is better than the background, beyond doubt.
    pub fn decisive(self) -> bool {
        self.weight - 0.5 > PROOF * self.error && !self.starves
    }

    /// The weight to use: shrunk by its uncertainty, and zero if chance could explain it.
    pub fn blend(self) -> f64 {
        if self.weight > 0.0 {
            (self.weight * (1.0 - (2.0 * self.error / self.weight).powi(2))).clamp(0.0, 1.0)
        } else {
            0.0
        }
    }
}
