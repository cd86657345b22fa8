//! The shards of a table that Citus distributes, and the one query that asks something of them all.
//!
//! Citus cannot split the aggregate, but it runs any function in the list of a `SELECT` on each shard, with its own
//! connections and inside the caller's transaction. So the query calls `targeted_shard_scan` for every row. For a
//! shard's first row, that runs the aggregate over the whole shard, and for the others it gives nothing.

use super::aggregate::{self, AGGREGATE, require_short, unreadable};
use super::{Engine, blamed, qualified};
use crate::pg::call::{Call, Returned};
use crate::pg::citus::{self, Distribution, Placement};
use crate::pg::datum::{Kept, Type, Value};
use crate::pg::error::{Code, Result, SqlError, catch};
use crate::pg::input::Input;
use crate::pg::lists::nodes;
use crate::pg::query::{Mode, Planning, Prepared, prepared, prepared_by};
use crate::pg::{session, snapshot, text};
use mc_core::sharded::{Shards, Unreadable};
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;

thread_local! {
    /// The pass and the shard that were last answered for.
    static ANSWERED: Cell<Option<(i64, Oid)>> = const { Cell::new(None) };
}

pub struct Distributed {
    table: Oid,
    /// As the fit's snapshot has them.
    placements: Vec<Placement>,
    /// Takes the request, and a number that is new for each pass.
    query: String,
}

impl Distributed {
    /// `None` unless Citus distributes the source.
    pub fn of(input: &Input) -> Result<Option<Self>> {
        let source = &input.source;
        let Some(table) = source.relation else { return Ok(None) };
        let Some(Distribution::By(key)) = citus::distribution(table)? else {
            return Ok(None);
        };
        let columns = aggregate::columns_of(input);
        let row_id = &source.columns[input.roles.ids.rows].name;
        if key != *row_id {
            let swap = if columns[1] == Some(&key) {
                "Swap row_column and col_column, distribute"
            } else {
                "Distribute"
            };
            return Err(SqlError::new(
                Code::ERRCODE_WRONG_OBJECT_TYPE,
                format!(
                    "{} is distributed by \"{key}\", and a sharded fit needs it to be by its row id, \"{row_id}\"",
                    source.text
                ),
                format!("{swap} it by the row id with alter_distributed_table, or leave out the option sharded."),
            ));
        }
        // Rights are checked here as for any query, and not only on the workers.
        let check = format!(
            "SELECT {} FROM {} WHERE false",
            aggregate::arguments(columns.clone()),
            source.text
        );
        catch(|| prepared(&check, &[], Mode::Stable, |query| query.stream(&[], |_| Ok(())))).map_err(with_remedy)?;
        let names: Vec<String> = columns
            .iter()
            .map(|name| name.map_or("NULL".into(), text::literal))
            .collect();
        Ok(Some(Self {
            table,
            placements: citus::placements(table)?,
            // Citus sends a materialized query's result once to each worker, and not in the text of each shard's query.
            query: format!(
                "WITH request AS MATERIALIZED (SELECT $1) SELECT {}($2, (TABLE request), ARRAY[{}]) FROM {}",
                qualified("targeted_shard_scan")?,
                names.join(", "),
                source.text
            ),
        }))
    }

    /// A moved shard can look empty to a worker's snapshot, or be dropped under a pass.
    fn require_unmoved(&self) -> Result<()> {
        let now = snapshot::with_latest(|| citus::placements(self.table))?;
        let Some(moved) = self.placements.iter().find(|placement| !now.contains(placement)) else {
            return Ok(());
        };
        Err(SqlError::new(
            Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
            format!("{} was moved or split during the fit", self.name(moved.shard)),
            "No model was changed. Try again once the rebalancing is over.",
        ))
    }
}

impl Engine for Distributed {
    fn name(&self, shard: i64) -> String {
        match self.placements.iter().find(|placement| placement.shard == shard) {
            Some(placement) => format!("shard {shard} on {}", placement.node),
            None => format!("shard {shard}"),
        }
    }
}

