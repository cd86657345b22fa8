//! Singular Vector Projection: N. Ruchansky, M. Crovella and E. Terzi, "Targeted matrix completion", SDM 2017.
//!
//! The lines of a strong low-rank block lie close to the matrix's leading singular vectors, and the others do not.

use super::estimators;
use super::split::Split;
use crate::options::Estimator;
use mc_numeric::linalg::{Search, Tall, zero_filled_singular};
use mc_numeric::matrix::{Observed, Pair};

/// One round of SVP on `count` vectors.
pub fn split(data: &Observed, estimator: Estimator, count: usize, seed: u64) -> Split {
    let zero_filled = || {
        zero_filled_singular(
            data,
            Search {
                tolerance: 1e-3,
                ..Search::converged(count, seed)
            },
        )
        .vectors
    };
    let incremental = |start: Pair<Tall>| Split::by_vectors(data, &estimators::incremental(data, start));
    match estimator {
        Estimator::ZeroFill => Split::by_vectors(data, &zero_filled()),
        Estimator::Incremental => incremental(zero_filled()),
        Estimator::Power => estimators::power(data, count, seed),
        Estimator::Aggregate => {
            let vectors = zero_filled();
            Split::consensus(&[
                Split::by_vectors(data, &vectors),
                incremental(vectors),
                estimators::power(data, count, seed),
            ])
        }
    }
}
