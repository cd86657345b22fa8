//! How a model was asked for, and its source opened again from that.

use super::ModelTable;
use crate::pg::environment::{self, Settings};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::input::Input;
use crate::pg::lists::oids;
use crate::pg::query::Plan;
use crate::pg::{citus, remote, snapshot};
use mc_core::options::{Feedback, Options, Ranking};
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::{self, Oid};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant, SystemTime};

/// How a model was asked for, so that it can be fitted again, and when it last was.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Recipe {
    pub source: String,
    pub columns: [Option<String>; 3],
    /// The source has no column of values.
    #[serde(default)]
    pub valueless: bool,
    /// The column that was taken for the time, where no option named one.
    #[serde(default)]
    pub time: Option<String>,
    /// The model was first stored by 0.1.0, which wrote no such field, and keeps that release's order of
    /// recommendations.
    #[serde(default = "yes")]
    pub ranks_by_estimate: bool,
    /// Only a model of a wide table has these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<TableArguments>,
    pub rank: Option<i32>,
    pub blocks: Option<i32>,
    pub options: serde_json::Value,
    pub settings: Settings,
    pub fitted_at: String,
    pub seconds: f64,
}

/// Those of `targeted_impute` and `targeted_fit_table`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TableArguments {
    pub columns: Option<Vec<String>>,
    pub order_by: Option<String>,
}

fn yes() -> bool {
    true
}

impl Recipe {
    /// The options, with the defaults that suit the model.
    pub fn parse_options(&self) -> Result<Options> {
        let mut options = Options::parse(self.rank, self.blocks, &self.options)?;
        if options.partition_by.is_some() {
            return Err(SqlError::invalid_argument(
                "option \"partition_by\" applies only to targeted_impute and targeted_fit_table",
                "Leave it out. In a table of (row, col, value), each row or column is a series already.",
            ));
        }
        options.time = options.time.or(self.time.clone());
        if self.ranks_by_estimate && options.ranking.is_none() && options.feedback != Feedback::Events {
            options.ranking = Some(Ranking::Estimate);
            options.feedback = Feedback::Values;
        }
        Ok(options)
    }

    /// Checks everything that can be checked without reading a row.
    pub fn check(&self) -> Result<(Input, Options)> {
        let mut options = self.parse_options()?;
        // Where the roles are unclear for want of a time, it says more to name that option.
        let unclear = |error: SqlError| {
            options
                .check_time()
                .err()
                .filter(|_| error.is_ambiguity())
                .map_or(error, SqlError::from)
        };
        let input = Input::new(&self.source, &self.columns, self.valueless, &options).map_err(unclear)?;
        options.time = options
            .time
            .or(input.roles.time.map(|time| input.source.columns[time].name.clone()));
        options.check_time()?;
        Ok((input, options))
    }

    /// As [`Self::check`] for the recipe of `table`, under its own settings. For use inside [`crate::pg::session::as_owner`].
    pub fn resume(&self, table: &ModelTable) -> Result<RowSource> {
        environment::apply(&self.settings);
        let (input, options) = self
            .check()
            .map_err(|error| match error.is(Code::ERRCODE_UNDEFINED_TABLE) {
                true => error.about(
                    &format!("the source of model {}", table.name),
                    "Restore it, or drop the model.",
                ),
                false => error,
            })?;
        if let Some(axis) = Axis::BOTH
            .into_iter()
            .find(|&axis| !input.kinds[axis].same_as(table.kinds[axis]))
        {
            let now = input.kinds[axis].declaration()?;
            let before = table.kinds[axis].declaration()?;
            let message = format!(
                "the source's {} ids are now {now}, and the model's are {before}",
                axis.name()
            );
            return Err(SqlError::new(
                Code::ERRCODE_DATATYPE_MISMATCH,
                message,
                "Drop the model and fit it again.",
            ));
        }
        let plan = input.source.plan();
        let managed = plan.relations().into_iter().map(citus::manages);
        Ok(RowSource {
            is_distributed: managed.collect::<Result<Vec<_>>>()?.contains(&true),
            plan,
            settings: self.settings.clone(),
            input,
            options,
        })
    }

    /// Records that a fit which began at `started` has just ended.
    pub fn stamp(&mut self, started: Instant) {
        self.fitted_at = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
        self.seconds = started.elapsed().as_secs_f64();
    }

    /// Whether the fit ended after `time`, which is in PostgreSQL's microseconds since 2000.
    pub fn is_newer_than(&self, time: i64) -> bool {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(946_684_800) + Duration::from_micros(time as u64);
        humantime::parse_rfc3339(&self.fitted_at).is_ok_and(|fitted_at| fitted_at > time)
    }
}

/// A stored model's source, as its owner sees it.
pub struct RowSource {
    pub input: Input,
    pub options: Options,
    /// Citus manages one of its tables.
    pub(super) is_distributed: bool,
    settings: Settings,
    plan: Plan,
}

impl RowSource {
    /// Applies the source's settings, and says whether its tables are still as they were. For use as the owner.
    pub(super) fn apply_if_current(&self) -> bool {
        environment::apply(&self.settings);
        self.plan.is_valid()
    }

    /// Whether any of its rows are on other servers.
    pub fn is_foreign(&self) -> bool {
        self.tables().into_iter().any(remote::is_foreign)
    }

    /// Whether one of its tables may have been rewritten since the active snapshot, to which it would look empty.
    pub(super) fn is_newer_than_snapshot(&self) -> bool {
        self.tables().into_iter().any(snapshot::predates_definition)
    }

    /// With their partitions and children.
    fn tables(&self) -> Vec<Oid> {
        unsafe extern "C-unwind" {
            fn find_all_inheritors(parent: Oid, lock: i32, parents: *mut *mut pg_sys::List) -> *mut pg_sys::List;
        }
        // SAFETY: a catalog lookup, which gives a list of OIDs that starts with the relation's own.
        let family = |relation: Oid| unsafe {
            let find = || find_all_inheritors(relation, pg_sys::NoLock as i32, std::ptr::null_mut());
            oids(pg_sys::ffi::pg_guard_ffi_boundary(find))
        };
        self.plan.relations().into_iter().flat_map(family).collect()
    }

    /// All that the meaning of its text depends on, if a plan that reads one row may be kept. One for any id might ask
    /// every foreign server for an estimate, and would hold a literal such as `'today'` at its first value.
    pub(super) fn plan_key(&self) -> Option<String> {
        let text = self.input.source.text.to_lowercase();
        let names_the_present = ["'now", "today", "tomorrow", "yesterday"]
            .iter()
            .any(|word| text.contains(word));
        (!names_the_present && !self.is_foreign()).then(|| self.settings.values().map(String::as_str).collect())
    }
}
