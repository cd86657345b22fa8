//! Randomness that depends on the seed alone, never on threads or on the order of the work.

use ndarray::Array2;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

/// Independent standard normal numbers.
pub fn gaussian(rows: usize, cols: usize, seed: u64) -> Array2<f64> {
    let mut generator = Pcg64Mcg::seed_from_u64(seed);
    Array2::from_shape_simple_fn((rows, cols), || generator.sample(StandardNormal))
}

/// The SplitMix64 finaliser: a one-to-one map of which each output bit depends on every input bit.
#[inline]
pub fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// The same on every machine and in every release, so it may be stored.
pub fn hash(seed: u64, bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(mix(seed), |state, &byte| mix(state ^ u64::from(byte)))
}

/// Gives each cell a fixed draw from [0, 1). Splits with different purposes are independent.
#[derive(Clone, Copy)]
pub struct HashSplit {
    key: u64,
    symmetric: bool,
}

impl HashSplit {
    /// The split for this seed and purpose.
    pub fn new(seed: u64, purpose: &str) -> Self {
        Self {
            key: hash(seed, purpose.as_bytes()),
            symmetric: false,
        }
    }

    /// If `symmetric`, a cell and its mirror get the same draw.
    pub fn mirrored(self, symmetric: bool) -> Self {
        Self { symmetric, ..self }
    }

    /// The cell's draw.
    #[inline]
    pub fn draw(self, row: usize, col: usize) -> f64 {
        let (row, col) = if self.symmetric && row > col {
            (col, row)
        } else {
            (row, col)
        };
        let bits = mix(self.key.wrapping_add((row as u64) << 32 | col as u64));
        f64::from((bits >> 32) as u32) / 4_294_967_296.0
    }
}
