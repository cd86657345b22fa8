//! Leading singular vectors by block Lanczos iteration, for a matrix known only through its products.
//!
//! A block of eight vectors costs a sparse matrix one pass, the same as a single vector.

use super::{Small, Tall, eigen_descending, gram, orthonormal, times};
use crate::kernels::sparse_times;
use crate::matrix::{Axis, Observed, Pair};
use crate::random::gaussian;
use ndarray::{ArrayView2, s};

/// The eigenvalues of a larger basis would take too long between two checks for a cancel.
const LARGEST_BASIS: usize = 256;

/// How many singular vectors to find, and how hard to try.
#[derive(Debug, Clone, Copy)]
pub struct Search {
    pub count: usize,
    pub steps: usize,
    /// Ends the search early, once no wanted singular value moves by more than this share.
    pub tolerance: f64,
    pub seed: u64,
}

impl Search {
    /// To about 1%, or for as many `steps` as there are.
    pub fn rough(count: usize, steps: usize, seed: u64) -> Self {
        Self {
            count,
            steps,
            tolerance: 1e-2,
            seed,
        }
    }

    /// Until the values stop changing.
    pub fn converged(count: usize, seed: u64) -> Self {
        Self {
            count,
            steps: 20,
            tolerance: 1e-4,
            seed,
        }
    }
}

/// Singular values, largest first, and their vectors.
pub struct Singular {
    pub values: Vec<f64>,
    /// Unit columns; zero ones where the matrix has too low a rank.
    pub vectors: Pair<Tall>,
}

/// `multiply(axis, x)` is the matrix (for `Row`) or its transpose (for `Col`) times `x`.
pub fn leading_singular(
    shape: Pair<usize>,
    search: Search,
    multiply: impl Fn(Axis, ArrayView2<f64>) -> Tall,
) -> Singular {
    let long = shape.longer_axis();
    let short = long.other();
    let count = search.count.min(shape[short]);
    let width = search.count.next_multiple_of(8).min(shape[short]);
    let steps = search
        .steps
        .min(shape[short].div_ceil(width.max(1)))
        .min(LARGEST_BASIS / width.max(1))
        .max(1);
    let mut basis = Tall::zeros((shape[short], width * steps));
    let mut projected = Small::zeros(width * steps, width * steps);
    let mut block = orthonormal(gaussian(shape[short], width, search.seed).view());
    let mut squares = vec![0.0; count];
    let mut turn = Small::zeros(0, 0);
    for step in 0..steps {
        let start = step * width;
        let end = (step + 1) * width;
        basis.slice_mut(s![.., start..end]).assign(&block);
        let known = basis.slice(s![.., ..end]);
        let mut image = multiply(short, multiply(long, block.view()).view());
        let overlap = gram(known, image.view());
        projected.view_mut((0, start), (end, width)).copy_from(&overlap);
        projected
            .view_mut((start, 0), (width, end))
            .copy_from(&overlap.transpose());
        let before = squares;
        (squares, turn) = eigen_descending(&projected.view((0, 0), (end, end)).into_owned());
        if step + 1 == steps || (0..count).all(|k| squares[k] - before[k] <= 2.0 * search.tolerance * squares[k]) {
            break;
        }
        // Once the basis spans the matrix, what is left is rounding error, which must not pass for new directions.
        image -= &times(known, &overlap);
        block = orthonormal(image.view());
        block -= &times(known, &gram(known, block.view()));
        let (lengths, axes) = eigen_descending(&gram(block.view(), block.view()));
        let unit = |k: usize| if lengths[k] > 0.25 { lengths[k].powf(-0.5) } else { 0.0 };
        block = times(
            block.view(),
            &Small::from_fn(width, width, |i, k| axes[(i, k)] * unit(k)),
        );
    }
    let near = times(
        basis.slice(s![.., ..turn.nrows()]),
        &turn.columns(0, count).into_owned(),
    );
    let mut far = multiply(long, near.view());
    let mut values = Vec::with_capacity(count);
    for mut vector in far.columns_mut() {
        let length = vector.dot(&vector).sqrt();
        vector *= if length > 1e-6 * squares[0].sqrt() {
            1.0 / length
        } else {
            0.0
        };
        values.push(length);
    }
    Singular {
        values,
        vectors: Pair::oriented(long, far, near),
    }
}

/// Of the matrix with zeros for its missing cells.
pub fn zero_filled_singular(data: &Observed, search: Search) -> Singular {
    leading_singular(data.shape(), search, |axis, dense| sparse_times(&data[axis], dense))
}

/// For each line, as a column, one over the root of its count of cells plus the mean count.
/// The mean keeps clusters of rarely seen lines from capturing the singular vectors.
pub fn count_weights(data: &Observed) -> Pair<Tall> {
    data.map(|lines| {
        let mean = lines.cells().max(1) as f64 / lines.len() as f64;
        Tall::from_shape_fn((lines.len(), 1), |(line, _)| {
            (lines.count(line) as f64 + mean).powf(-0.5)
        })
    })
}

/// Of the zero-filled matrix with each row and column multiplied by its weight.
pub fn weighted_singular(data: &Observed, weights: &Pair<Tall>, search: Search) -> Singular {
    leading_singular(data.shape(), search, |axis, dense| {
        sparse_times(&data[axis], (&dense * &weights[axis.other()]).view()) * &weights[axis]
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{low_rank, seeded, sparse};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(seeded(32))]

        #[test]
        fn agrees_with_a_full_svd(rows in 1..90usize, cols in 1..90usize, rank in 1..40usize, seed: u64) {
            let truth = low_rank(rows, cols, rank, seed);
            let data = Observed::from_rows(sparse(rows, cols, 1.0, 0, |i, j| truth[(i, j)]).map(|_, _, x| x as f32));
            let found = zero_filled_singular(&data, Search::converged(3, seed));
            let exact = Small::from_fn(rows, cols, |i, j| truth[(i, j)]).singular_values();
            for (k, value) in found.values.iter().enumerate() {
                prop_assert!((value - exact[k]).abs() < 1e-3 * exact[0], "{value} against {}", exact[k]);
            }
            let image = truth.dot(&found.vectors.cols.column(0)) - &found.vectors.rows.column(0) * exact[0];
            prop_assert!(image.dot(&image).sqrt() < 1e-2 * exact[0]);
        }
    }
}
