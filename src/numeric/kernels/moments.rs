//! What one axis's posteriors hand to the other: each line's mean, and its covariance as a multiple of some shape.
//!
//! Adding a covariance for every cell would cost more than all the rest, and leave the cache. A long line's is small,
//! though, and much like that of others of its length, so long lines share a few shapes. Short ones keep their own.

use super::{Table, packed_len};

/// The shapes that lines share.
pub const POOLS: usize = 8;

/// What a cell needs to know of the line across from it, besides its mean.
#[derive(Debug, Clone, Copy, Default)]
pub struct Note {
    /// The square root of the line's noise precision.
    pub root_precision: f32,
    /// The line's covariance is `share` times this row of the shapes.
    pub shape: u32,
    pub share: f32,
}

/// The posteriors of one axis, laid out for [`super::Gather`].
pub struct Moments {
    /// Of `e = [1, factors, bias]`, for each line.
    pub means: Table,
    pub notes: Vec<Note>,
    /// Packed covariances of `e`: the pools', and then those of single lines.
    pub shapes: Table,
}

impl Moments {
    /// With room for `singles` lines to keep their own covariances.
    pub fn zeros(len: usize, singles: usize, rank: usize) -> Self {
        Self {
            means: Table::zeros(len, rank + 2),
            notes: vec![Note::default(); len],
            shapes: Table::zeros(POOLS + singles, packed_len(rank + 2)),
        }
    }
}
