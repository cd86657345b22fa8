//! How a model was asked for, and its source opened again from that.

use super::ModelTable;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::input::Input;
use crate::pg::query::Plan;
use crate::pg::remote;
use crate::pg::session::{self, Settings};
use mc_core::options::{Feedback, Options, Ranking};
use mc_numeric::matrix::Axis;
use serde::{Deserialize, Serialize};
use std::time::{Duration, SystemTime};

/// How a model was asked for, so that it can be fitted again, and when it last was.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Recipe {
    pub source: String,
    pub columns: [Option<String>; 3],
    /// The source has no column of values.
    #[serde(default)]
    pub valueless: bool,
    /// The model was first stored by 0.1.0, which wrote no such field, and keeps that release's order of
    /// recommendations.
    #[serde(default = "yes")]
    pub ranks_by_estimate: bool,
    pub rank: Option<i32>,
    pub blocks: Option<i32>,
    pub options: serde_json::Value,
    pub settings: Settings,
    pub fitted_at: String,
    pub seconds: f64,
}

fn yes() -> bool {
    true
}

impl Recipe {
    /// The options, with the defaults that suit the model.
    pub fn parse_options(&self) -> Result<Options> {
        let mut options = Options::parse(self.rank, self.blocks, &self.options)?;
        if self.ranks_by_estimate && options.ranking.is_none() && options.feedback != Feedback::Events {
            options.ranking = Some(Ranking::Estimate);
            options.feedback = Feedback::Values;
        }
        Ok(options)
    }

    /// Checks everything that can be checked without reading a row.
    pub fn check(&self) -> Result<(Input, Options)> {
        let options = self.parse_options()?;
        Ok((
            Input::new(&self.source, &self.columns, self.valueless, &options)?,
            options,
        ))
    }

    /// As [`Self::check`] for the recipe of `table`, under its own settings. For use inside [`session::as_owner`].
    pub fn resume(&self, table: &ModelTable) -> Result<RowSource> {
        session::apply(&self.settings);
        let (input, options) = self.check()?;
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
        Ok(RowSource {
            plan: input.source.plan(),
            settings: self.settings.clone(),
            input,
            options,
        })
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
    settings: Settings,
    plan: Plan,
}

impl RowSource {
    /// Applies the source's settings, and says whether its tables are still as they were. For use as the owner.
    pub(super) fn resume(&self) -> bool {
        session::apply(&self.settings);
        self.plan.is_valid()
    }

    /// Whether any of its rows are on other servers.
    pub fn is_foreign(&self) -> bool {
        remote::has_foreign_tables(&self.plan.relations())
    }
}
