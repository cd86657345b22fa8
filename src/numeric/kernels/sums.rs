//! Weighted sums of table rows.

use super::{Table, dispatch};
use crate::parallel;

use crate::matrix::{Csr, split_by_lengths};
use ndarray::{Array2, ArrayView2};
use pulp::{Simd, WithSimd};

/// Vectors summed at once. With the weight they fill the 16 registers of AVX2 without spilling.
const SLAB: usize = 12;

/// The rows to sum, and their weights.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    pub positions: &'a [u32],
    pub weights: &'a [f32],
}

/// Adds to `sum` (at most [`SLAB`] vectors) the terms' rows of `table`, which start every `stride` vectors.
#[inline(always)]
fn add_slab<S: Simd>(simd: S, sum: &mut [S::f32s], table: &[S::f32s], stride: usize, terms: Terms) {
    macro_rules! by_width {
        ($($width:literal x $chains:literal),*) => {
            match sum.len() {
                $($width => add_fixed::<S, $width, $chains>(simd, sum, table, stride, terms),)*
                _ => unreachable!("a slab has 1 to {SLAB} vectors"),
            }
        };
    }
    by_width!(1 x 4, 2 x 2, 3 x 2, 4 x 1, 5 x 1, 6 x 1, 7 x 1, 8 x 1, 9 x 1, 10 x 1, 11 x 1, 12 x 1);
}

/// Narrow sums run as several chains, since one alone would wait on each multiply-add's latency.
#[inline(always)]
fn add_fixed<S: Simd, const WIDTH: usize, const CHAINS: usize>(
    simd: S,
    sum: &mut [S::f32s],
    table: &[S::f32s],
    stride: usize,
    terms: Terms,
) {
    let mut chains = [[simd.splat_f32s(0.0); WIDTH]; CHAINS];
    let (positions, last_positions) = terms.positions.as_chunks::<CHAINS>();
    let (weights, last_weights) = terms.weights.as_chunks::<CHAINS>();
    for (positions, weights) in positions.iter().zip(weights) {
        for k in 0..CHAINS {
            add_row(
                simd,
                &mut chains[k],
                &table[positions[k] as usize * stride..],
                weights[k],
            );
        }
    }
    for (&position, &weight) in last_positions.iter().zip(last_weights) {
        add_row(simd, &mut chains[0], &table[position as usize * stride..], weight);
    }
    for chain in chains {
        for (total, part) in sum[..WIDTH].iter_mut().zip(chain) {
            *total = simd.add_f32s(*total, part);
        }
    }
}

#[inline(always)]
fn add_row<S: Simd, const WIDTH: usize>(simd: S, sum: &mut [S::f32s; WIDTH], row: &[S::f32s], weight: f32) {
    let weight = simd.splat_f32s(weight);
    for (total, &value) in sum.iter_mut().zip(&row[..WIDTH]) {
        *total = simd.mul_add_e_f32s(weight, value, *total);
    }
}

/// Adds the terms' whole rows of `table` to `sum`.
#[inline(always)]
fn add_rows<S: Simd>(simd: S, sum: &mut [f32], table: &Table, terms: Terms) {
    let sum = S::as_mut_simd_f32s(sum).0;
    let rows = S::as_simd_f32s(table.flat()).0;
    let stride = sum.len();
    for (slab, sum) in sum.chunks_mut(SLAB).enumerate() {
        add_slab(simd, sum, rows.get(slab * SLAB..).unwrap_or_default(), stride, terms);
    }
}

pub(super) struct AddRows<'a> {
    pub sum: &'a mut [f32],
    pub table: &'a Table,
    pub terms: Terms<'a>,
}

impl WithSimd for AddRows<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        add_rows(simd, self.sum, self.table, self.terms);
    }
}

/// Sets `sum` to that of the rows of `table` at `positions`, each times its weight.
pub fn sum_rows(sum: &mut [f32], table: &Table, positions: &[u32], weights: &[f32]) {
    sum.fill(0.0);
    dispatch(AddRows {
        sum,
        table,
        terms: Terms { positions, weights },
    });
}

/// The sparse matrix, with zeros for its missing cells, times `dense`.
pub fn sparse_times(lines: &Csr, dense: ArrayView2<f64>) -> Array2<f64> {
    let table = Table::from_array(dense);
    let width = dense.ncols();
    let mut product = vec![0.0; lines.len() * width];
    let chunks = lines.chunks(1024);
    let pieces = split_by_lengths(&mut product, chunks.iter().map(|chunk| chunk.len() * width));
    parallel::for_each(chunks.into_iter().zip(pieces), |(chunk, piece)| {
        let mut sum = vec![0.0; table.stride()];
        for (line, out) in chunk.zip(piece.chunks_mut(width.max(1))) {
            let (positions, weights) = lines.line(line);
            sum_rows(&mut sum, &table, positions, weights);
            out.iter_mut()
                .zip(&sum)
                .for_each(|(slot, &value)| *slot = f64::from(value));
        }
    });
    Array2::from_shape_vec((lines.len(), width), product).expect("the product has this shape")
}
