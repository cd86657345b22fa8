//! The aggregate `targeted_shard_step`, which gathers one shard's cells and performs a request on them.
//!
//! A backend runs one at a time, so that `GROUP BY` cannot multiply its memory. The SQL state is only a token for it.

use super::with_hint_on_memory;
use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::{IdKind, Ids};
use crate::pg::input::{Input, Meter, Scanned, cell_name, unmergeable};
use crate::pg::memory;
use crate::pg::values::ValueReader;
use crate::pg::{text, workers};
use mc_core::number::is_missing;
use mc_core::schema::{Dataset, Merged, Reading, Tally, Untidy};
use mc_core::sharded::{Holding, LONG_AGO, Request, Sketch, Unreadable, decode, encode, perform};
use mc_core::targeted::budget;
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Pair, Triple, Triples};
use pgrx::pg_sys::{self, Datum};
use std::cell::{Cell, RefCell};

pub const AGGREGATE: &str = "targeted_shard_step";
/// While entries are gathered and sorted: without their times, and with them.
const BYTES_PER_ENTRY: (usize, usize) = (30, 100);
/// What decoding can make of one byte of a request, at worst.
const GROWTH: usize = 32;
/// A message may travel as hexadecimal text, of which PostgreSQL allows 1 GB.
const LONGEST_MESSAGE: usize = 500_000_000;
const MORE_SHARDS: &str = "Use more shards, or have a superuser raise the limit on this shard's own server.";
/// The place of the optional argument `time`.
const TIME: usize = 6;

/// The names of the source's columns that are the aggregate's arguments after the request. One may have no values.
pub fn columns_of(input: &Input) -> Vec<Option<&str>> {
    let name = |column: usize| input.source.columns[column].name.as_str();
    let roles = input.roles;
    let mut names = vec![
        Some(name(roles.ids.rows)),
        Some(name(roles.ids.cols)),
        roles.value.map(name),
    ];
    names.extend(roles.time.map(|time| Some(name(time))));
    names
}

/// Those arguments, as SQL.
pub fn arguments<'a>(columns: impl IntoIterator<Item = Option<&'a str>>) -> String {
    let argument = |name: Option<&str>| name.map_or("1".into(), text::quoted);
    columns.into_iter().map(argument).collect::<Vec<_>>().join(", ")
}

enum Entries {
    Values(Triples<f64>),
    Timed(Triples<[f64; 3]>),
}

impl Entries {
    /// What gathering and sorting take, with this many more.
    fn bytes(&self, more: usize) -> usize {
        match self {
            Self::Values(triples) => (triples.count() + more) * BYTES_PER_ENTRY.0,
            Self::Timed(triples) => (triples.count() + more) * BYTES_PER_ENTRY.1,
        }
    }

    fn merge(self, numbers: &Pair<Vec<u32>>, shape: Pair<usize>, reading: Reading) -> Result<Merged, Pair<usize>> {
        match self {
            Self::Values(triples) => Scanned::merge(triples, numbers, shape, reading),
            Self::Timed(triples) => Scanned::merge(triples, numbers, shape, reading),
        }
    }
}

struct Gathering {
    token: usize,
    shard: i64,
    request: Request,
    is_wanted: Box<dyn Fn(u32) -> bool>,
    ids: Pair<Ids>,
    entries: Entries,
    only_ones: bool,
    sketch: Sketch,
    untidy: Untidy,
    tally: Tally,
    reader: ValueReader,
    meter: Meter,
}

thread_local! {
    static CURRENT: RefCell<Option<Box<Gathering>>> = const { RefCell::new(None) };
    static LAST_TOKEN: Cell<usize> = const { Cell::new(0) };
}

