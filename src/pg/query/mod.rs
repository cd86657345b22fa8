//! SQL run through SPI. Rows go straight from the executor to a closure, and none is kept.

mod plan;
mod receiver;
mod row;

pub use plan::{Plan, kept};
pub use receiver::columns_changed;
pub use row::{Column, Row, columns_of};

use super::caught::guarded;
use super::datum::Value;
use super::error::{Code, Result, SqlError};
use super::lists::{items, oids};
use super::text;
use pgrx::pg_sys::{self, Datum, Oid};
use std::ffi::c_char;

// For `guarded`.
unsafe extern "C-unwind" {
    fn SPI_prepare_cursor(sql: *const c_char, count: i32, types: *const Oid, flags: i32) -> pg_sys::SPIPlanPtr;
    fn SPI_execute_plan_extended(plan: pg_sys::SPIPlanPtr, options: *const pg_sys::SPIExecuteOptions) -> i32;
}

/// What a statement sees, and how it may be planned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Under the calling statement's snapshot, as in a `STABLE` function.
    Stable,
    /// As in a `VOLATILE` function. In READ COMMITTED its snapshot is taken once its tables are locked, since an older
    /// one would see a truncated or rewritten table as empty.
    Volatile,
    /// As `Volatile`, and perhaps with parallel workers. Whatever takes its rows may not start a subtransaction.
    Parallel,
}

/// What becomes of a statement's arguments when it is planned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Planning {
    /// One plan serves them all.
    Once,
    /// It is planned for each of its first few, and for later ones if that gave better plans. Only such a plan leaves
    /// out the partitions or shards that hold none of a list of ids.
    ByArguments,
}

pub struct Prepared {
    plan: pg_sys::SPIPlanPtr,
    parameters: Vec<Oid>,
    mode: Mode,
}

/// Prepares `sql` for `work`. What PostgreSQL allocates meanwhile is freed at the end.
pub fn prepared<T>(sql: &str, parameters: &[Oid], mode: Mode, work: impl FnOnce(&Prepared) -> Result<T>) -> Result<T> {
    prepared_by(sql, parameters, mode, Planning::Once, work)
}

/// As [`prepared`], with a choice of planning.
pub fn prepared_by<T>(
    sql: &str,
    parameters: &[Oid],
    mode: Mode,
    planning: Planning,
    work: impl FnOnce(&Prepared) -> Result<T>,
) -> Result<T> {
    connect();
    let result = work(&prepare(sql, parameters, mode, planning))?;
    disconnect();
    Ok(result)
}

fn connect() {
    // SAFETY: the connection is closed by `disconnect`, or by the abort that follows an error.
    unsafe { pg_sys::SPI_connect() };
}

/// The statement lives as long as the connection.
fn prepare(sql: &str, parameters: &[Oid], mode: Mode, planning: Planning) -> Prepared {
    let flag = |wanted: bool, flag: u32| if wanted { flag as i32 } else { 0 };
    let flags = flag(planning == Planning::Once, pg_sys::CURSOR_OPT_GENERIC_PLAN)
        | flag(mode == Mode::Parallel, pg_sys::CURSOR_OPT_PARALLEL_OK);
    let sql = text::palloc(sql);
    // SAFETY: the text is terminated, and SPI copies the types.
    let plan = unsafe { guarded(|| SPI_prepare_cursor(sql, parameters.len() as i32, parameters.as_ptr(), flags)) };
    assert!(!plan.is_null(), "SPI prepares a statement or raises an error");
    Prepared {
        plan,
        parameters: parameters.to_vec(),
        mode,
    }
}

fn disconnect() {
    // SAFETY: closes the connection that `connect` opened.
    unsafe { pg_sys::SPI_finish() };
}

/// Runs a statement that returns no rows.
pub fn execute(sql: &str) -> Result<()> {
    prepared(sql, &[], Mode::Volatile, |statement| statement.execute(&[]))
}

/// What `read` makes of each row of a query, where it makes something. Each argument comes with its type.
pub fn collect<T>(
    sql: &str,
    arguments: &[(Oid, Datum)],
    mode: Mode,
    mut read: impl FnMut(&Row) -> Option<T>,
) -> Result<Vec<T>> {
    let (types, datums): (Vec<Oid>, Vec<_>) = arguments.iter().map(|&(kind, datum)| (kind, Some(datum))).unzip();
    let mut all = Vec::new();
    prepared(sql, &types, mode, |query| {
        query.stream(&datums, |row| {
            all.extend(read(row));
            Ok(())
        })
    })?;
    Ok(all)
}

