//! One record of an updated row: reading it, and finding it a place.

use crate::pg::datum::{Kept, Value};
use crate::pg::error::Result;
use crate::pg::query::Row;
use crate::pg::snapshot;
use crate::pg::store::heap::Tid;
use crate::pg::store::new_rows::FoldedRow;
use crate::pg::store::table::UPDATED;
use crate::pg::store::write::Record;
use crate::pg::store::{ModelTable, Stored};
use mc_core::model::codec::{Generation, Place, decode_profile, decode_seen, encode_profile, encode_seen};
use mc_core::model::{Profile, Seen};
use std::collections::HashSet;

pub struct UpdatedRow {
    /// Of one of its records.
    pub place: Place,
    pub profile: Profile,
    pub seen: Seen,
}

/// What a record says of its row.
pub(super) enum Content {
    Folded(Generation, Box<FoldedRow>),
    /// Only that it has changed. A refresh that passes a mark on adds a time by which the change had been committed.
    Mark(Option<i64>),
}

/// A record as a query gives it. It may be of any part.
#[derive(Clone, Copy)]
pub(super) struct Found<'a>(pub &'a Row<'a>);

impl<'a> Found<'a> {
    /// What the query selects. The first two are as [`Stored::profile`] takes them.
    pub(super) const COLUMNS: &'static str = "slot, data, seen, part, row_id";
    /// The same, for the model's owner to delete the record.
    pub(super) const COLUMNS_TO_DELETE: &'static str = "slot, data, seen, part, row_id, ctid, xmin, tableoid";

    pub(super) fn place(self) -> Place {
        (self.0.integer(3) as i16, self.0.integer(0) as i32)
    }

    pub(super) fn is_update(self) -> bool {
        self.place().0 == UPDATED
    }

    fn data(self) -> &'a [u8] {
        self.0.get(1).map_or(&[], Value::bytes)
    }

    fn seen(self) -> &'a [u8] {
        self.0.get(2).map_or(&[], Value::bytes)
    }

    pub(super) fn id(self) -> Option<Value<'a>> {
        self.0.get(4)
    }

    /// Fails if another extension has given the record from some other table, where its place means nothing.
    pub(super) fn tid(self, table: &ModelTable) -> Result<Tid> {
        let tid = self
            .0
            .get(5)
            .filter(|_| self.0.get(7).map(Value::oid) == Some(table.oid));
        tid.map(Tid::of).ok_or_else(|| table.not_local())
    }

    pub(super) fn is_own(self) -> bool {
        self.0.get(6).is_some_and(snapshot::is_own_transaction)
    }

    pub(super) fn is_mark(self) -> bool {
        self.data().is_empty()
    }

    /// The time in a mark, if it has one.
    pub(super) fn committed_by(self) -> Option<i64> {
        self.seen()
            .try_into()
            .ok()
            .filter(|_| self.is_mark())
            .map(i64::from_le_bytes)
    }

    /// `None` for a mark, and for a record that was made for another fit or is damaged.
    pub(super) fn row(self, stored: &Stored) -> Option<UpdatedRow> {
        let place = self.place();
        let generations = [stored.generation.of_updates(), stored.generation.of_older_updates()];
        let (generation, data) = generations
            .into_iter()
            .find_map(|generation| Some((generation, generation.unseal(place, self.data()).ok()?)))?;
        let profile = decode_profile(data, generation.format, &stored.head).ok()?;
        let seen = decode_seen(
            generation.unseal(place, self.seen()).ok()?,
            generation.format,
            &stored.head,
        )
        .ok()?;
        let is_in_range = profile.slot.is_none_or(|slot| (slot as usize) < stored.head.shape.rows);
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
                generation.seal(place, encode_profile(&row.0)),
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
