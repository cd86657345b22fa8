//! One record of an updated row: reading it, and finding it a place.

use crate::pg::datum::{Kept, Value};
use crate::pg::query::Row;
use crate::pg::store::table::UPDATED;
use crate::pg::store::write::Record;
use crate::pg::store::{ModelTable, Stored};
use mc_core::model::codec::{FORMAT, Generation, Place, decode_profile, decode_seen, encode_packed, encode_seen};
use mc_core::model::{Profile, Seen};
use std::collections::HashSet;

/// What [`Stored::updated_row`] and [`is_mark`] read, in order.
pub(super) const COLUMNS: &str = "slot, data, row_id, part, seen";

pub struct UpdatedRow {
    /// Of one of its records.
    pub place: Place,
    pub profile: Profile,
    pub seen: Seen,
}

/// What a record says of its row.
pub(super) enum Content {
    Folded(Generation, Box<(Profile, Seen)>),
    /// Only that it has changed. A refresh that passes a mark on adds a time by which the change had been committed.
    Mark(Option<i64>),
}

pub(super) fn place(record: &Row) -> Place {
    (UPDATED, record.integer(0) as i32)
}

pub(super) fn is_mark(record: &Row) -> bool {
    record.get(1).is_none_or(|data| data.bytes().is_empty())
}

/// The time in a mark, if it has one.
pub(super) fn committed_by(record: &Row) -> Option<i64> {
    let bytes = record.get(4).filter(|_| is_mark(record))?.bytes();
    bytes.try_into().ok().map(i64::from_le_bytes)
}

impl Stored {
    /// `None` for a mark, and for a record that was made for another fit or is damaged.
    pub(super) fn updated_row(&self, record: &Row) -> Option<UpdatedRow> {
        let place = place(record);
        let payload = |column: usize| self.generation.unseal(place, record.get(column)?.bytes()).ok();
        let profile = decode_profile(payload(1)?, FORMAT, &self.head).ok()?;
        let seen = decode_seen(payload(4)?, &self.head).ok()?;
        let is_in_range = profile.slot.is_none_or(|slot| (slot as usize) < self.head.shape.rows);
        is_in_range.then_some(UpdatedRow { place, profile, seen })
    }
}

/// Makes records at random free slots, so that transactions need not agree on numbers, nor wait for each other's.
pub(super) struct Placer<'a> {
    table: &'a ModelTable,
    /// Of records that may not have been inserted yet.
    given: HashSet<i32>,
}

impl<'a> Placer<'a> {
    pub(super) fn new(table: &'a ModelTable) -> Self {
        Self {
            table,
            given: HashSet::new(),
        }
    }

    pub(super) fn record(&mut self, id: Value, content: Content) -> Record {
        let place = std::iter::repeat_with(|| (UPDATED, rand::random::<i32>()))
            .find(|&place| self.given.insert(place.1) && self.table.occupant(place).is_none())
            .expect("the search is endless");
        let (data, seen) = match content {
            Content::Folded(generation, row) => (
                generation.seal(place, encode_packed(&row.0)),
                Some(generation.seal(place, encode_seen(&row.1))),
            ),
            Content::Mark(time) => (Vec::new(), time.map(|time| time.to_le_bytes().to_vec())),
        };
        Record {
            place,
            ids: (Some(id.datum), None),
            data: Kept::varying(&data),
            seen: seen.as_deref().map(Kept::varying),
        }
    }
}
