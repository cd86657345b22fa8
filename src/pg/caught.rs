//! Keeps PostgreSQL's own errors whole while they unwind through Rust.
//!
//! pgrx keeps only an error's message, detail and hint, as UTF-8, and the SQLSTATEs that it has names for. So each call
//! puts a callback on the error context stack, which copies the error before pgrx sees it.

use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::{c_char, c_void};

thread_local! {
    static LATEST: Cell<Option<Caught>> = const { Cell::new(None) };
}

/// A copy of an error, in a memory context of its own.
#[derive(Debug)]
pub struct Caught {
    data: *mut pg_sys::ErrorData,
    memory: pg_sys::MemoryContext,
}

// These run while an error is being raised, where pgrx's handlers must not be set up.
unsafe extern "C-unwind" {
    fn CopyErrorData() -> *mut pg_sys::ErrorData;
    fn AllocSetContextCreateInternal(
        parent: pg_sys::MemoryContext,
        name: *const c_char,
        least: usize,
        first: usize,
        most: usize,
    ) -> pg_sys::MemoryContext;
    fn MemoryContextDelete(context: pg_sys::MemoryContext);
}

unsafe extern "C-unwind" fn remember(_: *mut c_void) {
    // SAFETY: PostgreSQL calls this with a report in progress, and the copy is made outside its `ErrorContext`.
    let caught = unsafe {
        let memory =
            AllocSetContextCreateInternal(pg_sys::TopMemoryContext, c"targeted_mc error".as_ptr(), 0, 1024, 8192);
        let previous = pg_sys::MemoryContextSwitchTo(memory);
        let data = CopyErrorData();
        pg_sys::MemoryContextSwitchTo(previous);
        Caught { data, memory }
    };
    if caught.data().elevel == pg_sys::PGERROR as i32 {
        LATEST.set(Some(caught));
    }
}

/// Runs `work`, which does not unwind, so that [`Caught::latest`] has any error that PostgreSQL raises in it.
#[inline]
pub fn remembering<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: only the backend's thread touches the stack.
    let previous = unsafe { pg_sys::error_context_stack };
    let mut entry = pg_sys::ErrorContextCallback {
        previous,
        callback: Some(remember),
        arg: std::ptr::null_mut(),
    };
    // SAFETY: the entry is taken off again below, while it still lives.
    unsafe { pg_sys::error_context_stack = &raw mut entry };
    let result = work();
    // SAFETY: as above.
    unsafe { pg_sys::error_context_stack = previous };
    result
}

impl Caught {
    pub fn latest() -> Option<Self> {
        LATEST.take()
    }

    pub fn data(&self) -> &pg_sys::ErrorData {
        // SAFETY: it lives in `memory`.
        unsafe { &*self.data }
    }

    /// The error, in memory that lasts until the transaction or subtransaction has been aborted.
    pub fn release(self) -> pg_sys::ErrorData {
        let data = *self.data();
        // SAFETY: both contexts are live, and the new parent frees ours.
        unsafe { pg_sys::MemoryContextSetParent(self.memory, pg_sys::CurTransactionContext) };
        std::mem::forget(self);
        data
    }
}

impl Drop for Caught {
    fn drop(&mut self) {
        // SAFETY: the context is ours, and nothing points into it any more.
        unsafe { MemoryContextDelete(self.memory) };
    }
}
