//! Matches a stored model to the cells that its source has now.

use super::Stored;
use super::read::BYTES_PER_LINE;
use crate::pg::error::Result;
use crate::pg::ids::{IdList, Ids};
use crate::pg::input::Matrix;
use crate::pg::memory::require_memory;
use crate::pg::workers::check_for_interrupts;
use mc_core::model::{Model, Profile};
use mc_core::plan::thresholds::FEWEST_TO_KEEP_LINKS;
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
    /// As [`Self::previous`], with only the lines that have these `ids`. It serves to keep the basis and the segments' numbers.
    pub fn previous_among(&self, ids: &Pair<IdList>) -> Result<(Previous, usize)> {
        let bytes = ids.rows.count() * BYTES_PER_LINE + self.bytes(Axis::Col);
        require_memory(bytes, bytes)?;
        let mut profiles: Pair<Vec<Profile>> = Pair::default();
        let mut old_numbers = ids.map(|ids| vec![None; ids.count()]);
        for axis in Axis::BOTH {
            self.each_line(
                axis,
                |id| ids[axis].find(id),
                |number, _, _, profile| {
                    old_numbers[axis][number] = Some(profiles[axis].len() as u32);
                    profiles[axis].push(profile);
                },
            )?;
        }
        let head = self.head.clone();
        let previous = Previous {
            model: Model { head, profiles },
            old_numbers,
            kept_cells: Vec::new(),
            links: Vec::new(),
        };
        Ok((previous, bytes))
    }

    /// The model as the start of a refresh, which may be `warm`, and the bytes that it takes.
    pub fn previous(&self, matrix: &Matrix, warm: bool) -> Result<(Previous, usize)> {
        let (model, ids) = self.model()?;
        let old_numbers = Pair::from_fn(|axis| numbers_among(&matrix.ids[axis], &ids[axis]));
        let present = Pair::from_fn(|axis| numbers_among(&ids[axis], &matrix.ids[axis]));
        let mut kept_cells = vec![0; matrix.ids.cols.count()];
        self.each_seen(|row, cols| {
            let Some(&Some(row)) = present.rows.get(row) else {
                return;
            };
            // Both fits number the ids in their order, so both lists rise.
            let mut now = matrix.data.cells.line(row as usize).0.iter().peekable();
            for col in cols.iter().filter_map(|&col| present.cols[col as usize]) {
                while now.next_if(|&&other| other < col).is_some() {}
                kept_cells[col as usize] += usize::from(now.peek() == Some(&&col));
            }
        })?;
        let has_links = !self.head.is_events() && self.head.ranker().is_some() && self.head.staleness.is_some();
        let may_keep = warm && matrix.cells() >= FEWEST_TO_KEEP_LINKS;
        let links = if has_links && may_keep {
            self.all_links()?
        } else {
            Vec::new()
        };
        Ok((
            Previous {
                model,
                old_numbers,
                kept_cells,
                links,
            },
            self.bytes(Axis::Row) + self.bytes(Axis::Col),
        ))
    }
}
