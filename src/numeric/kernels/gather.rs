//! Sums, for each of some lines, what its cells say about its factors: the loop in which a fit spends most of its time.
//!
//! A line on the other axis enters as the vector `e = [1, factors, bias]`, so that a cell's estimate is
//! `[bias, factors, 1] · e`. With the cell's value taken from the last entry, that product is its error instead.

use super::outer::Outer;
use super::sums::{AddRows, Terms};
use super::{Moments, POOLS, Table, apart, dispatch, dot_vectors, packed_len, prefetch};
use crate::control::checkpoint;
use crate::matrix::Csr;
use pulp::{Simd, WithSimd};
use std::ops::Range;

/// A cell further than this from its estimate, in standard deviations, pulls no harder for being further still.
pub const OUTLIER_SIGMAS: f32 = 6.0;
/// The vectors of this many cells are copied side by side, and stay in the first cache while they are multiplied.
const BATCH: usize = 64;
/// A long line is summed this many cells at a time, which keeps its sums precise and lets it be stopped.
const STRETCH: usize = 16 * BATCH;
/// How many cells ahead their vectors are fetched, from a table that has more entries than the second cache holds.
const AHEAD: usize = 12;
const CACHED: usize = 1 << 17;
/// Where no cell can be an outlier, a long line's misfit is estimated from one cell in this many.
const SAMPLING: usize = 8;
/// Room for a stretch's shapes and the pools. A power of two, so that indexing needs no check.
const MOST_SHAPES: usize = 2 * STRETCH;

/// What [`Gather`] gives.
pub struct Sums {
    /// For each line, packed `Σ weight · E[h hᵀ]` over its cells, with `h = [1, factors, bias - value]`.
    pub products: Table,
    /// The squared residuals of all the lines, each capped at its outlier limit.
    pub misfit: f64,
}

/// The accumulate step, for some lines.
pub struct Gather<'a> {
    pub lines: &'a Csr,
    pub which: &'a [usize],
    pub rank: usize,
    pub other: &'a Moments,
    /// For each of `which`: `[bias, factors, 1]`, its noise variance, and its estimate's own variance.
    /// That is infinite if none of its cells can be an outlier.
    pub own: &'a Table,
    pub own_noise: &'a [f32],
    pub own_variance: &'a [f32],
}

/// The weights with which one line's cells bring in the rows of [`Moments::shapes`].
struct Covariances {
    /// The last entry takes the weights of the lines that are in no pool, and is never read.
    pooled: [f32; POOLS + 1],
    shapes: [u32; MOST_SHAPES],
    weights: [f32; MOST_SHAPES],
    len: usize,
}

impl Covariances {
    fn new() -> Self {
        Self {
            pooled: [0.0; _],
            shapes: [0; _],
            weights: [0.0; _],
            len: 0,
        }
    }

    /// Writes a term after the first `len`. Callers count it only if it is wanted, which takes no branch.
    #[inline(always)]
    fn write(&mut self, len: usize, shape: u32, weight: f32) {
        self.shapes[len % MOST_SHAPES] = shape;
        self.weights[len % MOST_SHAPES] = weight;
    }

    #[inline(always)]
    fn drain_into<S: Simd>(&mut self, simd: S, sum: &mut [f32], table: &Table) {
        let pooled = std::mem::take(&mut self.pooled);
        let mut len = std::mem::take(&mut self.len);
        for (pool, &weight) in (0..).zip(&pooled[..POOLS]) {
            self.write(len, pool, weight);
            len += usize::from(weight > 0.0);
        }
        let terms = Terms {
            positions: &self.shapes[..len],
            weights: &self.weights[..len],
        };
        apart(simd, AddRows { sum, table, terms });
    }
}

/// What stays the same through the cells of one line.
struct Line<'a> {
    positions: &'a [u32],
    values: &'a [f32],
    weights: Option<&'a [f32]>,
    own: &'a [f32],
    /// The squared residual from which a cell is an outlier is the first over the cell's weight, plus the second.
    noise_limit: f32,
    variance_limit: f32,
    /// A cell's residual is looked at if its place has none of these bits.
    skipped: usize,
}

/// Copies the `h` of some cells to `scaled`, each times the root of its weight, and notes their covariances.
/// An outlier gets a Huber-like weight. Gives the misfit of the cells that were looked at.
struct Fetch<'a> {
    line: &'a Line<'a>,
    cells: Range<usize>,
    other: &'a Moments,
    /// One in the place of the bias, and zero elsewhere.
    at_bias: &'a [f32],
    scaled: &'a mut [f32],
    covariances: &'a mut Covariances,
}

