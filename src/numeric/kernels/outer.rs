//! The sum of the outer products of some short vectors with themselves, a register's worth of entries at a time.

use super::{Table, apart, packed, packed_len};
use pulp::{Simd, WithSimd};

pub(super) struct Outer {
    size: usize,
    /// Only the lower triangle is complete.
    square: Table,
    /// The packed triangle, with room for a last vector to run past its end.
    triangle: Table,
}

impl Outer {
    /// Zero, for vectors of this size.
    pub fn new(size: usize) -> Self {
        Self {
            size,
            square: Table::zeros(Table::stride_for(size), size),
            triangle: Table::zeros(2, packed_len(size)),
        }
    }

    /// `vectors` are rows of a [`Table`] of this size.
    #[inline(always)]
    pub fn add<S: Simd>(&mut self, simd: S, vectors: &[f32]) {
        apart(simd, Add { outer: self, vectors });
    }

    /// Adds to `WIDTH` SIMD vectors of each of `rows`, from the one at `left`. Gives that width.
    #[inline(always)]
    fn add_tiles<S: Simd, const HEIGHT: usize, const WIDTH: usize>(
        &mut self,
        simd: S,
        (vectors, stride): (&[f32], usize),
        rows: std::ops::Range<usize>,
        left: usize,
    ) -> usize {
        let across = left * S::F32_LANES..(left + WIDTH) * S::F32_LANES;
        for top in rows.step_by(HEIGHT) {
            assert!(top + HEIGHT <= stride && across.end <= stride);
            let mut tile = [[simd.splat_f32s(0.0); WIDTH]; HEIGHT];
            for vector in vectors.chunks_exact(stride) {
                let entries = S::as_simd_f32s(&vector[across.clone()]).0;
                for (sums, &factor) in tile.iter_mut().zip(&vector[top..top + HEIGHT]) {
                    for (sum, &entries) in sums.iter_mut().zip(entries) {
                        *sum = simd.mul_add_e_f32s(simd.splat_f32s(factor), entries, *sum);
                    }
                }
            }
            let rows = &mut self.square.flat_mut()[top * stride..(top + HEIGHT) * stride];
            for (row, sums) in rows.chunks_exact_mut(stride).zip(tile) {
                for (total, sum) in S::as_mut_simd_f32s(&mut row[across.clone()]).0.iter_mut().zip(sums) {
                    *total = simd.add_f32s(*total, sum);
                }
            }
        }
        WIDTH
    }

    /// Adds the sum so far to a packed triangle, whose padding it spoils, and starts again from zero.
    #[inline(always)]
    pub fn drain_into<S: Simd>(&mut self, simd: S, totals: &mut [f32]) {
        let stride = self.square.stride();
        let triangle = self.triangle.flat_mut();
        // Whole vectors are copied, in an order that overwrites whatever ran past a diagonal.
        for left in (0..self.size).step_by(S::F32_LANES).rev() {
            for (row, entries) in (left..self.size).zip(self.square.flat()[left * stride..].chunks_exact(stride)) {
                triangle[packed(row, left)..][..S::F32_LANES].copy_from_slice(&entries[left..][..S::F32_LANES]);
            }
        }
        for (total, &sum) in S::as_mut_simd_f32s(totals)
            .0
            .iter_mut()
            .zip(S::as_simd_f32s(triangle).0)
        {
            *total = simd.add_f32s(*total, sum);
        }
        self.square.flat_mut().fill(0.0);
    }
}

struct Add<'a> {
    outer: &'a mut Outer,
    vectors: &'a [f32],
}

impl WithSimd for Add<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { outer, vectors } = self;
        let is_wide = S::F32_LANES > 8;
        // The usual ranks fit one vector, and then one tile has all the rows, at addresses that are constants.
        if outer.square.stride() == S::F32_LANES {
            let vectors = (vectors, S::F32_LANES);
            match outer.size {
                13.. if is_wide => outer.add_tiles::<S, 16, 1>(simd, vectors, 0..16, 0),
                9.. if is_wide => outer.add_tiles::<S, 12, 1>(simd, vectors, 0..12, 0),
                5.. => outer.add_tiles::<S, 8, 1>(simd, vectors, 0..8, 0),
                _ => outer.add_tiles::<S, 4, 1>(simd, vectors, 0..4, 0),
            };
            return;
        }
        let vectors = (vectors, outer.square.stride());
        for top in (0..outer.size).step_by(8) {
            let rows = top..outer.size.min(top + 8);
            let mut left = 0;
            let width = rows.end.div_ceil(S::F32_LANES);
            while left < width {
                // Twelve sums at most fit AVX2's registers, and eight at least are needed to keep it busy.
                left += match width - left {
                    1 if rows.len() > 4 => outer.add_tiles::<S, 8, 1>(simd, vectors, rows.clone(), left),
                    1 => outer.add_tiles::<S, 4, 1>(simd, vectors, rows.clone(), left),
                    2 | 4 if is_wide && rows.len() > 4 => outer.add_tiles::<S, 8, 2>(simd, vectors, rows.clone(), left),
                    2 | 4 => outer.add_tiles::<S, 4, 2>(simd, vectors, rows.clone(), left),
                    _ if rows.len().is_multiple_of(3) => outer.add_tiles::<S, 3, 3>(simd, vectors, rows.clone(), left),
                    _ => outer.add_tiles::<S, 4, 3>(simd, vectors, rows.clone(), left),
                };
            }
        }
    }
}
