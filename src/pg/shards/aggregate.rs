//! The aggregate `targeted_shard_step`, which gathers one shard's cells and performs a request on them.
//!
//! A backend runs one at a time, so that `GROUP BY` cannot multiply its memory. The SQL state is only a token for it.

use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::{IdKind, Ids};
use crate::pg::input::{Meter, cell_name, unmergeable};
use crate::pg::values::ValueReader;
use crate::pg::{environment, workers};
use mc_core::number::is_missing;
use mc_core::sharded::{Reply, Request, Unreadable, decode, encode, perform};
use mc_numeric::matrix::{Pair, Triple, Triples};
use pgrx::pg_sys::{self, Datum};
use std::cell::{Cell, RefCell};

pub const AGGREGATE: &str = "targeted_shard_step";
/// While cells are gathered and sorted, and once they are.
const BYTES_PER_CELL: (usize, usize) = (30, 12);
/// What decoding can make of one byte of a request, at worst.
const GROWTH: usize = 32;
/// A reply travels as hexadecimal text, of which PostgreSQL allows 1 GB.
pub const LONGEST_MESSAGE: usize = 500_000_000;

struct Gathering {
    token: usize,
    shard: i32,
    request: Request,
    ids: Pair<Ids>,
    triples: Triples<f64>,
    reader: ValueReader,
    meter: Meter,
}

thread_local! {
    static CURRENT: RefCell<Option<Box<Gathering>>> = const { RefCell::new(None) };
    static LAST_TOKEN: Cell<usize> = const { Cell::new(0) };
}

pub fn too_long(bytes: usize) -> SqlError {
    let message = format!("a message of {bytes} bytes is too long to pass between servers");
    SqlError::new(
        Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        message,
        "Use more partitions, or a lower max_rank.",
    )
}

pub fn unreadable(why: Unreadable) -> SqlError {
    match why {
        Unreadable::Version(other) => SqlError::new(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!(
                "targeted_mc {} cannot work with version {other} on the other server",
                env!("CARGO_PKG_VERSION")
            ),
            "Install one version on the coordinator and on every shard.",
        ),
        Unreadable::Malformed => SqlError::new(
            Code::ERRCODE_INVALID_BINARY_REPRESENTATION,
            "the message is malformed, or does not suit the shard's cells",
            "targeted_shard_step is for targeted_fit to call, with the option sharded.",
        ),
    }
}

/// Frees the cells of an aggregate that ended without its result, as after an error.
unsafe extern "C-unwind" fn forget(token: *mut std::ffi::c_void) {
    drop(CURRENT.with_borrow_mut(|current| current.take_if(|gathering| gathering.token == token.addr())));
}

fn start(call: &Call) -> Result<Box<Gathering>> {
    let bytes = call.required(2, "request")?.bytes();
    workers::require_memory(
        bytes.len().saturating_mul(GROWTH).min(4 * bytes.len() + (64 << 20)),
        bytes.len(),
    )?;
    let column = |position: usize| call.aggregated_column(position);
    let token = LAST_TOKEN.replace(LAST_TOKEN.get() + 1) + 1;
    let mut context = std::ptr::null_mut();
    // SAFETY: the callback lies in the memory whose end it waits for, and holds only the token.
    unsafe {
        assert!(
            pg_sys::AggCheckCallContext(call.info, &raw mut context) != 0,
            "only an aggregate can pass internal"
        );
        let callback: *mut pg_sys::MemoryContextCallback =
            pg_sys::MemoryContextAllocZero(context, size_of::<pg_sys::MemoryContextCallback>()).cast();
        (*callback).func = Some(forget as unsafe extern "C-unwind" fn(_));
        (*callback).arg = std::ptr::without_provenance_mut(token);
        pg_sys::MemoryContextRegisterResetCallback(context, callback);
    }
    Ok(Box::new(Gathering {
        token,
        shard: call.int(1).unwrap_or_default(),
        request: decode(bytes).map_err(unreadable)?,
        ids: Pair {
            rows: Ids::new(IdKind::of(&column(3))?),
            cols: Ids::new(IdKind::of(&column(4))?),
        },
        triples: Triples::default(),
        reader: ValueReader::for_column(&column(5))?,
        meter: Meter::start(),
    }))
}

fn resume(token: Value) -> Result<Box<Gathering>> {
    CURRENT
        .take()
        .filter(|gathering| gathering.token == token.datum.value())
        .ok_or_else(|| {
            SqlError::new(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                "targeted_shard_step cannot run twice at once",
                "Call it once in a query, with no GROUP BY.",
            )
        })
}

impl Gathering {
    fn id_bytes(&self) -> usize {
        self.ids.rows.bytes() + self.ids.cols.bytes()
    }

    fn add(&mut self, row: Value, col: Value, value: Option<Value>) -> Result<()> {
        let id_bytes = self.id_bytes();
        let cells = self.triples.count();
        if !self
            .meter
            .admit(id_bytes, |more| 2 * id_bytes + (cells + more) * BYTES_PER_CELL.0)?
        {
            return Ok(());
        }
        let numbers = (self.ids.rows.intern(row)?, self.ids.cols.intern(col)?);
        let value = value
            .map_or(Ok(f64::NAN), |value| self.reader.read(value))
            .map_err(|bad| bad.at(&cell_name(row, col)))?;
        if !is_missing(value, &self.request.missing) {
            self.triples.push(Triple {
                row: numbers.0,
                col: numbers.1,
                value,
            })?;
        }
        Ok(())
    }
}

pub fn gather(call: &Call) -> Returned {
    let mut gathering = call.value(0).map_or_else(|| start(call), resume)?;
    if let Some((row, col)) = call.value(3).zip(call.value(4)) {
        gathering.add(row, col, call.value(5))?;
    }
    let token = Datum::from(gathering.token);
    CURRENT.set(Some(gathering));
    Ok(Some(token))
}

/// NULL for a shard that has no rows.
pub fn reply(call: &Call) -> Returned {
    let Some(gathering) = call.value(0).map(resume).transpose()? else {
        return Ok(None);
    };
    let id_bytes = 2 * gathering.id_bytes();
    let Gathering {
        shard,
        request,
        ids,
        triples,
        meter,
        ..
    } = *gathering;
    let count = triples.count() + meter.skipped();
    workers::require_memory(id_bytes + count * BYTES_PER_CELL.0, 0)?;
    if ids.rows.count() == 0 {
        return Ok(None);
    }
    let (ids, numbers) = Ids::both_sorted(&ids.rows, &ids.cols);
    let shape = ids.map(Ids::count);
    let work = || {
        let cells = triples.assemble(&numbers, shape, request.duplicates)?.rows;
        let cells = if request.events {
            cells.filter(|_, _, count| count > 0.0)
        } else {
            cells
        };
        Ok(perform(&request.task, &cells))
    };
    let name = |at: Pair<usize>| cell_name(ids.rows.get(at.rows), ids.cols.get(at.cols));
    let performed = workers::run(id_bytes + count * BYTES_PER_CELL.1, work)?
        .map_err(|at| unmergeable(request.duplicates, &name(at)))?;
    let mut reply = performed.ok_or_else(|| unreadable(Unreadable::Malformed))?;
    if let Reply::Survey { ids: texts, .. } = &mut reply {
        *texts = environment::with_settings(&environment::PORTABLE_TEXT, || {
            Pair::try_from_fn(|axis| ids[axis].portable_texts())
        })?;
    }
    let bytes = encode(&(shard, reply));
    if bytes.len() > LONGEST_MESSAGE {
        Err(too_long(bytes.len()))
    } else {
        Ok(Some(Value::text(&bytes).datum))
    }
}
