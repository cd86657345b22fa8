//! Algebra on symmetric matrices that are too small to vectorise one at a time: each SIMD lane holds a different one.
//!
//! Symmetric and triangular matrices are packed by rows of the lower triangle.

use super::dot_vectors;
use nalgebra::DMatrix;
use pulp::Simd;

/// Added to the diagonal, relative to it, to outweigh the rounding in `f32` sums.
pub(super) const JITTER: f32 = 1e-6;

/// The entries in a triangle of this size.
#[inline(always)]
pub const fn packed_len(size: usize) -> usize {
    size * (size + 1) / 2
}

/// Where entry (row, col) lies, for `col <= row`.
#[inline(always)]
pub const fn packed(row: usize, col: usize) -> usize {
    packed_len(row) + col
}

/// The lower triangle, in single precision.
pub fn pack(symmetric: &DMatrix<f64>) -> Vec<f32> {
    (0..symmetric.nrows())
        .flat_map(|i| (0..=i).map(move |j| symmetric[(i, j)] as f32))
        .collect()
}

/// The symmetric matrix with this lower triangle.
pub fn unpack(triangle: &[f64], size: usize) -> DMatrix<f64> {
    DMatrix::from_fn(size, size, |i, j| triangle[packed(i.max(j), i.min(j))])
}

/// Spreads rows of `table` over the lanes. Lanes past the last row repeat it.
#[inline(always)]
pub(super) fn load<'a, S: Simd>(vectors: &mut [S::f32s], slots: &[usize], row: impl Fn(usize) -> &'a [f32]) {
    let flat: &mut [f32] = bytemuck::cast_slice_mut(vectors);
    for (lane, &slot) in slots.iter().enumerate() {
        flat.chunks_exact_mut(S::F32_LANES)
            .zip(row(slot))
            .for_each(|(vector, &value)| vector[lane] = value);
    }
}

#[inline(always)]
pub(super) fn store<S: Simd>(vectors: &[S::f32s], lane: usize, row: &mut [f32]) {
    let flat: &[f32] = bytemuck::cast_slice(vectors);
    row.iter_mut()
        .zip(flat.chunks_exact(S::F32_LANES))
        .for_each(|(value, vector)| *value = vector[lane]);
}

#[inline(always)]
pub(super) fn lane<S: Simd>(vector: S::f32s, lane: usize) -> f32 {
    bytemuck::cast_slice(&[vector])[lane]
}

#[inline(always)]
pub(super) fn add_scaled<S: Simd>(simd: S, sum: &mut [S::f32s], factor: S::f32s, terms: &[S::f32s]) {
    for (total, &term) in sum.iter_mut().zip(terms) {
        *total = simd.mul_add_e_f32s(factor, term, *total);
    }
}

/// `product = matrix · vector`, for a symmetric matrix.
#[inline(always)]
pub(super) fn symmetric_times<S: Simd>(simd: S, matrix: &[S::f32s], vector: &[S::f32s], product: &mut [S::f32s]) {
    for (i, &value) in vector.iter().enumerate() {
        let row = &matrix[packed(i, 0)..=packed(i, i)];
        product[i] = dot_vectors(simd, row, vector);
        add_scaled(simd, &mut product[..i], value, row);
    }
}

/// `trace(a · b)`, for symmetric matrices.
#[inline(always)]
pub(super) fn trace_of_product<S: Simd>(simd: S, a: &[S::f32s], b: &[S::f32s], size: usize) -> S::f32s {
    let mut trace = simd.splat_f32s(0.0);
    for i in 0..size {
        let (below, diagonal) = (packed(i, 0)..packed(i, i), packed(i, i));
        let half = dot_vectors(simd, &a[below.clone()], &b[below]);
        trace = simd.add_f32s(
            trace,
            simd.mul_add_e_f32s(a[diagonal], b[diagonal], simd.add_f32s(half, half)),
        );
    }
    trace
}

/// Replaces a positive definite matrix by the inverse of its Cholesky factor.
#[inline(always)]
pub(super) fn invert_root<S: Simd>(simd: S, matrix: &mut [S::f32s], scratch: &mut [S::f32s]) {
    let size = scratch.len();
    for j in 0..size {
        let (upper, lower) = matrix.split_at_mut(packed_len(j + 1));
        let (diagonal, row) = upper[packed(j, 0)..].split_last_mut().expect("a row has its diagonal");
        let least = simd.mul_f32s(*diagonal, simd.splat_f32s(JITTER));
        let pivot = simd.max_f32s(simd.sub_f32s(*diagonal, dot_vectors(simd, row, row)), least);
        *diagonal = simd.div_f32s(simd.splat_f32s(1.0), simd.sqrt_f32s(pivot));
        for i in j + 1..size {
            let below = &mut lower[packed(i, 0) - packed_len(j + 1)..][..=j];
            below[j] = simd.mul_f32s(simd.sub_f32s(below[j], dot_vectors(simd, &below[..j], row)), *diagonal);
        }
    }
    for i in 1..size {
        scratch[..i].fill(simd.splat_f32s(0.0));
        for k in 0..i {
            add_scaled(
                simd,
                scratch,
                matrix[packed(i, k)],
                &matrix[packed(k, 0)..=packed(k, k)],
            );
        }
        let factor = simd.neg_f32s(matrix[packed(i, i)]);
        for (entry, &sum) in matrix[packed(i, 0)..packed(i, i)].iter_mut().zip(&*scratch) {
            *entry = simd.mul_f32s(factor, sum);
        }
    }
}

/// From the inverse root `m`: `covariance = mᵀ m` and `solution = mᵀ m · rhs`.
#[inline(always)]
pub(super) fn apply_root<S: Simd>(
    simd: S,
    m: &[S::f32s],
    rhs: &[S::f32s],
    covariance: &mut [S::f32s],
    solution: &mut [S::f32s],
) {
    covariance.fill(simd.splat_f32s(0.0));
    solution.fill(simd.splat_f32s(0.0));
    for i in 0..rhs.len() {
        let row = &m[packed(i, 0)..=packed(i, i)];
        add_scaled(simd, solution, dot_vectors(simd, row, rhs), row);
        let target = &mut covariance[packed(i, 0)..=packed(i, i)];
        for k in i..rhs.len() {
            add_scaled(simd, target, m[packed(k, i)], &m[packed(k, 0)..=packed(k, i)]);
        }
    }
}
