//! Stores updated rows, in a way that neither waits for another transaction nor makes one wait.

use super::journal;
use super::record::{self, Content, Placer};
use crate::pg::error::{Code, Result, SqlError, counted, warning};
use crate::pg::ids::Ids;
use crate::pg::query::Mode;
use crate::pg::store::heap::Tid;
use crate::pg::store::new_rows::NewRows;
use crate::pg::store::table::UPDATED;
use crate::pg::store::{self, ModelTable};
use crate::pg::{remote, session, workers};
use mc_numeric::matrix::Axis;

/// What to store for some rows.
struct Change {
    contents: Vec<Content>,
    /// The records that these make needless.
    superseded: Vec<Tid>,
}

impl Change {
    fn marks(ids: &Ids) -> Self {
        Self {
            contents: (0..ids.count()).map(|_| Content::Mark(None)).collect(),
            superseded: Vec::new(),
        }
    }
}

/// One call of `targeted_update`. For use as the model's owner, under a snapshot taken since the call began.
pub struct Updater<'a> {
    table: &'a ModelTable,
    /// As it was before the call first read the source.
    may_hold_remote_snapshot: bool,
}

impl<'a> Updater<'a> {
    pub fn new(table: &'a ModelTable) -> Result<Self> {
        Ok(Self {
            table,
            may_hold_remote_snapshot: remote::may_hold_snapshot()?,
        })
    }

    /// Stores the rows `ids`, which are in order. If they take more than `budget` bytes, it stores none and says so.
    pub fn update(&self, ids: &Ids, budget: usize) -> Result<bool> {
        let change = if !session::is_in_trigger() {
            self.read(ids, budget)?
        } else if session::is_serializable() {
            // Whatever it read could make the user's write fail to serialize.
            Some(Change::marks(ids))
        } else {
            session::attempt(|| session::without_waiting(|| self.read(ids, budget)))?.unwrap_or_else(|error| {
                let rows = counted(ids.count(), "row");
                let message = format!(
                    "model {} could not take in {rows}: {}",
                    self.table.name,
                    error.message()
                );
                warning(
                    message,
                    "The write went ahead. The model will try again when it is asked about a row.",
                );
                Some(Change::marks(ids))
            })
        };
        change.map_or(Ok(false), |change| self.write(ids, change).map(|()| true))
    }

    fn read(&self, ids: &Ids, budget: usize) -> Result<Option<Change>> {
        let model = store::open(self.table.oid)?;
        let stored = &model.stored;
        if stored.table.filtered {
            return Err(stored.table.hidden());
        } else if stored.head.symmetric {
            let message = format!(
                "model {} is symmetric, so its rows cannot be updated alone",
                stored.table.name
            );
            return Err(SqlError::new(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                message,
                "Use targeted_refresh.",
            ));
        }
        let source = model.source()?;
        // A record may replace others only if it rests on a view of the source that is at least as new as theirs.
        let folded = if self.may_hold_remote_snapshot && source.is_foreign() {
            None
        } else {
            let Some(rows) = NewRows::read(&model, &source, ids, Mode::Volatile, budget)? else {
                return Ok(None);
            };
            Some(rows)
        };
        let mut change = Change::marks(ids);
        let mut folded = folded.into_iter().flatten();
        let columns = format!("{}, ctid", record::COLUMNS);
        for (number, content) in change.contents.iter_mut().enumerate() {
            workers::check_for_interrupts();
            let mut row = folded.next();
            stored.select_by_id(Axis::Row, &columns, ids.get(number), |record| {
                match &mut row {
                    Some((profile, _)) if record.integer(3) < UPDATED.into() => {
                        profile.inherit(&stored.profile(Axis::Row, record)?.1);
                    }
                    // Beside a mark, the last whole record stays for a reader who cannot reach the source.
                    None if !record::is_mark(record) => {}
                    _ => change.superseded.extend(record.get(5).map(Tid::of)),
                }
                Ok(())
            })?;
            if let Some(row) = row {
                *content = Content::Folded(stored.generation, row.into());
            }
        }
        Ok(Some(change))
    }

    fn write(&self, ids: &Ids, change: Change) -> Result<()> {
        for tid in change.superseded {
            workers::check_for_interrupts();
            self.table.try_delete(tid);
        }
        let ids = (0..ids.count()).map(|number| ids.get(number));
        let entry = journal::entry(self.table, ids.clone().map(|id| self.table.kinds.rows.hash(id)));
        let mut placer = Placer::new(self.table);
        let records = ids.zip(change.contents).map(|(id, content)| placer.record(id, content));
        self.table.insert(records.chain(entry))
    }
}
