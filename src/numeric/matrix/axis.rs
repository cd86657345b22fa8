//! Rows and columns as values, so that each algorithm is written once for both.

use crate::parallel;
use serde::{Deserialize, Serialize};
use std::ops::{Index, IndexMut};

/// The rows, or the columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Axis {
    Row,
    Col,
}

impl Axis {
    /// Rows, and then columns.
    pub const BOTH: [Self; 2] = [Self::Row, Self::Col];

    /// The axis across from this one.
    pub fn other(self) -> Self {
        match self {
            Self::Row => Self::Col,
            Self::Col => Self::Row,
        }
    }

    /// As SQL spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Row => "row",
            Self::Col => "col",
        }
    }

    /// Turns (on this axis, on the other) into (row, column), and back.
    #[inline]
    pub fn orient<T>(self, own: T, other: T) -> (T, T) {
        match self {
            Self::Row => (own, other),
            Self::Col => (other, own),
        }
    }
}

/// One value for the rows and one for the columns.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Pair<T> {
    pub rows: T,
    pub cols: T,
}

impl<T> Pair<T> {
    /// One value for each axis.
    pub fn from_fn(mut make: impl FnMut(Axis) -> T) -> Self {
        Self {
            rows: make(Axis::Row),
            cols: make(Axis::Col),
        }
    }

    /// The same, on two workers.
    pub fn side_by_side(make: impl Fn(Axis) -> T + Sync) -> Self
    where
        T: Send,
    {
        let (rows, cols) = parallel::join(|| make(Axis::Row), || make(Axis::Col));
        Self { rows, cols }
    }

    /// The same, stopping at the first error.
    pub fn try_from_fn<E>(mut make: impl FnMut(Axis) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self {
            rows: make(Axis::Row)?,
            cols: make(Axis::Col)?,
        })
    }

    /// From the value for `axis`, and that for the other.
    pub fn oriented(axis: Axis, own: T, other: T) -> Self {
        let (rows, cols) = axis.orient(own, other);
        Self { rows, cols }
    }

    /// Changes both values.
    pub fn map<'a, U>(&'a self, mut change: impl FnMut(&'a T) -> U) -> Pair<U> {
        Pair {
            rows: change(&self.rows),
            cols: change(&self.cols),
        }
    }

    /// The value on `axis`, then the other.
    pub fn split_mut(&mut self, axis: Axis) -> (&mut T, &mut T) {
        axis.orient(&mut self.rows, &mut self.cols)
    }
}

impl Pair<usize> {
    /// The lesser length.
    pub fn shorter(self) -> usize {
        self.rows.min(self.cols)
    }

    /// Both lengths together.
    pub fn sum(self) -> usize {
        self.rows + self.cols
    }

    /// The axis that has more lines.
    pub fn longer_axis(self) -> Axis {
        if self.rows >= self.cols { Axis::Row } else { Axis::Col }
    }

    /// Rows times columns.
    pub fn area(self) -> f64 {
        self.rows as f64 * self.cols as f64
    }
}

impl<T> Index<Axis> for Pair<T> {
    type Output = T;

    #[inline]
    fn index(&self, axis: Axis) -> &T {
        axis.orient(&self.rows, &self.cols).0
    }
}

impl<T> IndexMut<Axis> for Pair<T> {
    fn index_mut(&mut self, axis: Axis) -> &mut T {
        self.split_mut(axis).0
    }
}