impl Fetch<'_> {
    #[inline(always)]
    fn of_width<S: Simd>(self, simd: S, own: &[S::f32s], at_bias: &[S::f32s]) -> f32 {
        let Self {
            line,
            cells,
            other,
            scaled,
            covariances,
            ..
        } = self;
        let &Line {
            positions,
            weights,
            noise_limit,
            variance_limit,
            skipped,
            ..
        } = line;
        let means = S::as_simd_f32s(other.means.flat()).0;
        let notes = &other.notes[..];
        let width = own.len();
        let ahead = if other.means.flat().len() > CACHED {
            positions
        } else {
            &[]
        };
        let outputs = S::as_mut_simd_f32s(scaled).0.chunks_exact_mut(width);
        let mut misfit = 0.0;
        let mut singles = covariances.len;
        let inputs = positions[cells.clone()].iter().zip(&line.values[cells.clone()]);
        for (((&position, &value), out), cell) in inputs.zip(outputs).zip(cells) {
            if let Some(&later) = ahead.get(cell + AHEAD) {
                prefetch(means, later as usize * width, width);
                prefetch(notes, later as usize, 1);
            }
            let note = notes[position as usize];
            let start = position as usize * width;
            let mean = &means[start..start + width];
            let mut root = note.root_precision;
            if let Some(weights) = weights {
                root *= weights[cell].sqrt();
            }
            if cell & skipped == 0 {
                let mut square = (value - simd.reduce_sum_f32s(dot_vectors(simd, own, mean))).powi(2);
                if (square - variance_limit) * (root * root) > noise_limit {
                    std::hint::cold_path();
                    let kept = (noise_limit / (root * root) + variance_limit) / square;
                    square *= kept;
                    root *= kept.sqrt();
                }
                misfit += square;
            }
            for ((out, &entries), &at_bias) in out.iter_mut().zip(mean).zip(at_bias) {
                let h = simd.negate_mul_add_e_f32s(simd.splat_f32s(value), at_bias, entries);
                *out = simd.mul_f32s(simd.splat_f32s(root), h);
            }
            let weight = root * root * note.share;
            covariances.pooled[POOLS.min(note.shape as usize)] += weight;
            covariances.write(singles, note.shape, weight);
            singles += usize::from(note.shape as usize >= POOLS);
        }
        covariances.len = singles;
        misfit
    }
}

impl WithSimd for Fetch<'_> {
    type Output = f32;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f32 {
        // Each arm is compiled for its own width, which unrolls its loops and keeps the vectors in registers.
        match (S::as_simd_f32s(self.line.own).0, S::as_simd_f32s(self.at_bias).0) {
            (&[a], &[x]) => self.of_width(simd, &[a], &[x]),
            (&[a, b], &[x, y]) => self.of_width(simd, &[a, b], &[x, y]),
            (&[a, b, c], &[x, y, z]) => self.of_width(simd, &[a, b, c], &[x, y, z]),
            (own, at_bias) => self.of_width(simd, own, at_bias),
        }
    }
}

impl Gather<'_> {
    /// With the best instructions that the processor has.
    pub fn run(self) -> Sums {
        dispatch(self)
    }

    #[inline(always)]
    fn line(&self, slot: usize) -> Line<'_> {
        let (positions, values) = self.lines.line(self.which[slot]);
        let is_sampled = self.own_variance[slot].is_infinite() && values.len() > BATCH;
        Line {
            positions,
            values,
            weights: self.lines.weights(self.which[slot]),
            own: self.own.row(slot),
            noise_limit: OUTLIER_SIGMAS.powi(2) * self.own_noise[slot],
            variance_limit: OUTLIER_SIGMAS.powi(2) * self.own_variance[slot],
            skipped: if is_sampled { SAMPLING - 1 } else { 0 },
        }
    }
}

impl WithSimd for Gather<'_> {
    type Output = Sums;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Sums {
        let (size, other) = (self.rank + 2, self.other);
        let mut sums = Sums {
            products: Table::zeros(self.which.len(), packed_len(size)),
            misfit: 0.0,
        };
        let mut scaled = Table::zeros(BATCH, size);
        let mut at_bias = Table::zeros(1, size);
        at_bias.row_mut(0)[size - 1] = 1.0;
        let mut outer = Outer::new(size);
        let mut covariances = Covariances::new();
        for slot in 0..self.which.len() {
            let line = &self.line(slot);
            let count = line.values.len();
            let products = sums.products.row_mut(slot);
            for first in (0..count).step_by(STRETCH) {
                checkpoint();
                for start in (first..count.min(first + STRETCH)).step_by(BATCH) {
                    let cells = start..count.min(start + BATCH);
                    let filled = cells.len() * scaled.stride();
                    let fetch = Fetch {
                        line,
                        cells,
                        other,
                        at_bias: at_bias.row(0),
                        scaled: scaled.flat_mut(),
                        covariances: &mut covariances,
                    };
                    sums.misfit += f64::from(apart(simd, fetch) * (line.skipped + 1) as f32);
                    outer.add(simd, &scaled.flat()[..filled]);
                }
                outer.drain_into(simd, products);
                covariances.drain_into(simd, products, &other.shapes);
            }
        }
        sums
    }
}
