//! LMaFit's two ways to estimate the rank while it iterates.

use crate::options::{Options, RankStrategy};
use mc_numeric::linalg::{LowRank, Tall, gram, pivoted_diagonal};
use mc_numeric::matrix::{Observed, Pair};
use mc_numeric::random::gaussian;
use ndarray::s;

const STEPS_BEFORE_A_CUT: usize = 5;
const CLEAR_GAP: f64 = 10.0;
const NEARLY_FITTED: f64 = 0.02;

/// LMaFit's estimate of the rank, as it changes.
pub struct Ranks {
    /// `None` once the rank is given or has been cut.
    strategy: Option<RankStrategy>,
    pub most: usize,
    /// The rank grows when a step shrinks the residual by less than this share.
    slow: f64,
    steps_at_this_rank: usize,
    seed: u64,
}

/// The highest rank that leaves `cells_per_unknown` cells for each degree of freedom.
pub fn supported_rank(shape: Pair<usize>, cells: usize, cells_per_unknown: f64) -> usize {
    let fits = |&rank: &usize| (rank * (shape.sum() - rank)) as f64 * cells_per_unknown <= cells as f64;
    (1..=shape.shorter()).take_while(fits).last().unwrap_or(0)
}

/// The diagonal of the pivoted QR of `Z Y = next_rows · YᵀY`.
pub fn diagonal(next_rows: &Tall, cols: &Tall) -> Vec<f64> {
    let weights = gram(cols.view(), cols.view());
    let weights = &weights / weights.amax().max(f64::MIN_POSITIVE);
    pivoted_diagonal(&weights * gram(next_rows.view(), next_rows.view()) * &weights)
}

/// The rank at which the diagonal falls far more steeply than anywhere else, if it does.
fn clear_gap(diagonal: &[f64]) -> Option<usize> {
    let ratios: Vec<f64> = diagonal.windows(2).map(|pair| pair[0] / pair[1]).collect();
    let (at, &steepest) = ratios.iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1))?;
    // With two columns there is no other ratio, and the published statistic is infinite: compare with no fall.
    let others = (ratios.iter().sum::<f64>() - steepest).max(1.0);
    (ratios.len() as f64 * steepest / others > CLEAR_GAP).then_some(at + 1)
}

impl Ranks {
    /// Before the first step.
    pub fn new(data: &Observed<f64>, rank: Option<usize>, tolerance: f64, options: &Options) -> Self {
        // Starting too high leaves so much freedom that no gap ever opens.
        let cells_per_unknown = if options.rank_strategy == RankStrategy::Decreasing {
            2.0
        } else {
            1.25
        };
        let supported = supported_rank(data.occupied(), data.cells(), cells_per_unknown).clamp(1, options.max_rank());
        Self {
            strategy: rank.is_none().then_some(options.rank_strategy),
            most: rank.unwrap_or(supported).min(data.shape().shorter()),
            slow: 10.0 * tolerance,
            steps_at_this_rank: 0,
            seed: options.seed,
        }
    }

    /// The rank to start from.
    pub fn first(&self) -> usize {
        if self.strategy == Some(RankStrategy::Increasing) {
            self.most.min(1)
        } else {
            self.most
        }
    }

    /// Called after each step, with the relative residual and the share by which it fell.
    /// Gives the factors at a new rank, if any.
    pub fn revise(
        &mut self,
        factors: &LowRank,
        residual: f64,
        gain: f64,
        diagonal: impl FnOnce() -> Vec<f64>,
    ) -> Option<LowRank> {
        let strategy = self.strategy?;
        self.steps_at_this_rank += 1;
        // On the way up, a gap may only set a strong pattern apart from weaker ones that are still to come.
        if (strategy == RankStrategy::Decreasing || residual < NEARLY_FITTED)
            && self.steps_at_this_rank >= STEPS_BEFORE_A_CUT
            && let Some(rank) = clear_gap(&diagonal())
        {
            self.strategy = None;
            return Some(factors.truncated(|_| rank).1);
        }
        let grows = strategy == RankStrategy::Increasing && gain < self.slow && factors.rank() < self.most;
        grows.then(|| self.widen(factors))
    }

    fn widen(&mut self, factors: &LowRank) -> LowRank {
        let old = factors.rank();
        let new = (factors.rank() + 1 + factors.rank() / 4).min(self.most);
        self.steps_at_this_rank = 0;
        // Zero rows leave the product as it is; the random columns draw the next step toward the residual.
        let mut wider = Pair {
            rows: Tall::zeros((factors.rows.nrows(), new)),
            cols: gaussian(factors.cols.nrows(), new, self.seed.wrapping_add(new as u64)),
        };
        wider.rows.slice_mut(s![.., ..old]).assign(&factors.rows);
        wider.cols.slice_mut(s![.., ..old]).assign(&factors.cols);
        wider
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clear_gap_cuts() {
        assert_eq!(clear_gap(&[9.0, 8.0, 7.0, 0.1, 0.09]), Some(3));
        assert_eq!(clear_gap(&[9.0, 8.0, 4.0, 3.0]), None);
        assert_eq!(clear_gap(&[9.0, 4.0]), None);
        assert_eq!(clear_gap(&[9.0]), None);
    }
}
