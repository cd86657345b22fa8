//! PostgreSQL's lists, as Rust's.

use pgrx::pg_sys::{self, Oid};

/// # Safety
/// `list` is null, which is the empty list, or a list that outlives the result.
unsafe fn cells<'a>(list: *mut pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: the caller's promise.
    unsafe {
        list.as_ref().map_or(&[], |list| {
            std::slice::from_raw_parts(list.elements, list.length as usize)
        })
    }
}

/// # Safety
/// `list` is null or holds pointers to `T`.
pub unsafe fn items<'a, T>(list: *mut pg_sys::List) -> Vec<&'a T> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| &*cell.ptr_value.cast()).collect() }
}

/// # Safety
/// `list` is null or holds OIDs.
pub unsafe fn oids(list: *mut pg_sys::List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// # Safety
/// `list` is null or holds pointers, any of which may be null.
pub unsafe fn nodes(list: *mut pg_sys::List) -> impl Iterator<Item = *mut pg_sys::Node> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}
