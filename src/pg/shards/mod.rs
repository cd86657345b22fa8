//! Sharded fits. `mc_core::sharded` has the passes, which [`coordinator`] runs here. Their requests travel by postgres_fdw
//! ([`partitions`]) or by Citus ([`distributed`]), and each shard answers with one [`aggregate`].

pub mod aggregate;
mod coordinator;
pub mod distributed;
mod partitions;
mod pushdown;

pub use coordinator::fit;
pub use pushdown::install_planner_hook;

use super::datum::Value;
use super::error::{Code, Result, SqlError};
use super::query::{Mode, collect};
use super::session;
use mc_core::sharded::Shards;

/// Carries requests to a source's shards.
trait Engine: Shards<SqlError> {
    /// Of the shard with this number, for messages.
    fn name(&self, shard: i64) -> String;
}

/// One of this extension's functions, with its schema.
fn qualified(function: &str) -> Result<String> {
    let sql = "SELECT extnamespace FROM pg_catalog.pg_extension WHERE extname OPERATOR(pg_catalog.=) 'targeted_mc'";
    let schema = collect(sql, &[], Mode::Stable, |row| row.get(0).map(Value::oid))?.pop();
    Ok(format!(
        "{}.{function}",
        session::schema_name(schema.unwrap_or_default())
    ))
}

/// A shard's error, with `subject` before its message and with the `remedy` as its hint, unless it has a good one.
fn blamed(error: SqlError, subject: &str, remedy: &str) -> SqlError {
    match Code::ERRCODE_UNDEFINED_FUNCTION {
        // The server's own hint would be to cast the arguments.
        code if error.is(code) => SqlError::new(code, error.message(), remedy).with_detail(error.context()),
        _ => error,
    }
    .about(subject, remedy)
}

/// Replaces the hint of a refusal for want of memory, which would be to use the option sharded.
fn with_hint_on_memory(error: SqlError, hint: &str) -> SqlError {
    let code = Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED;
    if error.is(code) {
        SqlError::new(code, error.message(), hint)
    } else {
        error
    }
}