fn succeeded(status: i32) -> Result<()> {
    let failure = || {
        SqlError::new(
            Code::ERRCODE_INTERNAL_ERROR,
            format!("SPI failed with status {status}"),
            "Please report this.",
        )
    };
    if status < 0 { Err(failure()) } else { Ok(()) }
}

impl Prepared {
    fn source(&self) -> &pg_sys::CachedPlanSource {
        // SAFETY: a plan has a list of sources, one for each statement.
        let sources = unsafe { items(pg_sys::SPI_plan_get_plan_sources(self.plan)) };
        sources[0]
    }

    pub fn columns(&self) -> Vec<Column> {
        let description = self.source().resultDesc;
        if description.is_null() {
            Vec::new()
        } else {
            // SAFETY: it is valid unless the statement returns no rows.
            unsafe { columns_of(description) }
        }
    }

    /// What the statement's names stood for when they were last looked up, with the tables of any views.
    pub fn relations(&self) -> Vec<Oid> {
        // SAFETY: the list holds OIDs.
        unsafe { oids(self.source().relationOids) }
    }

    /// Its queries, with views expanded.
    pub fn rewritten(&self) -> Vec<&pg_sys::Query> {
        // SAFETY: the list holds these.
        unsafe { items(self.source().query_list) }
    }

    /// Whether the statement does nothing but read.
    pub fn only_reads(&self) -> bool {
        self.rewritten().iter().all(|query| {
            query.commandType == pg_sys::CmdType::CMD_SELECT && !query.hasModifyingCTE && !query.hasForUpdate
        })
    }

    /// Null if there are none, as in SPI's own calls. Hooks copy the list, and `copyParamList` makes null of an empty one.
    fn parameter_list(&self, arguments: &[Option<Datum>]) -> pg_sys::ParamListInfo {
        assert_eq!(arguments.len(), self.parameters.len());
        if arguments.is_empty() {
            return std::ptr::null_mut();
        }
        // SAFETY: only allocates.
        let list = unsafe { pg_sys::makeParamList(arguments.len() as i32) };
        // SAFETY: the list has room for every argument.
        let entries = unsafe { (*list).params.as_mut_slice(arguments.len()) };
        for (entry, (argument, &ptype)) in entries.iter_mut().zip(arguments.iter().zip(&self.parameters)) {
            *entry = pg_sys::ParamExternData {
                value: argument.unwrap_or(Datum::null()),
                isnull: argument.is_none(),
                pflags: pg_sys::PARAM_FLAG_CONST as u16,
                ptype,
            };
        }
        list
    }

    /// With no `receiver`, SPI keeps any rows.
    fn run(&self, arguments: &[Option<Datum>], receiver: *mut pg_sys::DestReceiver) -> Result<()> {
        let options = pg_sys::SPIExecuteOptions {
            params: self.parameter_list(arguments),
            read_only: self.mode == Mode::Stable,
            dest: receiver,
            ..Default::default()
        };
        // SAFETY: the plan, the arguments and the receiver outlive the call.
        let status = unsafe { guarded(|| SPI_execute_plan_extended(self.plan, &raw const options)) };
        if !options.params.is_null() {
            // SAFETY: the list is ours, and the statement has ended.
            unsafe { pg_sys::pfree(options.params.cast()) };
        }
        succeeded(status)
    }

    /// Runs a statement that writes. Each argument has its parameter's type.
    pub fn execute(&self, arguments: &[Option<Datum>]) -> Result<()> {
        self.run(arguments, std::ptr::null_mut())
    }

    /// As [`Self::stream`], for arguments that are not NULL.
    pub fn stream_for(&self, arguments: &[Value], each: impl FnMut(&Row) -> Result<()>) -> Result<()> {
        let datums: Vec<_> = arguments.iter().map(|value| Some(value.datum)).collect();
        self.stream(&datums, each)
    }

    /// Runs a query. The first error from `each` ends it.
    pub fn stream(&self, arguments: &[Option<Datum>], mut each: impl FnMut(&Row) -> Result<()>) -> Result<()> {
        receiver::receiving(&self.columns(), &mut each, |receiver| self.run(arguments, receiver))
    }
}
