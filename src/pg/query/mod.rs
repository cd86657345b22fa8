//! SQL run through SPI. Rows go straight from the executor to a closure, and none is kept.

use super::datum::{Type, Value};
use super::error::{Code, Result, SqlError, catch};
use super::text;
use pgrx::pg_sys::{self, Datum, Oid};

#[derive(Debug, Clone)]
pub struct Column {
    pub name: String,
    pub kind: Type,
    pub collation: Oid,
}

/// # Safety
/// `description` is a valid tuple descriptor.
pub unsafe fn columns_of(description: pg_sys::TupleDesc) -> Vec<Column> {
    // SAFETY: the caller's promise. The wrapper does not take ownership.
    let description = unsafe { pgrx::PgTupleDesc::from_pg_unchecked(description) };
    let column = |attribute: &pg_sys::FormData_pg_attribute| Column {
        // SAFETY: a name is terminated.
        name: unsafe { text::from_c(attribute.attname.data.as_ptr()) },
        kind: Type::of(attribute.atttypid),
        collation: attribute.attcollation,
    };
    description
        .iter()
        .filter(|attribute| !attribute.attisdropped)
        .map(column)
        .collect()
}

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

pub struct Row<'a> {
    datums: &'a [Datum],
    nulls: &'a [bool],
    columns: &'a [Column],
    /// Where the columns that `get` counts lie, if that is not in order.
    places: Option<&'a [usize]>,
}

impl<'a> Row<'a> {
    /// The same row, with only the columns at `places`.
    #[inline]
    pub fn picking(&self, places: &'a [usize]) -> Self {
        Self {
            places: Some(places),
            ..*self
        }
    }

    #[inline]
    pub fn get(&self, column: usize) -> Option<Value<'a>> {
        let column = self.places.map_or(column, |places| places[column]);
        // SAFETY: the columns describe this row.
        (!self.nulls[column]).then(|| unsafe { Value::new(self.datums[column], self.columns[column].kind) })
    }
}

#[repr(C)]
struct Receiver<'a> {
    /// First, so that PostgreSQL's pointer to it is a pointer to the whole.
    base: pg_sys::DestReceiver,
    columns: &'a [Column],
    each: &'a mut dyn FnMut(&Row) -> Result<()>,
    /// Whatever the closure allocates goes here, and is freed after each row.
    scratch: pg_sys::MemoryContext,
    outcome: Result<()>,
}

unsafe extern "C-unwind" fn receive(slot: *mut pg_sys::TupleTableSlot, base: *mut pg_sys::DestReceiver) -> bool {
    // SAFETY: `base` is the start of the `Receiver` that `Prepared::stream` lent to the executor.
    let receiver = unsafe { &mut *base.cast::<Receiver>() };
    let count = receiver.columns.len();
    unsafe extern "C-unwind" {
        // pgrx's binding would set up an error handler for every row.
        fn slot_getsomeattrs_int(slot: *mut pg_sys::TupleTableSlot, count: i32);
    }
    // SAFETY: the slot has this many columns, and nothing here has a destructor for an error to skip.
    unsafe {
        if ((*slot).tts_nvalid as usize) < count {
            slot_getsomeattrs_int(slot, count as i32);
        }
    }
    // SAFETY: the slot holds a row of the plan's columns, whose values last until this returns.
    let outcome = catch(|| unsafe {
        let datums = std::slice::from_raw_parts((*slot).tts_values, count);
        let nulls = std::slice::from_raw_parts((*slot).tts_isnull, count);
        let executor = pg_sys::MemoryContextSwitchTo(receiver.scratch);
        (receiver.each)(&Row {
            datums,
            nulls,
            columns: receiver.columns,
            places: None,
        })?;
        pg_sys::MemoryContextSwitchTo(executor);
        if !(*receiver.scratch).isReset {
            pg_sys::MemoryContextReset(receiver.scratch);
        }
        Ok(())
    });
    match outcome {
        Ok(()) => true,
        // The error that is raised only stops the executor; `stream` reports the real one.
        // SAFETY: nothing here is left to drop, and the frames above PostgreSQL's catch the error and unwind.
        Err(error) => unsafe {
            receiver.outcome = Err(error);
            SqlError::new(Code::ERRCODE_INTERNAL_ERROR, "", "").raise()
        },
    }
}

unsafe extern "C-unwind" fn start(_: *mut pg_sys::DestReceiver, _: i32, _: pg_sys::TupleDesc) {}
unsafe extern "C-unwind" fn stop(_: *mut pg_sys::DestReceiver) {}

/// A statement, with the SPI connection that it lives in.
pub struct Prepared {
    plan: pg_sys::SPIPlanPtr,
    parameters: Vec<Oid>,
    mode: Mode,
}

