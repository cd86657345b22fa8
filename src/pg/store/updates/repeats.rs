//! Notices a transaction that updates the same rows over and over, as a row-level trigger does in a load.
//!
//! Each update reads the whole row, so that would take time in the square of the load. A mark takes none.

use crate::pg::ids::Ids;
use crate::pg::session;
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;

const MOST_REPEATS: usize = 64;
const MOST_COUNTED: usize = 10_000;

#[derive(Default)]
struct Counts {
    transaction: i64,
    /// By the model, and the hash of the id.
    updates: HashMap<(Oid, u32), usize>,
}

thread_local! {
    static COUNTS: RefCell<Counts> = RefCell::default();
}

/// Counts an update of these rows, and says whether this transaction has now updated each of them too often.
pub(super) fn is_too_often(model: Oid, ids: &Ids) -> bool {
    if ids.count() > MOST_COUNTED {
        return false;
    }
    let hashes: Vec<u32> = (0..ids.count()).map(|number| ids.kind.hash(ids.get(number))).collect();
    let transaction = session::transaction_start();
    COUNTS.with_borrow_mut(|counts| {
        if counts.transaction != transaction || counts.updates.len() > MOST_COUNTED {
            *counts = Counts {
                transaction,
                ..Counts::default()
            };
        }
        let count = |hash: u32| {
            *counts
                .updates
                .entry((model, hash))
                .and_modify(|count| *count += 1)
                .or_insert(1)
        };
        hashes.into_iter().map(count).min() > Some(MOST_REPEATS)
    })
}
