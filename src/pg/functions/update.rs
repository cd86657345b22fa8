//! `targeted_update`.

use super::new_rows::NewRows;
use crate::pg::call::{Call, Returned};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::Ids;
use crate::pg::output::IntoField;
use crate::pg::store::{self, ModelTable};
use crate::pg::{session, workers};
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::{self, Oid};

pub fn update(call: &Call) -> Returned {
    session::refuse_if_read_only("targeted_update()");
    let table = ModelTable::open_to_change(call.model()?, pg_sys::RowExclusiveLock)?;
    let mut ids = Ids::new(table.kinds.rows);
    for id in call.elements(1).into_iter().flatten().flatten() {
        workers::check_for_interrupts();
        ids.kind.convert(id)?.map(|id| ids.intern(id)).transpose()?;
    }
    // Rows are locked in the order of their ids, so that two calls cannot deadlock.
    let ids = ids.sorted().0;
    session::as_owner(table.owner, || {
        session::with_new_snapshot(|| update_rows(table.oid, &ids))
    })?;
    Ok(ids.count().field())
}

/// Reads the rows `ids`, which are in order, from the model's source, and stores them. For use as the model's owner.
pub fn update_rows(oid: Oid, ids: &Ids) -> Result<()> {
    let model = store::open(oid)?;
    let stored = &model.stored;
    let table = model.stored.table.clone().unfiltered()?;
    if stored.head.symmetric {
        let message = format!("model {} is symmetric, so its rows cannot be updated alone", table.name);
        return Err(SqlError::new(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            message,
            "Use targeted_refresh.",
        ));
    }
    let (input, options) = table.recipe(stored.generation)?.resume(&table)?;
    // The source is read once the records are locked, to see the cells of whoever held them before.
    let slots = table.claim(ids)?;
    let mut rows = NewRows::read(&model, &input, &options, ids)?;
    for ((profile, _), fitted) in rows.iter_mut().zip(model.lines(Axis::Row, ids)?) {
        fitted.inspect(|fitted| profile.inherit(fitted));
    }
    stored.write_updates(&slots, &rows)
}
