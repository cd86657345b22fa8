//! Errors and notices as users see them: a SQLSTATE, what went wrong, and what to do about it.

use super::caught::Caught;
use super::notices::megabytes;
use super::text;
use mc_core::options::InvalidOption;
use mc_numeric::control::Halt;
pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys;
use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub type Result<T, E = SqlError> = std::result::Result<T, E>;

/// Boxed, since every row of a scan passes through a `Result`.
#[derive(Debug)]
pub struct SqlError(Box<Report>);

#[derive(Debug)]
struct Report {
    origin: Origin,
    subject: Option<String>,
    detail: Option<String>,
    /// In place of `detail`, in the server's log.
    logged_detail: Option<String>,
    hint: Option<String>,
    /// The text that the error's position counts in, if that is not the client's own statement.
    query: Option<String>,
}

#[derive(Debug)]
enum Origin {
    Extension(Code, String),
    /// It cut PostgreSQL's own work short, so it must be raised again at once, or its subtransaction aborted.
    Server(Caught),
}

impl SqlError {
    fn of(origin: Origin, hint: Option<String>) -> Self {
        Self(Box::new(Report {
            origin,
            subject: None,
            detail: None,
            logged_detail: None,
            hint,
            query: None,
        }))
    }

    pub fn new(code: Code, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::of(Origin::Extension(code, message.into()), Some(hint.into()))
    }

    fn sqlstate(&self) -> i32 {
        match &self.0.origin {
            Origin::Extension(code, _) => *code as i32,
            Origin::Server(caught) => caught.data().sqlerrcode,
        }
    }

    pub fn invalid_argument(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message, hint)
    }

    /// Whether this extension found a model damaged, which leaves the transaction sound.
    pub fn is_damage(&self) -> bool {
        matches!(self.0.origin, Origin::Extension(Code::ERRCODE_DATA_CORRUPTED, _))
    }

    /// Whether this extension could not tell which column was meant.
    pub fn is_ambiguity(&self) -> bool {
        matches!(self.0.origin, Origin::Extension(Code::ERRCODE_AMBIGUOUS_COLUMN, _))
    }

    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    pub fn is(&self, code: Code) -> bool {
        self.sqlstate() == code as i32
    }

    pub fn message(&self) -> String {
        match &self.0.origin {
            Origin::Extension(_, message) => message.clone(),
            // SAFETY: the message is null or a terminated string, which lives as long as the error.
            Origin::Server(caught) => unsafe { text::from_c(caught.data().message) },
        }
    }

    /// For an error from reading a value. These classes say nothing of it: conflicts, resources, locks, cancels, and
    /// faults of the server.
    pub fn is_about_a_value(&self) -> bool {
        !self.in_class(&["40", "53", "55", "57", "58", "XX"])
    }

    /// Whether the server is ending the statement or the transaction, so that no work may go on past this.
    pub fn is_interruption(&self) -> bool {
        self.in_class(&["57"]) || (matches!(self.0.origin, Origin::Server(_)) && self.in_class(&["40"]))
    }

    /// The lines of context in one of PostgreSQL's own errors.
    pub fn context(&self) -> String {
        match &self.0.origin {
            // SAFETY: the context is a terminated string, which lives as long as the error.
            Origin::Server(caught) if !caught.data().context.is_null() => unsafe {
                text::from_c(caught.data().context)
            },
            _ => String::new(),
        }
    }

    /// The same error with `subject` before its message, and with this hint unless it has one.
    pub fn about(mut self, subject: &str, hint: &str) -> Self {
        self.0.subject = Some(subject.into());
        self.0.hint.get_or_insert_with(|| hint.into());
        self
    }

    /// Says that the error's position, if it has one, is in `query`.
    pub fn in_query(mut self, query: &str) -> Self {
        self.0.query = Some(query.into());
        self
    }

    /// Adds a hint to one of PostgreSQL's errors about a name, a right, syntax or writing, unless it has one.
    pub fn or_hint(mut self, hint: &str) -> Self {
        if self.in_class(&["42", "3F", "25"]) {
            self.0.hint.get_or_insert_with(|| hint.into());
        }
        self
    }

    /// Whether the SQLSTATE starts with one of these pairs of characters, which PostgreSQL packs in six bits each.
    pub fn in_class(&self, classes: &[&str]) -> bool {
        let ours = [0, 6].map(|shift| b'0' + ((self.sqlstate() >> shift) & 0x3f) as u8);
        classes.iter().any(|class| class.as_bytes() == ours)
    }

    fn from_unwind(payload: Box<dyn Any + Send>) -> Self {
        let summary = |report: ErrorReportWithLevel| {
            let origin = Origin::Extension(report.sql_error_code(), report.message().into());
            let mut error = Self::of(origin, report.hint().map(Into::into));
            error.0.detail = report.detail().map(Into::into);
            error
        };
        match payload.downcast::<CaughtError>().map(|caught| *caught) {
            Ok(CaughtError::PostgresError(report)) => Caught::matching(&report)
                .map_or_else(|| summary(report), |caught| Self::of(Origin::Server(caught), None)),
            Ok(CaughtError::ErrorReport(report)) => summary(report),
            Ok(CaughtError::RustPanic { payload, .. }) | Err(payload) => Halt::from_unwind(payload).into(),
        }
    }

    fn into_error_data(self, level: u32) -> pg_sys::ErrorData {
        let Report {
            origin,
            subject,
            detail,
            logged_detail,
            hint,
            query,
        } = *self.0;
        let mut data = match origin {
            Origin::Server(caught) => caught.release(),
            Origin::Extension(code, message) => pg_sys::ErrorData {
                elevel: level as i32,
                sqlerrcode: code as i32,
                message: text::palloc(&message),
                filename: c"targeted_mc".as_ptr(),
                ..Default::default()
            },
        };
        if let Some(subject) = subject.filter(|_| !data.message.is_null()) {
            // SAFETY: the message is a terminated string.
            data.message = text::palloc(&format!("{subject}: {}", unsafe { text::from_c(data.message) }));
        }
        for (field, ours) in [
            (&mut data.detail, detail),
            (&mut data.detail_log, logged_detail),
            (&mut data.hint, hint),
        ] {
            if let Some(ours) = ours.filter(|_| field.is_null()) {
                *field = text::palloc(&ours);
            }
        }
        if let Some(query) = query.filter(|_| data.cursorpos > 0) {
            data.internalpos = std::mem::take(&mut data.cursorpos);
            data.internalquery = text::palloc(&query);
        }
        data
    }

    /// Warns with `message`, and this error as the cause. That arose with the rights of `owner` and may quote a value,
    /// so anyone else is told only to look in the server's log.
    pub fn warn(self, owner: pg_sys::Oid, message: String, hint: &str) {
        // SAFETY: a catalog lookup.
        let may_see = unsafe { pg_sys::has_privs_of_role(pg_sys::GetOuterUserId(), owner) };
        let cause = self.message();
        let mut warning = Self::new(Code::ERRCODE_WARNING, message, hint);
        warning.0.detail = Some(if may_see {
            cause.clone()
        } else {
            "The server's log has the cause.".into()
        });
        warning.0.logged_detail = Some(cause);
        warning.send(pg_sys::WARNING);
    }

    fn send(self, level: u32) {
        let mut report = Some(self);
        // SAFETY: sending can meet a cancel request; the boundary turns that error into an unwind.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| report.take().map(|report| report.report(level))) };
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

/// Turns a PostgreSQL error or a panic in `work` into a value. Nothing has released the locks and buffers that `work`
/// held, so the error must be passed straight up. [`super::session::in_subtransaction`] is the way to go on after one.
#[inline]
pub fn catch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| Err(SqlError::from_unwind(payload)))
}

