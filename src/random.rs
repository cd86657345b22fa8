//! Randomness that depends on the seed alone, never on threads or on the order of the work.

use ndarray::Array2;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

pub fn gaussian(rows: usize, cols: usize, seed: u64) -> Array2<f64> {
    let mut generator = Pcg64Mcg::seed_from_u64(seed);
    Array2::from_shape_simple_fn((rows, cols), || generator.sample(StandardNormal))
}

/// The SplitMix64 finaliser.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Gives each cell a fixed draw from [0, 1). Lotteries with different purposes are independent.
#[derive(Clone, Copy)]
pub struct Lottery(u64);

impl Lottery {
    pub fn new(seed: u64, purpose: &str) -> Self {
        Self(purpose.bytes().fold(mix(seed), |state, byte| mix(state ^ u64::from(byte))))
    }

    #[inline]
    pub fn draw(self, row: usize, col: usize) -> f64 {
        let bits = mix(self.0.wrapping_add((row as u64) << 32 | col as u64));
        f64::from((bits >> 32) as u32) / 4_294_967_296.0
    }
}
