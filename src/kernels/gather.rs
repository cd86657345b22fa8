//! Sums, for each of some lines, what its cells say about its factors: the loop in which a fit spends most of its time.
//!
//! A line on the other axis enters as the vector `e = [1, factors, bias]`, so that a cell's estimate is
//! `[bias, factors, 1] · e`. With the cell's value taken from the last entry, that product is its error instead.

use super::outer::Outer;
use super::sums::{AddRows, Terms};
use super::{Moments, Note, POOLS, Table, apart, dispatch, dot_vectors, packed_len, prefetch};
use crate::control::checkpoint;
use crate::matrix::Csr;
use pulp::{Simd, WithSimd};

/// A cell further than this from its estimate, in standard deviations, pulls no harder for being further still.
pub const OUTLIER_SIGMAS: f32 = 6.0;
/// The vectors of this many cells are copied side by side, and stay in the first cache while they are multiplied.
const BATCH: usize = 64;
/// A long line is summed this many cells at a time, which keeps its sums precise and lets it be stopped.
const STRETCH: usize = 16 * BATCH;
/// How many cells ahead their vectors are fetched.
const AHEAD: usize = 12;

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
    pub own: &'a Table,
    pub own_noise: &'a [f32],
    pub own_variance: &'a [f32],
}

/// The weights with which one line's cells bring in the rows of [`Moments::shapes`].
struct Covariances {
    pooled: [f32; POOLS],
    /// Arrays, since a call that might grow a list would push the loop's sums out of their registers.
    shapes: [u32; STRETCH + POOLS],
    weights: [f32; STRETCH + POOLS],
    len: usize,
}

impl Covariances {
    fn new() -> Self {
        Self {
            pooled: [0.0; POOLS],
            shapes: [0; _],
            weights: [0.0; _],
            len: 0,
        }
    }

    #[inline(always)]
    fn add(&mut self, shape: u32, weight: f32) {
        match self.pooled.get_mut(shape as usize) {
            Some(total) => *total += weight,
            None => self.push(shape, weight),
        }
    }

    #[inline(always)]
    fn push(&mut self, shape: u32, weight: f32) {
        (self.shapes[self.len], self.weights[self.len]) = (shape, weight);
        self.len += 1;
    }

    #[inline(always)]
    fn drain_into<S: Simd>(&mut self, simd: S, sum: &mut [f32], shapes: &Table) {
        for (pool, weight) in (0..)
            .zip(std::mem::take(&mut self.pooled))
            .filter(|(_, weight)| *weight > 0.0)
        {
            self.push(pool, weight);
        }
        let len = std::mem::take(&mut self.len);
        apart(
            simd,
            AddRows {
                sum,
                table: shapes,
                terms: Terms {
                    positions: &self.shapes[..len],
                    weights: &self.weights[..len],
                },
            },
        );
    }
}

/// Copies each cell's `h`, times the root of its weight, to `scaled`. `positions` goes on to the end of the line.
struct Fetch<'a> {
    positions: &'a [u32],
    values: &'a [f32],
    other: &'a Moments,
    bias: usize,
    own: &'a [f32],
    scaled: &'a mut [f32],
    /// Receives a SIMD vector for each cell, whose lanes add up to its estimate.
    estimates: &'a mut [f32],
}

impl Fetch<'_> {
    #[inline(always)]
    fn of_width<S: Simd>(self, simd: S, own: &[S::f32s]) {
        let Self {
            positions,
            values,
            other,
            bias,
            scaled,
            estimates,
            ..
        } = self;
        let (means, notes, stride) = (other.means.flat(), &other.notes[..], own.len() * S::F32_LANES);
        let outputs = scaled.chunks_exact_mut(stride).zip(S::as_mut_simd_f32s(estimates).0);
        for (cell, ((&position, &value), (out, estimate))) in positions.iter().zip(values).zip(outputs).enumerate() {
            if let Some(&later) = positions.get(cell + AHEAD) {
                prefetch(means, later as usize * stride, stride);
                prefetch(notes, later as usize, 1);
            }
            let (mean, root) = (
                &means[position as usize * stride..][..stride],
                notes[position as usize].root_precision,
            );
            *estimate = dot_vectors(simd, own, S::as_simd_f32s(mean).0);
            for (out, &entries) in S::as_mut_simd_f32s(out).0.iter_mut().zip(S::as_simd_f32s(mean).0) {
                *out = simd.mul_f32s(simd.splat_f32s(root), entries);
            }
            out[bias] = root * (mean[bias] - value);
        }
    }
}

