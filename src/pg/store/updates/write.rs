//! Stores updated rows, in a way that neither waits for another transaction nor makes one wait.

use super::record::{Content, Found, Placer};
use super::{journal, repeats};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::Ids;
use crate::pg::notices::{counted, warning};
use crate::pg::query::Mode;
use crate::pg::store::heap::Tid;
use crate::pg::store::new_rows::NewRows;
use crate::pg::store::{self, ModelTable, Opened};
use crate::pg::{citus, environment, remote, session, settings, workers};
use mc_numeric::matrix::Axis;

/// The rows that are updated together take at most this share of the memory limit, since the model's columns need
/// some too, and at most this many bytes.
const SHARE_OF_LIMIT: usize = 4;
const MOST_BYTES: usize = 256 << 20;
/// A row takes about this many times the memory of its id, or more.
const ROW_TO_ID_BYTES: usize = 20;
const WENT_AHEAD: &str = "The write went ahead, and the next refresh will take it in.";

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

/// One call of `targeted_update`.
pub struct Updater<'a> {
    table: &'a ModelTable,
    /// In a trigger, nothing that goes wrong with the model or its source may fail the user's write.
    is_in_trigger: bool,
    /// Not if this transaction's view of foreign tables may be old, nor in a trigger, where reading them would fix that
    /// view for the user's later statements.
    may_read_foreign_tables: bool,
    budget: usize,
}

impl<'a> Updater<'a> {
    /// `None`, after a warning, in a trigger whose model cannot have updated rows.
    pub fn new(table: &'a ModelTable) -> Result<Option<Self>> {
        let is_in_trigger = session::is_in_trigger();
        // Citus makes the writers of a reference table take turns.
        if citus::manages(table.oid)? {
            let refusal = table.not_local();
            if !is_in_trigger {
                return Err(refusal);
            }
            warning(refusal.message(), WENT_AHEAD);
            return Ok(None);
        }
        Ok(Some(Self {
            table,
            is_in_trigger,
            may_read_foreign_tables: !is_in_trigger && !remote::may_hold_snapshot()?,
            budget: MOST_BYTES.min(settings::max_memory() / SHARE_OF_LIMIT),
        }))
    }

    /// The memory that the ids of one group should take.
    pub fn id_budget(&self) -> usize {
        self.budget / ROW_TO_ID_BYTES
    }

    /// Stores the rows `ids`, which are in order. For use as the model's owner, under a snapshot taken during the call.
    pub fn update(&self, ids: &Ids) -> Result<()> {
        let change = if !self.is_in_trigger {
            self.read(ids)?
        } else if session::is_serializable() || repeats::is_too_often(self.table.oid, ids) {
            // In a serializable transaction, whatever it read could make the user's write fail.
            Some(Change::marks(ids))
        } else {
            session::attempt(|| environment::without_waiting(|| self.read(ids)))?.unwrap_or_else(|error| {
                let message = format!(
                    "model {} could not take in {}",
                    self.table.name,
                    counted(ids.count(), "row")
                );
                error.warn(self.table.owner, message, WENT_AHEAD);
                Some(Change::marks(ids))
            })
        };
        match change {
            Some(change) => self.write(ids, change),
            None => ids.halves().iter().try_for_each(|half| self.update(half)),
        }
    }

    /// `None` if the rows are too large to take together.
    fn read(&self, ids: &Ids) -> Result<Option<Change>> {
        let model = store::open(self.table.oid)?;
        require_updatable(&model)?;
        let source = model.source()?;
        // A record may replace others only if it rests on a view of the source that is at least as new as theirs.
        let mut cells = None;
        if self.may_read_foreign_tables || !source.is_foreign() {
            let Some(rows) = NewRows::read(&model, &source, ids, Mode::Volatile, self.budget)? else {
                return Ok(None);
            };
            cells = Some(rows).filter(|_| !(session::is_repeatable_read() && source.is_newer_than_snapshot()));
        }
        let (stored, mut change) = (&model.stored, Change::marks(ids));
        let mut fitted = vec![None; ids.count()];
        for (number, fitted) in fitted.iter_mut().enumerate() {
            workers::check_for_interrupts();
            stored.select_by_id(Axis::Row, Found::COLUMNS_TO_DELETE, ids.get(number), |record| {
                let found = Found(record);
                // Beside a mark, the last whole record stays, for a reader to whom the source is closed.
                if found.is_update() && (cells.is_some() || found.is_mark()) {
                    change.superseded.push(found.tid(self.table)?);
                } else if cells.is_some() {
                    *fitted = Some(stored.profile(Axis::Row, record)?.1);
                }
                Ok(())
            })?;
        }
        if let Some(mut cells) = cells {
            let folded = cells.fold_in_as(ids, fitted.iter().map(Option::as_ref))?.into_iter();
            change.contents = folded
                .map(|row| Content::Folded(stored.generation.of_updates(), row.into()))
                .collect();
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

fn require_updatable(model: &Opened) -> Result<()> {
    let table = &model.stored.table;
    if table.filtered {
        Err(table.hidden())
    } else if model.stored.head.symmetric {
        let message = format!("model {} is symmetric, so its rows cannot be updated alone", table.name);
        Err(SqlError::new(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            message,
            "Use targeted_refresh.",
        ))
    } else {
        Ok(())
    }
}
