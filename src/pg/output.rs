//! Result rows, written to a tuplestore, which spills to disk past `work_mem`.

use super::call::Call;
use super::datum::{Kept, Value};
use super::error::{Code, Result, SqlError};
use super::scratch::Scratch;
use super::workers::check_for_interrupts;
use pgrx::pg_sys::{self, Datum};

/// Rows that are stored between two checks for a cancel.
const BATCH: usize = 32;

/// One column of a result row. `None` is NULL.
pub type Field = Option<Datum>;

pub trait IntoField {
    fn field(self) -> Field;
}

macro_rules! fields_of {
    ($($kind:ty: $value:ident => $datum:expr),* $(,)?) => {
        $(impl IntoField for $kind {
            #[inline]
            fn field(self) -> Field {
                let $value = self;
                Some($datum)
            }
        })*
    };
}

fields_of! {
    Datum: datum => datum,
    bool: flag => Datum::from(flag),
    f64: number => Datum::from(number.to_bits()),
    f32: number => Datum::from(number.to_bits() as i32),
    u32: number => Datum::from(number),
    usize: number => Datum::from(number),
    &Kept: kept => kept.datum(),
    &'static str: ascii => Value::text(ascii.as_bytes()).datum,
}

impl<T: IntoField> IntoField for Option<T> {
    #[inline]
    fn field(self) -> Field {
        self?.field()
    }
}

/// Lists values of several types as fields. Each must suit its column in the function's SQL declaration.
macro_rules! fields {
    ($($value:expr),* $(,)?) => { [$($crate::pg::output::IntoField::field($value)),*] };
}
pub(super) use fields;

pub struct Rows {
    store: *mut pg_sys::Tuplestorestate,
    description: pg_sys::TupleDesc,
}

impl Rows {
    /// Makes these rows the result of `call`.
    pub fn of(call: &Call) -> Result<Self> {
        use pg_sys::SetFunctionReturnMode::{SFRM_Materialize, SFRM_Materialize_Random};
        // SAFETY: a set-returning function's result information is null or a `ReturnSetInfo`.
        let result = unsafe { (*call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>().as_mut() };
        let Some(result) = result.filter(|result| result.allowedModes & SFRM_Materialize as i32 != 0) else {
            let message = "this function returns rows, and was called where it cannot";
            return Err(SqlError::new(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                message,
                "Call it in FROM.",
            ));
        };
        let mut description = std::ptr::null_mut();
        // SAFETY: the store and its description are made in the query's memory, and the executor frees both.
        unsafe {
            pg_sys::get_call_result_type(call.info, std::ptr::null_mut(), &raw mut description);
            let previous = pg_sys::MemoryContextSwitchTo((*result.econtext).ecxt_per_query_memory);
            result.setDesc = pg_sys::CreateTupleDescCopy(description);
            let random_access = result.allowedModes & SFRM_Materialize_Random as i32 != 0;
            result.setResult = pg_sys::tuplestore_begin_heap(random_access, false, pg_sys::work_mem);
            pg_sys::MemoryContextSwitchTo(previous);
        }
        result.returnMode = SFRM_Materialize;
        Ok(Self {
            store: result.setResult,
            description: result.setDesc,
        })
    }

    pub fn push<const N: usize>(&mut self, fields: [Field; N]) {
        self.push_together(&[fields]);
    }

    /// For a row whose width is not known here. It has a value and a flag for each attribute, dropped ones included.
    pub fn push_values(&mut self, datums: &mut [Datum], nulls: &mut [bool]) {
        check_for_interrupts();
        // SAFETY: the description is valid, with a value for each column, and the store copies them.
        unsafe {
            require_columns(self.description, datums.len().min(nulls.len()));
            pg_sys::tuplestore_putvalues(self.store, self.description, datums.as_mut_ptr(), nulls.as_mut_ptr());
        }
    }

    /// Rows of the same kind that are not the call's result, to be read back by [`Self::replay`].
    pub fn spool(&self) -> Self {
        Self {
            // SAFETY: the store is made in the call's memory, which frees it if `replay` does not.
            store: unsafe { pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem) },
            description: self.description,
        }
    }