impl Shards<SqlError> for Distributed {
    fn ask(&mut self, request: &[u8], each: &mut dyn FnMut(&[u8])) -> Result<()> {
        let request = Kept::varying(require_short(request)?);
        let arguments = [Some(request.datum()), Some(rand::random::<i64>().into())];
        let run = |query: &Prepared| {
            query.stream(&arguments, |row| {
                row.get(0).into_iter().for_each(|reply| each(reply.bytes()));
                Ok(())
            })
        };
        let types = [pg_sys::BYTEAOID, pg_sys::INT8OID];
        catch(|| prepared_by(&self.query, &types, Mode::Stable, Planning::ByArguments, run)).map_err(with_remedy)?;
        self.require_unmoved()
    }
}

/// Gives an error from a pass a hint, unless it has one. Citus names the worker.
fn with_remedy(error: SqlError) -> SqlError {
    let remedy = if error.is(Code::ERRCODE_QUERY_CANCELED) {
        return error;
    } else if error.is(Code::ERRCODE_INSUFFICIENT_PRIVILEGE) {
        "The model's owner needs SELECT on the table, and the use of targeted_mc, on the coordinator and every worker."
    } else if error.is(Code::ERRCODE_UNDEFINED_FUNCTION) {
        "Install this version of targeted_mc on every worker, and run ALTER EXTENSION targeted_mc UPDATE."
    } else if error.is(Code::ERRCODE_UNDEFINED_TABLE) {
        "No model was changed. If a shard was being moved, try again once the rebalancing is over."
    } else if error.in_class(&["08", "28", "57"]) {
        "No model was changed. Check that every worker is running and lets the model's owner log in, and try again."
    } else {
        "No model was changed. Mend the cause on that worker, and try again."
    };
    blamed(citus::with_hint(error), "a sharded fit failed", remedy)
}

/// `targeted_shard_scan`: one reply for the table that the calling query scans, however many rows that has.
pub fn scan(call: &Call) -> Returned {
    let (table, status) = scanned_table(call).ok_or_else(|| {
        let hint = "It is for targeted_fit to call, with the option sharded.";
        SqlError::new(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            "targeted_shard_scan needs a table to scan",
            hint,
        )
    })?;
    let pass = call.required(0, "pass")?.integer().unwrap_or_default();
    let mut reply = None;
    if ANSWERED.replace(Some((pass, table))) != Some((pass, table)) {
        let names: Vec<Option<String>> = call
            .elements(2)
            .into_iter()
            .flatten()
            .map(|name| name.map(Value::string))
            .collect();
        if !(3..=4).contains(&names.len()) {
            return Err(unreadable(Unreadable::Malformed));
        }
        let relation = session::relation_name(table);
        let sql = format!(
            "SELECT {}({}, $1, {}) FROM {relation}",
            qualified(AGGREGATE)?,
            citus::shard_number(&relation),
            aggregate::arguments(names.iter().map(Option::as_deref))
        );
        prepared(&sql, &[Type::BYTEA.oid], Mode::Stable, |query| {
            query.stream_for(&[call.required(1, "request")?], |row| {
                // SAFETY: copies a value of varying length into the memory that was current before the query.
                reply = row
                    .get(0)
                    .map(|reply| unsafe { pg_sys::SPI_datumTransfer(reply.datum, false, -1) });
                Ok(())
            })
        })?;
    }
    if reply.is_none() {
        status.isDone = pg_sys::ExprDoneCond::ExprEndResult;
    }
    Ok(reply)
}

/// The first table of the query that calls a set-returning function, and where that function says that its set has ended.
/// An argument such as `tableoid` would not do: columnar tables have none, and partitions each have their own.
#[allow(clippy::mut_from_ref, reason = "the executor lends the status to the function")]
fn scanned_table(call: &Call) -> Option<(Oid, &mut pg_sys::ReturnSetInfo)> {
    // SAFETY: a set-returning function gets null or this, which leads to the state of the query for the whole call.
    let (status, state) = unsafe {
        let status = (*call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>().as_mut()?;
        let state = status.econtext.as_ref()?.ecxt_estate.as_ref()?;
        (status, state)
    };
    // SAFETY: the list holds these.
    let mut entries = unsafe { nodes(state.es_range_table).map(|entry| &*entry.cast::<pg_sys::RangeTblEntry>()) };
    let table = entries.find(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION)?;
    Some((table.relid, status))
}
