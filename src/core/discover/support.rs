//! The rule that accepts a block: what held-out cells say of moving estimates from the background's toward its own.

use super::parameters::*;
use super::score::{HeldOut, Score};
use crate::complete::bayes::is_exact;
use crate::model::{Block, Factors, Rejection, Role};
use mc_numeric::matrix::{Axis, Cover};

/// How a block does beside the background, on its held-out cells.
#[derive(Debug, Clone, Copy)]
pub struct Verdict {
    /// The least-squares weight, and its standard error.
    weight: f64,
    error: f64,
    /// The block leaves no residual to speak of.
    exact: bool,
    /// Cutting any region out leaves the background less sure there, so a mere piece of it can seem to win.
    /// The signs are a rank as high as the background's, and errors within its uncertainty.
    may_be_background: bool,
    /// The fall in squared error that the weight brings.
    pub gain: f64,
}

impl Verdict {
    /// Judges the block by its cells that are not `taken`.
    pub fn on(held_out: &HeldOut, block: &Block, taken: &Cover, background: &Factors) -> Self {
        let cells = held_out.cells.within(&block.region, taken);
        // An estimate past the last step will be clipped, so there is no merit in drawing it back.
        let clip = |estimate: f64| {
            held_out
                .steps
                .map_or(estimate, |(low, high)| estimate.max(low).min(high))
        };
        let of_cell = |place: usize, col_place: usize, value: f32| {
            let (rest, variance) =
                background.predict(block.region.rows[place] as usize, block.region.cols[col_place] as usize);
            (
                (
                    f64::from(value) - clip(rest),
                    clip(block.factors.estimate(place, col_place)) - clip(rest),
                ),
                variance,
            )
        };
        let of_row = |place| {
            cells
                .entries(place)
                .map(|(col_place, value)| of_cell(place, col_place, value))
                .collect::<Vec<_>>()
        };
        // Each pair is what the background missed, and what the block would add.
        let (pairs, variances): (Vec<(f64, f64)>, Vec<f64>) = cells.per_line(of_row).into_iter().flatten().unzip();
        let sum =
            |term: &dyn Fn(f64, f64) -> f64| pairs.iter().map(|&(missed, added)| term(missed, added)).sum::<f64>();
        let added_squares = sum(&|_, added| added * added);
        let energy = cells.capped_mean_square(f64::INFINITY);
        let is_rounding = |squares: f64| is_exact(squares / pairs.len() as f64, energy);
        let left = sum(&|missed, added| (missed - added).powi(2));
        // Among a few steps, a run of cells can agree by chance, and hide the noise that the background expects.
        let hidden_noise = held_out
            .steps
            .map_or(0.0, |_| variances.iter().sum::<f64>() / pairs.len().max(1) as f64);
        let exact = pairs.len() >= FEWEST_CELLS && is_rounding(left + hidden_noise);
        if pairs.len() < FEWEST_CELLS || is_rounding(added_squares) {
            return Self {
                weight: 0.0,
                error: f64::INFINITY,
                exact,
                may_be_background: false,
                gain: 0.0,
            };
        }
        let weight = sum(&|missed, added| missed * added) / added_squares;
        // The sandwich estimate holds for unequal noise, but a few far cells can fool it; then the classical one is larger.
        let sandwich =
            sum(&|missed, added| (added * (missed - weight * added)).powi(2)) / (added_squares * added_squares);
        let classical =
            sum(&|missed, added| (missed - weight * added).powi(2)) / (pairs.len() - 1) as f64 / added_squares;
        let variance_on = |axis: Axis, counts: &[usize]| {
            let posterior_variances = block.region[axis]
                .iter()
                .map(|&line| f64::from(background.sides[axis].posterior_variance[line as usize]));
            posterior_variances
                .zip(counts)
                .map(|(posterior_variance, &count)| posterior_variance * count as f64)
                .sum::<f64>()
        };
        let posterior_variance = variance_on(Axis::Row, &cells.counts().collect::<Vec<_>>())
            + variance_on(Axis::Col, &cells.counts_across());
        let is_expected = sum(&|missed, _| missed * missed) < 3.0 * posterior_variance;
        let used = weight.clamp(0.0, 1.0);
        Self {
            weight,
            error: sandwich.max(classical).max(hidden_noise / added_squares).sqrt()
                * (1.0 + CAUTION_CELLS / pairs.len() as f64),
            exact,
            may_be_background: block.factors.rank() >= background.rank() && is_expected,
            gain: used * (2.0 * weight - used) * added_squares,
        }
    }

