//! `targeted_update`.

use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::{IdKind, Ids};
use crate::pg::output::IntoField;
use crate::pg::store::{ModelTable, Updater};
use crate::pg::{session, settings, workers};
use pgrx::pg_sys;

/// The rows that are updated together may take this share of the memory limit. The model's columns need the rest.
const SHARE_OF_LIMIT: usize = 4;
/// A row takes several times the memory of its id. This saves reading a group that is sure to be too large.
const ROW_TO_ID_BYTES: usize = 10;

/// The ids whose hashes end in the lowest `bits` bits of `ending`.
#[derive(Clone, Copy, Default)]
struct Group {
    bits: u32,
    ending: u64,
}

impl Group {
    fn halves(self) -> [Self; 2] {
        [0, 1].map(|bit| Self {
            bits: self.bits + 1,
            ending: self.ending | bit << self.bits,
        })
    }

    /// Those of `array`, in order. `None` if they take more than `budget` bytes.
    fn ids(self, array: Value, kind: IdKind, budget: usize) -> Result<Option<Ids>> {
        let mut ids = Ids::new(kind);
        array.each_element(|id| {
            workers::check_for_interrupts();
            if ids.own_bytes() <= budget
                && let Some(id) = kind.convert(id)?
                && (self.bits == 0 || u64::from(kind.hash(id)) % (1 << self.bits) == self.ending)
            {
                ids.intern(id)?;
            }
            Ok(())
        })?;
        Ok((ids.own_bytes() <= budget).then(|| ids.sorted().0))
    }
}

pub fn update(call: &Call) -> Returned {
    session::refuse_if_read_only("targeted_update()");
    let table = ModelTable::open_to_change(call.model()?, pg_sys::RowExclusiveLock)?;
    let Some(array) = call.array(1) else {
        return Ok(0u32.field());
    };
    let updater = session::as_owner(table.owner, || Updater::new(&table))?;
    let mut count = 0;
    session::with_new_snapshot(|| {
        // A group that is too large for the memory limit is halved, so a load of any size gets through.
        let mut groups = vec![Group::default()];
        while let Some(group) = groups.pop() {
            let can_be_halved = group.bits < u32::BITS;
            let budget = if can_be_halved {
                settings::max_memory() / SHARE_OF_LIMIT
            } else {
                usize::MAX
            };
            // Ids are read under the caller's own rights and settings.
            match group.ids(array, table.kinds.rows, budget / ROW_TO_ID_BYTES)? {
                Some(ids) if ids.count() == 0 => {}
                Some(ids) if session::as_owner(table.owner, || updater.update(&ids, budget))? => count += ids.count(),
                _ => groups.extend(group.halves()),
            }
        }
        Ok(())
    })?;
    Ok(count.field())
}
