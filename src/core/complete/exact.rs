//! Where the regularised solver finds no noise, LMaFit takes its fit to double precision.

use super::lmafit::{self, Solution, Stopping};
use super::lmafit_rank::supported_rank;
use crate::model::Factors;
use mc_numeric::linalg::{LowRank, Tall, gram, pseudo_inverse, times};
use mc_numeric::matrix::{Axis, Csr, Observed, Pair};
use mc_numeric::random::gaussian;
use ndarray::s;

/// Singular values under one of these shares of the largest are the regularised solver's error, not the matrix's own.
/// Spare factors keep LMaFit from converging, so the first is tried first.
const ROUNDING: [f64; 2] = [1e-3, 2e-5];
/// The relative residual under which LMaFit has done better than the solver that it started from.
const GOOD_ENOUGH: f64 = 1e-4;
/// A line whose posterior variance is under this many times the noise floor has enough cells to be known exactly.
const PINNED_DOWN: f64 = 1e3;
/// Cells beyond the degrees of freedom, so that an exact fit is no accident.
const SPARE_CELLS: usize = 3;
/// Data this many times further from zero than it is wide has too few digits left to test for exactness.
const FAR_FROM_ZERO: f64 = 1e3;

/// Whether an exact fit of this rank would be no accident. A line's first `rank` cells only set its own factors, so the
/// others must outnumber the freedom of the axis across.
fn has_cells_to_spare(data: &Pair<Csr<f64>>, rank: usize) -> bool {
    let axis = data.occupied().longer_axis();
    let checks: usize = data[axis].counts().map(|count| count.saturating_sub(rank)).sum();
    checks >= rank * data.occupied()[axis.other()].saturating_sub(rank) + SPARE_CELLS
}

/// Replaces `factors` by LMaFit's improvement of them. It leaves them if outliers keep LMaFit from fitting every cell.
/// `cells` are in standard units, in which the user's zero is `zero`.
pub fn polish(mut cells: Csr<f64>, zero: f64, factors: &mut Factors, tolerance: f64) {
    // Centring data that was about zero anyway would add a faint factor to its rank.
    let zero = if zero.abs() < 1.0 { zero } else { 0.0 };
    cells.update(|value| value - zero);
    let data = Observed::from_rows(cells);
    let mut start = factors.product();
    start.rows.column_mut(0).mapv_inplace(|bias| bias - zero);
    let (values, start) = start.truncated(<[f64]>::len);
    let mut ranks = ROUNDING
        .map(|share| values.iter().filter(|&&value| value > share * values[0]).count())
        .to_vec();
    ranks.dedup();
    ranks.retain(|&rank| has_cells_to_spare(&data, rank));
    let mut best: Option<Solution> = None;
    for rank in ranks {
        let start = start.map(|factor| factor.slice(s![.., ..rank]).as_standard_layout().into_owned());
        let solution = lmafit::improve(
            &data,
            start,
            Stopping {
                tolerance,
                stall: 1e-4,
                steps: 500,
            },
        );
        let reached = solution.residual <= tolerance;
        if solution.residual < best.as_ref().map_or(GOOD_ENOUGH, |best| best.residual) {
            best = Some(solution);
        }
        if reached {
            break;
        }
    }
    let Some(solution) = best else { return };
    for axis in Axis::BOTH {
        refit_side(&solution.factors, axis, factors);
        let pinned = (PINNED_DOWN * factors.noise) as f32;
        factors.sides[axis]
            .posterior_variance
            .iter_mut()
            .filter(|posterior_variance| **posterior_variance < pinned)
            .for_each(|posterior_variance| *posterior_variance = 0.0);
    }
    factors
        .sides
        .rows
        .vectors
        .column_mut(0)
        .mapv_inplace(|bias| bias + zero);
    factors.noise = solution.residual.max(f64::EPSILON).powi(2);
}

/// A small table has too few cells to convince the regularised solver of an exact pattern, so LMaFit tries each rank
/// that leaves equations to spare. It fits the values uncentred, since centring would add to their rank.
pub fn of_small_table(cells: Csr<f64>, zero: f64, most_rank: usize, seed: u64) -> Option<Factors> {
    if zero.abs() > FAR_FROM_ZERO {
        return None;
    }
    let data = Observed::from_rows(cells.map(|_, _, value| value - zero));
    let fewest = data
        .rows
        .counts()
        .chain(data.cols.counts())
        .filter(|&count| count > 0)
        .min()?;
    let most_rank = supported_rank(data.occupied(), data.cells().saturating_sub(SPARE_CELLS), 1.0)
        .min(fewest)
        .min(most_rank);
    let stopping = Stopping {
        tolerance: 1e-10 / zero.abs().max(1.0),
        stall: 1e-3,
        steps: 500,
    };
    let bound = 10.0
        * data
            .rows
            .values()
            .iter()
            .fold(0.0, |most: f64, value| most.max(value.abs()));
    (1..=most_rank).find_map(|rank| {
        let start = Pair {
            rows: Tall::zeros((cells.len(), rank)),
            cols: gaussian(cells.width(), rank, seed),
        };
        let Solution {
            factors: product,
            residual,
            ..
        } = lmafit::improve(&data, start, stopping);
        let exact = residual <= stopping.tolerance
            && product
                .rows
                .dot(&product.cols.t())
                .iter()
                .all(|value| value.abs() <= bound);
        exact.then(|| {
            let mut factors = Factors::from_product(&product, &data, stopping.tolerance.powi(2));
            factors.sides.rows.vectors.column_mut(0).fill(zero);
            factors.sides.rows.population.unknown.vector[0] = zero;
            factors
        })
    })
}

/// Least squares for one side against a complete matrix. After one pass over each side the two agree exactly,
/// and the factors have kept the basis that their population is described in.
fn refit_side(matrix: &LowRank, axis: Axis, factors: &mut Factors) {
    let (side, other) = factors.sides.split_mut(axis);
    let size = side.vectors.ncols();
    let augmented = other.augmented(Axis::Col);
    let regressors = augmented.slice(s![.., ..size]);
    let other_biases = gram(augmented.slice(s![.., size..]), regressors);
    let cross = matrix.times(axis, regressors) - ndarray::ArrayView1::from(other_biases.as_slice());
    side.vectors = times(cross.view(), &pseudo_inverse(&gram(regressors, regressors)));
}
