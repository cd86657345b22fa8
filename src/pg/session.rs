//! The session's transaction and user: what they allow, and changes to them that last for one piece of work.
//!
//! After an error, PostgreSQL itself restores the user, the settings and the snapshots when it aborts.

use super::error::{Result, catch};
use super::text;
use pgrx::pg_sys::{self, Oid};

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