/// Refuses a request or a reply that is too long to travel. Only the columns can make it so.
pub fn require_short(message: &[u8]) -> Result<&[u8]> {
    if message.len() <= LONGEST_MESSAGE {
        return Ok(message);
    }
    Err(SqlError::new(
        Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!(
            "a message of {} bytes is too long to pass between servers",
            message.len()
        ),
        "Lower max_rank, or leave out the rarest columns.",
    ))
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
    memory::require_memory(
        bytes.len().saturating_mul(GROWTH).min(4 * bytes.len() + (64 << 20)),
        bytes.len(),
    )?;
    let request: Request = decode(bytes).map_err(unreadable)?;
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
        shard: call.value(1).and_then(Value::integer).unwrap_or_default(),
        is_wanted: Box::new(request.row_filter()),
        ids: Pair {
            rows: Ids::new(IdKind::of(&column(3))?),
            cols: Ids::new(IdKind::of(&column(4))?),
        },
        entries: match request.keeps_entries {
            true => Entries::Timed(Triples::default()),
            false => Entries::Values(Triples::default()),
        },
        request,
        only_ones: true,
        sketch: Sketch::default(),
        untidy: Untidy::default(),
        tally: Tally::default(),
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

    fn add(&mut self, row: Value, col: Value, value: Option<Value>, time: Option<Value>) -> Result<()> {
        let id_bytes = self.id_bytes();
        let value = value.map(|value| self.reader.read(value)).transpose();
        let value = value.map_err(|bad| bad.at(&cell_name(row, col)))?;
        self.untidy.not_numbers += usize::from(value.is_some_and(f64::is_nan));
        let value = value.unwrap_or(f64::NAN);
        let hash = |ids: &Ids, id: Value| Ok::<_, SqlError>(ids.kind.convert(id)?.map_or(0, |id| ids.kind.scatter(id)));
        let row_hash = hash(&self.ids.rows, row)?;
        let is_observed = !is_missing(value, &self.request.missing);
        if is_observed {
            self.sketch.count(row_hash, hash(&self.ids.cols, col)?, value);
        }
        if !(self.is_wanted)(row_hash)
            || !self
                .meter
                .admit(id_bytes, |more| 2 * id_bytes + self.entries.bytes(more))?
        {
            return Ok(());
        }
        let (row, col) = (self.ids.rows.intern(row)?, self.ids.cols.intern(col)?);
        if is_observed {
            self.only_ones &= value == 1.0;
            self.tally.count(value);
            match &mut self.entries {
                Entries::Values(triples) => triples.push(Triple { row, col, value })?,
                Entries::Timed(triples) => {
                    let time = time.and_then(Value::coordinate);
                    self.untidy.null_times += usize::from(time.is_none() && self.request.reading.has_times);
                    let value = [value, 1.0, time.unwrap_or(LONG_AGO)];
                    triples.push(Triple { row, col, value })?;
                }
            }
        }
        Ok(())
    }
}

pub fn gather(call: &Call) -> Returned {
    let mut gathering = call.value(0).map_or_else(|| start(call), resume)?;
    if let Some((row, col)) = call.value(3).zip(call.value(4)) {
        let time = (call.argument_count() > TIME).then(|| call.value(TIME)).flatten();
        gathering
            .add(row, col, call.value(5), time)
            .map_err(|error| with_hint_on_memory(error, MORE_SHARDS))?;
    } else {
        gathering.untidy.null_ids += 1;
    }
    let token = Datum::from(gathering.token);
    CURRENT.set(Some(gathering));
    Ok(Some(token))
}

/// NULL for a shard that has no rows.
pub fn reply(call: &Call) -> Returned {
    let gathering = call.value(0).map(resume).transpose()?;
    gathering
        .map_or(Ok(None), |gathering| answer(*gathering))
        .map_err(|error| with_hint_on_memory(error, MORE_SHARDS))
}

fn answer(gathering: Gathering) -> Returned {
    let id_bytes = gathering.id_bytes();
    memory::require_memory(2 * id_bytes + gathering.entries.bytes(gathering.meter.skipped()), 0)?;
    let Gathering {
        request,
        entries,
        untidy,
        tally,
        ..
    } = gathering;
    let (ids, mut numbers) = Ids::both_sorted(&gathering.ids.rows, &gathering.ids.cols);
    let mut col_forms: Vec<Vec<String>> = ids.cols.portable_texts()?.into_iter().map(|form| vec![form]).collect();
    if gathering.ids.cols.count() > ids.cols.count() {
        for (form, &col) in gathering.ids.cols.portable_texts()?.into_iter().zip(&numbers.cols) {
            col_forms[col as usize].push(form);
        }
    }
    drop(gathering.ids);
    let row_ids = if request.needs_row_ids() {
        ids.rows.portable_texts()?
    } else {
        Vec::new()
    };
    let (col_numbers, cols) = request.number_columns(&col_forms);
    numbers
        .cols
        .iter_mut()
        .for_each(|col| *col = col_numbers[*col as usize]);
    let rows = ids.rows.count();
    let hashes = (0..rows).map(|row| ids.rows.kind.scatter(ids.rows.get(row))).collect();
    let (shard, sketch, has_only_ones) = (gathering.shard, gathering.sketch, gathering.only_ones);
    let work = || {
        let Merged {
            data,
            duplicated,
            not_events,
        } = entries.merge(&numbers, Pair { rows, cols }, request.reading)?;
        let _memory = reserve(budget::of_dataset(&data));
        let holding = Holding {
            shard,
            data: Dataset { has_only_ones, ..data },
            row_ids,
            col_forms,
            hashes,
            sketch,
            untidy: Untidy {
                duplicated,
                not_events,
                ..untidy
            },
            tally,
        };
        Ok(perform(&request, holding).map(|reply| encode(&reply)))
    };
    let name = |at: Pair<usize>| {
        let col = col_numbers.iter().position(|&number| number as usize == at.cols);
        cell_name(ids.rows.get(at.rows), ids.cols.get(col.unwrap_or_default()))
    };
    let performed = workers::run(id_bytes, work)?.map_err(|at| unmergeable(request.reading.duplicates, &name(at)))?;
    let reply = performed.ok_or_else(|| unreadable(Unreadable::Malformed))?;
    Ok(Some(Value::text(require_short(&reply)?).datum))
}
