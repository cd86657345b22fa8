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
const TIE_SAMPLE: usize = 256;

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

/// The cells that no model has seen.
pub struct HeldOut {
    pub cells: Lines,
    /// The range of the values, if they are a few steps that repeat, as votes and ratings are.
    steps: Option<(f64, f64)>,
}

impl HeldOut {
    pub fn new(cells: Lines) -> Self {
        let values = || cells.values().iter().map(|&value| f64::from(value));
        let mut sample: Vec<f64> = values().step_by(cells.cells() / TIE_SAMPLE + 1).collect();
        sample.sort_unstable_by(f64::total_cmp);
        let tied = 4 * sample.chunk_by(|a, b| a == b).count() < sample.len();
        Self { steps: tied.then(|| (values().fold(f64::MAX, f64::min), values().fold(f64::MIN, f64::max))), cells }
    }
}

impl Verdict {
    pub fn on(held_out: &HeldOut, block: &Block, taken: &Cover, background: &Factors) -> Self {
        let cells = held_out.cells.within(&block.region, taken);
        // An estimate past the last step will be clipped, so there is no merit in drawing it back.
        let clip = |estimate: f64| held_out.steps.map_or(estimate, |(low, high)| estimate.max(low).min(high));
        let of_cell = |place: usize, col_place: usize, value: f32| {
            let (rest, variance) =
                background.predict(block.region.rows[place] as usize, block.region.cols[col_place] as usize);
            ((f64::from(value) - clip(rest), clip(block.factors.estimate(place, col_place)) - clip(rest)), variance)
        };
        let of_row =
            |place| cells.entries(place).map(|(col_place, value)| of_cell(place, col_place, value)).collect::<Vec<_>>();
        // Each pair is what the background missed, and what the block would add.
        let (pairs, variances): (Vec<(f64, f64)>, Vec<f64>) = cells.per_line(of_row).into_iter().flatten().unzip();
        let sum =
            |term: &dyn Fn(f64, f64) -> f64| pairs.iter().map(|&(missed, added)| term(missed, added)).sum::<f64>();
        let reach = sum(&|_, added| added * added);
        let rounding = 100.0 * NOISE_FLOOR * cells.capped_mean_square(f64::INFINITY).max(1.0) * pairs.len() as f64;
        let left = sum(&|missed, added| (missed - added).powi(2));
        // Among a few steps, a run of cells can agree by chance, and hide the noise that the background expects.
        let hidden_noise = held_out.steps.map_or(0.0, |_| variances.iter().sum::<f64>() / pairs.len().max(1) as f64);
        let exact = pairs.len() >= FEWEST_CELLS && left + hidden_noise < rounding;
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
            error: sandwich.max(plain).max(hidden_noise / reach).sqrt() * (1.0 + CAUTION_CELLS / pairs.len() as f64),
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::Pair;
    use crate::testing::sparse;

    /// On a block that is right in all its 64 cells, where a background with a noise of 0.3 is `off`.
    fn verdict(value: fn(usize) -> f64, others: fn(usize) -> f64, off: f64) -> Verdict {
        let (shape, members) = (Pair { rows: 64, cols: 2 }, Pair { rows: (0..64).collect(), cols: vec![0] });
        let model = |off: f64| {
            let mut factors = Factors::blank(shape, 0.3);
            factors.sides.rows.vectors.indexed_iter_mut().for_each(|((row, _), bias)| *bias = value(row) - off);
            Axis::BOTH.into_iter().for_each(|axis| factors.sides[axis].doubt.fill(0.0));
            factors
        };
        let cells = sparse(64, 2, 1.0, 0, |row, col| [value(row), others(row)][col]).map(|_, _, value| value as f32);
        Verdict::on(
            &HeldOut::new(cells),
            &Block::new(members, model(0.0), Pair::default()),
            &Cover::default(),
            &model(off),
        )
    }

    #[test]
    fn votes_that_agree_prove_a_block_only_where_they_were_not_expected() {
        let on_votes = |off| verdict(|_| 1.0, |row| (row % 3) as f64 - 1.0, off);
        assert!(on_votes(1.0).worth_cutting(false));
        assert!(!on_votes(0.15).supported() && !on_votes(0.15).worth_cutting(false));
        assert_eq!(on_votes(-1.0).gain, 0.0, "the background is right once it is clipped");
        assert!(
            verdict(|_| 1.0, |row| row as f64, 0.15).worth_cutting(false),
            "among other values, none agree by chance"
        );
    }
}
