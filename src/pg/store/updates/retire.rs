//! Deletes the records of the updates that a refresh has taken in.

use super::record::{Content, Found, Placer};
use crate::pg::error::Result;
use crate::pg::store::read::AT_LEAST;
use crate::pg::store::table::UPDATED;
use crate::pg::store::{ModelTable, Recipe, RowSource};
use crate::pg::{citus, remote, session};
use pgrx::pg_sys;

/// Which of the records that the active snapshot shows are sure to be in a fit that starts now.
#[derive(Clone, Copy, PartialEq)]
pub enum Retirement {
    All,
    /// The source is foreign, and may be read as it was at any moment since the transaction began.
    CommittedBeforeTransaction,
}

impl Retirement {
    /// Also opens the source of `recipe`, which has the time of the fit that is to be replaced.
    pub fn plan(table: &ModelTable, recipe: &Recipe) -> Result<(Self, RowSource)> {
        let may_hold_snapshot = remote::may_hold_snapshot()?;
        let source = recipe.resume(table)?;
        if !(may_hold_snapshot && source.is_foreign()) {
            return Ok((Self::All, source));
        }
        // That fit may have taken in, and retired, changes which this one would not see.
        if recipe.is_newer_than(session::transaction_start()) && !table.is_fitted_by_this_transaction()? {
            return Err(table.overtaken("was fitted again after this transaction began to read foreign tables"));
        }
        Ok((Self::CommittedBeforeTransaction, source))
    }

    /// For use under the snapshot that was active for [`Self::plan`]. Records that have come since stay, and are stale.
    pub fn carry_out(self, table: &ModelTable) -> Result<()> {
        let all = format!("part {AT_LEAST} {UPDATED}");
        if citus::manages(table.oid)? {
            // Any records are from before Citus took the table over, since no update can write to it.
            return table.delete(&all);
        }
        let mut placer = Placer::new(table);
        table.select(Found::COLUMNS_TO_DELETE, &all, &[], |record| {
            let record = Found(record);
            let is_old = record
                .committed_by()
                .is_some_and(|time| time < session::transaction_start());
            let Some(id) = record.id().filter(|_| self != Self::All && !is_old) else {
                table.try_delete(record.tid(table)?);
                return Ok(());
            };
            // This change may be missing from the fit. With the time on it, the next refresh can tell that it has it.
            if record.committed_by().is_none() && !record.is_own() && table.try_delete(record.tid(table)?) {
                // SAFETY: reads the clock.
                let mark = Content::Mark(Some(unsafe { pg_sys::GetCurrentTimestamp() }));
                table.insert([placer.record(id, mark)].into_iter())?;
            }
            Ok(())
        })
    }
}
