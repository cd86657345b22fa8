//! Gathers the cells of a few rows, and folds them into a stored model.

use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::input::{CellReader, Input, NO_TIME, cell_name, duplicates, unmergeable};
use crate::pg::store::{Line, Opened, Prospects};
use crate::pg::{session, text, workers};
use mc_core::model::{Profile, Seen};
use mc_core::options::Options;
use mc_core::targeted::{NewCell, fold_in, with_events};
use mc_numeric::matrix::{Axis, Observation};
use std::rc::Rc;

/// What a cell takes here and in its row's profile, about.
const BYTES_PER_CELL: usize = 160;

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

    /// Folds in the rows `ids`, which are in order, from the cells that `input` has for them now.
    pub fn read(model: &'a Opened, input: &Input, options: &Options, ids: &Ids) -> Result<Vec<(Profile, Seen)>> {
        let mut reader = CellReader::new(&input.source, &input.roles, options)?;
        let mut rows = Self::new(model);
        input.source.read_among(&input.roles.wanted(), ids, |cell| {
            let Some((row, col)) = reader.ids(cell) else {
                return Ok(());
            };
            let Some(number) = ids.look_up(row)? else { return Ok(()) };
            reader
                .observation(cell, || cell_name(row, col))?
                .map_or(Ok(()), |observation| rows.add(number, col, observation))
        })?;
        rows.fold_in(ids.count(), options.time.is_some())
    }

    pub fn add(&mut self, row: u32, col: Value, observation: [f64; 3]) -> Result<()> {
        match self.cols.kind.convert(col)? {
            Some(col) => self.cells.push((row, self.cols.intern(col)?, observation)),
            None => self.unknown += 1,
        }
        if self.cells.len() % 4096 == 4095 {
            workers::require_memory(self.cols.bytes() + self.cells.len() * BYTES_PER_CELL, 0)?;
        }
        Ok(())
    }

    /// The profile and the columns of each of the first `count` rows. Duplicates are merged by the model's own rule.
    /// Unless the cells are `dated`, their times give only their order.
    pub fn fold_in(&mut self, count: usize, dated: bool) -> Result<Vec<(Profile, Seen)>> {
        let head = &self.model.stored.head;
        let options = self.model.options()?;
        let (ids, numbers) = self.cols.sorted();
        let rule = duplicates(options, head.events);
        let cols = self.model.lines(Axis::Col, &ids)?;
        self.cells.iter_mut().for_each(|cell| cell.1 = numbers[cell.1 as usize]);
        self.cells.sort_unstable_by_key(|cell| (cell.0, cell.1));
        let mut rows: Vec<Vec<NewCell>> = vec![Vec::new(); count];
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
            let [value, _, time] = merged
                .ok_or_else(|| unmergeable(rule, &format!("column {}", text::excerpt(&ids.get(number).string()))))?;
            if value > 0.0 || !head.events {
                rows[row].push(NewCell {
                    slot,
                    col,
                    value,
                    time: (dated && time != NO_TIME).then_some(time),
                });
            }
        }
        rows.iter_mut()
            .for_each(|cells| cells.sort_unstable_by_key(|cell| cell.slot));
        workers::run(self.cells.len() * BYTES_PER_CELL, || {
            rows.iter().map(|cells| fold_in(head, cells)).collect()
        })
    }
}

/// The row with this id, if the model has it, and its prospects. A sharded model keeps no row's columns, so those are
/// read from its source, as its owner.
pub fn row_and_prospects<'a>(model: &'a Opened, id: Value) -> Result<(Option<Line<'a>>, Rc<Prospects>)> {
    let stored = &model.stored;
    let row = model.line(Axis::Row, id)?;
    let from_source = || {
        let mut ids = Ids::new(stored.table.kinds.rows);
        ids.kind.convert(id)?.map(|id| ids.push(id));
        let (input, options) = stored.table.recipe(stored.generation)?.resume(&stored.table)?;
        Ok(NewRows::read(model, &input, &options, &ids)?
            .pop()
            .map(|row| row.1)
            .unwrap_or_default())
    };
    let seen = |place| match row {
        Some(Line::Loaded(_) | Line::Fetched(_)) if stored.head.sharding.is_some() => {
            session::as_owner(stored.table.owner, from_source)
        }
        _ => stored.seen(place),
    };
    let prospects = model.prospects(row.as_ref().and_then(Line::place), seen)?;
    if stored.head.lacks_events() {
        let whole = row.map(|row| Line::Fetched(with_events(Profile::clone(&row), &prospects.seen).into()));
        return Ok((whole, prospects));
    }
    Ok((row, prospects))
}
