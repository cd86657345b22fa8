//! What can be known here of the snapshots under which foreign tables are read.
//!
//! postgres_fdw takes one snapshot on a server when a transaction first uses it, and keeps it to the end. So a foreign
//! table may be read as it was before changes that the local snapshot shows as committed.

use super::error::Result;
use super::session;
use pgrx::PgRelation;
use pgrx::pg_sys::{self, Oid};
use std::ptr::null_mut;

pub fn is_foreign(relation: Oid) -> bool {
    // SAFETY: a catalog lookup.
    (unsafe { pg_sys::get_rel_relkind(relation) }) as u8 == pg_sys::RELKIND_FOREIGN_TABLE
}

/// Whether this transaction may already hold a snapshot on another server. If not, whatever it goes on to read there
/// is at least as new as the active snapshot.
pub fn may_hold_snapshot() -> Result<bool> {
    let tables = foreign_tables();
    // Whatever uses a foreign table locks it here, until the transaction ends.
    Ok(!tables.is_empty() && (tables.into_iter().any(is_locked) || has_ended_a_subtransaction()?))
}

/// All those in the database.
fn foreign_tables() -> Vec<Oid> {
    let mut tables = Vec::new();
    // SAFETY: a scan of a whole catalog, whose rows start with the table's OID.
    unsafe {
        let catalog = PgRelation::with_lock(pg_sys::ForeignTableRelationId, pg_sys::AccessShareLock as i32);
        let scan = pg_sys::systable_beginscan(catalog.as_ptr(), Oid::INVALID, false, null_mut(), 0, null_mut());
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            tables.push(pg_sys::GETSTRUCT(row).cast::<Oid>().read());
        }
        pg_sys::systable_endscan(scan);
    }
    tables
}

fn is_locked(relation: Oid) -> bool {
    // SAFETY: reads a constant of this backend.
    let database = unsafe { pg_sys::MyDatabaseId };
    let tag = pg_sys::LOCKTAG {
        locktag_field1: database.to_u32(),
        locktag_field2: relation.to_u32(),
        locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    (pg_sys::AccessShareLock..=pg_sys::AccessExclusiveLock).any(|mode| {
        #[cfg(any(feature = "pg14", feature = "pg15", feature = "pg16"))]
        // SAFETY: looks in this backend's own table of locks.
        return unsafe { pg_sys::LockHeldByMe(&raw const tag, mode as i32) };
        #[cfg(not(any(feature = "pg14", feature = "pg15", feature = "pg16")))]
        // SAFETY: as above.
        return unsafe { pg_sys::LockHeldByMe(&raw const tag, mode as i32, false) };
    })
}

/// Rolling one back releases its locks, but not the remote snapshot.
fn has_ended_a_subtransaction() -> Result<bool> {
    // They are numbered as they start, so a new one's number is its depth only if all the earlier ones are still open.
    // SAFETY: both read this backend's state.
    session::in_subtransaction(|| unsafe {
        Ok(pg_sys::GetCurrentSubTransactionId() > pg_sys::GetCurrentTransactionNestLevel() as u32)
    })
}
