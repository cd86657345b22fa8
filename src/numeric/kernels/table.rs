//! Rows of `f32`, zero-padded to whole SIMD vectors and aligned to cache lines.

use crate::control::zeroed;
use ndarray::{ArrayView2, ArrayViewMut2, s};

const CACHE_LINE: usize = 16;

/// A dense matrix for the kernels.
pub struct Table {
    buffer: Vec<f32>,
    offset: usize,
    len: usize,
    stride: usize,
}

impl Table {
    /// With `len` rows of at least `width` entries.
    pub fn zeros(len: usize, width: usize) -> Self {
        let stride = Self::stride_for(width);
        let buffer: Vec<f32> = zeroed(len * stride + CACHE_LINE);
        let offset = buffer.as_ptr().align_offset(CACHE_LINE * size_of::<f32>());
        Self {
            buffer,
            offset,
            len,
            stride,
        }
    }

    /// The padded length of a row of this width.
    pub fn stride_for(width: usize) -> usize {
        width.max(1).next_multiple_of(if width > 4 * CACHE_LINE {
            CACHE_LINE
        } else {
            super::lanes()
        })
    }

    /// A copy in single precision.
    pub fn from_array(array: ArrayView2<f64>) -> Self {
        let mut table = Self::zeros(array.nrows(), array.ncols());
        let shape = (table.len, table.stride);
        let mut rows = ArrayViewMut2::from_shape(shape, table.flat_mut()).expect("the table has this shape");
        rows.slice_mut(s![.., ..array.ncols()])
            .zip_mut_with(&array, |slot, &value| *slot = value as f32);
        table
    }

    /// Overwrites the start of a row.
    #[inline]
    pub fn set_row(&mut self, line: usize, values: &[f64]) {
        self.row_mut(line)
            .iter_mut()
            .zip(values)
            .for_each(|(slot, &value)| *slot = value as f32);
    }

    /// The padded length of a row.
    pub fn stride(&self) -> usize {
        self.stride
    }

    /// All the rows, end to end.
    #[inline(always)]
    pub fn flat(&self) -> &[f32] {
        &self.buffer[self.offset..][..self.len * self.stride]
    }

    /// The same, to write to.
    #[inline(always)]
    pub fn flat_mut(&mut self) -> &mut [f32] {
        &mut self.buffer[self.offset..][..self.len * self.stride]
    }

    /// With its padding.
    #[inline(always)]
    pub fn row(&self, line: usize) -> &[f32] {
        &self.buffer[self.offset + line * self.stride..][..self.stride]
    }

    /// The same, to write to.
    #[inline(always)]
    pub fn row_mut(&mut self, line: usize) -> &mut [f32] {
        &mut self.buffer[self.offset + line * self.stride..][..self.stride]
    }
}
