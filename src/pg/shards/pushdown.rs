//! Gets postgres_fdw to send the aggregate to a partition's server, or says why it will not.

use super::aggregate::AGGREGATE;
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::query::{Column, Mode, collect};
use crate::pg::text;
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;

/// A partition with fewer rows than this may send them here.
const FEW_ROWS: usize = 1000;

thread_local! {
    static IGNORES_STATISTICS: Cell<bool> = const { Cell::new(false) };
    static NEXT_HOOK: Cell<pg_sys::get_relation_info_hook_type> = const { Cell::new(None) };
}

pub fn install_planner_hook() {
    // SAFETY: only the backend's thread touches the hook.
    NEXT_HOOK.set(unsafe { (&raw mut pg_sys::get_relation_info_hook).replace(Some(hide_statistics)) });
}

unsafe extern "C-unwind" fn hide_statistics(
    planner: *mut pg_sys::PlannerInfo,
    table: Oid,
    is_parent: bool,
    relation: *mut pg_sys::RelOptInfo,
) {
    if let Some(next) = NEXT_HOOK.get() {
        // SAFETY: it gets what the planner gave, and nothing here has a destructor for an error to skip.
        unsafe { next(planner, table, is_parent, relation) };
    }
    // SAFETY: the planner lends the relation to its hooks, to be changed.
    let relation = unsafe { &mut *relation };
    if IGNORES_STATISTICS.get() && relation.serverid != Oid::INVALID {
        relation.tuples = -1.0;
    }
}

/// Plans the foreign tables in `work` as if they had no statistics. One that was empty when it was analysed would
/// otherwise be aggregated here, however large it has become, since nothing analyses a foreign table unasked.
pub fn as_if_unanalysed<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IGNORES_STATISTICS.set(self.0);
        }
    }
    let _restore = Restore(IGNORES_STATISTICS.replace(true));
    work()
}

/// The server of a foreign partition.
pub struct Server {
    pub oid: Oid,
    /// Quoted for SQL.
    pub name: String,
    /// Those of the table, and then those of the server, each as `name=value`.
    pub options: Vec<String>,
    pub is_postgres_fdw: bool,
}

impl Server {
    fn option(&self, name: &str) -> Option<&str> {
        self.options
            .iter()
            .find_map(|option| option.strip_prefix(name)?.strip_prefix('='))
    }

    pub fn is_asynchronous(&self) -> bool {
        let means_no = |value: &str| {
            ["f", "n", "of", "0"]
                .iter()
                .any(|no| value.to_lowercase().starts_with(no))
        };
        !self.option("async_capable").is_none_or(means_no)
    }

    /// Fails unless `step`, which aggregates these `columns` of `relation`, would run on the server.
    pub fn require_pushdown(&self, step: &str, relation: &str, columns: &[&Column]) -> Result<()> {
        if self.is_postgres_fdw {
            // SAFETY: a catalog lookup, which raises an error if there is no mapping.
            unsafe { pg_sys::GetUserMapping(pg_sys::GetUserId(), self.oid) };
            let is_sent = |line: &str| line.contains("Remote SQL") && line.contains(AGGREGATE);
            let plan = as_if_unanalysed(|| lines(&format!("EXPLAIN (VERBOSE, COSTS OFF) {step}")))?;
            if plan.iter().any(|line| is_sent(line)) {
                return Ok(());
            }
        }
        let hint = match self.obstacle(columns) {
            Some(hint) => hint,
            // With `use_remote_estimate`, the planner sees no gain in sending the aggregate to a table that is empty.
            None if lines(&format!("SELECT 1 FROM {relation} LIMIT {FEW_ROWS}"))?.len() < FEW_ROWS => return Ok(()),
            None => format!(
                "The planner finds that cheaper. Run ANALYZE on server {}, or raise its option fdw_tuple_cost.",
                self.name
            ),
        };
        Err(SqlError::new(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "it would send all its cells to this server",
            hint,
        ))
    }

    /// What keeps postgres_fdw from sending the aggregate at any cost, as a hint.
    fn obstacle(&self, columns: &[&Column]) -> Option<String> {
        let server = &self.name;
        let lists = |extension: &str| {
            let mut listed = self.option("extensions").into_iter().flat_map(|list| list.split(','));
            listed.any(|name| name.trim().trim_matches('"').eq_ignore_ascii_case(extension))
        };
        let of_type = |column: &&Column| {
            let kind = Some(column.declared.0).filter(|kind| kind.to_u32() >= pg_sys::FirstGenbkiObjectId)?;
            // SAFETY: catalog lookups, which give null or a terminated string.
            let (kind, extension) = unsafe {
                let extension = pg_sys::get_extension_name(pg_sys::getExtensionOfObject(pg_sys::TypeRelationId, kind));
                (text::from_c(pg_sys::format_type_be(kind)), text::from_c(extension))
            };
            let remedy = match extension.as_str() {
                "" => "Give the column a built-in type, or leave out the option sharded.".into(),
                extension if lists(extension) => return None,
                extension => format!("Add {extension} to the option extensions of server {server}."),
            };
            Some(format!(
                "postgres_fdw sends no aggregate over column \"{}\", as it has type {kind}. {remedy}",
                column.name
            ))
        };
        if !self.is_postgres_fdw {
            Some(format!(
                "Server {server} does not use postgres_fdw. Leave out the option sharded."
            ))
        } else if self.option("extensions").is_none() {
            Some(format!(
                "Run ALTER SERVER {server} OPTIONS (ADD extensions 'targeted_mc')."
            ))
        } else if !lists("targeted_mc") {
            Some(format!("Add targeted_mc to the option extensions of server {server}."))
        } else {
            columns.iter().find_map(of_type)
        }
    }
}

/// The first column of a query, as text.
fn lines(sql: &str) -> Result<Vec<String>> {
    collect(sql, &[], Mode::Volatile, |row| row.get(0).map(Value::string))
}
