//! Products of tall matrices, in parallel over bands of rows that do not depend on the thread count.

use super::{Small, Tall, inverse_root, to_array};
use crate::parallel;

use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, ArrayView2, Axis, s};
use std::ops::Range;

fn band_height(rows: usize) -> usize {
    rows.div_ceil(16).clamp(256, 8192)
}

fn sum_over_bands(a: ArrayView2<f64>, b: ArrayView2<f64>, weights: Option<&[f64]>) -> Small {
    let rows = a.nrows();
    let height = band_height(a.nrows());
    let of_band = |span: Range<usize>| {
        let a = a.slice(s![span.clone(), ..]);
        let b = b.slice(s![span.clone(), ..]);
        match weights {
            Some(weights) => {
                let mut weighted = b.to_owned();
                for (line, &weight) in weights[span].iter().enumerate().filter(|(_, weight)| **weight != 1.0) {
                    weighted.row_mut(line).mapv_inplace(|entry| entry * weight);
                }
                a.t().dot(&weighted)
            }
            None => a.t().dot(&b),
        }
    };
    let parts: Vec<Tall> = parallel::map(parallel::runs_of(rows, height), of_band);
    Small::from_fn(a.ncols(), b.ncols(), |i, j| parts.iter().map(|part| part[(i, j)]).sum())
}

/// `aᵀ b`.
pub fn gram(a: ArrayView2<f64>, b: ArrayView2<f64>) -> Small {
    sum_over_bands(a, b, None)
}

/// `aᵀ diag(weights) b`.
pub fn weighted_gram(a: ArrayView2<f64>, b: ArrayView2<f64>, weights: &[f64]) -> Small {
    sum_over_bands(a, b, Some(weights))
}

/// The mean row, or zeros when no row has weight.
pub fn weighted_mean(tall: ArrayView2<f64>, weights: &[f64]) -> Array1<f64> {
    let mut mean = Array1::zeros(tall.ncols());
    let total: f64 = weights.iter().sum();
    for (row, &weight) in tall
        .rows()
        .into_iter()
        .zip(weights)
        .filter(|(_, weight)| **weight > 0.0)
    {
        mean.scaled_add(weight / total, &row);
    }
    mean
}

/// The product.
pub fn times(tall: ArrayView2<f64>, small: &Small) -> Tall {
    let small = to_array(small);
    let height = band_height(tall.nrows());
    let mut product = Tall::zeros((tall.nrows(), small.ncols()));
    let bands = tall.axis_chunks_iter(Axis(0), height);
    parallel::for_each(
        bands.zip(product.axis_chunks_iter_mut(Axis(0), height)),
        |(band, mut out)| {
            general_mat_mul(1.0, &band, &small, 0.0, &mut out);
        },
    );
    product
}

/// An orthonormal basis of the columns by CholeskyQR2, padded with zero columns if they are dependent.
pub fn orthonormal(tall: ArrayView2<f64>) -> Tall {
    // Going through the Gram matrix squares the condition number; the second pass mends that.
    let pass = |tall: ArrayView2<f64>| times(tall, &inverse_root(&gram(tall, tall)));
    pass(pass(tall).view())
}
