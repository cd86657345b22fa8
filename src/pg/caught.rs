//! Keeps PostgreSQL's own errors whole while they unwind through Rust.
//!
//! pgrx keeps only an error's message, detail and hint, as UTF-8, and the SQLSTATEs that it has names for. So a copy is
//! made before pgrx sees the error: by a callback that each call puts on the error context stack, and by [`guarded`]
//! for the errors that pass no callback.

use pgrx::pg_sys::{self, panic::ErrorReportWithLevel};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};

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
    fn pg_re_throw() -> !;
}

/// # Safety
/// PostgreSQL has a report in progress.
unsafe fn copy_report() -> Caught {
    // SAFETY: the caller's promise, and the copy is made outside `ErrorContext`.
    unsafe {
        let memory =
            AllocSetContextCreateInternal(pg_sys::TopMemoryContext, c"targeted_mc error".as_ptr(), 0, 1024, 8192);
        let previous = pg_sys::MemoryContextSwitchTo(memory);
        let data = CopyErrorData();
        pg_sys::MemoryContextSwitchTo(previous);
        Caught { data, memory }
    }
}

/// Gives what `read` makes of the report in progress.
///
/// # Safety
/// PostgreSQL has one.
pub unsafe fn inspect<T>(read: impl FnOnce(&pg_sys::ErrorData) -> T) -> T {
    // SAFETY: the caller's promise.
    read(unsafe { copy_report() }.data())
}

/// Copies the report in progress if it is an error, and says whether it is.
///
/// # Safety
/// PostgreSQL has a report in progress.
unsafe fn remember() -> bool {
    // SAFETY: the caller's promise.
    let caught = unsafe { copy_report() };
    let is_error = caught.data().elevel == pg_sys::PGERROR as i32;
    if is_error {
        LATEST.set(Some(caught));
    }
    is_error
}

/// One call's entry on the error context stack.
struct Entry {
    link: pg_sys::ErrorContextCallback,
    outer: *mut pg_sys::ErrorContextCallback,
}

/// An error gets the lines of context from outside the call when the call raises it again. Adding them now as well
/// would repeat them at each level of nested calls, and a deep recursion would take minutes to fail.
unsafe extern "C-unwind" fn on_report(entry: *mut c_void) {
    let entry = entry.cast::<Entry>();
    // SAFETY: PostgreSQL calls this with a report in progress, while the entry is on the stack.
    unsafe {
        (*entry).link.previous = if remember() {
            std::ptr::null_mut()
        } else {
            (*entry).outer
        }
    };
}

/// Runs `work`, which does not unwind, so that [`Caught::matching`] has any error that PostgreSQL raises in it.
#[inline]
pub fn remembering<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: only the backend's thread touches the stack.
    let outer = unsafe { pg_sys::error_context_stack };
    let link = pg_sys::ErrorContextCallback {
        previous: outer,
        callback: Some(on_report),
        arg: std::ptr::null_mut(),
    };
    let mut entry = Entry { link, outer };
    let entry = &raw mut entry;
    // SAFETY: the entry is taken off again below, while it still lives.
    unsafe {
        (*entry).link.arg = entry.cast();
        pg_sys::error_context_stack = &raw mut (*entry).link;
    }
    let result = work();
    // SAFETY: as above.
    unsafe { pg_sys::error_context_stack = outer };
    result
}

/// Calls one of PostgreSQL's functions as pgrx's bindings do, but copies any error first. It is for those that may
/// raise a parallel worker's error, or one that PL/pgSQL had caught: neither passes this call's callback.
///
/// # Safety
/// `call` makes one call to C, not through pgrx. It does not panic, and holds nothing that has a destructor.
pub unsafe fn guarded<T: Copy>(call: impl Fn() -> T) -> T {
    let mut result = None;
    // SAFETY: this is `PG_TRY` and `PG_RE_THROW`, and pgrx's boundary turns the second jump into an unwind.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            let boundary = pg_sys::PG_exception_stack;
            let jumped = cee_scape::call_with_sigsetjmp(false, |jump| {
                pg_sys::PG_exception_stack = std::ptr::from_ref(jump).cast_mut().cast();
                result = Some(call());
                0
            });
            pg_sys::PG_exception_stack = boundary;
            if jumped != 0 {
                remember();
                pg_re_throw();
            }
        });
    }
    result.expect("a call that raises no error returns")
}

impl Caught {
    /// The whole of the error that pgrx has summed up. The latest copy may be of another, which a handler caught.
    pub fn matching(summary: &ErrorReportWithLevel) -> Option<Self> {
        LATEST.take().filter(|caught| {
            let message = caught.data().message;
            // SAFETY: a message is a terminated string.
            !message.is_null() && unsafe { CStr::from_ptr(message) }.to_string_lossy() == summary.message()
        })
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
