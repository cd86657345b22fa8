//! Changes to the session's rights and settings that last for one piece of work.
//!
//! After an error, PostgreSQL itself restores the user, the settings and the snapshots when it aborts.

use super::datum::Value;
use super::error::{Result, catch};
use super::lists::oids;
use super::text;
use super::workers::check_for_interrupts;
use pgrx::pg_sys::{self, Oid};
use std::collections::BTreeMap;

/// The settings, besides `search_path`, that change what a query's text means.
const MEANING: [&str; 4] = ["DateStyle", "IntervalStyle", "TimeZone", "standard_conforming_strings"];

/// Under these, a value's text reads back as the same value on any server. An ISO timestamp has its zone's offset.
pub const PORTABLE_TEXT: [(&str, &str); 6] = [
    ("DateStyle", "ISO, YMD"),
    ("IntervalStyle", "postgres"),
    ("extra_float_digits", "3"),
    ("lc_monetary", "C"),
    ("array_nulls", "on"),
    ("search_path", "pg_catalog"),
];

pub type Settings = BTreeMap<String, String>;

/// Runs `work` as if the transaction were read-only, so that no function in a user's query can write either.
pub fn read_only<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: only the backend's thread touches the flag.
            unsafe { pg_sys::XactReadOnly = self.0 };
        }
    }
    // SAFETY: as above.
    let _restore = Restore(unsafe { (&raw mut pg_sys::XactReadOnly).replace(true) });
    work()
}

pub fn refuse_if_read_only(function: &str) {
    // SAFETY: takes a terminated string, and raises an error in a read-only transaction or on a standby.
    unsafe { pg_sys::PreventCommandIfReadOnly(text::palloc(function)) };
}

/// Runs `work` under a snapshot that, in READ COMMITTED, sees all that has been committed by now.
pub fn with_new_snapshot<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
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

/// Runs `work` under a snapshot that sees all that the catalogs show of `table`. Unlike [`with_new_snapshot`], it
/// ignores the isolation level, and is allowed in a parallel query.
pub fn with_catalog_snapshot<T>(table: Oid, work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the push is matched by the pop below, or by the abort that follows an error.
    unsafe { pg_sys::PushCopiedSnapshot(pg_sys::GetCatalogSnapshot(table)) };
    let result = work()?;
    // SAFETY: pops what was pushed above.
    unsafe { pg_sys::PopActiveSnapshot() };
    Ok(result)
}

