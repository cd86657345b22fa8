//! What a backend knows of a model's updated rows. It lasts from one statement to the next, less what has changed.
//!
//! Rows are read one by one as they are asked for. Each time the count of such reads doubles, the cache may read a
//! multiple of that in bulk. So a few rows cost little, and a large batch little more than one bulk read.

use super::entries::{ENTRY_BYTES, Entries, Lookup, Staleness};
use super::journal::{Bookmark, Changes};
use super::record::{Found, UpdatedRow};
use super::stale;
use crate::pg::datum::{Kept, Value};
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::memory;
use crate::pg::store::read::{EQUALS, WholeAxis};
use crate::pg::store::table::UPDATED;
use crate::pg::store::{Opened, Stored};
use crate::pg::{session, settings};
use mc_core::model::codec::Place;
use mc_numeric::matrix::Axis;
use std::rc::Rc;

/// The rows that may be read in bulk for each that was read alone. One alone takes a query of its own, and a batch that
/// has begun is likely to go on.
const BULK_ROWS_PER_READ: usize = 64;
/// A statement that asks about fewer stale rows reads no others, which might be on other shards.
const FEW_STALE: usize = 32;
/// A bulk read decodes this many records before it adds them.
const RECORDS_PER_RUN: usize = 256;

/// One record of an updated row.
struct Decoded {
    id: Kept,
    place: Place,
    row: Option<UpdatedRow>,
}

impl Decoded {
    fn of(stored: &Stored, record: Found) -> Option<Self> {
        record.id().filter(|_| record.is_update()).map(|id| Self {
            id: Kept::new(id),
            place: record.place(),
            row: record.row(stored),
        })
    }
}

pub struct UpdateCache {
    entries: Entries,
    bookmark: Bookmark,
    /// The ids whose records were read one by one, since the cache was last emptied.
    fetches: usize,
    /// The rows that were read one by one from the source, since the bookmark last moved.
    stale_reads: usize,
}

impl UpdateCache {
    pub fn new(stored: &Stored) -> Result<Self> {
        Ok(Self {
            entries: Entries::new(stored.table.kinds.rows),
            bookmark: Bookmark::new(&stored.table)?,
            fetches: 0,
            stale_reads: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        self.entries.bytes
    }

    fn clear(&mut self, stored: &Stored) {
        (self.entries, self.fetches) = (Entries::new(stored.table.kinds.rows), 0);
    }

    fn is_full(&self) -> bool {
        self.bytes() > settings::max_memory() / 2
    }

    /// Forgets the rows that the active snapshot may see differently from the last.
    pub fn catch_up(&mut self, stored: &Stored) -> Result<()> {
        self.stale_reads = 0;
        match self.bookmark.advance(&stored.table)? {
            Changes::Rows(hashes) if !self.is_full() => hashes.into_iter().for_each(|hash| self.entries.forget(hash)),
            _ => self.clear(stored),
        }
        Ok(())
    }

    /// What is known with no query.
    #[inline]
    pub fn look_up(&self, id: Value) -> Lookup {
        self.entries.look_up(id)
    }

    /// The row with this id, if it has been updated.
    pub fn find(&mut self, model: &Opened, id: Value) -> Result<Option<Rc<UpdatedRow>>> {
        if matches!(self.look_up(id), Lookup::Unknown) {
            self.fetch(&model.stored, id)?;
        }
        if matches!(self.look_up(id), Lookup::Stale) {
            stale::read_one(model, &mut self.entries, id)?;
            self.stale_reads += 1;
            if self.stale_reads >= FEW_STALE && self.stale_reads.is_power_of_two() {
                stale::read_many(model, &mut self.entries, self.stale_reads * BULK_ROWS_PER_READ)?;
            }
        }
        Ok(self.entries.get(id).and_then(|entry| entry.row.clone()))
    }

    fn fetch(&mut self, stored: &Stored, id: Value) -> Result<()> {
        if self.is_full() {
            self.clear(stored);
        }
        if self.is_worth_loading(stored)? {
            return self.load(stored);
        }
        self.fetches += 1;
        stored.select_by_id(Axis::Row, Found::COLUMNS, id, |record| {
            Decoded::of(stored, Found(record))
                .into_iter()
                .for_each(|record| self.add(stored, record));
            Ok(())
        })?;
        if self.entries.get(id).is_none() {
            self.entries.put(id, None, None);
        }
        Ok(())
    }

    fn is_worth_loading(&self, stored: &Stored) -> Result<bool> {
        let affordable = self.fetches * BULK_ROWS_PER_READ;
        let bytes = affordable * (ENTRY_BYTES + stored.bytes(Axis::Row) / stored.head.shape.rows);
        let has_doubled = self.fetches == 0 || self.fetches.is_power_of_two();
        if self.entries.has_all_hashes || !has_doubled || bytes > settings::max_memory() / 4 {
            return Ok(false);
        }
        // The order keeps the planner from hoping that a plain scan would soon find one.
        let one_more = format!("part {EQUALS} {UPDATED} ORDER BY slot OFFSET $1");
        Ok(!stored
            .table
            .has_record(&one_more, &[Value::bigint(affordable as i64)])?)
    }

    fn load(&mut self, stored: &Stored) -> Result<()> {
        self.clear(stored);
        // Adding the rows apart from decoding them lays them side by side in memory, which a batch reads faster.
        let mut decoded = Vec::with_capacity(RECORDS_PER_RUN);
        let mut add_all = |decoded: &mut Vec<Decoded>| {
            decoded.drain(..).for_each(|record| self.add(stored, record));
            memory::require_within_limit(self.bytes())
        };
        stored
            .table
            .select(Found::COLUMNS, &format!("part {EQUALS} {UPDATED}"), &[], |record| {
                decoded.extend(Decoded::of(stored, Found(record)));
                if decoded.len() == RECORDS_PER_RUN {
                    add_all(&mut decoded)
                } else {
                    Ok(())
                }
            })?;
        add_all(&mut decoded)?;
        self.entries.mark_complete();
        Ok(())
    }

    fn add(&mut self, stored: &Stored, Decoded { id, place, row }: Decoded) {
        let id = stored.table.kinds.rows.value(&id);
        let is_stale = row.is_none() || self.entries.get(id).is_some();
        let staleness = is_stale.then(|| Staleness {
            place,
            transaction: session::transaction_start(),
            is_read: false,
        });
        self.entries.put(id, row, staleness);
    }

    /// Puts the updated rows in place of the fit's, and the new ones last.
    pub fn lay_over(&mut self, model: &Opened, whole: &mut WholeAxis) -> Result<()> {
        self.load(&model.stored)?;
        stale::read_many(model, &mut self.entries, usize::MAX)?;
        let mut ids = Ids::new(whole.ids.kind);
        for (id, _) in self.entries.ids() {
            ids.push(id);
        }
        let ids = ids.sorted().0;
        for id in (0..ids.count()).map(|number| ids.get(number)) {
            let Some(row) = self.find(model, id)? else { continue };
            match row.profile.slot {
                Some(slot) => whole.profiles[slot as usize] = row.profile.clone(),
                None => {
                    whole.ids.push(id);
                    whole.profiles.push(row.profile.clone());
                }
            }
        }
        Ok(())
    }
}