    /// Calls `each` with a copy of every row's values and flags. What it allocates is freed after the row.
    pub fn replay(self, mut each: impl FnMut(&mut [Datum], &mut [bool]) -> Result<()>) -> Result<()> {
        // SAFETY: the description is valid, and a store holds minimal tuples.
        let (slot, count) = unsafe {
            (
                pg_sys::MakeSingleTupleTableSlot(self.description, &raw const pg_sys::TTSOpsMinimalTuple),
                (*self.description).natts as usize,
            )
        };
        let scratch = Scratch::new();
        // SAFETY: the slot suits the store.
        while unsafe { pg_sys::tuplestore_gettupleslot(self.store, true, false, slot) } {
            // SAFETY: once deformed, the slot has this many values and flags.
            let (mut datums, mut nulls) = unsafe {
                pg_sys::slot_getsomeattrs_int(slot, count as i32);
                (
                    std::slice::from_raw_parts((*slot).tts_values, count).to_vec(),
                    std::slice::from_raw_parts((*slot).tts_isnull, count).to_vec(),
                )
            };
            scratch.run(|| each(&mut datums, &mut nulls))?;
        }
        scratch.free();
        // SAFETY: neither is used again.
        unsafe {
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::tuplestore_end(self.store);
        }
        Ok(())
    }

    /// For many rows, whose fields all stay valid until this returns.
    pub fn extend<const N: usize>(&mut self, mut rows: impl Iterator<Item = [Field; N]>) {
        let mut batch = Vec::with_capacity(BATCH);
        while let Some(first) = rows.next() {
            batch.push(first);
            batch.extend(rows.by_ref().take(BATCH - 1));
            self.push_together(&batch);
            batch.clear();
        }
    }

    fn push_together<const N: usize>(&mut self, rows: &[[Field; N]]) {
        unsafe extern "C-unwind" {
            // pgrx's binding would set up an error handler for every row.
            fn tuplestore_putvalues(
                store: *mut pg_sys::Tuplestorestate,
                description: pg_sys::TupleDesc,
                datums: *const Datum,
                nulls: *const bool,
            );
        }
        check_for_interrupts();
        // SAFETY: the description is valid, with a field for each column, and the store copies them.
        // Nothing in the closure panics, or has a destructor for an error to skip.
        unsafe {
            require_columns(self.description, N);
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                for (datums, nulls) in rows.iter().map(split) {
                    tuplestore_putvalues(self.store, self.description, datums.as_ptr(), nulls.as_ptr());
                }
            });
        }
    }
}

/// The single row that `call` returns.
pub fn record<const N: usize>(call: &Call, fields: [Field; N]) -> Datum {
    let mut description = std::ptr::null_mut();
    // SAFETY: the function is declared to return a row, and there is a value for each of its columns.
    unsafe {
        pg_sys::get_call_result_type(call.info, std::ptr::null_mut(), &raw mut description);
        require_columns(description, N);
        let (mut datums, mut nulls) = split(&fields);
        let tuple = pg_sys::heap_form_tuple(
            pg_sys::BlessTupleDesc(description),
            datums.as_mut_ptr(),
            nulls.as_mut_ptr(),
        );
        pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
    }
}

/// # Safety
/// `description` is a valid tuple descriptor.
unsafe fn require_columns(description: pg_sys::TupleDesc, count: usize) {
    // SAFETY: the caller's promise.
    let columns = unsafe { (*description).natts };
    assert_eq!(columns as usize, count, "the library matches the SQL declaration");
}

#[inline]
fn split<const N: usize>(fields: &[Field; N]) -> ([Datum; N], [bool; N]) {
    (
        fields.map(|field| field.unwrap_or(Datum::null())),
        fields.map(|field| field.is_none()),
    )
}
