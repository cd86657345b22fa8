//! A matrix held as the product of two tall ones.

use super::{Small, Tall, eigen_descending, gram, inverse_root, times};
use crate::matrix::{Axis, Pair};
use ndarray::ArrayView2;

/// The matrix `rows · colsᵀ`.
pub type LowRank = Pair<Tall>;

/// From the Gram matrices of two factors: the product's singular values, and for each factor the map
/// that turns it into singular vectors scaled by the roots of those values.
pub fn principal_axes(grams: &Pair<Small>) -> (Vec<f64>, Pair<Small>) {
    let whiten = inverse_root(&grams.cols);
    let colour = &grams.cols * &whiten;
    let (squares, turn) = eigen_descending(&(colour.transpose() * &grams.rows * &colour));
    let scaled = |map: Small, power: f64| {
        Small::from_fn(map.nrows(), map.ncols(), |i, k| {
            if squares[k] > 0.0 {
                map[(i, k)] * squares[k].powf(power)
            } else {
                0.0
            }
        })
    };
    let maps = Pair {
        rows: scaled(colour * &turn, -0.25),
        cols: scaled(whiten * &turn, 0.25),
    };
    (squares.iter().map(|square| square.sqrt()).collect(), maps)
}

impl LowRank {
    /// The width of both factors.
    pub fn rank(&self) -> usize {
        self.rows.ncols()
    }

    /// The singular values, and the same matrix in that order with only the first `keep(values)` of them.
    pub fn truncated(&self, keep: impl FnOnce(&[f64]) -> usize) -> (Vec<f64>, Self) {
        let (values, maps) = principal_axes(&self.map(|factor| gram(factor.view(), factor.view())));
        let rank = keep(&values).min(self.rank());
        (
            values,
            Pair::from_fn(|axis| times(self[axis].view(), &maps[axis].columns(0, rank).into_owned())),
        )
    }

    /// The matrix (for `Row`) or its transpose (for `Col`), times `dense`.
    pub fn times(&self, axis: Axis, dense: ArrayView2<f64>) -> Tall {
        times(self[axis].view(), &gram(self[axis.other()].view(), dense))
    }
}