/// Whether the transaction keeps one snapshot throughout.
pub fn is_repeatable_read() -> bool {
    // SAFETY: reads a setting of this backend.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

pub fn is_serializable() -> bool {
    // SAFETY: reads a setting of this backend.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

pub fn is_in_trigger() -> bool {
    // SAFETY: this is `pg_trigger_depth()`, which takes no argument.
    unsafe { pg_sys::OidFunctionCall0Coll(pg_sys::F_PG_TRIGGER_DEPTH.into(), Oid::INVALID) }.value() > 0
}

/// In PostgreSQL's microseconds.
pub fn transaction_start() -> i64 {
    // SAFETY: reads this backend's state.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

/// Of a row's `xmin`.
pub fn is_own_transaction(id: Value) -> bool {
    // SAFETY: reads this backend's state.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId((id.datum.value() as u32).into()) }
}

/// Before PostgreSQL 17, a parallel query cannot start a subtransaction.
pub fn allows_subtransactions() -> bool {
    // SAFETY: reads this backend's state.
    pg_sys::PG_MAJORVERSION_NUM >= 17 || !unsafe { pg_sys::IsInParallelMode() }
}

/// Runs `work`, and undoes it if it fails, so that the caller may go on. What it allocates outlives the call.
pub fn in_subtransaction<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: only the backend's thread touches these.
    let (memory, owner) = unsafe { (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) };
    // SAFETY: the subtransaction is ended below.
    unsafe {
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(memory);
    }
    let result = catch(work);
    let end = if result.is_ok() {
        pg_sys::ReleaseCurrentSubTransaction
    } else {
        pg_sys::RollbackAndReleaseCurrentSubTransaction
    };
    // SAFETY: ends what was begun above, and restores what that changed.
    unsafe {
        end();
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::CurrentResourceOwner = owner;
    }
    result
}

/// Runs `work`, and gives its error as a value if the caller can go on past it.
pub fn attempt<T>(work: impl FnOnce() -> Result<T>) -> Result<Result<T>> {
    if !allows_subtransactions() {
        return work().map(Ok);
    }
    match in_subtransaction(work) {
        Err(error) if error.is_interruption() => Err(error),
        outcome => Ok(outcome),
    }
}

/// Runs `work` as `owner` with restricted rights, as `REFRESH MATERIALIZED VIEW` does, and undoes any settings it
/// makes.
pub fn as_owner<T>(owner: Oid, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: undone below, or by the abort that follows an error.
    let level = unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        let restricted = pg_sys::SECURITY_RESTRICTED_OPERATION | pg_sys::SECURITY_LOCAL_USERID_CHANGE;
        pg_sys::SetUserIdAndSecContext(owner, context | restricted as i32);
        pg_sys::NewGUCNestLevel()
    };
    let result = work()?;
    // SAFETY: restores what was saved above.
    unsafe {
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(user, context);
    }
    Ok(result)
}

/// The settings under which a query would mean later what it means now.
pub fn current_settings() -> Settings {
    // SAFETY: the list holds the OIDs of schemas.
    let schemas = unsafe { oids(pg_sys::fetch_search_path(false)) }.into_iter();
    // Temporary tables come last, so that a later caller's cannot stand in for the source's.
    let path = schemas
        .map(schema_name)
        .filter(|name| name != "pg_temp")
        .chain(["pg_temp".into()]);
    let others = MEANING.map(|name| (name.into(), setting(name)));
    others
        .into_iter()
        .chain([("search_path".into(), path.collect::<Vec<_>>().join(", "))])
        .collect()
}

fn setting(name: &str) -> String {
    // SAFETY: the setting exists, and its value is a terminated string.
    unsafe { text::from_c(pg_sys::GetConfigOption(text::palloc(name), false, false)) }
}

/// Lasts until the present level of settings ends.
fn set(name: &str, value: &str) {
    use pg_sys::{GucAction::GUC_ACTION_SAVE, GucContext::PGC_USERSET, GucSource::PGC_S_SESSION};
    if setting(name) != value {
        let (name, value) = (text::palloc(name), text::palloc(value));
        // SAFETY: takes terminated strings, and raises an error for a bad value.
        unsafe { pg_sys::set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false) };
    }
}

/// For use inside [`as_owner`], which undoes it.
pub fn apply(settings: &Settings) {
    settings
        .iter()
        .filter(|(name, _)| *name == "search_path" || MEANING.contains(&name.as_str()))
        .for_each(|(name, value)| set(name, value));
}

/// Runs `work` under these settings.
pub fn with_settings<T>(settings: &[(&str, &str)], work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: undone below, or by the abort that follows an error.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    settings.iter().for_each(|(name, value)| set(name, value));
    let result = work()?;
    // SAFETY: restores what was saved above.
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
    Ok(result)
}

/// Runs `work`, which fails if it would have to wait for a lock.
pub fn without_waiting<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    with_settings(&[("lock_timeout", "1ms")], || {
        let result = work()?;
        // A timeout that fell due just as its lock was granted is raised here, and not in the caller.
        check_for_interrupts();
        Ok(result)
    })
}

/// Whether the current user may name the objects in `schema`.
pub fn may_use_schema(schema: Oid) -> bool {
    let usage = pg_sys::ACL_USAGE as pg_sys::AclMode;
    #[cfg(any(feature = "pg14", feature = "pg15"))]
    // SAFETY: a catalog lookup.
    let result = unsafe { pg_sys::pg_namespace_aclcheck(schema, pg_sys::GetUserId(), usage) };
    #[cfg(not(any(feature = "pg14", feature = "pg15")))]
    // SAFETY: a catalog lookup.
    let result = unsafe { pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, pg_sys::GetUserId(), usage) };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// Quoted for SQL.
pub fn schema_name(schema: Oid) -> String {
    // SAFETY: catalog lookups, which give null or a terminated string.
    unsafe {
        if pg_sys::isTempNamespace(schema) {
            "pg_temp".into()
        } else {
            text::quoted(&text::from_c(pg_sys::get_namespace_name(schema)))
        }
    }
}

/// With its schema, and quoted for SQL.
pub fn relation_name(relation: Oid) -> String {
    // SAFETY: catalog lookups, which give null or a terminated string.
    let (schema, name) = unsafe {
        (
            pg_sys::get_rel_namespace(relation),
            text::from_c(pg_sys::get_rel_name(relation)),
        )
    };
    format!("{}.{}", schema_name(schema), text::quoted(&name))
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
