//! LMaFit: Z. Wen, W. Yin and Y. Zhang, Mathematical Programming Computation 4(4), 2012.
//!
//! With `S` the residual on the observed cells, `Z = X Yᵀ + ω S`, and a step is `X ← orth(Z Y)`, `Y ← Zᵀ X`.
//! `Z` is never formed. The weight ω over-relaxes the step for as long as the residual keeps falling.

use super::lmafit_rank::{self, Ranks};
use super::residual_product::{Path, ResidualProduct};
use crate::options::Options;
use mc_numeric::control::{finish_iteration, reserve};
use mc_numeric::linalg::{LowRank, Tall, gram, orthonormal, pseudo_inverse, times};
use mc_numeric::matrix::{Observed, Pair};
use mc_numeric::random::gaussian;

/// When LMaFit stops.
#[derive(Debug, Clone, Copy)]
pub struct Stopping {
    /// Of the residual's norm, relative to the data's.
    pub tolerance: f64,
    /// A step that shrinks the residual by less than this share has stalled.
    pub stall: f64,
    pub steps: usize,
}

impl Stopping {
    /// The published rule.
    pub fn published(options: &Options) -> Self {
        let tolerance = options.tolerance.unwrap_or(1e-4);
        Self {
            tolerance,
            stall: tolerance / 2.0,
            steps: options.max_iterations.unwrap_or(500),
        }
    }
}

/// What LMaFit found.
pub struct Solution {
    pub factors: LowRank,
    /// The residual's norm, relative to the data's.
    pub residual: f64,
    pub converged: bool,
}

/// A model with its residual's norm, and the product `S Y` that came with it.
struct Point {
    factors: LowRank,
    rhs: Tall,
    residual: f64,
}

struct Problem<'a> {
    data: &'a Observed<f64>,
    path: Path,
}

impl Problem<'_> {
    fn point(&self, factors: LowRank) -> Point {
        let Pair { rows, cols } = &factors;
        let (rhs, squares) = ResidualProduct {
            lines: &self.data.rows,
            own: rows,
            other: cols,
            by: cols,
        }
        .compute(self.path);
        Point {
            factors,
            rhs,
            residual: squares.sqrt(),
        }
    }

    /// `Z Y (YᵀY)⁻¹`, which spans what `Z Y` does without its squared condition number.
    fn next_rows(point: &Point, omega: f64) -> Tall {
        let cols = point.factors.cols.view();
        times(point.rhs.view(), &(pseudo_inverse(&gram(cols, cols)) * omega)) + &point.factors.rows
    }

    fn step(&self, point: &Point, omega: f64) -> Point {
        let Pair {
            rows: old_rows,
            cols: old_cols,
        } = &point.factors;
        let rows = orthonormal(Self::next_rows(point, omega).view());
        let product = ResidualProduct {
            lines: &self.data.cols,
            own: old_cols,
            other: old_rows,
            by: &rows,
        };
        let mut cols = times(old_cols.view(), &gram(old_rows.view(), rows.view()));
        cols.scaled_add(omega, &product.compute(self.path).0);
        self.point(Pair { rows, cols })
    }
}

/// The over-relaxation `ω = 1 + alpha`, and the amount by which it grows.
struct Relaxation {
    alpha: f64,
    growth: f64,
}

impl Relaxation {
    const START: Self = Self {
        alpha: 0.0,
        growth: 1.0,
    };

    fn adapt(&mut self, ratio: f64) {
        if ratio >= 1.0 {
            *self = Self {
                alpha: 0.0,
                growth: 0.1 * self.alpha.max(self.growth),
            };
        } else if ratio > 0.7 {
            self.growth = self.growth.max(self.alpha / 4.0);
            self.alpha += self.growth;
        }
    }
}

/// The bytes of the factors and of the copies that a step makes.
pub fn working_bytes(shape: Pair<usize>, rank: usize) -> usize {
    shape.sum() * rank * 6 * size_of::<f64>()
}

