//! Errors and notices as users see them: a SQLSTATE, what went wrong, and what to do about it.

use super::text;
use crate::control::Halt;
use crate::options::InvalidOption;
pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::{self, panic::CaughtError};
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub type Result<T, E = SqlError> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct SqlError(Box<Report>);

/// Boxed, since every row of a scan passes through a `Result`.
#[derive(Debug)]
struct Report {
    code: Code,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
    /// It cut PostgreSQL's own work short.
    unwound: bool,
}

impl SqlError {
    pub fn new(code: Code, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self(Box::new(Report { code, message: message.into(), detail: None, hint: Some(hint.into()), unwound: false }))
    }

    pub fn code(&self) -> Code {
        self.0.code
    }

    pub fn invalid_argument(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message, hint)
    }

    /// Whether this extension found a model damaged, which leaves the transaction sound.
    pub fn is_damage(&self) -> bool {
        self.code() == Code::ERRCODE_DATA_CORRUPTED && !self.0.unwound
    }

    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    /// Adds a hint to one of PostgreSQL's errors about a name, a right, syntax or writing, unless it has one.
    pub fn or_hint(mut self, hint: &str) -> Self {
        if ["42", "3F", "25"].iter().any(|class| self.in_class(class)) {
            self.0.hint.get_or_insert_with(|| hint.into());
        }
        self
    }

    /// Whether the SQLSTATE starts with these two characters, which PostgreSQL packs in six bits each.
    pub fn in_class(&self, class: &str) -> bool {
        class
            .bytes()
            .zip([0, 6])
            .all(|(letter, shift)| (self.code() as i32 >> shift) & 0x3f == i32::from(letter - b'0'))
    }

    fn from_unwind(payload: Box<dyn Any + Send>) -> Self {
        match payload.downcast::<CaughtError>().map(|caught| *caught) {
            Ok(CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)) => Self(Box::new(Report {
                code: report.sql_error_code(),
                message: text::from_caught(report.message()),
                detail: report.detail().map(text::from_caught),
                hint: report.hint().map(text::from_caught),
                unwound: true,
            })),
            Ok(CaughtError::RustPanic { payload, .. }) | Err(payload) => Halt::from_unwind(payload).into(),
        }
    }

    fn into_error_data(self, level: u32) -> pg_sys::ErrorData {
        let copy = |message: Option<&str>| message.map_or(std::ptr::null_mut(), text::palloc);
        pg_sys::ErrorData {
            elevel: level as i32,
            sqlerrcode: self.code() as i32,
            message: copy(Some(&self.0.message)),
            detail: copy(self.0.detail.as_deref()),
            hint: copy(self.0.hint.as_deref()),
            filename: c"targeted_mc".as_ptr(),
            ..Default::default()
        }
    }

    /// At `ERROR` this does not return.
    fn report(self, level: u32) {
        let mut data = self.into_error_data(level);
        unsafe extern "C-unwind" {
            // pgrx's binding would catch the error that this is meant to raise.
            fn ThrowErrorData(data: *mut pg_sys::ErrorData);
        }
        // SAFETY: the strings are terminated and outlive the call. `self` has been dropped,
        // so an error's long jump skips no destructor here; `raise` asks the same of the frames above.
        unsafe { ThrowErrorData(&raw mut data) }
    }

    /// # Safety
    /// The long jump skips every Rust frame up to PostgreSQL's, so none may hold a value with a destructor.
    pub unsafe fn raise(self) -> ! {
        self.report(pg_sys::PGERROR);
        unreachable!("an error does not return")
    }
}

/// Turns a PostgreSQL error or a panic in `work` into a value. Unless `work` only computes, the error must be
/// raised in the end, since nothing has released the locks and buffers that it held.
#[inline]
pub fn catch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| Err(SqlError::from_unwind(payload)))
}

pub fn notice(message: impl Into<String>, hint: Option<&str>) {
    let hint = hint.map(String::from);
    let notice = SqlError(Box::new(Report {
        code: Code::ERRCODE_SUCCESSFUL_COMPLETION,
        message: message.into(),
        detail: None,
        hint,
        unwound: false,
    }));
    let mut notice = Some(notice);
    // SAFETY: sending a notice can meet a cancel request; the boundary turns that error into an unwind.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| notice.take().map(|notice| notice.report(pg_sys::NOTICE))) };
}

/// "1 row", "2 rows".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Rounded up, in a form that `SET` accepts.
pub fn megabytes(bytes: usize) -> String {
    format!("{}MB", bytes.div_ceil(1 << 20))
}

impl From<InvalidOption> for SqlError {
    fn from(InvalidOption { message, hint }: InvalidOption) -> Self {
        Self::invalid_argument(message, hint)
    }
}

impl From<Halt> for SqlError {
    fn from(halt: Halt) -> Self {
        const SMALLER: &str = "use fewer cells, or lower the rank with the option max_rank";
        match halt {
            Halt::OverBudget { need } => Self::new(
                Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
                format!(
                    "this call needs at least {} of memory, more than targeted_mc.max_memory allows",
                    megabytes(need)
                ),
                format!("Have a superuser raise targeted_mc.max_memory, {SMALLER}."),
            )
            .with_detail(format!("The limit is {}.", megabytes(super::settings::max_memory()))),
            Halt::OutOfMemory { need } => Self::new(
                Code::ERRCODE_OUT_OF_MEMORY,
                format!("out of memory: the system refused a request for {}", megabytes(need)),
                format!("Give the server more memory, {SMALLER}."),
            ),
            Halt::NoThreads(_) => Self::new(
                Code::ERRCODE_INSUFFICIENT_RESOURCES,
                halt.to_string(),
                "Lower targeted_mc.threads, or raise the system's limits on threads and memory.",
            ),
            Halt::Stopped => Self::new(Code::ERRCODE_QUERY_CANCELED, halt.to_string(), "Run it again."),
            Halt::Panicked(message) => Self::new(
                Code::ERRCODE_INTERNAL_ERROR,
                format!("internal error in targeted_mc: {message}"),
                "Nothing was changed. Please report this, with the call that caused it.",
            ),
        }
    }
}
