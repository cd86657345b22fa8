//! `targeted_update`.

use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::output::IntoField;
use crate::pg::query::{Mode, prepared};
use crate::pg::store::{ModelTable, Updater};
use crate::pg::{session, snapshot, workers};
use pgrx::pg_sys;

/// The most memory in `Ids` that a byte of an array can come to.
const GROWTH: usize = 80;

pub fn update(call: &Call) -> Returned {
    session::refuse_if_read_only("targeted_update()");
    let table = ModelTable::open_to_change(call.model()?, pg_sys::RowExclusiveLock)?;
    let Some(array) = call.array(1) else {
        return Ok(0u32.field());
    };
    let Some(updater) = Updater::new(&table)? else {
        return Ok(0u32.field());
    };
    let kind = table.kinds.rows;
    let (mut group, mut count) = (Ids::new(kind), 0);
    let mut store = |group: Ids| {
        let ids = group.sorted().0;
        count += ids.count();
        session::as_owner(table.owner, || updater.update(&ids))
    };
    snapshot::with_new(|| {
        // Ids are read under the caller's own rights and settings.
        each_id(array, updater.id_budget(), |id| {
            workers::check_for_interrupts();
            kind.convert(id)?.map(|id| group.intern(id)).transpose()?;
            if group.own_bytes() > updater.id_budget() {
                store(std::mem::replace(&mut group, Ids::new(kind)))?;
            }
            Ok(())
        })?;
        if group.count() > 0 { store(group) } else { Ok(()) }
    })?;
    Ok(count.field())
}

/// Calls `each` with the elements that are not NULL. If they may not fit in `budget` together, it gets each only once.
fn each_id(array: Value, budget: usize, mut each: impl FnMut(Value) -> Result<()>) -> Result<()> {
    if array.bytes().len() * GROWTH <= budget {
        return array.elements().into_iter().flatten().flatten().try_for_each(each);
    }
    // The server finds the distinct ones within `work_mem`.
    let sql = "SELECT DISTINCT id FROM (SELECT pg_catalog.unnest($1)) AS ids (id)";
    prepared(sql, &[array.kind.oid], Mode::Stable, |query| {
        query.stream_for(&[array], |row| row.get(0).map_or(Ok(()), &mut each))
    })
}