/// Fits from scratch, at `rank` or else at a rank estimated by the options' strategy.
pub fn fit(data: &Observed<f64>, rank: Option<usize>, options: &Options) -> Solution {
    let ranks = Ranks::new(data, rank, Stopping::published(options).tolerance, options);
    let _memory = reserve(working_bytes(data.shape(), ranks.most));
    let Pair { rows, cols } = data.shape();
    let start = Pair {
        rows: Tall::zeros((rows, ranks.first())),
        cols: gaussian(cols, ranks.first(), options.seed),
    };
    iterate(
        data,
        start,
        Relaxation::START,
        Stopping::published(options),
        Some(ranks),
    )
}

/// Carries on from `start`, at its rank.
pub fn improve(data: &Observed<f64>, start: LowRank, stopping: Stopping) -> Solution {
    let _memory = reserve(working_bytes(data.shape(), start.rank()));
    // Near the solution, the observed cells pull with only their share of the full force, and ω can make up for it.
    // It stays well under 2, where the error of a full line would stop shrinking.
    let alpha = (1.0 / data.rows.density()).min(1.7) - 1.0;
    iterate(
        data,
        start,
        Relaxation {
            alpha,
            ..Relaxation::START
        },
        stopping,
        None,
    )
}

fn iterate(
    data: &Observed<f64>,
    start: LowRank,
    mut relaxation: Relaxation,
    stopping: Stopping,
    mut ranks: Option<Ranks>,
) -> Solution {
    let problem = Problem {
        data,
        path: Path::for_density(data.rows.density()),
    };
    let squares = data
        .rows
        .per_line(|row| data.rows.line(row).1.iter().map(|value| value * value).sum::<f64>());
    let norm = squares.iter().sum::<f64>().sqrt().max(f64::MIN_POSITIVE);
    let mut point = problem.point(start);
    let mut converged = false;
    for _ in 0..stopping.steps {
        finish_iteration(point.residual / norm);
        if point.residual <= stopping.tolerance * norm {
            break;
        }
        let next = problem.step(&point, 1.0 + relaxation.alpha);
        let plain = relaxation.alpha == 0.0;
        let ratio = if next.residual.is_finite() {
            next.residual / point.residual
        } else {
            f64::INFINITY
        };
        relaxation.adapt(ratio);
        if ratio < 1.0 {
            point = next;
        } else if !plain {
            continue;
        }
        let diagonal = || lmafit_rank::diagonal(&Problem::next_rows(&point, 1.0), &point.factors.cols);
        let stalled = 1.0 - ratio < stopping.stall;
        if let Some(factors) = ranks
            .as_mut()
            .and_then(|ranks| ranks.revise(&point.factors, point.residual / norm, 1.0 - ratio, diagonal))
        {
            point = problem.point(factors);
            relaxation = Relaxation::START;
        } else if stalled {
            converged = true;
            break;
        }
    }
    converged |= point.residual <= stopping.tolerance * norm;
    Solution {
        factors: point.factors,
        residual: point.residual / norm,
        converged,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::RankStrategy;
    use mc_numeric::testing::{low_rank, relative_error, seeded, sparse};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(seeded(12))]

        #[test]
        fn recovers_a_matrix_and_its_rank(rank in 1..7usize, share in 0.5..1.0, size in -90..90, down: bool, seed: u64) {
            let truth = low_rank(150, 110, rank, seed) * 10f64.powi(size);
            let data = Observed::from_rows(sparse(150, 110, share, seed, |row, col| truth[(row, col)]));
            let mut options = Options::default();
            options.rank_strategy = if down { RankStrategy::Decreasing } else { RankStrategy::Increasing };
            let Solution { factors, converged, .. } = fit(&data, None, &options);
            prop_assert!(converged);
            prop_assert_eq!(factors.rank(), rank);
            prop_assert!(relative_error(&factors.rows.dot(&factors.cols.t()), &truth) < 1e-6);
        }
    }

    #[test]
    fn says_when_it_ran_out_of_steps() {
        let truth = low_rank(60, 60, 3, 1);
        let data = Observed::from_rows(sparse(60, 60, 0.5, 1, |row, col| truth[(row, col)]));
        let mut options = Options::default();
        options.max_iterations = Some(2);
        assert!(!fit(&data, Some(3), &options).converged);
    }
}