/// Reports at a `level` below that of an error.
pub(super) fn send(level: u32, code: Code, message: String, hint: Option<&str>) {
    SqlError::of(Origin::Extension(code, message), hint.map(String::from)).send(level);
}

impl From<InvalidOption> for SqlError {
    fn from(InvalidOption { message, hint }: InvalidOption) -> Self {
        Self::invalid_argument(message, hint)
    }
}

impl From<Halt> for SqlError {
    fn from(halt: Halt) -> Self {
        // A call can be stopped before it has read enough to know its need, so a small one says little.
        const LEAST_SUGGESTED_MEMORY: usize = 64 << 20;
        const SMALLER: &str = "use fewer cells, or lower the rank with the option max_rank";
        match halt {
            Halt::OverBudget { need } => Self::new(
                Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
                format!(
                    "this call needs at least {} of memory, more than targeted_mc.max_memory allows",
                    megabytes(need)
                ),
                format!(
                    "Have a superuser raise the limit, as in ALTER DATABASE ... SET targeted_mc.max_memory = '{}', {SMALLER}. \
                     A model of a partitioned or distributed table can be fitted with the option sharded.",
                    megabytes(need.saturating_mul(2).max(LEAST_SUGGESTED_MEMORY))
                ),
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
            Halt::Numerical(_) => Self::new(
                Code::ERRCODE_FLOATING_POINT_EXCEPTION,
                halt.to_string(),
                "Nothing was changed. Try another seed, or leave out the most extreme values.",
            ),
            Halt::Panicked(message) => Self::new(
                Code::ERRCODE_INTERNAL_ERROR,
                format!("internal error in targeted_mc: {message}"),
                "Nothing was changed. Please report this, with the call that caused it.",
            ),
        }
    }
}
