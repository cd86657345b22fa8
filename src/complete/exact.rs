//! Where the regularised solver finds no noise, LMaFit takes its fit to double precision.

use super::lmafit::{self, Stopping};
use crate::linalg::{LowRank, gram, pseudo_inverse, times};
use crate::matrix::{Axis, Observed};
use crate::model::Factors;
use ndarray::s;

/// Singular values under this share of the largest are the regularised solver's rounding, and not part of the matrix.
const ROUNDING: f64 = 2e-5;
/// The relative residual under which LMaFit has done better than the solver that it started from.
const GOOD_ENOUGH: f64 = 1e-4;
/// A line whose doubt is under this many times the noise floor has enough cells to be known exactly.
const PINNED_DOWN: f64 = 1e3;

/// Replaces `factors` by LMaFit's improvement of them. It leaves them if outliers keep LMaFit from fitting every cell.
pub fn polish(data: &Observed<f64>, factors: &mut Factors, tolerance: f64) {
    let start =
        factors.product().truncated(|values| values.iter().filter(|&&value| value > ROUNDING * values[0]).count());
    let solution = lmafit::improve(data, start.1, Stopping { tolerance, stall: 2e-3, steps: 500 });
    if solution.residual > GOOD_ENOUGH {
        return;
    }
    for axis in Axis::BOTH {
        refit_side(&solution.factors, axis, factors);
        let pinned = (PINNED_DOWN * factors.noise) as f32;
        factors.sides[axis].doubt.iter_mut().filter(|doubt| **doubt < pinned).for_each(|doubt| *doubt = 0.0);
    }
    factors.noise = solution.residual.max(f64::EPSILON).powi(2);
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
