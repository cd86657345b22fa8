//! Tells a backend which rows have been updated between two snapshots, so that it can keep the others in its cache.
//!
//! A transaction that updates rows leaves one entry, whose slot is its transaction id. A reader asks only for the
//! entries of the transactions that have ended since it last looked, which on a quiet server are none.

use crate::pg::datum::{Kept, Type, Value};
use crate::pg::error::Result;
use crate::pg::query::Row;
use crate::pg::snapshot::Snapshot;
use crate::pg::store::ModelTable;
use crate::pg::store::read::{AT_LEAST, BELOW, EQUALS};
use crate::pg::store::table::JOURNALS;
use crate::pg::store::write::Record;
use pgrx::pg_sys::{self, Datum};

/// Past this many rows in one entry, or entries in one look, it is cheaper to say that any row may have changed.
const MOST_LISTED: usize = 256;

/// The rows that may have changed.
#[derive(Clone)]
pub(super) enum Changes {
    /// By the hashes of their ids.
    Rows(Vec<u32>),
    All,
}

impl Changes {
    const NONE: Self = Self::Rows(Vec::new());

    fn decode(bytes: &[u8]) -> Self {
        match bytes.as_chunks().0 {
            [] => Self::All,
            hashes => Self::Rows(hashes.iter().copied().map(u32::from_le_bytes).collect()),
        }
    }

    fn add(&mut self, more: &Self) {
        match (&mut *self, more) {
            (Self::Rows(hashes), Self::Rows(more)) => hashes.extend(more),
            _ => *self = Self::All,
        }
    }
}

/// The inverse of [`Changes::decode`]. No bytes stand for all rows.
fn encode(hashes: &[u32]) -> Vec<u8> {
    let listed = if hashes.len() <= MOST_LISTED { hashes } else { &[] };
    listed.iter().flat_map(|hash| hash.to_le_bytes()).collect()
}

/// The part that this table's entries go in. Transaction ids mean nothing to a copy that a dump or logical replication
/// has made, so a copy has another part.
fn own_part(table: &ModelTable) -> i16 {
    unsafe extern "C" {
        fn GetSystemIdentifier() -> u64;
    }
    // SAFETY: both read constants of this server.
    let (system, database) = unsafe { (GetSystemIdentifier(), pg_sys::MyDatabaseId) };
    let origin = [system, database.to_u32().into(), table.oid.to_u32().into()];
    JOURNALS + (crc32fast::hash(bytemuck::bytes_of(&origin)) % (i16::MAX - JOURNALS) as u32) as i16
}

/// This transaction's entry with these rows added, in place of any that it had. `None` if that one says enough.
pub(super) fn entry(table: &ModelTable, hashes: impl Iterator<Item = u32>) -> Option<Record> {
    // SAFETY: gives the transaction an id, as the write that follows would.
    let place = (
        own_part(table),
        unsafe { pg_sys::GetTopTransactionId() }.into_inner() as i32,
    );
    let earlier = table.occupant(place);
    let Changes::Rows(mut listed) = earlier
        .as_ref()
        .map_or(Changes::NONE, |entry| Changes::decode(&entry.1))
    else {
        return None;
    };
    let before = listed.len();
    listed.extend(hashes.take(MOST_LISTED + 1));
    listed.sort_unstable();
    listed.dedup();
    if listed.len() == before || earlier.is_some_and(|entry| !table.try_delete(entry.0)) {
        return None;
    }
    Some(Record {
        place,
        ids: (None, None),
        data: Kept::varying(&encode(&listed)),
        seen: None,
    })
}

/// The snapshot up to which a cache knows of all changes.
pub(super) struct Bookmark {
    snapshot: Snapshot,
    /// Those of this backend's own transaction, which a rollback may undo.
    own: Changes,
}

impl Bookmark {
    /// At the active snapshot.
    pub(super) fn new(table: &ModelTable) -> Result<Self> {
        let snapshot = Snapshot::active();
        let own = of_transactions(table, snapshot.own.map(|own| own.transaction).as_slice())?;
        Ok(Self { snapshot, own })
    }

    /// Moves to the active snapshot, and gives the rows that may look different there.
    pub(super) fn advance(&mut self, table: &ModelTable) -> Result<Changes> {
        let now = Snapshot::active();
        let Some((ended, newer)) = now.ended_since(&self.snapshot) else {
            *self = Self::new(table)?;
            return Ok(Changes::All);
        };
        let mut changes = of_transactions(table, &ended)?;
        if !newer.is_empty() {
            changes.add(&of_range(table, newer.start as i32, newer.end as i32)?);
        }
        if !(ended.is_empty() && newer.is_empty()) && is_copied(table)? {
            changes = Changes::All;
        }
        if now.own == self.snapshot.own {
            self.snapshot = now;
        } else {
            changes.add(&self.own);
            *self = Self::new(table)?;
            changes.add(&self.own);
        }
        Ok(changes)
    }
}

/// What the entries say whose slots meet `condition`.
fn read(table: &ModelTable, condition: &str, arguments: &[Value]) -> Result<Changes> {
    let part = own_part(table);
    let condition = format!("part {EQUALS} {part} AND {condition} ORDER BY slot LIMIT {MOST_LISTED}");
    let (mut changes, mut count) = (Changes::NONE, 0);
    table.select("data", &condition, arguments, |entry: &Row| {
        changes.add(&Changes::decode(entry.get(0).map_or(&[], Value::bytes)));
        count += 1;
        Ok(())
    })?;
    Ok(if count < MOST_LISTED { changes } else { Changes::All })
}

fn of_transactions(table: &ModelTable, transactions: &[u32]) -> Result<Changes> {
    if transactions.is_empty() {
        return Ok(Changes::NONE);
    }
    let slots = transactions.iter().map(|&id| Datum::from(id as i32)).collect();
    let slots = Type::INT.array_of(slots);
    read(table, &format!("slot {EQUALS} ANY ($1)"), slots.as_slice())
}

fn of_range(table: &ModelTable, first: i32, end: i32) -> Result<Changes> {
    if first > end {
        // The ids have passed the greatest slot.
        return Ok(Changes::All);
    }
    let condition = format!("slot {AT_LEAST} $1 AND slot {BELOW} $2");
    read(table, &condition, &[Value::int(first), Value::int(end)])
}

/// Whether any of the journal came from another table, as it does on a logical replica.
fn is_copied(table: &ModelTable) -> Result<bool> {
    let own = own_part(table);
    let before = format!("part {AT_LEAST} {JOURNALS} AND part {BELOW} {own} ORDER BY part");
    let after = format!("part {AT_LEAST} {} ORDER BY part", own + 1);
    Ok(table.has_record(&before, &[])? || table.has_record(&after, &[])?)
}