    /// Whether moving toward the block's estimates improves on the background's beyond chance.
    fn is_proven(self) -> bool {
        self.weight > PROOF * self.error
    }

    /// Whether to try cutting the block, beside a background that was fitted to its cells too. With spare rank that
    /// learns a real block almost as well, so a tie is enough if the rest of its rows cannot predict its values.
    pub fn before_cutting(self, score: Score) -> Result<(), Rejection> {
        let dominant = self.weight > DOMINANT && self.is_proven();
        let draws = self.weight > 0.5 || (score.confirmed && self.weight + self.error > 0.5);
        if self.exact || dominant || (score.unexpected && draws) {
            Ok(())
        } else if self.error.is_finite() {
            Err(Rejection::NoGain)
        } else {
            Err(Rejection::Untested)
        }
    }

    /// Whether the block is within this many standard `errors` of a background that was fitted to its cells too.
    pub fn holds_its_own(self, errors: f64) -> bool {
        self.exact || (self.error.is_finite() && self.weight + errors * self.error > 0.5)
    }

    /// Whether it is ahead, by this many standard `errors`, of a background that was fitted without it.
    pub fn confirms_cut(self, errors: f64) -> bool {
        self.weight - 0.5 > errors * self.error && !self.may_be_background
    }

    /// The block's role if it is not cut. Its weight is shrunk by its uncertainty, to zero if chance could explain it.
    pub fn blend(self) -> Role {
        let weight = (self.weight * (1.0 - (2.0 * self.error / self.weight).powi(2))).min(1.0);
        if self.is_proven() {
            Role::Blended(weight)
        } else if self.weight > 0.0 && weight > 0.0 {
            Role::Tentative(weight)
        } else {
            Role::Descriptive
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::matrix::Pair;
    use mc_numeric::testing::sparse;

    /// On a block that is right in all its 64 cells, where a background with a noise of 0.3 is `off`.
    fn verdict(value: fn(usize) -> f64, others: fn(usize) -> f64, off: f64) -> Verdict {
        let shape = Pair { rows: 64, cols: 2 };
        let members = Pair {
            rows: (0..64).collect(),
            cols: vec![0],
        };
        let model = |off: f64| {
            let mut factors = Factors::blank(shape, 0.3);
            factors
                .sides
                .rows
                .vectors
                .indexed_iter_mut()
                .for_each(|((row, _), bias)| *bias = value(row) - off);
            Axis::BOTH
                .into_iter()
                .for_each(|axis| factors.sides[axis].posterior_variance.fill(0.0));
            factors
        };
        let cells = sparse(64, 2, 1.0, 0, |row, col| [value(row), others(row)][col]).map(|_, _, value| value as f32);
        Verdict::on(
            &HeldOut {
                steps: (others(3) == others(0)).then_some((-1.0, 1.0)),
                cells,
            },
            &Block::new(members, model(0.0), Pair::default()),
            &Cover::default(),
            &model(off),
        )
    }

    #[test]
    fn votes_that_agree_prove_a_block_only_where_they_were_not_expected() {
        let on_votes = |off| verdict(|_| 1.0, |row| (row % 3) as f64 - 1.0, off);
        let decide = |verdict: Verdict| verdict.before_cutting(Score::default());
        assert_eq!(decide(on_votes(1.0)), Ok(()));
        assert_eq!(decide(on_votes(0.15)), Err(Rejection::NoGain));
        assert_eq!(on_votes(-1.0).gain, 0.0, "the background is right once it is clipped");
        assert_eq!(
            decide(verdict(|_| 1.0, |row| row as f64, 0.15)),
            Ok(()),
            "among other values, none agree by chance"
        );
    }
}
