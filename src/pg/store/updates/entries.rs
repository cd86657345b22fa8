//! Updated rows by their ids, which may be of any type.

use super::record::UpdatedRow;
use crate::pg::datum::{Kept, Value};
use crate::pg::ids::IdKind;
use crate::pg::session;
use hashbrown::HashMap;
use mc_core::model::codec::Place;
use smallvec::SmallVec;
use std::rc::Rc;

/// Roughly what an entry takes besides its row.
pub(super) const ENTRY_BYTES: usize = 200;
/// Roughly what a row takes besides its lists.
const ROW_BYTES: usize = 500;
const DIRECT_PER_ID: usize = 8;

/// Of a row that must come from the source.
#[derive(Clone, Copy)]
pub(super) struct Staleness {
    /// Of one of its records.
    pub place: Place,
    /// When the transaction began that last found or read the row.
    pub transaction: i64,
    /// Whether that transaction has read it.
    pub is_read: bool,
}

pub(super) struct Entry {
    id: Kept,
    /// `None` if the fit's own row holds. Until a stale row is read, this is any that a record has.
    pub row: Option<Rc<UpdatedRow>>,
    pub staleness: Option<Staleness>,
}

impl Entry {
    #[inline]
    fn is_ready(&self) -> bool {
        self.staleness
            .is_none_or(|stale| stale.is_read && stale.transaction == session::transaction_start())
    }
}

pub enum Lookup {
    /// The row, if it has been updated.
    Known(Option<Rc<UpdatedRow>>),
    /// Its records must be read.
    Unknown,
    /// The source must be read.
    Stale,
}

/// The ids that have one hash.
#[derive(Default)]
struct Bucket {
    /// There is seldom more than one, and holding that in place saves a batch a miss of the cache for each row.
    entries: SmallVec<[Entry; 1]>,
    /// Every such id that has records has an entry.
    has_all_ids: bool,
}

pub(super) struct Entries {
    kind: IdKind,
    /// Each hash's place among the buckets.
    places: HashMap<u32, u32>,
    /// The same for small hashes, as of the last bulk read. Most ids are small integers, which are their own hashes, and
    /// a batch that takes them in order then reads memory in order.
    direct: Vec<Option<u32>>,
    buckets: Vec<Bucket>,
    /// Every id that has records has a bucket for its hash, though perhaps no entry there.
    pub has_all_hashes: bool,
    pub bytes: usize,
}

impl Entries {
    pub(super) fn new(kind: IdKind) -> Self {
        Self {
            kind,
            places: HashMap::new(),
            direct: Vec::new(),
            buckets: Vec::new(),
            has_all_hashes: false,
            bytes: 0,
        }
    }

    /// Says that every id which has records has been added.
    pub(super) fn mark_complete(&mut self) {
        self.buckets.iter_mut().for_each(|bucket| bucket.has_all_ids = true);
        self.has_all_hashes = true;
        self.direct = vec![None; DIRECT_PER_ID * self.buckets.len()];
        for (&hash, &place) in &self.places {
            if let Some(entry) = self.direct.get_mut(hash as usize) {
                *entry = Some(place);
            }
        }
    }

    /// Makes one if there is none.
    fn bucket(&mut self, hash: u32) -> &mut Bucket {
        let place = *self.places.entry(hash).or_insert(self.buckets.len() as u32) as usize;
        self.buckets
            .resize_with(self.buckets.len().max(place + 1), Bucket::default);
        &mut self.buckets[place]
    }

    /// Makes the ids with this hash unknown.
    pub(super) fn forget(&mut self, hash: u32) {
        *self.bucket(hash) = Bucket::default();
        self.bytes += ENTRY_BYTES;
    }

    #[inline]
    pub(super) fn look_up(&self, id: Value) -> Lookup {
        let if_absent = |is_sure: bool| if is_sure { Lookup::Known(None) } else { Lookup::Unknown };
        let hash = (!self.buckets.is_empty()).then(|| self.kind.hash(id));
        let place = hash.and_then(|hash| {
            self.direct
                .get(hash as usize)
                .copied()
                .flatten()
                .or_else(|| self.places.get(&hash).copied())
        });
        let Some(bucket) = place.map(|place| &self.buckets[place as usize]) else {
            return if_absent(self.has_all_hashes);
        };
        match bucket
            .entries
            .iter()
            .find(|entry| self.kind.are_equal(self.kind.value(&entry.id), id))
        {
            Some(entry) if entry.is_ready() => Lookup::Known(entry.row.clone()),
            Some(_) => Lookup::Stale,
            None => if_absent(bucket.has_all_ids),
        }
    }

    pub(super) fn get(&mut self, id: Value) -> Option<&mut Entry> {
        let kind = self.kind;
        let entries = &mut self.buckets[*self.places.get(&kind.hash(id))? as usize].entries;
        entries
            .iter_mut()
            .find(|entry| kind.are_equal(kind.value(&entry.id), id))
    }

    /// Gives an id that has no entry one. Or replaces its row, unless `row` is `None`, and its staleness.
    pub(super) fn put(&mut self, id: Value, row: Option<UpdatedRow>, staleness: Option<Staleness>) {
        self.bytes += row.as_ref().map_or(0, |row| {
            ROW_BYTES + row.profile.extra_bytes() + 5 * row.seen.cols.len() + 4 * row.seen.counts.len()
        });
        let row = row.map(Rc::new);
        if let Some(entry) = self.get(id) {
            (entry.row, entry.staleness) = (row.or(entry.row.take()), staleness);
            return;
        }
        self.bytes += ENTRY_BYTES + id.bytes().len();
        let entries = &mut self.bucket(self.kind.hash(id)).entries;
        entries.push(Entry {
            id: Kept::new(id),
            row,
            staleness,
        });
    }

    /// Each id, and whether its row is ready.
    pub(super) fn ids(&self) -> impl Iterator<Item = (Value<'_>, bool)> {
        let entries = self.buckets.iter().flat_map(|bucket| &bucket.entries);
        entries.map(|entry| (self.kind.value(&entry.id), entry.is_ready()))
    }
}
