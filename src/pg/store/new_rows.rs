//! Gathers the cells of a few rows, and folds them into a stored model.

use super::table::part;
use super::{Opened, RowSource};
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::input::{CellReader, cell_name, unmergeable};
use crate::pg::memory;
use crate::pg::query::{Mode, Row};
use crate::pg::{citus, session, snapshot, text, workers};
use mc_core::model::{Profile, Seen};
use mc_core::schema::{NO_TIME, Occasion, has_happened};
use mc_core::targeted::{NewCell, NewRow, fold_in};
use mc_numeric::matrix::{Axis, Observation};
use mc_numeric::parallel;
use std::rc::Rc;

/// What a cell takes here and in its row's profile, about.
const BYTES_PER_CELL: usize = 200;
/// And what a row's profile takes besides.
const BYTES_PER_ROW: usize = 1000;
/// Up to this much is folded in on the backend's own thread, which takes less time than starting workers.
const FEW_BYTES: usize = 500_000;

/// A row's profile, and its columns.
pub type FoldedRow = (Profile, Seen);

pub struct NewRows<'a> {
    model: &'a Opened,
    cols: Ids,
    /// A row's number, a column's number in `cols`, and the value, weight and time.
    cells: Vec<(u32, u32, [f64; 3])>,
    /// How many cells were left out, because the model lacks their columns.
    pub unknown: usize,
}

impl<'a> NewRows<'a> {
    pub fn new(model: &'a Opened) -> Self {
        Self {
            model,
            cols: Ids::new(model.stored.table.kinds.cols),
            cells: Vec::new(),
            unknown: 0,
        }
    }

    /// The cells that the source has for the rows `ids`, which are in order.
    /// `None` if that would take more than `budget` bytes.
    pub(super) fn read(
        model: &'a Opened,
        source: &RowSource,
        ids: &Ids,
        mode: Mode,
        budget: usize,
    ) -> Result<Option<Self>> {
        let RowSource { input, options, .. } = source;
        let mut reader = CellReader::new(&input.source, &input.roles, options)?;
        let mut rows = Self::new(model);
        let fits = |rows: &Self| ids.count() == 1 || rows.bytes(ids.count()) <= budget;
        let add = |cell: &Row| {
            let Some((row, col)) = reader.ids(cell).filter(|_| fits(&rows)) else {
                return Ok(());
            };
            let Some(number) = ids.look_up(row)? else { return Ok(()) };
            reader
                .observation(cell, || cell_name(row, col))?
                .map_or(Ok(()), |observation| rows.add(number, col, observation))
        };
        let read = || {
            input
                .source
                .read_among(&input.roles.wanted(), ids, mode, source.plan_key(), add)
        };
        if source.is_distributed {
            citus::reading_from_a_shard(|| citus::with_portable_arguments(read))?;
        } else {
            read()?;
        }
        Ok(fits(&rows).then_some(rows))
    }

    /// As [`Self::read`], for a reader of the model: with its owner's rights, and under the calling statement's snapshot.
    /// It gives the source too.
    pub(super) fn read_for_reader(model: &Opened, ids: &Ids) -> Result<(Vec<FoldedRow>, Rc<RowSource>)> {
        let table = &model.stored.table;
        session::as_owner(table.owner, || {
            // A policy may hide columns from the reader, but a row is made of all that it has.
            let unfiltered = table.filtered.then(|| super::open(table.oid)).transpose()?;
            let model = unfiltered.as_deref().unwrap_or(model);
            let source = model.source()?;
            let fitted = (0..ids.count()).map(|number| model.fitted(Axis::Row, ids.get(number)));
            let fitted = fitted.collect::<Result<Vec<_>>>()?;
            let read = || match NewRows::read(model, &source, ids, Mode::Stable, usize::MAX)? {
                Some(mut rows) => rows.fold_in_as(ids, fitted.iter().map(Option::as_deref)),
                None => Ok(Vec::new()),
            };
            let mut rows = read()?;
            // Reading has locked the tables, so they cannot be rewritten again.
            if source.is_newer_than_snapshot() {
                rows = snapshot::with_catalogs(table.oid, read)?;
            }
            Ok((rows, source))
        })
    }

    fn bytes(&self, rows: usize) -> usize {
        self.cols.own_bytes() + self.cells.len() * BYTES_PER_CELL + rows * BYTES_PER_ROW
    }

