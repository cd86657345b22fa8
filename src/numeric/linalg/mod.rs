//! Dense algebra on tall factor matrices (`ndarray`) and on small square ones (`nalgebra`).

mod banded;
mod lanczos;
mod low_rank;
mod small;
mod tall;

pub use banded::Banded;
pub use lanczos::{Search, Singular, count_weights, leading_singular, weighted_singular, zero_filled_singular};
pub use low_rank::{LowRank, principal_axes};
pub use small::{eigen_descending, inverse_root, nearest_rotation, pivoted_diagonal, pseudo_inverse, to_array};
pub use tall::{gram, orthonormal, times, weighted_gram, weighted_mean};

/// A matrix whose sides are both about the rank.
pub type Small = nalgebra::DMatrix<f64>;
/// A matrix with a row for each line.
pub type Tall = ndarray::Array2<f64>;
