//! Which transactions a query sees the work of.

use pgrx::pg_sys;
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