impl WithSimd for Fetch<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // Each arm is compiled for its own width, which unrolls its loops and keeps `own` in registers.
        match S::as_simd_f32s(self.own).0 {
            &[a] => self.of_width(simd, &[a]),
            &[a, b] => self.of_width(simd, &[a, b]),
            &[a, b, c] => self.of_width(simd, &[a, b, c]),
            &[a, b, c, d] => self.of_width(simd, &[a, b, c, d]),
            &[a, b, c, d, e] => self.of_width(simd, &[a, b, c, d, e]),
            own => self.of_width(simd, own),
        }
    }
}

/// Gives the outliers among fetched cells a Huber-like weight, and notes the cells' covariances. Gives their misfit.
struct Weigh<'a> {
    positions: &'a [u32],
    values: &'a [f32],
    /// Of the cells themselves, if they have any.
    weights: Option<&'a [f32]>,
    notes: &'a [Note],
    estimates: &'a [f32],
    noise: f32,
    posterior_variance: f32,
    scaled: &'a mut Table,
    covariances: &'a mut Covariances,
}

impl WithSimd for Weigh<'_> {
    type Output = f32;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f32 {
        let [noise_limit, variance_limit] =
            [self.noise, self.posterior_variance].map(|variance| OUTLIER_SIGMAS.powi(2) * variance);
        let mut misfit = 0.0;
        let cells = self
            .positions
            .iter()
            .zip(self.values)
            .zip(S::as_simd_f32s(self.estimates).0);
        for (cell, ((&position, &value), &estimate)) in cells.enumerate() {
            let note = self.notes[position as usize];
            let (mut square, mut weight) = (
                (value - simd.reduce_sum_f32s(estimate)).powi(2),
                note.root_precision.powi(2),
            );
            if let Some(weights) = self.weights {
                self.scaled
                    .row_mut(cell)
                    .iter_mut()
                    .for_each(|entry| *entry *= weights[cell].sqrt());
                weight *= weights[cell];
            }
            if (square - variance_limit) * weight > noise_limit {
                std::hint::cold_path();
                let kept = (noise_limit / weight + variance_limit) / square;
                self.scaled
                    .row_mut(cell)
                    .iter_mut()
                    .for_each(|entry| *entry *= kept.sqrt());
                (square, weight) = (square * kept, weight * kept);
            }
            self.covariances.add(note.shape, weight * note.share);
            misfit += square;
        }
        misfit
    }
}

impl Gather<'_> {
    /// With the best instructions that the processor has.
    pub fn run(self) -> Sums {
        dispatch(self)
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
        let (mut scaled, mut estimates) = (Table::zeros(BATCH, size), Table::zeros(BATCH, S::F32_LANES));
        let (mut outer, mut covariances) = (Outer::new(size), Covariances::new());
        for (slot, &line) in self.which.iter().enumerate() {
            let (positions, values) = self.lines.line(line);
            let (own, noise, posterior_variance) = (self.own.row(slot), self.own_noise[slot], self.own_variance[slot]);
            for stretch in (0..values.len()).step_by(STRETCH) {
                checkpoint();
                for start in (stretch..values.len().min(stretch + STRETCH)).step_by(BATCH) {
                    let (positions, values) = (&positions[start..], &values[start..values.len().min(start + BATCH)]);
                    let (scaled, estimates, covariances) = (&mut scaled, estimates.flat_mut(), &mut covariances);
                    apart(
                        simd,
                        Fetch {
                            positions,
                            values,
                            other,
                            bias: size - 1,
                            own,
                            scaled: scaled.flat_mut(),
                            estimates,
                        },
                    );
                    let (notes, weights) = (&other.notes, self.lines.weights(line).map(|weights| &weights[start..]));
                    sums.misfit += f64::from(apart(
                        simd,
                        Weigh {
                            positions,
                            values,
                            weights,
                            notes,
                            estimates,
                            noise,
                            posterior_variance,
                            scaled,
                            covariances,
                        },
                    ));
                    outer.add(simd, &scaled.flat()[..values.len() * scaled.stride()]);
                }
                outer.drain_into(sums.products.row_mut(slot));
                covariances.drain_into(simd, sums.products.row_mut(slot), &other.shapes);
            }
        }
        sums
    }
}
