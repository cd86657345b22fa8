//! Turns the sums of [`super::Gather`] into each line's Gaussian posterior over `z = [bias, factors]`.
//! Each SIMD lane solves a different line.

use super::batched::*;
use super::{Table, dispatch, dot_vectors};
use crate::control::checkpoint;
use pulp::{Simd, WithSimd};

/// Figures that describe one line's posterior.
#[derive(Debug, Clone, Copy, Default)]
pub struct LinePosterior {
    /// The expected weighted sum of squared errors.
    pub error: f32,
    /// How many of the line's unknowns its cells decide, and not the prior.
    pub freedom: f32,
    /// The variance that the line's uncertainty gives to a typical cell.
    pub posterior_variance: f32,
    /// The log evidence of the line's cells, short of the Gaussians' normalising constants.
    pub evidence: f32,
}

/// The solve step, for some lines.
pub struct Posterior<'a> {
    pub rank: usize,
    /// The products of [`super::Sums`].
    pub products: &'a Table,
    pub noise: &'a [f32],
    pub prior_mean: &'a Table,
    pub prior_precision: &'a [f32],
    /// Packed `E[g gᵀ]` of a typical line on the other axis, with `g = [1, factors]`.
    pub typical_other: &'a [f32],
    /// Receive each line's mean and, unless it is empty, its covariance, in the layout of [`super::Moments`].
    pub means: &'a mut Table,
    pub covariances: &'a mut [f32],
}

impl Posterior<'_> {
    /// Gives each line's figures, and the packed sum of their covariances of `z`.
    pub fn run(self) -> (Vec<LinePosterior>, Vec<f32>) {
        dispatch(self)
    }
}

/// Rewrites a packed covariance of `z = [bias, factors]` as one of `e = [1, factors, bias]`.
#[inline(always)]
pub fn move_bias_last<T: Copy>(of_z: &[T], size: usize, zero: T, of_e: &mut [T]) {
    of_e[..of_z.len()].copy_from_slice(of_z);
    for i in 0..size {
        of_e[packed(size, if i == 0 { size } else { i })] = of_z[packed(i, 0)];
    }
    (0..=size).for_each(|i| of_e[packed(i, 0)] = zero);
}

impl WithSimd for Posterior<'_> {
    type Output = (Vec<LinePosterior>, Vec<f32>);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let len = self.noise.len();
        let size = self.rank + 1;
        let zero = simd.splat_f32s(0.0);
        let vectors = |count: usize| vec![zero; count];
        let splat = |values: &[f32]| values.iter().map(|&value| simd.splat_f32s(value)).collect::<Vec<_>>();
        let prior = splat(self.prior_precision);
        let typical_other = splat(self.typical_other);
        let mut products = vectors(packed_len(size + 1));
        let [mut root, mut covariance, mut covariance_sum] = [packed_len(size); 3].map(vectors);
        let [mut shift, mut rhs, mut z, mut scratch] = [size; 4].map(vectors);
        let mut scalars = vectors(2);
        let mut slots = vec![0; S::F32_LANES];
        let mut lines = Vec::with_capacity(len);
        let per_line: Vec<[f32; 2]> = self.noise.iter().map(|noise| [1.0 / noise, 1.0]).collect();
        let mut covariances = self.covariances.chunks_mut(S::F32_LANES * self.products.stride());
        let mut log_roots = vec![0.0; S::F32_LANES];

        for start in (0..len).step_by(S::F32_LANES) {
            checkpoint();
            slots
                .iter_mut()
                .zip(start..)
                .for_each(|(slot, line)| *slot = line.min(len - 1));
            load::<S>(&mut products, &slots, |slot| self.products.row(slot));
            load::<S>(&mut shift, &slots, |slot| self.prior_mean.row(slot));
            load::<S>(&mut scalars, &slots, |slot| &per_line[slot]);
            let live = S::F32_LANES.min(len - start);
            bytemuck::cast_slice_mut::<_, f32>(&mut scalars[1..])[live..].fill(0.0);
            let precision = scalars[0];
            let counts = scalars[1];

            // The last row holds the products with the negated targets.
            let (gram, last) = products.split_at(packed_len(size));
            let negated_rhs = &last[..size];
            let target_energy = last[size];
            symmetric_times(simd, &prior, &shift, &mut rhs);
            add_scaled(simd, &mut rhs, simd.neg_f32s(precision), negated_rhs);
            root.copy_from_slice(&prior);
            add_scaled(simd, &mut root, precision, gram);
            for i in 0..size {
                root[packed(i, i)] = simd.mul_f32s(root[packed(i, i)], simd.splat_f32s(1.0 + JITTER));
            }
            invert_root(simd, &mut root, &mut scratch);
            apply_root(simd, &root, &rhs, &mut covariance, &mut z);
            add_scaled(simd, &mut covariance_sum, counts, &covariance);

            symmetric_times(simd, gram, &z, &mut scratch);
            add_scaled(simd, &mut scratch, simd.splat_f32s(2.0), negated_rhs);
            let mean_error = simd.add_f32s(target_energy, dot_vectors(simd, &scratch, &z));
            add_scaled(simd, &mut shift, simd.splat_f32s(-1.0), &z);
            symmetric_times(simd, &prior, &shift, &mut scratch);
            let mahalanobis = dot_vectors(simd, &scratch, &shift);
            let left_to_prior = trace_of_product(simd, &prior, &covariance, size);
            let posterior_variance = trace_of_product(simd, &typical_other, &covariance, size);

            if let Some(rows) = covariances.next() {
                move_bias_last(&covariance, size, zero, &mut products);
                store::<S>(&products, rows, self.products.stride());
            }
            let stride = self.means.stride();
            store::<S>(
                &z,
                &mut self.means.flat_mut()[start * stride..(start + live) * stride],
                stride,
            );
            log_roots.fill(0.0);
            add_log_diagonal::<S>(&root, size, &mut log_roots[..live]);
            for (at, &log_root) in log_roots[..live].iter().enumerate() {
                let mean = self.means.row_mut(start + at);
                let noise = self.noise[start + at];
                mean[size] = std::mem::replace(&mut mean[0], 1.0);
                let mean_error = lane::<S>(mean_error, at).max(0.0);
                // trace(gram · covariance) cancels badly when noise is small. This times the noise equals it.
                let freedom = (size as f32 - lane::<S>(left_to_prior, at)).max(0.0);
                lines.push(LinePosterior {
                    error: mean_error + freedom * noise,
                    freedom,
                    posterior_variance: lane::<S>(posterior_variance, at).max(0.0),
                    evidence: log_root - 0.5 * (mean_error / noise + lane::<S>(mahalanobis, at)),
                });
            }
        }
        let mut total = vec![0.0; covariance_sum.len()];
        for (total, sum) in total.iter_mut().zip(covariance_sum) {
            *total = simd.reduce_sum_f32s(sum);
        }
        (lines, total)
    }
}
