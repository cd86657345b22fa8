//! Symmetric matrices of about the size of a rank. All of these accept singular ones.

use super::{Small, Tall};
use crate::control::{Halt, checkpoint, halt};

/// Directions weaker than this, relative to the strongest, are rounding error.
const NEGLIGIBLE: f64 = 1e-13;

/// The same entries, in the other library's type.
pub fn to_array(small: &Small) -> Tall {
    Tall::from_shape_fn(small.shape(), |at| small[at])
}

/// Eigenvalues from the largest down, none below zero, and their vectors as columns.
pub fn eigen_descending(symmetric: &Small) -> (Vec<f64>, Small) {
    checkpoint();
    let size = symmetric.nrows();
    if size == 0 {
        return (Vec::new(), Small::zeros(0, 0));
    }
    let finite = symmetric.iter().all(|entry| entry.is_finite());
    let shifted_by = |shift: f64| {
        let shifted = symmetric + Small::identity(size, size) * shift;
        let mut eigen = shifted.try_symmetric_eigen(f64::EPSILON, 1000 * size)?;
        eigen.eigenvalues.add_scalar_mut(-shift);
        let mut entries = eigen.eigenvalues.iter().chain(&eigen.eigenvectors);
        entries.all(|entry| entry.is_finite()).then_some(eigen)
    };
    // Where several eigenvalues are all but zero, the iteration can stall, or underflow and give NaN.
    let eigen = finite
        .then(|| shifted_by(0.0).or_else(|| shifted_by(symmetric.amax())))
        .flatten();
    let eigen = eigen.unwrap_or_else(|| halt(Halt::Numerical("an eigendecomposition")));
    let mut order: Vec<usize> = (0..size).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    (
        order.iter().map(|&k| eigen.eigenvalues[k].max(0.0)).collect(),
        eigen.eigenvectors.select_columns(&order),
    )
}

/// A matrix `t` with `tᵀ · gram · t = I`, but for zero columns where `gram` is singular.
pub fn inverse_root(gram: &Small) -> Small {
    let size = gram.nrows();
    let scales: Vec<f64> = (0..size)
        .map(|k| {
            if gram[(k, k)] > 1e-280 {
                gram[(k, k)].powf(-0.5)
            } else {
                0.0
            }
        })
        .collect();
    let balanced = Small::from_fn(size, size, |i, j| gram[(i, j)] * scales[i] * scales[j]);
    let by_cholesky = balanced
        .clone()
        .cholesky()
        .map(|factor| factor.unpack())
        .and_then(|lower| {
            let sound = lower.diagonal().iter().all(|&pivot| pivot > 1e-4);
            sound.then(|| lower.solve_lower_triangular(&Small::identity(size, size)))?
        });
    let root = by_cholesky.map(|inverse| inverse.transpose()).unwrap_or_else(|| {
        let (values, vectors) = eigen_descending(&balanced);
        let weight = |k: usize| {
            if values[k] > NEGLIGIBLE * values[0] {
                values[k].powf(-0.5)
            } else {
                0.0
            }
        };
        Small::from_fn(size, size, |i, k| vectors[(i, k)] * weight(k))
    });
    Small::from_fn(size, size, |i, k| root[(i, k)] * scales[i])
}

/// Of a symmetric matrix that has no negative eigenvalue.
pub fn pseudo_inverse(symmetric: &Small) -> Small {
    let root = inverse_root(symmetric);
    &root * root.transpose()
}

/// The orthogonal matrix that is nearest to a square one. `None` if that is zero, and every one is as near.
pub fn nearest_rotation(square: Small) -> Option<Small> {
    let size = square.nrows();
    let largest = square.iter().fold(0.0, |most: f64, entry| most.max(entry.abs()));
    let svd = largest
        .is_normal()
        .then(|| (square / largest).try_svd(true, true, f64::EPSILON, 1000 * size))??;
    Some(svd.u? * svd.v_t?)
}

/// The diagonal of R in the column-pivoted QR of any matrix with this Gram matrix.
///
/// `nalgebra` pivots on the largest entry, not the largest column, so its diagonal does not reveal rank.
pub fn pivoted_diagonal(mut gram: Small) -> Vec<f64> {
    let least = gram.diagonal().max() * NEGLIGIBLE;
    (0..gram.nrows())
        .map(|_| {
            let (column, pivot) = gram.diagonal().argmax();
            if pivot > least {
                let direction = gram.column(column).into_owned();
                gram.ger(-1.0 / pivot, &direction, &direction, 1.0);
            }
            pivot.max(least).sqrt()
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pseudo_inverse_of_a_singular_matrix_undoes_it_on_its_range() {
        let half = Small::from_row_slice(3, 2, &[1.0, 2.0, 0.5, -1.0, 3e3, 1e3]);
        let singular = &half * half.transpose();
        assert!((&singular * pseudo_inverse(&singular) * &singular - &singular).norm() < 1e-8 * singular.norm());
    }

    #[test]
    fn a_failed_eigendecomposition_is_an_error() {
        let outcome = crate::control::run(
            1,
            usize::MAX,
            || eigen_descending(&Small::from_element(2, 2, f64::NAN)),
            |_| {},
        );
        assert!(matches!(outcome, Err(Halt::Numerical(_))));
    }

    #[test]
    fn pivoted_diagonal_takes_the_longest_column_first() {
        let columns = Small::from_row_slice(2, 2, &[1.0, 3.0, 2.0, 0.0]);
        let diagonal = pivoted_diagonal(columns.transpose() * columns);
        assert!((diagonal[0] - 3.0).abs() < 1e-12 && (diagonal[1] - 2.0).abs() < 1e-12);
    }
}
