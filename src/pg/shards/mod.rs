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
use super::error::{Result, SqlError};
use super::query::{Mode, prepared};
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
    let mut schema = None;
    prepared(sql, &[], Mode::Stable, |query| {
        query.stream(&[], |row| {
            schema = row.get(0).map(Value::oid);
            Ok(())
        })
    })?;
    Ok(format!(
        "{}.{function}",
        session::schema_name(schema.unwrap_or_default())
    ))
}
