//! Reads stale rows from the source, for a reader of the model.

use super::entries::{Entries, Staleness};
use super::record::UpdatedRow;
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::snapshot::Snapshot;
use crate::pg::store::Opened;
use crate::pg::store::new_rows::NewRows;
use crate::pg::{session, text};

const ROWS_PER_GROUP: usize = 4096;

/// `ids` are in order.
fn read(model: &Opened, entries: &mut Entries, ids: &Ids) -> Result<()> {
    let transaction = session::transaction_start();
    let has_written = Snapshot::active().own.is_some();
    let (rows, source) = NewRows::read_for_reader(model, ids)?;
    let is_foreign = source.is_foreign();
    for (number, (profile, seen)) in rows.into_iter().enumerate() {
        let id = ids.get(number);
        let Some(stale) = entries.get(id).and_then(|entry| entry.staleness) else {
            continue;
        };
        // The transaction that found the row's records may see a foreign source as it was before them, and one that has
        // written may roll back. What any other reads holds until the row is updated again.
        let is_lasting = !(has_written || (is_foreign && stale.transaction == transaction));
        let staleness = (!is_lasting).then_some(Staleness {
            transaction,
            is_read: true,
            ..stale
        });
        entries.put(
            id,
            Some(UpdatedRow {
                place: stale.place,
                profile,
                seen,
            }),
            staleness,
        );
    }
    Ok(())
}

/// If the source cannot be read, this transaction makes do with what the model has.
pub(super) fn read_one(model: &Opened, entries: &mut Entries, id: Value) -> Result<()> {
    let table = &model.stored.table;
    let mut ids = Ids::new(table.kinds.rows);
    ids.push(id);
    if let Err(error) = session::attempt(|| read(model, entries, &ids))? {
        let row = text::excerpt(&id.string());
        let message = format!(
            "model {} may lack the latest changes to row {row}, as its source cannot be read",
            table.name
        );
        error.warn(
            table.owner,
            message,
            "Mend the source. An update of the row, or a refresh, also ends the need for it.",
        );
        if let Some(stale) = entries.get(id).and_then(|entry| entry.staleness.as_mut()) {
            (stale.transaction, stale.is_read) = (session::transaction_start(), true);
        }
    }
    Ok(())
}

/// Reads any `most` of the stale rows, in groups. Those of a group that fails are left to [`read_one`].
pub(super) fn read_many(model: &Opened, entries: &mut Entries, most: usize) -> Result<()> {
    let mut groups = Vec::new();
    for (number, (id, _)) in entries.ids().filter(|(_, is_ready)| !is_ready).take(most).enumerate() {
        groups.resize_with(number / ROWS_PER_GROUP + 1, || Ids::new(model.stored.table.kinds.rows));
        groups[number / ROWS_PER_GROUP].push(id);
    }
    for ids in groups {
        session::attempt(|| read(model, entries, &ids.sorted().0))?.ok();
    }
    Ok(())
}
