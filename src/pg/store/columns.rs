//! What ranking needs of a stored model's columns, fetched by slot as it is needed and then kept.

use super::cache::{Line, Opened};
use super::column_cache::{BySlot, RowChances};
use super::new_rows::NewRows;
use super::read::{EQUALS, MISSING};
use super::table::{APPEALS, part};
use crate::pg::datum::{Kept, Type, Value};
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::memory::require_memory;
use crate::pg::query::Row;
use mc_core::model::codec::{Place, decode_appeals, decode_links};
use mc_core::model::{Appeal, Chooser, Link, Profile, Ranker, Seen};
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::Datum;
use std::cell::OnceCell;
use std::rc::Rc;

/// The memory for the chances of the rows that one statement has asked about.
const CHANCES_BYTES: usize = 4 << 20;

impl Opened {
    /// Makes sure of the entries for `cols`. `decode` gets the slot, and a row that has the slot and then `columns`.
    fn fill<'a, T: ?Sized>(
        &self,
        cache: &'a BySlot<T>,
        cols: impl Iterator<Item = usize>,
        columns: &str,
        decode: impl Fn(i32, &Row) -> Result<Box<T>>,
    ) -> Result<&'a [OnceCell<Box<T>>]> {
        let table = &self.stored.table;
        if cache.get().is_none() {
            require_memory(self.stored.bytes(Axis::Col), 0)?;
        }
        let entries = cache.get_or_init(|| {
            std::iter::repeat_with(OnceCell::new)
                .take(self.stored.head.shape.cols)
                .collect()
        });
        let lacking: Vec<usize> = cols.filter(|&col| entries[col].get().is_none()).collect();
        if lacking.is_empty() {
            return Ok(entries);
        }
        let slots = Type::INT.array_of(lacking.iter().map(|&col| Datum::from(col)).collect());
        let condition = format!("part {EQUALS} {} AND slot {EQUALS} ANY ($1)", part(Axis::Col));
        table.select(&format!("slot, {columns}"), &condition, slots.as_slice(), |row| {
            let slot = row.integer(0);
            entries[slot as usize].set(decode(slot as i32, row)?).ok();
            Ok(())
        })?;
        if table.filtered || lacking.iter().all(|&col| entries[col].get().is_some()) {
            Ok(entries)
        } else {
            Err(table.explain(MISSING))
        }
    }

    /// The id and profile of each of `cols` that the caller may see.
    pub fn columns(&self, cols: &[usize]) -> Result<Vec<Option<(Value<'_>, &Profile)>>> {
        if let Some(whole) = self.loaded(Axis::Col)? {
            return Ok(cols
                .iter()
                .map(|&col| {
                    whole
                        .ids
                        .is_shown(col)
                        .then(|| (whole.ids.get(col), &whole.profiles[col]))
                })
                .collect());
        }
        let decode = |_, row: &Row| {
            let id = row.get(2).ok_or_else(|| self.stored.table.explain(MISSING))?;
            Ok(Box::new((Kept::new(id), self.stored.profile(Axis::Col, row)?.1)))
        };
        let entries = self.fill(&self.columns.lines, cols.iter().copied(), "data, col_id", decode)?;
        let kind = self.stored.table.kinds.cols;
        Ok(cols
            .iter()
            .map(|&col| entries[col].get().map(|line| (kind.value(&line.0), &line.1)))
            .collect())
    }

    /// Gives the links from any of the columns in `seen`.
    pub fn links<'a>(&'a self, seen: &Seen) -> Result<impl Fn(u32) -> &'a [Link] + use<'a>> {
        let stored = &self.stored;
        let decode = |slot, row: &Row| {
            let record = row.get(1).map_or(&[][..], Value::bytes);
            stored
                .table
                .decoded(stored.generation, (part(Axis::Col), slot), record, |payload| {
                    decode_links(payload, &stored.head)
                })
                .map(Vec::into_boxed_slice)
        };
        let entries = self.fill(
            &self.columns.links,
            seen.cols.iter().map(|&col| col as usize),
            "seen",
            decode,
        )?;
        Ok(move |col: u32| entries[col as usize].get().map_or(&[][..], |links| &links[..]))
    }

    /// Each column's, in a model that has a ranker.
    pub fn appeals(&self) -> Result<&[Appeal]> {
        let (stored, appeals) = (&self.stored, &self.columns.appeals);
        if let Some(known) = appeals.get() {
            return Ok(known);
        }
        require_memory(stored.bytes(Axis::Col), 0)?;
        let read = stored.read(APPEALS, |payload, head| {
            decode_appeals(payload, stored.generation.format, head)
        })?;
        Ok(appeals.get_or_init(|| read))
    }

    /// The row that has these columns, as `ranker` scores it.
    pub fn chooser(&self, ranker: &Ranker, seen: &Seen) -> Result<Chooser> {
        let appeals = self.appeals()?;
        Ok(ranker.chooser(seen, |col| appeals[col as usize].categories()))
    }

    /// Of a row that has these columns.
    pub fn chances_from(&self, seen: Seen) -> Result<RowChances> {
        let Some(ranker) = self.stored.head.ranker() else {
            return Ok(RowChances { seen, chances: None });
        };
        Ok(RowChances {
            chances: Some(ranker.chances(&self.chooser(ranker, &seen)?, self.links(&seen)?, self.appeals()?)),
            seen,
        })
    }

    /// Of the row stored at `place`, whose columns `seen` gives, or of an unknown one.
    fn row_chances(&self, place: Option<Place>, seen: impl FnOnce(Place) -> Result<Seen>) -> Result<Rc<RowChances>> {
        if let Some(known) = self.row_chances.borrow().get(&place) {
            return Ok(Rc::clone(known));
        }
        let row_chances = Rc::new(self.chances_from(place.map(seen).transpose()?.unwrap_or_default())?);
        let mut known = self.row_chances.borrow_mut();
        if known.len() * (200 + 4 * self.stored.head.shape.cols) > CHANCES_BYTES {
            known.clear();
        }
        known.insert(place, Rc::clone(&row_chances));
        Ok(row_chances)
    }

    /// The row with this id, if the model has it, and its chances. A sharded model keeps no row's columns, so those
    /// are read from its source.
    pub fn row_and_chances(&self, id: Value) -> Result<(Option<Line<'_>>, Rc<RowChances>)> {
        let stored = &self.stored;
        let row = self.line(Axis::Row, id)?;
        let seen = |place| match &row {
            Some(Line::Updated(row)) => Ok(row.seen.clone()),
            _ if stored.head.sharding.is_none() => stored.seen(place),
            _ => {
                let mut ids = Ids::new(stored.table.kinds.rows);
                ids.kind.convert(id)?.map(|id| ids.push(id));
                Ok(NewRows::read_for_reader(self, &ids)?
                    .0
                    .pop()
                    .map(|row| row.1)
                    .unwrap_or_default())
            }
        };
        let row_chances = self.row_chances(row.as_ref().and_then(Line::place), seen)?;
        if let Some(ranker) = stored.head.ranker().filter(|_| stored.head.lacks_events()) {
            let chooser = self.chooser(ranker, &row_chances.seen)?;
            let whole = row.map(|row| Line::Fetched(Profile::clone(&row).with_chooser(chooser).into()));
            return Ok((whole, row_chances));
        }
        Ok((row, row_chances))
    }
}
