//! Cells that are stored by row, seen by the lines of either axis.

use super::{Axis, Csr};
use crate::control::{Reservation, reserve};
use bytemuck::Pod;
use std::ops::Deref;

/// The cells themselves, or their transpose with its memory reserved.
pub struct Along<'a, T> {
    rows: &'a Csr<T>,
    transposed: Option<(Reservation, Csr<T>)>,
}

impl<T> Deref for Along<'_, T> {
    type Target = Csr<T>;

    fn deref(&self) -> &Csr<T> {
        self.transposed.as_ref().map_or(self.rows, |(_, cols)| cols)
    }
}

impl<T: Pod + Send + Sync> Csr<T> {
    /// These rows' cells, by the lines of `axis`.
    pub fn along(&self, axis: Axis) -> Along<'_, T> {
        let bytes = self.cells() * (size_of::<u32>() + size_of::<T>());
        Along {
            rows: self,
            transposed: (axis == Axis::Col).then(|| (reserve(bytes), self.transposed())),
        }
    }
}
