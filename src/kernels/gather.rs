//! Sums, for each line of a chunk, what its cells say about its factors.
//!
//! A line on the other axis enters as the vector `e = [1, factors, bias]`, so that a cell's estimate is
//! `[bias, factors, 1] · e`. Its `E[e eᵀ]` is stored packed, and a cell costs one weighted add of that row.
//! The other axis is walked in tiles, a slab of the packed row at a time, so that those rows stay in cache.

use super::residual::line_residuals;
use super::sums::{SLAB, Terms, add_rows, add_slab};
use super::{Table, dispatch, packed_len};
use crate::control::checkpoint;
use crate::matrix::Lines;
use pulp::{Simd, WithSimd};
use std::ops::Range;

/// A cell further than this from its estimate, in standard deviations, pulls no harder for being further still.
pub const OUTLIER_SIGMAS: f32 = 6.0;
/// A tile is wide enough to hold about this many of a line's cells, which pays for loading the line's sums.
const CELLS_PER_TILE: f64 = 40.0;

/// `E[e]` and packed `E[e eᵀ]` of every line on one axis.
pub struct Moments {
    pub first: Table,
    pub second: Table,
}

impl Moments {
    pub fn zeros(len: usize, rank: usize) -> Self {
        Self { first: Table::zeros(len, rank + 2), second: Table::zeros(len, packed_len(rank + 2)) }
    }
}

/// Sums over each line's cells, with `w` a cell's weight and `x` its value.
pub struct Sums {
    /// `Σ w x E[e]` and `Σ w E[e eᵀ]`.
    pub moments: Moments,
    /// `Σ w x²`.
    pub energy: Vec<f32>,
    /// The squared residuals of the whole chunk, each capped at its outlier limit.
    pub misfit: f64,
}

pub struct Gather<'a> {
    pub lines: &'a Lines,
    pub chunk: Range<usize>,
    pub rank: usize,
    pub other: &'a Moments,
    pub other_precision: &'a [f32],
    /// For each line of the chunk: `[bias, factors, 1]`, its noise variance, and its estimate's own variance.
    pub own: &'a Table,
    pub own_noise: &'a [f32],
    pub own_doubt: &'a [f32],
}

impl Gather<'_> {
    pub fn run(self) -> Sums {
        dispatch(self)
    }

    /// Weighs the cells of one line, and gives their energy and misfit.
    #[inline(always)]
    fn weigh<S: Simd>(&self, simd: S, slot: usize, cells: Terms, weights: &mut [f32], pulls: &mut [f32]) -> (f32, f32) {
        line_residuals(simd, (cells.positions, cells.weights), self.own.row(slot), &self.other.first, weights);
        let limit = OUTLIER_SIGMAS * OUTLIER_SIGMAS;
        let (noise_limit, doubt_limit) = (limit * self.own_noise[slot], limit * self.own_doubt[slot]);
        let (mut energy, mut misfit) = (0.0, 0.0);
        for (((&position, &value), weight), pull) in cells.positions.iter().zip(cells.weights).zip(weights).zip(pulls) {
            let (mut square, mut precision) = (*weight * *weight, self.other_precision[position as usize]);
            if (square - doubt_limit) * precision > noise_limit {
                std::hint::cold_path();
                let cap = noise_limit / precision + doubt_limit;
                (square, precision) = (cap, precision * (cap / square));
            }
            (*weight, *pull) = (precision, precision * value);
            energy += *pull * value;
            misfit += square;
        }
        (energy, misfit)
    }
}

impl WithSimd for Gather<'_> {
    type Output = Sums;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Sums {
        let len = self.chunk.len();
        let mut sums = Sums { moments: Moments::zeros(len, self.rank), energy: vec![0.0; len], misfit: 0.0 };
        let second = S::as_simd_f32s(self.other.second.flat()).0;
        let stride = self.other.second.stride() / S::F32_LANES;
        let used = packed_len(self.rank + 2).div_ceil(S::F32_LANES);
        let slab = used.div_ceil(used.div_ceil(SLAB));
        let cells: usize = self.chunk.clone().map(|line| self.lines.count(line)).sum();
        // A single slab gains nothing from tiles, but long lines still need cutting, for precision and checkpoints.
        let per_tile = if used <= SLAB { 16.0 * CELLS_PER_TILE } else { CELLS_PER_TILE };
        let tile = (per_tile * len as f64 * self.lines.width() as f64 / cells.max(1) as f64) as usize;

        let mut spans = vec![0..0; len];
        let (mut weights, mut pulls) = (Vec::new(), Vec::new());
        for tile_start in (0..self.lines.width()).step_by(tile) {
            checkpoint();
            let mut filled = 0;
            for (slot, line) in self.chunk.clone().enumerate() {
                let (positions, values) = self.lines.line(line);
                let start = spans[slot].end;
                let nearby = &positions[start..positions.len().min(start + tile)];
                let count = nearby.partition_point(|&at| (at as usize) < tile_start + tile);
                spans[slot] = start..start + count;
                weights.resize(weights.len().max(filled + count), 0.0);
                pulls.resize(pulls.len().max(count), 0.0);
                let positions = &positions[start..][..count];
                let cells = Terms { positions, weights: &values[start..][..count] };
                let (energy, misfit) = self.weigh(simd, slot, cells, &mut weights[filled..], &mut pulls);
                let terms = Terms { positions, weights: &pulls[..count] };
                add_rows(simd, sums.moments.first.row_mut(slot), &self.other.first, terms);
                sums.energy[slot] += energy;
                sums.misfit += f64::from(misfit);
                filled += count;
            }
            for offset in (0..used).step_by(slab) {
                let mut weights = &weights[..];
                for (slot, line) in self.chunk.clone().enumerate() {
                    let positions = &self.lines.line(line).0[spans[slot].clone()];
                    let terms = Terms { positions, weights: &weights[..positions.len()] };
                    weights = &weights[positions.len()..];
                    let sum = S::as_mut_simd_f32s(sums.moments.second.row_mut(slot)).0;
                    add_slab(simd, &mut sum[offset..used.min(offset + slab)], &second[offset..], stride, terms);
                }
            }
        }
        sums
    }
}
