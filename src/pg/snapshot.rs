//! Snapshots: taking them, and telling whose work they show.

use super::datum::Value;
use super::error::Result;
use pgrx::pg_sys::{self, Oid};
use std::ops::Range;

/// How much of its own transaction's work a query sees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OwnWork {
    pub transaction: u32,
    subtransaction: u32,
    command: u32,
}

pub struct Snapshot {
    /// No transaction from this one on had ended.
    next: u32,
    /// The earlier ones that had not, in rising order.
    running: Vec<u32>,
    /// `None` if the transaction has written nothing.
    pub own: Option<OwnWork>,
}

/// Transaction ids wrap around.
fn precedes(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

impl Snapshot {
    pub fn active() -> Self {
        // SAFETY: a query runs under a snapshot.
        let snapshot = unsafe { &*pg_sys::GetActiveSnapshot() };
        // A standby cannot tell transactions from subtransactions, and lists both as the latter.
        let (list, count) = match snapshot.takenDuringRecovery {
            true => (snapshot.subxip, snapshot.subxcnt as usize),
            false => (snapshot.xip, snapshot.xcnt as usize),
        };
        // SAFETY: the list is this long.
        let mut running: Vec<u32> = (0..count).map(|k| unsafe { *list.add(k) }.into_inner()).collect();
        // SAFETY: both read this backend's state.
        let own = unsafe {
            OwnWork {
                transaction: pg_sys::GetTopTransactionIdIfAny().into_inner(),
                subtransaction: pg_sys::GetCurrentSubTransactionId(),
                command: snapshot.curcid,
            }
        };
        let own = Some(own).filter(|own| own.transaction != 0);
        let next = snapshot.xmax.into_inner();
        running.extend(own.map(|own| own.transaction).filter(|&own| precedes(own, next)));
        running.sort_unstable();
        Self { next, running, own }
    }

    /// The transactions that may have ended since `earlier`: some that it lists, and a range of newer ones.
    /// `None` if it is not earlier.
    pub fn ended_since(&self, earlier: &Self) -> Option<(Vec<u32>, Range<u32>)> {
        let lists = |snapshot: &Self, id: &u32| snapshot.running.binary_search(id).is_ok();
        let had_ended = |id: &u32| precedes(*id, earlier.next) && !lists(earlier, id);
        if self.next < earlier.next || self.running.iter().any(had_ended) {
            return None;
        }
        let ended = earlier.running.iter().filter(|id| !lists(self, id));
        Some((ended.copied().collect(), earlier.next..self.next))
    }
}

/// Runs `work` under a snapshot that, in READ COMMITTED, sees all that has been committed by now.
pub fn with_new<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the push is matched by the pop below, or by the abort that follows an error.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
    }
    let result = work()?;
    // SAFETY: pops what was pushed above.
    unsafe { pg_sys::PopActiveSnapshot() };
    Ok(result)
}

/// Runs `work` under a snapshot that sees all that the catalogs show of `table`. Unlike [`with_new`], it
/// ignores the isolation level, and is allowed in a parallel query.
pub fn with_catalogs<T>(table: Oid, work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the push is matched by the pop below, or by the abort that follows an error.
    unsafe { pg_sys::PushCopiedSnapshot(pg_sys::GetCatalogSnapshot(table)) };
    let result = work()?;
    // SAFETY: pops what was pushed above.
    unsafe { pg_sys::PopActiveSnapshot() };
    Ok(result)
}

/// As [`with_catalogs`], for tables that PostgreSQL does not know to be catalogs. It sees all that is committed by now.
pub fn with_latest<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // The snapshot for a table that has no cache of its own is always a new one.
    with_catalogs(Oid::INVALID, work)
}

/// Of a row's `xmin`.
pub fn is_own_transaction(id: Value) -> bool {
    // SAFETY: reads this backend's state.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId((id.datum.value() as u32).into()) }
}

/// Whether a transaction that the active snapshot does not show has altered the relation.
pub fn predates_definition(relation: Oid) -> bool {
    // SAFETY: a catalog lookup, which gives null or a row that is released below.
    let row = unsafe { pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, relation.into()) };
    // SAFETY: as above, and a query runs under a snapshot.
    !row.is_null()
        && unsafe {
            let writer = pg_sys::HeapTupleHeaderGetXmin((*row).t_data);
            pg_sys::ReleaseSysCache(row);
            !pg_sys::TransactionIdIsCurrentTransactionId(writer)
                && pg_sys::XidInMVCCSnapshot(writer, pg_sys::GetActiveSnapshot())
        }
}

/// All that decides what a query on a table would see, and whether it would be allowed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Viewpoint {
    pub user: Oid,
    pub statement: i64,
    subtransaction: u32,
    catalog_changes: u64,
    snapshot: [u32; 5],
}

impl Viewpoint {
    #[inline]
    pub fn current() -> Self {
        // pgrx's bindings set up an error handler for each call, which these getters never need.
        unsafe extern "C" {
            static SharedInvalidMessageCounter: u64;
            fn GetUserId() -> Oid;
            fn GetCurrentStatementStartTimestamp() -> i64;
            fn GetCurrentSubTransactionId() -> u32;
            fn ActiveSnapshotSet() -> bool;
            fn GetActiveSnapshot() -> *const pg_sys::SnapshotData;
        }
        // SAFETY: each reads this backend's state, and none can fail.
        unsafe {
            assert!(ActiveSnapshotSet(), "a query runs under a snapshot");
            let now = &*GetActiveSnapshot();
            Self {
                user: GetUserId(),
                statement: GetCurrentStatementStartTimestamp(),
                subtransaction: GetCurrentSubTransactionId(),
                catalog_changes: (&raw const SharedInvalidMessageCounter).read_volatile(),
                snapshot: [
                    now.xmin.into_inner(),
                    now.xmax.into_inner(),
                    now.xcnt,
                    now.subxcnt as u32,
                    now.curcid,
                ],
            }
        }
    }
}
