//! What a backend knows of a model's updated rows. It lasts from one statement to the next, less what has changed.

use super::journal::Bookmark;
use super::record::{self, UpdatedRow};
use crate::pg::datum::{Kept, Value};
use crate::pg::error::{Result, warning};
use crate::pg::ids::{IdKind, Ids};
use crate::pg::query::Row;
use crate::pg::store::new_rows::NewRows;
use crate::pg::store::read::{EQUALS, WholeAxis};
use crate::pg::store::table::UPDATED;
use crate::pg::store::{Opened, Stored};
use crate::pg::{session, settings, text, workers};
use hashbrown::HashMap;
use mc_core::model::codec::Place;
use mc_numeric::matrix::Axis;
use std::rc::Rc;

/// Looking one id up costs about as much as loading this many records with the rest.
const RECORDS_PER_FETCH: usize = 16;
/// A statement that has read this many stale rows one by one goes on to read others in groups, which is cheaper.
const FEW_STALE: usize = 32;
const STALE_PER_GROUP: usize = 4096;
/// Roughly what an entry takes besides its row, and what a row takes besides its lists.
const BYTES: (usize, usize) = (200, 500);

/// A row that must come from the source.
#[derive(Clone, Copy)]
struct Staleness {
    place: Place,
    /// When the transaction began that last met the row. Its view of a foreign or rewritten source may be older than
    /// the row's records, so what it reads is used only until it ends.
    transaction: i64,
    is_read: bool,
}

struct Entry {
    id: Kept,
    /// `None` if the fit's own row holds. Until a stale row is read, this is any that a record has.
    row: Option<Rc<UpdatedRow>>,
    staleness: Option<Staleness>,
}

impl Entry {
    #[inline]
    fn is_ready(&self) -> bool {
        self.staleness
            .is_none_or(|stale| stale.is_read && stale.transaction == session::transaction_start())
    }
}

/// The ids that have one hash.
#[derive(Default)]
struct Bucket {
    entries: Vec<Entry>,
    /// Every such id that has records is here.
    is_complete: bool,
}

pub struct UpdateCache {
    kind: IdKind,
    bookmark: Bookmark,
    buckets: HashMap<u32, Bucket>,
    /// Every id that has records has a bucket.
    is_complete: bool,
    bytes: usize,
    /// Since the cache was last emptied.
    fetches: usize,
    /// Since the bookmark last moved.
    stale_reads: usize,
}

