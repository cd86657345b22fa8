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

#[inline(always)]
fn transposed(rows: [[f32; 4]; 4]) -> [[f32; 4]; 4] {
    #[cfg(target_arch = "x86_64")]
    {
        let [mut a, mut b, mut c, mut d] = bytemuck::cast(rows);
        // SAFETY: every x86-64 processor has these instructions.
        unsafe { std::arch::x86_64::_MM_TRANSPOSE4_PS(&mut a, &mut b, &mut c, &mut d) };
        bytemuck::cast([a, b, c, d])
    }
    #[cfg(not(target_arch = "x86_64"))]
    std::array::from_fn(|col| rows.map(|row| row[col]))
}

/// How many of `len` entries can be moved four lanes at a time.
#[inline(always)]
fn in_squares<S: Simd>(len: usize) -> usize {
    if S::F32_LANES.is_multiple_of(4) {
        len - len % 4
    } else {
        0
    }
}

/// Spreads the rows that `slots` name over the lanes.
#[inline(always)]
pub(super) fn load<'a, S: Simd>(vectors: &mut [S::f32s], slots: &[usize], row: impl Fn(usize) -> &'a [f32]) {
    let done = in_squares::<S>(vectors.len());
    let (squares, rest) = bytemuck::cast_slice_mut::<_, f32>(vectors).split_at_mut(done * S::F32_LANES);
    for (first, &[a, b, c, d]) in (0..S::F32_LANES).step_by(4).zip(slots.as_chunks().0) {
        let a = fours(row(a));
        let b = fours(row(b));
        let c = fours(row(c));
        let d = fours(row(d));
        for ((((four, a), b), c), d) in squares.chunks_exact_mut(4 * S::F32_LANES).zip(a).zip(b).zip(c).zip(d) {
            for (vector, lanes) in four.chunks_exact_mut(S::F32_LANES).zip(transposed([*a, *b, *c, *d])) {
                vector[first..first + 4].copy_from_slice(&lanes);
            }
        }
    }
    for (vector, entry) in rest.chunks_exact_mut(S::F32_LANES).zip(done..) {
        for (lane, &slot) in vector.iter_mut().zip(slots) {
            *lane = row(slot)[entry];
        }
    }
}

#[inline(always)]
fn fours(row: &[f32]) -> &[[f32; 4]] {
    row.as_chunks().0
}

/// The reverse of [`load`], into as many `rows` as there are, each `stride` long.
#[inline(always)]
pub(super) fn store<S: Simd>(vectors: &[S::f32s], rows: &mut [f32], stride: usize) {
    let flat: &[f32] = bytemuck::cast_slice(vectors);
    for (first, rows) in (0..S::F32_LANES).step_by(4).zip(rows.chunks_mut(4 * stride)) {
        let done = if rows.len() == 4 * stride {
            in_squares::<S>(vectors.len())
        } else {
            0
        };
        for (entry, four) in (0..done).step_by(4).zip(flat.chunks_exact(4 * S::F32_LANES)) {
            let lanes = |k: usize| fours(&four[k * S::F32_LANES + first..][..4])[0];
            for (k, entries) in transposed([lanes(0), lanes(1), lanes(2), lanes(3)]).iter().enumerate() {
                rows[k * stride + entry..][..4].copy_from_slice(entries);
            }
        }
        for (lane, row) in (first..).zip(rows.chunks_exact_mut(stride)) {
            for entry in done..vectors.len() {
                row[entry] = flat[entry * S::F32_LANES + lane];
            }
        }
    }
}

/// Adds to each of `logs` the logarithm of the product of the diagonal in its lane.
#[inline(always)]
pub(super) fn add_log_diagonal<S: Simd>(matrix: &[S::f32s], size: usize, logs: &mut [f32]) {
    // Logarithms are slow, and this many factors cannot leave the range of `f64`.
    const FACTORS: usize = 12;
    for first in (0..size).step_by(FACTORS) {
        let mut products = [1.0; 64];
        for i in first..size.min(first + FACTORS) {
            let factors: &[f32] = bytemuck::cast_slice(std::slice::from_ref(&matrix[packed(i, i)]));
            for (product, &factor) in products.iter_mut().zip(factors) {
                *product *= f64::from(factor);
            }
        }
        for (log, product) in logs.iter_mut().zip(&products[..S::F32_LANES]) {
            *log += product.ln() as f32;
        }
    }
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
        let below = packed(i, 0)..packed(i, i);
        let diagonal = packed(i, i);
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
