//! The paper's ways to estimate singular vectors when cells are missing, besides filling them with zeros.

use super::split::Split;
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::{Tall, orthonormal};
use mc_numeric::matrix::{Axis, Csr, Observed, Pair};
use mc_numeric::random::gaussian;
use ndarray::Array1;

const MOST_STEPS: usize = 100;
/// As in Funk's procedure, a factor is done when a step adds less than this share to what it explains.
const STILL: f64 = 1e-2;
const DELTA_STILL: f64 = 1e-3;

/// Each line's least-squares coefficient on `other`, and the sum of squares that they explain.
fn regress(lines: &Csr, other: &Array1<f64>) -> (Array1<f64>, f64) {
    let other: Vec<f32> = other.iter().map(|&value| value as f32).collect();
    let sums = lines.per_line(|line| {
        let [rhs, information] = lines.sums(line, |position, value| {
            [value * other[position], other[position].powi(2)]
        });
        (rhs, information)
    });
    // Under gradient descent, lines with little to go on learn slowly. Mixing in the mean line's information does
    // the same here, and keeps a line with a few cells from taking over a factor.
    let typical = sums.iter().map(|sum| f64::from(sum.1)).sum::<f64>() / lines.len() as f64;
    let coefficient =
        |&(rhs, information): &(f32, f32)| f64::from(rhs) / f64::from(information).midpoint(typical).max(1e-30);
    (
        sums.iter().map(coefficient).collect(),
        sums.iter().map(|sum| coefficient(sum) * f64::from(sum.0)).sum(),
    )
}

fn unit(vector: Array1<f64>) -> Array1<f64> {
    let length = vector.dot(&vector).sqrt();
    vector / length.max(f64::MIN_POSITIVE)
}

/// Funk's incremental SVD: fits one factor after another to what the earlier ones leave on the observed cells.
/// Each is fitted by alternating regressions from `vectors`, which needs no learning rate.
pub fn incremental(data: &Observed, mut vectors: Pair<Tall>) -> Pair<Tall> {
    // With no cell missing there is nothing to correct: the regressions would lead to the same vectors.
    if data.rows.density() == 1.0 {
        return vectors;
    }
    let mut left: Option<Observed> = None;
    for k in 0..vectors.cols.ncols() {
        let residual = left.as_ref().unwrap_or(data);
        let mut rows = Array1::zeros(0);
        let mut cols = vectors.cols.column(k).to_owned();
        for _ in 0..MOST_STEPS {
            let (fitted, before) = regress(&residual.rows, &unit(cols));
            rows = unit(fitted);
            let after;
            (cols, after) = regress(&residual.cols, &rows);
            if after - before <= STILL * after {
                break;
            }
        }
        if k + 1 < vectors.cols.ncols() {
            left = Some(residual.map_values(|row, col, value| value - (rows[row] * cols[col]) as f32));
        }
        vectors.rows.column_mut(k).assign(&rows);
        vectors.cols.column_mut(k).assign(&unit(cols));
    }
    vectors
}

/// QR power iteration, stopped when Δ has converged for a few steps, not when the vectors have.
pub fn power(data: &Observed, count: usize, seed: u64) -> Split {
    let apply = |axis: Axis, vectors: &Tall| orthonormal(sparse_times(&data[axis], vectors.view()).view());
    let step = |cols: &Tall| {
        let rows = apply(Axis::Row, cols);
        Pair {
            cols: apply(Axis::Col, &rows),
            rows,
        }
    };
    let mut vectors = step(&gaussian(data.shape().cols, count.min(data.shape().shorter()), seed));
    let mut split = Split::by_vectors(data, &vectors);
    for _ in 0..MOST_STEPS / 5 {
        (0..5).for_each(|_| vectors = step(&vectors.cols));
        let before = std::mem::replace(&mut split, Split::by_vectors(data, &vectors));
        if (split.delta - before.delta).abs() < DELTA_STILL {
            break;
        }
    }
    split
}
