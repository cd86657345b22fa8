//! Plans that outlive the call which made them, since planning a small query takes longer than running it.

use super::{Mode, Planning, Prepared, connect, disconnect, prepare};
use crate::pg::error::Result;
use crate::pg::text;
use pgrx::pg_sys::{self, Oid};
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;

const MOST_KEPT: usize = 64;
/// Measuring a table takes a system call.
const USES_PER_MEASURE: usize = 16;

thread_local! {
    /// The most recently used comes last. They are not freed at exit, when PostgreSQL can no longer be called.
    static KEPT: RefCell<ManuallyDrop<Vec<Rc<Entry>>>> = const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

/// A statement that lasts until this is dropped.
pub struct Plan(Prepared);

impl Plan {
    pub fn new(sql: &str, parameters: &[Oid], mode: Mode, planning: Planning) -> Self {
        connect();
        let statement = prepare(sql, parameters, mode, planning);
        // SAFETY: the plan is new.
        unsafe { pg_sys::SPI_keepplan(statement.plan) };
        let plan = Self(statement);
        disconnect();
        plan
    }

    /// Whether nothing that it names has been altered. If so, its tables are now locked, and stay as they are.
    pub fn is_valid(&self) -> bool {
        // SAFETY: the plan is live.
        let as_far_as_known = || unsafe { pg_sys::SPI_plan_is_valid(self.0.plan) };
        as_far_as_known() && {
            // SAFETY: takes the locks that running it would, and with them any news of a change.
            let lock = |relation| unsafe { pg_sys::LockRelationOid(relation, pg_sys::AccessShareLock as i32) };
            self.relations().into_iter().for_each(lock);
            as_far_as_known()
        }
    }

    pub fn relations(&self) -> Vec<Oid> {
        self.0.relations()
    }

    /// The logarithm of the pages in its tables. Inside one transaction, nothing else tells the planner that a table
    /// which was small enough to scan has grown.
    fn size_class(&self) -> u32 {
        let pages = |relation: Oid| {
            // SAFETY: gives null if the relation is gone. Running the plan would take the same lock.
            let relation = unsafe { pg_sys::try_relation_open(relation, pg_sys::AccessShareLock as i32).as_mut() }?;
            // SAFETY: the relation is open, and one with an access method has storage.
            let pages = (!relation.rd_tableam.is_null()).then(|| unsafe {
                pg_sys::RelationGetNumberOfBlocksInFork(relation, pg_sys::ForkNumber::MAIN_FORKNUM)
            });
            // SAFETY: it is not used again.
            unsafe { pg_sys::relation_close(relation, pg_sys::NoLock as i32) };
            pages.map(u64::from)
        };
        (1 + self.relations().into_iter().filter_map(pages).sum::<u64>()).ilog2()
    }
}

impl Drop for Plan {
    fn drop(&mut self) {
        // SAFETY: the plan is ours, and is not running.
        unsafe { pg_sys::SPI_freeplan(self.0.plan) };
    }
}

struct Entry {
    key: String,
    search_path: String,
    plan: Plan,
    size_class: u32,
    uses: Cell<usize>,
    /// Set while it runs, and so for good if that fails.
    busy: Cell<bool>,
}

/// As [`super::prepared_by`], but the plan is kept for the next call with the same `key`, which stands for `sql`.
pub fn kept<T>(
    key: &str,
    sql: impl FnOnce() -> String,
    parameters: &[Oid],
    mode: Mode,
    planning: Planning,
    work: impl FnOnce(&Prepared) -> Result<T>,
) -> Result<T> {
    // A plan is made again whenever `search_path` differs, as it does in and out of a trigger.
    // SAFETY: the setting is a terminated string.
    let search_path = unsafe { text::from_c(pg_sys::namespace_search_path) };
    let is_same = |entry: &Rc<Entry>| {
        let statement = &entry.plan.0;
        (entry.key.as_str(), &entry.search_path) == (key, &search_path)
            && (&statement.parameters[..], statement.mode) == (parameters, mode)
    };
    let known = KEPT.with_borrow_mut(|kept| kept.iter().rposition(is_same).map(|place| kept.remove(place)));
    let is_usable = |entry: &Rc<Entry>| {
        entry.uses.update(|uses| uses + 1);
        let has_grown =
            || entry.uses.get().is_multiple_of(USES_PER_MEASURE) && entry.plan.size_class() != entry.size_class;
        !entry.busy.get() && entry.plan.is_valid() && !has_grown()
    };
    let entry = known.filter(is_usable).unwrap_or_else(|| {
        let plan = Plan::new(&sql(), parameters, mode, planning);
        Rc::new(Entry {
            key: key.into(),
            search_path,
            size_class: plan.size_class(),
            plan,
            uses: Cell::new(0),
            busy: Cell::new(false),
        })
    });
    KEPT.with_borrow_mut(|kept| {
        kept.push(Rc::clone(&entry));
        if kept.len() > MOST_KEPT {
            kept.remove(0);
        }
    });
    entry.busy.set(true);
    connect();
    let result = work(&entry.plan.0)?;
    disconnect();
    entry.busy.set(false);
    Ok(result)
}