/// Prepares `sql` for `work`. What PostgreSQL allocates meanwhile is freed at the end.
pub fn prepared<T>(sql: &str, parameters: &[Oid], mode: Mode, work: impl FnOnce(&Prepared) -> Result<T>) -> Result<T> {
    let result = work(&connect(sql, parameters, mode))?;
    disconnect();
    Ok(result)
}

fn connect(sql: &str, parameters: &[Oid], mode: Mode) -> Prepared {
    let mut parameters = parameters.to_vec();
    let flags = pg_sys::CURSOR_OPT_GENERIC_PLAN
        | if mode == Mode::Parallel {
            pg_sys::CURSOR_OPT_PARALLEL_OK
        } else {
            0
        };
    // SAFETY: the connection is closed by `disconnect`, or by the abort that follows an error.
    let plan = unsafe {
        pg_sys::SPI_connect();
        pg_sys::SPI_prepare_cursor(
            text::palloc(sql),
            parameters.len() as i32,
            parameters.as_mut_ptr(),
            flags as i32,
        )
    };
    assert!(!plan.is_null(), "SPI prepares a statement or raises an error");
    Prepared { plan, parameters, mode }
}

#[inline(never)]
fn disconnect() {
    // SAFETY: closes the connection that `connect` opened.
    unsafe { pg_sys::SPI_finish() };
}

/// Runs a statement that returns no rows.
pub fn execute(sql: &str) -> Result<()> {
    prepared(sql, &[], Mode::Volatile, |statement| statement.execute(&[]))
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

    /// Whether one of the statement's names stood for `table`, when they were last looked up.
    pub fn uses(&self, table: Oid) -> bool {
        // SAFETY: the list holds OIDs.
        unsafe { oids(self.source().relationOids) }.contains(&table)
    }

    /// Whether the statement, once views are expanded, does nothing but read.
    pub fn only_reads(&self) -> bool {
        // SAFETY: the list holds the rewritten queries.
        let queries: Vec<&pg_sys::Query> = unsafe { items(self.source().query_list) };
        queries.iter().all(|query| {
            query.commandType == pg_sys::CmdType::CMD_SELECT && !query.hasModifyingCTE && !query.hasForUpdate
        })
    }

    fn run(&self, arguments: &[Option<Datum>], receiver: Option<*mut pg_sys::DestReceiver>) -> Result<()> {
        assert_eq!(arguments.len(), self.parameters.len());
        // SAFETY: the list is made with room for every argument, and the receiver outlives the call.
        succeeded(unsafe {
            let params = pg_sys::makeParamList(arguments.len() as i32);
            for (slot, (argument, &ptype)) in (*params)
                .params
                .as_mut_slice(arguments.len())
                .iter_mut()
                .zip(arguments.iter().zip(&self.parameters))
            {
                *slot = pg_sys::ParamExternData {
                    value: argument.unwrap_or(Datum::null()),
                    isnull: argument.is_none(),
                    pflags: 0,
                    ptype,
                };
            }
            let dest = receiver.unwrap_or_default();
            let options = pg_sys::SPIExecuteOptions {
                params,
                read_only: self.mode == Mode::Stable,
                dest,
                ..Default::default()
            };
            let status = pg_sys::SPI_execute_plan_extended(self.plan, &raw const options);
            pg_sys::pfree(params.cast());
            status
        })
    }

    /// Runs a statement that writes. Each argument has its parameter's type.
    pub fn execute(&self, arguments: &[Option<Datum>]) -> Result<()> {
        self.run(arguments, None)
    }

    /// Runs a query. The first error from `each` ends it.
    pub fn stream(&self, arguments: &[Option<Datum>], mut each: impl FnMut(&Row) -> Result<()>) -> Result<()> {
        self.stream_to(arguments, &mut each)
    }

    fn stream_to(&self, arguments: &[Option<Datum>], each: &mut dyn FnMut(&Row) -> Result<()>) -> Result<()> {
        let sizes = (
            pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
            pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
        );
        // SAFETY: a child of the connection's context, and freed with it.
        let scratch = unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"targeted_mc row".as_ptr(),
                0,
                sizes.0,
                sizes.1,
            )
        };
        let base = pg_sys::DestReceiver {
            receiveSlot: Some(receive),
            rStartup: Some(start),
            rShutdown: Some(stop),
            rDestroy: Some(stop),
            // SPI counts the rows of its own kind of receiver, and skips the work for `DestNone`.
            mydest: pg_sys::CommandDest::DestTuplestore,
        };
        let mut receiver = Receiver {
            base,
            columns: &self.columns(),
            each,
            scratch,
            outcome: Ok(()),
        };
        let ran = catch(|| self.run(arguments, Some((&raw mut receiver).cast())));
        receiver.outcome.and(ran)
    }
}
