//! What this extension knows of Citus. Where that is not loaded, nothing here does anything.

mod hint;

pub use hint::support;

use super::datum::Value;
use super::environment;
use super::error::{Code, Result, SqlError};
use super::query::{Mode, Planning, Row, kept};
use pgrx::pg_sys::{self, Oid};
use std::cell::LazyCell;

const NESTED: &str = "citus.allow_nested_distributed_execution";

thread_local! {
    /// Citus is loaded when the server starts, or never. It has had this setting since version 11.
    static IS_LOADED: LazyCell<bool> = LazyCell::new(|| environment::has_setting(NESTED));
}

fn is_loaded() -> bool {
    IS_LOADED.with(|is_loaded| **is_loaded)
}

/// Whether this database has it.
fn is_installed() -> bool {
    // SAFETY: a catalog lookup, told to raise no error.
    is_loaded() && unsafe { pg_sys::get_extension_oid(c"citus".as_ptr(), true) } != Oid::INVALID
}

/// Runs a query on Citus's catalogs, whose `$1` is the `table`.
fn look_up(sql: &str, table: Oid, mut each: impl FnMut(&Row)) -> Result<()> {
    kept(
        sql,
        || sql.into(),
        &[pg_sys::OIDOID],
        Mode::Stable,
        Planning::Once,
        |query| {
            query.stream(&[Some(table.into())], |row| {
                each(row);
                Ok(())
            })
        },
    )
}

/// How Citus holds a table.
pub enum Distribution {
    /// In shards, by the column with this name.
    By(String),
    /// Whole: on one node, or on each.
    Whole,
}

/// `None` unless Citus manages the table.
pub fn distribution(table: Oid) -> Result<Option<Distribution>> {
    let sql = "SELECT pg_catalog.column_to_column_name(logicalrelid, partkey) FROM pg_catalog.pg_dist_partition
               WHERE logicalrelid OPERATOR(pg_catalog.=) $1";
    let mut found = None;
    let read = |row: &Row| {
        found = Some(
            row.get(0)
                .map_or(Distribution::Whole, |key| Distribution::By(key.string())),
        )
    };
    if is_installed() {
        // A table's entry holds from the moment that it is made, as those of PostgreSQL's own catalogs do.
        super::snapshot::with_latest(|| look_up(sql, table, read))?;
    }
    Ok(found)
}

pub fn manages(table: Oid) -> Result<bool> {
    Ok(distribution(table)?.is_some())
}

/// Where a shard lies.
#[derive(PartialEq, Eq)]
pub struct Placement {
    pub shard: i64,
    /// It is new after each move, even one that leads back.
    id: i64,
    pub node: String,
}

pub fn placements(table: Oid) -> Result<Vec<Placement>> {
    let sql = "SELECT shardid, placementid, pg_catalog.concat(nodename, ':', nodeport)
               FROM pg_catalog.pg_dist_shard JOIN pg_catalog.pg_dist_shard_placement USING (shardid)
               WHERE logicalrelid OPERATOR(pg_catalog.=) $1";
    let mut all = Vec::new();
    look_up(sql, table, |row| {
        all.push(Placement {
            shard: row.integer(0),
            id: row.integer(1),
            node: row.get(2).map(Value::string).unwrap_or_default(),
        });
    })?;
    Ok(all)
}

/// From the name of a shard's table, which ends with it. Zero for any other table.
pub fn shard_number(relation: &str) -> i64 {
    let digits = relation.trim_end_matches('"').rsplit('_').next();
    digits.and_then(|digits| digits.parse().ok()).unwrap_or(0)
}

/// Runs `work` so that its queries' arguments mean the same on a worker. Citus sends them as text, in this connection's
/// styles. `DateStyle` keeps its order of fields, so it reads dates as before.
pub fn with_portable_arguments<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let styles = [
        ("DateStyle", "ISO"),
        ("IntervalStyle", "postgres"),
        ("extra_float_digits", "3"),
    ];
    if is_loaded() {
        environment::with_settings(&styles, work)
    } else {
        work()
    }
}

/// Lets `work` read Citus's tables even inside a shard's part of a query. Citus forbids that by default, since writes
/// and connections that are made there escape its coordinator. This is only for reading a model, or some rows of its
/// source. Citus takes those from the worker's own shards where it can.
pub fn reading_from_a_shard<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    if is_loaded() {
        environment::with_settings(&[(NESTED, "on")], work)
    } else {
        work()
    }
}

/// Explains the refusal to read a source that the transaction has written to as another role.
pub fn with_hint(error: SqlError) -> SqlError {
    if !(error.is(Code::ERRCODE_ACTIVE_SQL_TRANSACTION) && error.message().contains("placements")) {
        return error;
    }
    error.or_hint(
        "A model's source is read as the model's owner, and Citus lets no other role read a shard that the transaction \
         has written to. Commit first, or write as that owner.",
    )
}

/// Explains the refusal to plan a look-up in a model that is spread over shards.
pub fn with_hint_for_model(error: SqlError, name: &str) -> SqlError {
    if !(error.is(Code::ERRCODE_FEATURE_NOT_SUPPORTED) && error.message().contains("distributed plan")) {
        return error;
    }
    SqlError::new(
        Code::ERRCODE_FEATURE_NOT_SUPPORTED,
        format!("model {name} cannot be read while Citus spreads it over shards"),
        "Run undistribute_table on it, and then create_reference_table to give every worker a whole copy.",
    )
}