    pub fn add(&mut self, row: u32, col: Value, observation: [f64; 3]) -> Result<()> {
        match self.cols.kind.convert(col)? {
            Some(col) => self.cells.push((row, self.cols.intern(col)?, observation)),
            None => self.unknown += 1,
        }
        if self.cells.len() % 4096 == 4095 {
            memory::require_memory(self.bytes(0), 0)?;
        }
        Ok(())
    }

    /// Folds in the rows `ids`, whose cells came from the source, each beside what the fit made of it.
    pub(super) fn fold_in_as<'b>(
        &mut self,
        ids: &Ids,
        fitted: impl Iterator<Item = Option<&'b Profile>>,
    ) -> Result<Vec<FoldedRow>> {
        let is_ordered = self.model.stored.head.schema.order.value == Some(Axis::Row);
        let stored = &self.model.stored;
        let has_features = stored
            .head
            .ranker()
            .is_some_and(|ranker| ranker.affinities.rows.is_some());
        let row = |(number, fitted): (usize, Option<&'b Profile>)| {
            let slot = fitted.and_then(|fitted| fitted.slot).filter(|_| has_features);
            let seen = slot
                .map(|slot| stored.seen((part(Axis::Row), slot as i32)))
                .transpose()?;
            Ok(NewRow {
                coordinate: is_ordered.then(|| ids.get(number).coordinate()).flatten(),
                fitted,
                categories: seen.map(|seen| seen.categories).unwrap_or_default(),
                ..NewRow::default()
            })
        };
        self.fold_in(fitted.enumerate().map(row).collect::<Result<_>>()?, true)
    }

    /// The profile and the columns of each of `rows`, once they have their cells. Duplicates are merged by the model's
    /// own rule. Unless the cells are `from_source`, they have no weights, and their times give only their order.
    pub fn fold_in(&mut self, rows: Vec<NewRow>, from_source: bool) -> Result<Vec<FoldedRow>> {
        let head = &self.model.stored.head;
        let options = self.model.options()?;
        let (ids, numbers) = self.cols.sorted();
        let rule = options.duplicates(head.is_events());
        let cols = (0..ids.count()).map(|number| self.model.fitted(Axis::Col, ids.get(number)));
        let cols = cols.collect::<Result<Vec<_>>>()?;
        self.cells.iter_mut().for_each(|cell| cell.1 = numbers[cell.1 as usize]);
        self.cells.sort_unstable_by_key(|cell| (cell.0, cell.1));
        let has_times = from_source && options.time.is_some();
        let (count, mut rows) = (rows.len(), rows);
        for same in self.cells.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            workers::check_for_interrupts();
            let row = same[0].0 as usize;
            let number = same[0].1 as usize;
            let Some((col, slot)) = cols[number].as_deref().and_then(|col| Some((col, col.slot?))) else {
                self.unknown += same.len();
                continue;
            };
            let mut observations: Vec<[f64; 3]> = same.iter().map(|cell| cell.2).collect();
            let merged = if same.len() == 1 {
                Some(same[0].2)
            } else {
                Observation::merge(&mut observations, rule)
            };
            let [value, weight, time] = merged
                .ok_or_else(|| unmergeable(rule, &format!("column {}", text::excerpt(&ids.get(number).string()))))?;
            if has_happened(value, head.is_events()) {
                let happened = observations
                    .iter()
                    .filter(|entry| has_happened(entry[0], head.is_events()));
                rows[row]
                    .occasions
                    .extend(happened.map(|&[value, weight, time]| Occasion {
                        col: slot,
                        value,
                        weight,
                        time: has_times.then_some(time),
                    }));
                rows[row].cells.push(NewCell {
                    slot,
                    col,
                    value,
                    weight: from_source.then_some(weight),
                    time: (has_times && time != NO_TIME).then_some(time),
                });
            }
        }
        for row in &mut rows {
            row.cells.sort_unstable_by_key(|cell| cell.slot);
            row.occasions.sort_by_key(|occasion| occasion.col);
        }
        let fold = |row: &NewRow| fold_in(head, row);
        match self.bytes(count) {
            ..=FEW_BYTES => Ok(parallel::serially(|| {
                rows.iter()
                    .inspect(|_| workers::check_for_interrupts())
                    .map(fold)
                    .collect()
            })),
            bytes => workers::run(bytes, || {
                parallel::tabulate(count, 16, |row| parallel::serially(|| fold(&rows[row])))
            }),
        }
    }
}
