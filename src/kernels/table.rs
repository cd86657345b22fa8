//! Rows of `f32`, zero-padded to whole SIMD vectors and aligned to cache lines.

use crate::control::zeroed;
use ndarray::ArrayView2;

/// The most `f32` lanes of any instruction set that is compiled in.
const LANES: usize = 8;
const CACHE_LINE: usize = 16;

pub struct Table {
    buffer: Vec<f32>,
    offset: usize,
    len: usize,
    stride: usize,
}

impl Table {
    pub fn zeros(len: usize, width: usize) -> Self {
        let stride = Self::stride_for(width);
        let buffer: Vec<f32> = zeroed(len * stride + CACHE_LINE);
        let offset = buffer.as_ptr().align_offset(CACHE_LINE * size_of::<f32>());
        Self { buffer, offset, len, stride }
    }

    pub fn stride_for(width: usize) -> usize {
        width.max(1).next_multiple_of(if width > 4 * CACHE_LINE { CACHE_LINE } else { LANES })
    }

    pub fn from_array(array: ArrayView2<f64>) -> Self {
        let mut table = Self::zeros(array.nrows(), array.ncols());
        for (line, values) in array.rows().into_iter().enumerate() {
            table.set_row(line, values.as_standard_layout().as_slice().expect("the layout is standard"));
        }
        table
    }

    #[inline]
    pub fn set_row(&mut self, line: usize, values: &[f64]) {
        self.row_mut(line).iter_mut().zip(values).for_each(|(slot, &value)| *slot = value as f32);
    }

    pub fn stride(&self) -> usize {
        self.stride
    }

    #[inline(always)]
    pub fn flat(&self) -> &[f32] {
        &self.buffer[self.offset..][..self.len * self.stride]
    }

    #[inline(always)]
    pub fn flat_mut(&mut self) -> &mut [f32] {
        &mut self.buffer[self.offset..][..self.len * self.stride]
    }

    #[inline(always)]
    pub fn row(&self, line: usize) -> &[f32] {
        &self.buffer[self.offset + line * self.stride..][..self.stride]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, line: usize) -> &mut [f32] {
        &mut self.buffer[self.offset + line * self.stride..][..self.stride]
    }
}
