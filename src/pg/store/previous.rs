//! Matches a stored model to the cells that its source has now.

use super::Stored;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::input::Matrix;
use crate::pg::workers::check_for_interrupts;
use mc_core::targeted::Previous;
use mc_numeric::matrix::{Axis, Pair};

/// For each of `ids`, its number among `others`.
fn numbers_among(ids: &Ids, others: &Ids) -> Vec<Option<u32>> {
    (0..ids.count())
        .inspect(|_| check_for_interrupts())
        .map(|line| others.find(ids.get(line)))
        .collect()
}

impl Stored {
    /// The model as the start of a refresh, and the bytes that it takes.
    pub fn previous(&self, matrix: &Matrix) -> Result<(Previous, usize)> {
        let (model, ids) = self.model()?;
        let old_numbers = Pair::from_fn(|axis| numbers_among(&matrix.ids[axis], &ids[axis]));
        let present = Pair::from_fn(|axis| numbers_among(&ids[axis], &matrix.ids[axis]));
        let mut kept_cells = 0;
        self.each_seen(|row, cols| {
            let Some(&Some(row)) = present.rows.get(row) else {
                return;
            };
            // Both fits number the ids in their order, so both lists rise.
            let mut now = matrix.data.cells.line(row as usize).0.iter().peekable();
            for col in cols.iter().filter_map(|&col| present.cols[col as usize]) {
                while now.next_if(|&&other| other < col).is_some() {}
                kept_cells += usize::from(now.peek() == Some(&&col));
            }
        })?;
        Ok((
            Previous {
                model,
                old_numbers,
                kept_cells,
            },
            self.bytes(Axis::Row) + self.bytes(Axis::Col),
        ))
    }
}
