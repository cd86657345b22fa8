//! Residuals of a low-rank model on the observed cells.

use super::{Table, dispatch, dot_vectors};
use crate::matrix::Csr;
use pulp::{Simd, WithSimd};

#[inline(always)]
fn dot_f64<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    let (a, a_tail) = S::as_simd_f64s(a);
    let (b, b_tail) = S::as_simd_f64s(b);
    let mut sum = simd.splat_f64s(0.0);
    for (&a, &b) in a.iter().zip(b) {
        sum = simd.mul_add_e_f64s(a, b, sum);
    }
    a_tail
        .iter()
        .zip(b_tail)
        .fold(simd.reduce_sum_f64s(sum), |sum, (a, b)| sum + a * b)
}

/// A dot product whose rounding is the same on every processor, so that a stored model's estimates are too.
#[inline]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let (a, a_tail) = a.as_chunks::<4>();
    let (b, b_tail) = b.as_chunks::<4>();
    let mut sums = [0.0; 4];
    for (a, b) in a.iter().zip(b) {
        (0..4).for_each(|k| sums[k] += a[k] * b[k]);
    }
    a_tail
        .iter()
        .zip(b_tail)
        .fold((sums[0] + sums[2]) + (sums[1] + sums[3]), |sum, (a, b)| sum + a * b)
}

pub(super) struct ResidualTimes<'a> {
    pub cells: (&'a [u32], &'a [f64]),
    pub own: &'a [f64],
    pub other: &'a [f64],
    pub by: &'a [f64],
    pub sum: &'a mut [f64],
}

impl WithSimd for ResidualTimes<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        const BATCH: usize = 4;
        let rank = self.own.len();
        let width = self.sum.len();
        let (sum, sum_tail) = S::as_mut_simd_f64s(self.sum);
        let mut squares = 0.0;
        // Several cells share each load and store of the sum. A short last batch is padded with zero residuals.
        for (positions, values) in self.cells.0.chunks(BATCH).zip(self.cells.1.chunks(BATCH)) {
            let mut residuals = [0.0; BATCH];
            let mut rows = [&self.by[..width]; BATCH];
            for (k, (&position, &value)) in positions.iter().zip(values).enumerate() {
                residuals[k] = value - dot_f64(simd, self.own, &self.other[position as usize * rank..][..rank]);
                rows[k] = &self.by[position as usize * width..][..width];
                squares += residuals[k] * residuals[k];
            }
            let vectors = rows.map(|row| &S::as_simd_f64s(row).0[..sum.len()]);
            for (at, total) in sum.iter_mut().enumerate() {
                for k in 0..BATCH {
                    *total = simd.mul_add_e_f64s(simd.splat_f64s(residuals[k]), vectors[k][at], *total);
                }
            }
            for (total, at) in sum_tail.iter_mut().zip(sum.len() * S::F64_LANES..) {
                *total += (0..BATCH).map(|k| residuals[k] * rows[k][at]).sum::<f64>();
            }
        }
        squares
    }
}

/// For one line with residuals `r = value - own · other[position]`: adds `Σ r by[position]` to `sum`, gives `Σ r²`.
pub fn residual_times(cells: (&[u32], &[f64]), own: &[f64], other: &[f64], by: &[f64], sum: &mut [f64]) -> f64 {
    dispatch(ResidualTimes {
        cells,
        own,
        other,
        by,
        sum,
    })
}

/// Writes `value - own · other[position]` for each of a line's cells.
#[inline(always)]
fn line_residuals<S: Simd>(simd: S, cells: (&[u32], &[f32]), own: &[f32], other: &Table, out: &mut [f32]) {
    #[inline(always)]
    fn of_width<S: Simd>(simd: S, cells: (&[u32], &[f32]), own: &[S::f32s], others: &[S::f32s], out: &mut [f32]) {
        for ((&position, &value), out) in cells.0.iter().zip(cells.1).zip(out) {
            let other = &others[position as usize * own.len()..][..own.len()];
            *out = value - simd.reduce_sum_f32s(dot_vectors(simd, own, other));
        }
    }
    let own = S::as_simd_f32s(own).0;
    let others = S::as_simd_f32s(other.flat()).0;
    // Each arm is compiled for its own width, which unrolls the dot product and keeps `own` in registers.
    match *own {
        [a] => of_width(simd, cells, &[a], others, out),
        [a, b] => of_width(simd, cells, &[a, b], others, out),
        [a, b, c] => of_width(simd, cells, &[a, b, c], others, out),
        [a, b, c, d] => of_width(simd, cells, &[a, b, c, d], others, out),
        [a, b, c, d, e] => of_width(simd, cells, &[a, b, c, d, e], others, out),
        _ => of_width(simd, cells, own, others, out),
    }
}

pub(super) struct Residuals<'a> {
    pub cells: (&'a [u32], &'a [f32]),
    pub own: &'a [f32],
    pub other: &'a Table,
    pub out: &'a mut [f32],
}

impl WithSimd for Residuals<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        line_residuals(simd, self.cells, self.own, self.other, self.out);
    }
}

/// Each cell's `value - own[line] · other[position]`, then changed by `finish`.
pub fn residuals(lines: &Csr, own: &Table, other: &Table, finish: impl Fn(f32) -> f32 + Sync) -> Csr {
    lines.map_lines(&|line, out| {
        dispatch(Residuals {
            cells: lines.line(line),
            own: own.row(line),
            other,
            out,
        });
        out.iter_mut().for_each(|residual| *residual = finish(*residual));
    })
}
