//! Adds a hint to the error of a worker that Citus has asked about a model which only the coordinator has.
//!
//! The worker fails as it parses its query, before any function of this extension runs anywhere. But the coordinator has
//! planned the call by then, and has told [`support`] of it. That notes the model, and starts to watch for the error.

use super::is_loaded;
use crate::pg::call::{Call, Returned};
use crate::pg::caught::inspect;
use crate::pg::error::Code;
use crate::pg::lists::nodes;
use crate::pg::{session, text};
use pgrx::pg_sys::{self, Datum, Oid};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int, c_void};

const HINT: &CStr = c"Citus runs this call on its workers, which lack the model. Give each a copy with \
    create_reference_table, or first copy the rows that you ask about into a temporary table.";
const MOST_MODELS: usize = 64;

thread_local! {
    /// The names of the latest models that calls were planned for, as a worker's error has them.
    static MODELS: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
    /// `None` until the hook is installed.
    static NEXT_HOOK: Cell<Option<pg_sys::ExecutorRun_hook_type>> = const { Cell::new(None) };
}

/// `targeted_model_support`, the planner support function of those that ask a model about a row. It changes no plan.
pub fn support(call: &Call) -> Returned {
    let request = call.required(0, "request")?.datum.cast_mut_ptr::<pg_sys::Node>();
    // SAFETY: the planner passes a node.
    if let Some(model) = is_loaded().then(|| unsafe { constant_model(request) }).flatten() {
        let name = text::to_server(&session::relation_name(model).replace('"', "")).into_owned();
        MODELS.with_borrow_mut(|models| {
            models.retain(|other| *other != name);
            models.insert(0, name);
            models.truncate(MOST_MODELS);
        });
        if NEXT_HOOK.get().is_none() {
            // SAFETY: only the backend's thread touches the hook.
            NEXT_HOOK.set(Some(unsafe {
                (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run_watched))
            }));
        }
    }
    Ok(Some(Datum::null()))
}

/// The first argument of the call that the planner offers to simplify, if it is a constant.
///
/// # Safety
/// `request` is a node.
unsafe fn constant_model(request: *mut pg_sys::Node) -> Option<Oid> {
    // SAFETY: each node is read as what its tag says. The arguments are a list of nodes.
    unsafe {
        pgrx::is_a(request, pg_sys::NodeTag::T_SupportRequestSimplify).then_some(())?;
        let call = (*request.cast::<pg_sys::SupportRequestSimplify>()).fcall;
        let model = nodes((*call).args).next()?;
        let model = pgrx::is_a(model, pg_sys::NodeTag::T_Const).then(|| &*model.cast::<pg_sys::Const>())?;
        (model.consttype == pg_sys::REGCLASSOID && !model.constisnull)
            .then(|| Oid::from(model.constvalue.value() as u32))
    }
}

// These run while an error is being raised or may raise one, where pgrx's handlers must not be set up.
unsafe extern "C-unwind" {
    fn errhint(format: *const c_char, ...) -> c_int;
    fn geterrcode() -> c_int;
    fn standard_ExecutorRun(
        query: *mut pg_sys::QueryDesc,
        direction: pg_sys::ScanDirection::Type,
        count: u64,
        #[cfg(not(feature = "pg18"))] once: bool,
    );
}

unsafe extern "C-unwind" fn run_watched(
    query: *mut pg_sys::QueryDesc,
    direction: pg_sys::ScanDirection::Type,
    count: u64,
    #[cfg(not(feature = "pg18"))] once: bool,
) {
    let next = NEXT_HOOK.get().flatten().unwrap_or(standard_ExecutorRun);
    // SAFETY: the entry is taken off the stack below, or by whatever catches an error. Nothing here has a destructor.
    unsafe {
        let mut entry = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(add_hint),
            arg: std::ptr::null_mut(),
        };
        pg_sys::error_context_stack = &raw mut entry;
        next(
            query,
            direction,
            count,
            #[cfg(not(feature = "pg18"))]
            once,
        );
        pg_sys::error_context_stack = entry.previous;
    }
}

unsafe extern "C-unwind" fn add_hint(_: *mut c_void) {
    let holds = |text: *const c_char, part: &[u8]| {
        // SAFETY: a field of an error is null or a terminated string.
        !text.is_null()
            && unsafe { CStr::from_ptr(text) }
                .to_bytes()
                .windows(part.len())
                .any(|found| found == part)
    };
    let lacks_model = |error: &pg_sys::ErrorData| {
        let is_named = |name: &Vec<u8>| holds(error.message, &[b"\"", &name[..], b"\""].concat());
        error.hint.is_null()
            && holds(error.context, b"while executing command on")
            && MODELS.with_borrow(|models| models.iter().any(is_named))
    };
    // SAFETY: PostgreSQL calls this with a report in progress. The hint holds no `%`.
    unsafe {
        if geterrcode() == Code::ERRCODE_UNDEFINED_TABLE as c_int && inspect(lacks_model) {
            errhint(HINT.as_ptr());
        }
    }
}