impl UpdateCache {
    pub fn new(stored: &Stored) -> Result<Self> {
        Ok(Self {
            kind: stored.table.kinds.rows,
            bookmark: Bookmark::new(&stored.table)?,
            buckets: HashMap::new(),
            is_complete: false,
            bytes: 0,
            fetches: 0,
            stale_reads: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn clear(&mut self) {
        (self.buckets, self.is_complete, self.bytes, self.fetches) = Default::default();
    }

    /// Forgets the rows that the active snapshot may see differently from the last.
    pub fn catch_up(&mut self, stored: &Stored) -> Result<()> {
        self.stale_reads = 0;
        let Some(hashes) = self.bookmark.advance(&stored.table)?.0 else {
            self.clear();
            return Ok(());
        };
        for hash in hashes {
            self.buckets.insert(hash, Bucket::default());
            self.bytes += BYTES.0;
        }
        if self.bytes > settings::max_memory() / 2 {
            self.clear();
        }
        Ok(())
    }

    #[inline]
    fn position(&self, bucket: &Bucket, id: Value) -> Option<usize> {
        let is_same = |entry: &Entry| self.kind.are_equal(self.kind.value(&entry.id), id);
        bucket.entries.iter().position(is_same)
    }

    /// What [`Self::find`] gives, if that takes no query.
    #[inline]
    pub fn known(&self, id: Value) -> Option<Option<Rc<UpdatedRow>>> {
        let bucket = (!self.buckets.is_empty()).then(|| self.buckets.get(&self.kind.hash(id)));
        let Some(bucket) = bucket.flatten() else {
            return self.is_complete.then_some(None);
        };
        match self.position(bucket, id).map(|position| &bucket.entries[position]) {
            Some(entry) => entry.is_ready().then(|| entry.row.clone()),
            None => bucket.is_complete.then_some(None),
        }
    }

    fn entry(&mut self, id: Value) -> Option<&mut Entry> {
        let hash = self.kind.hash(id);
        let position = self.position(self.buckets.get(&hash)?, id)?;
        Some(&mut self.buckets.get_mut(&hash)?.entries[position])
    }

    /// The row with this id, if it has been updated.
    pub fn find(&mut self, model: &Opened, id: Value) -> Result<Option<Rc<UpdatedRow>>> {
        if self.known(id).is_none() && self.entry(id).is_none() {
            self.fetch(&model.stored, id)?;
        }
        if self.known(id).is_none() && self.stale_reads >= FEW_STALE && self.stale_reads.is_power_of_two() {
            self.read_some_stale(model, self.stale_reads * RECORDS_PER_FETCH)?;
            self.stale_reads += 1;
        }
        if self.known(id).is_none() {
            self.stale_reads += 1;
            self.read_one_stale(model, id)?;
        }
        Ok(self.entry(id).and_then(|entry| entry.row.clone()))
    }

    /// Reads the records of one id, or of all once that is as cheap as the look-ups so far.
    fn fetch(&mut self, stored: &Stored, id: Value) -> Result<()> {
        if self.bytes > settings::max_memory() / 2 {
            self.clear();
        }
        let affordable = self.fetches * RECORDS_PER_FETCH;
        let fits =
            affordable * (BYTES.0 + stored.bytes(Axis::Row) / stored.head.shape.rows) < settings::max_memory() / 4;
        let is_due = !self.is_complete && (self.fetches == 0 || self.fetches.is_power_of_two());
        if is_due && fits && !has_more_records_than(stored, affordable)? {
            return self.load(stored);
        }
        self.fetches += 1;
        stored.select_by_id(Axis::Row, record::COLUMNS, id, |record| {
            if record.integer(3) == i64::from(UPDATED) {
                self.add_record(stored, record);
            }
            Ok(())
        })?;
        if self.entry(id).is_none() {
            self.add(id, None, None);
        }
        Ok(())
    }

    fn load(&mut self, stored: &Stored) -> Result<()> {
        self.clear();
        let all = format!("part {EQUALS} {UPDATED}");
        stored.table.select(record::COLUMNS, &all, &[], |record| {
            self.add_record(stored, record);
            workers::require_within_limit(self.bytes)
        })?;
        self.buckets.values_mut().for_each(|bucket| bucket.is_complete = true);
        self.is_complete = true;
        Ok(())
    }

    fn add(&mut self, id: Value, row: Option<Rc<UpdatedRow>>, staleness: Option<Staleness>) {
        self.bytes += BYTES.0 + id.bytes().len() + row.as_deref().map_or(0, bytes_of);
        let entries = &mut self.buckets.entry(self.kind.hash(id)).or_default().entries;
        entries.reserve_exact(1);
        entries.push(Entry {
            id: Kept::new(id),
            row,
            staleness,
        });
    }

    fn add_record(&mut self, stored: &Stored, record: &Row) {
        let Some(id) = record.get(2) else { return };
        let row = stored.updated_row(record).map(Rc::new);
        let staleness = Staleness {
            place: record::place(record),
            transaction: session::transaction_start(),
            is_read: false,
        };
        match self.entry(id) {
            Some(entry) => (entry.row, entry.staleness) = (entry.row.take().or(row), Some(staleness)),
            None if row.is_some() => self.add(id, row, None),
            None => self.add(id, None, Some(staleness)),
        }
    }

    /// Folds in these stale rows, which are in order, from the source.
    fn read_stale(&mut self, model: &Opened, ids: &Ids) -> Result<()> {
        let now = session::transaction_start();
        for (number, (profile, seen)) in NewRows::as_owner(model, ids)?.into_iter().enumerate() {
            let entry = self.entry(ids.get(number)).expect("a stale row has an entry");
            let Some(stale) = entry.staleness else { continue };
            let place = stale.place;
            entry.staleness = (stale.transaction == now).then_some(Staleness { is_read: true, ..stale });
            let row = Rc::clone(entry.row.insert(Rc::new(UpdatedRow { place, profile, seen })));
            self.bytes += bytes_of(&row);
        }
        Ok(())
    }

    /// If the source cannot be read, this transaction makes do with what the model has.
    fn read_one_stale(&mut self, model: &Opened, id: Value) -> Result<()> {
        let mut ids = Ids::new(self.kind);
        ids.push(id);
        let Err(error) = session::attempt(|| self.read_stale(model, &ids))? else {
            return Ok(());
        };
        let message = format!(
            "model {} may lack the latest changes to row {}: {}",
            model.stored.table.name,
            text::excerpt(&id.string()),
            error.message()
        );
        warning(
            message,
            "Mend the source, and run targeted_update for the row or targeted_refresh.",
        );
        if let Some(stale) = self.entry(id).and_then(|entry| entry.staleness.as_mut()) {
            (stale.transaction, stale.is_read) = (session::transaction_start(), true);
        }
        Ok(())
    }

    /// Any row of a group that fails is left to be read, and reported, by itself.
    fn read_some_stale(&mut self, model: &Opened, most: usize) -> Result<()> {
        let entries = self.buckets.values().flat_map(|bucket| &bucket.entries);
        let mut groups = Vec::new();
        for (number, entry) in entries.filter(|entry| !entry.is_ready()).take(most).enumerate() {
            groups.resize_with(number / STALE_PER_GROUP + 1, || Ids::new(self.kind));
            groups[number / STALE_PER_GROUP].push(self.kind.value(&entry.id));
        }
        for ids in groups {
            session::attempt(|| self.read_stale(model, &ids.sorted().0))?.ok();
        }
        Ok(())
    }

    /// Puts the updated rows in place of the fit's, and the new ones last.
    pub fn lay_over(&mut self, model: &Opened, whole: &mut WholeAxis) -> Result<()> {
        self.load(&model.stored)?;
        self.read_some_stale(model, usize::MAX)?;
        let mut ids = Ids::new(self.kind);
        for entry in self.buckets.values().flat_map(|bucket| &bucket.entries) {
            ids.push(self.kind.value(&entry.id));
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

fn bytes_of(row: &UpdatedRow) -> usize {
    BYTES.1 + row.profile.extra_bytes() + 5 * row.seen.cols.len()
}

fn has_more_records_than(stored: &Stored, count: usize) -> Result<bool> {
    let mut has_more = false;
    // The order keeps the planner from hoping that a plain scan would soon find one.
    let next = format!("part {EQUALS} {UPDATED} ORDER BY slot OFFSET $1 LIMIT 1");
    stored
        .table
        .select("slot", &next, &[Value::bigint(count as i64)], |_| {
            has_more = true;
            Ok(())
        })?;
    Ok(has_more)
}
