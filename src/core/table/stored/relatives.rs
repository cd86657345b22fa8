//! What the stored rows of its entity say of a new row.

use super::series::{Address, Cells, Directory, Page, Stretch};
use crate::table::entities::Relation;
use crate::table::kin::{Answers, Groups, Kin};
use crate::table::order::Place;

/// A new row, put among the rows of its stretch.
pub struct Relatives<'a> {
    directory: &'a Directory,
    stretch: &'a Stretch,
    /// Of those rows, with the new one at `row`.
    places: Vec<Place>,
    row: usize,
    entity: Groups,
    /// The stretch's row that is the new one itself, if that comes from the table.
    stored_copy: Option<usize>,
}

impl<'a> Relatives<'a> {
    /// `None` if the page lacks the entity. `values` are the new row's.
    pub fn new(directory: &'a Directory, page: &'a Page, address: Address, values: &[f64]) -> Option<Self> {
        let stretch = page.0.iter().rfind(|stretch| stretch.start <= address);
        let stretch = stretch.filter(|stretch| stretch.start.entity == address.entity)?;
        let (count, row) = (
            stretch.times.len(),
            stretch.times.partition_point(|&time| time <= address.time),
        );
        let is_copy = |&other: &usize| {
            directory.cols.iter().zip(&stretch.cells).all(|(&col, cells)| {
                let stored = cells
                    .values
                    .iter()
                    .find(|cell| cell.0 as usize == other)
                    .map(|cell| cell.1);
                stored == values.get(col).copied().filter(|value| !value.is_nan())
            })
        };
        let at_its_time: Vec<usize> = (0..count)
            .filter(|&other| stretch.times[other] == address.time)
            .collect();
        let mut times = stretch.times.clone();
        times.insert(row, address.time);
        let place = |time| Place {
            record: 0,
            entity: 0,
            time,
        };
        Some(Self {
            directory,
            stretch,
            entity: Groups::by_value(std::iter::repeat_n(0.0, count + 1)),
            places: times.into_iter().map(place).collect(),
            row,
            stored_copy: match at_its_time[..] {
                [only] if directory.horizon.is_some() => Some(only),
                _ => at_its_time.into_iter().find(is_copy),
            },
        })
    }

    pub fn time(&self) -> f64 {
        self.places[self.row].time
    }

    fn cells(&self, col: usize) -> Option<&Cells> {
        Some(&self.stretch.cells[self.directory.cols.binary_search(&col).ok()?])
    }

    /// The other rows' values in a column, each changed by `number`. NaN where there is none.
    pub fn column(&self, col: usize, number: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut values = vec![f64::NAN; self.stretch.times.len()];
        for &(other, value) in self.cells(col).iter().flat_map(|cells| &cells.values) {
            if Some(other as usize) != self.stored_copy {
                values[other as usize] = number(value);
            }
        }
        values.insert(self.row, f64::NAN);
        values
    }

    /// What they say of the new row. `ask` puts the question about a [column](Self::column).
    pub fn answer<'b, T>(
        &'b self,
        relation: Relation,
        ask: impl FnOnce(Kin<'b>) -> Answers<'b, T>,
    ) -> Option<(T, usize)> {
        let kin = match relation {
            Relation::Neighbours => Kin::Neighbours(&self.places, self.directory.horizon),
            _ => self.stretch.is_whole.then_some(Kin::Group(&self.entity))?,
        };
        ask(kin)(self.row, [0; 2])
    }

    /// The least and the greatest value that the new row can have, if the entity is monotone in this column.
    pub fn bounds(&self, col: usize) -> Option<(f64, f64)> {
        let cells = self.cells(col)?;
        let time = |cell: &(u32, f64)| self.stretch.times[cell.0 as usize];
        let before = cells.values.iter().rfind(|cell| time(cell) < self.time());
        let after = cells.values.iter().find(|cell| time(cell) > self.time());
        let (low, high) = if cells.is_rising? {
            (before, after)
        } else {
            (after, before)
        };
        Some((
            low.map_or(f64::MIN, |cell| cell.1),
            high.map_or(f64::MAX, |cell| cell.1),
        ))
    }
}
