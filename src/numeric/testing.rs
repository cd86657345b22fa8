//! Matrices with known answers, for tests.

use crate::linalg::Tall;
use crate::matrix::Csr;
use crate::random::{HashSplit, gaussian};
use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    }
}

/// Entries have unit variance.
pub fn low_rank(rows: usize, cols: usize, rank: usize, seed: u64) -> Tall {
    gaussian(rows, rank, seed).dot(&gaussian(rank, cols, !seed)) / (rank as f64).sqrt()
}

/// A random `share` of the cells.
pub fn sparse(rows: usize, cols: usize, share: f64, seed: u64, value: impl Fn(usize, usize) -> f64 + Sync) -> Csr<f64> {
    let split = HashSplit::new(seed, "test");
    let value = &value;
    Csr::collect(rows, cols, |row| {
        (0..cols)
            .filter(move |&col| split.draw(row, col) < share)
            .map(move |col| (col, value(row, col)))
    })
}

/// The paper's RelErr.
pub fn relative_error(estimate: &Tall, truth: &Tall) -> f64 {
    (estimate - truth).pow2().sum() / truth.pow2().sum()
}
