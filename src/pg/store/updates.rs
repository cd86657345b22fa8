//! The rows that `targeted_update` has stored since the fit. Each hides the fit's own record for its id.
//!
//! A record's slot is a hash of its id, so that connections which add different rows need not agree on numbers, and
//! those which change the same row wait for each other. One that was made for another fit fails its checksum, and is
//! ignored.

use super::read::{EQUALS, WholeAxis};
use super::table::{LABEL, UPDATED, id_column};
use super::{ModelTable, Stored};
use crate::pg::datum::{Kept, Value};
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::query::{Mode, Prepared, Row};
use crate::pg::session;
use crate::pg::workers::check_for_interrupts;
use mc_core::model::codec::{FORMAT, Place, decode_profile, encode_packed, encode_seen};
use mc_core::model::{Profile, Seen};
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::{self, Datum};
use std::collections::HashSet;
use std::rc::Rc;

/// After this many ids have been looked up one by one, all the updated rows are read.
const MOST_FETCHES: usize = 200;

type Updated = Option<(Place, Rc<Profile>)>;

/// The ids that one viewpoint has asked about, and what each turned out to be.
pub(super) struct UpdateCache {
    ids: Ids,
    rows: Vec<Updated>,
    /// Every updated row is here.
    complete: bool,
}

impl UpdateCache {
    pub(super) fn new(stored: &Stored) -> Result<Self> {
        let mut complete = true;
        // The order keeps the planner from hoping that a plain scan would soon find one.
        stored.table.select(
            "slot",
            &format!("part {EQUALS} {UPDATED} ORDER BY slot LIMIT 1"),
            None,
            |_| {
                complete = false;
                Ok(())
            },
        )?;
        Ok(Self {
            ids: Ids::new(stored.table.kinds.rows),
            rows: Vec::new(),
            complete,
        })
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.complete && self.rows.is_empty()
    }

    pub(super) fn find(&mut self, stored: &Stored, id: Value) -> Result<Updated> {
        if self.rows.len() == MOST_FETCHES && !self.complete {
            *self = Self {
                ids: Ids::new(self.ids.kind),
                rows: Vec::new(),
                complete: self.ids.kind.is_bytewise(),
            };
            if self.complete {
                stored.each_update(|id, place, profile| self.keep(id, Some((place, profile.into()))))?;
            }
        }
        let known = self.ids.find_identical(id);
        if known.is_some() || self.complete {
            return Ok(known.and_then(|number| self.rows[number as usize].clone()));
        }
        let mut found = None;
        let condition = self.ids.kind.equals(id_column(Axis::Row), "$1");
        stored.select_by_id(Axis::Row, UPDATED, &condition, id, |row| {
            found = stored
                .update_in(row)
                .map(|(place, profile)| (place, profile.into()))
                .or(found.take());
            Ok(())
        })?;
        self.keep(id, found.clone());
        Ok(found)
    }

    fn keep(&mut self, id: Value, row: Updated) {
        self.ids.push(id);
        self.rows.push(row);
    }
}

impl Stored {
    /// From a row of (slot, data).
    fn update_in(&self, row: &Row) -> Option<(Place, Profile)> {
        let place = (UPDATED, row.get(0)?.integer()? as i32);
        let profile = decode_profile(
            self.generation.unseal(place, row.get(1)?.bytes()).ok()?,
            FORMAT,
            &self.head,
        )
        .ok()?;
        profile
            .slot
            .is_none_or(|slot| (slot as usize) < self.head.shape.rows)
            .then_some((place, profile))
    }

    fn each_update(&self, mut each: impl FnMut(Value, Place, Profile)) -> Result<()> {
        self.table.each_updated_record(|row| {
            row.get(2)
                .zip(self.update_in(row))
                .into_iter()
                .for_each(|(id, (place, profile))| each(id, place, profile));
        })
    }

    /// As [`Self::whole`], with the updated rows in place of the fit's, and the new ones last and in no order.
    pub fn whole_with_updates(&self, axis: Axis) -> Result<WholeAxis> {
        let mut whole = self.whole(axis)?;
        if axis == Axis::Row {
            self.each_update(|id, _, profile| match profile.slot {
                Some(slot) => whole.profiles[slot as usize] = profile,
                None => {
                    whole.ids.push(id);
                    whole.profiles.push(profile);
                }
            })?;
        }
        Ok(whole)
    }

    /// Stores rows in the slots that [`ModelTable::claim`] gave.
    pub fn write_updates(&self, slots: &[i32], rows: &[(Profile, Seen)]) -> Result<()> {
        let sql = |name: &str| {
            format!("UPDATE ONLY {name} SET data = $2, seen = $3 WHERE part {EQUALS} {UPDATED} AND slot {EQUALS} $1")
        };
        self.table.statement(
            sql,
            &[pg_sys::INT4OID, pg_sys::BYTEAOID, pg_sys::BYTEAOID],
            Mode::Volatile,
            |update| {
                slots.iter().zip(rows).try_for_each(|(&slot, (profile, seen))| {
                    let [data, seen] = [encode_packed(profile), encode_seen(seen)]
                        .map(|payload| Kept::varying(&self.generation.seal((UPDATED, slot), payload)));
                    update.execute(&[Some(slot.into()), Some(data.datum()), Some(seen.datum())])
                })
            },
        )
    }
}

/// Tells one state of an updated record from another: its slot, and a hash of its bytes.
pub type Version = (Option<i64>, u32);

fn version(row: &Row) -> Version {
    // A sealed record ends in its own checksum, so a second checksum over all of it would tell nothing.
    let last = |column: usize| {
        row.get(column)
            .and_then(|record| record.bytes().last_chunk().copied())
            .map_or(0, u32::from_le_bytes)
    };
    (row.get(0).and_then(Value::integer), last(1) ^ last(3).rotate_left(16))
}

impl ModelTable {
    fn each_updated_record(&self, mut each: impl FnMut(&Row)) -> Result<()> {
        self.select(
            "slot, data, row_id, seen",
            &format!("part {EQUALS} {UPDATED}"),
            None,
            |row| {
                each(row);
                Ok(())
            },
        )
    }

    /// Of all the updated rows.
    pub fn versions(&self) -> Result<HashSet<Version>> {
        let mut versions = HashSet::new();
        self.each_updated_record(|row| versions.extend([version(row)]))?;
        Ok(versions)
    }

    /// The ids, in order, of the rows that have been updated since `before` was read.
    pub fn updated_since(&self, before: &HashSet<Version>) -> Result<Ids> {
        let mut ids = Ids::new(self.kinds.rows);
        self.each_updated_record(|row| {
            if let Some(id) = row.get(2).filter(|_| !before.contains(&version(row))) {
                ids.push(id);
            }
        })?;
        Ok(ids.sorted().0)
    }

    /// Locks a record for each of `ids`, making it if need be, and gives their slots.
    pub fn claim(&self, ids: &Ids) -> Result<Vec<i32>> {
        if session::is_repeatable_read() {
            // Fails if a refresh has replaced the fit that this transaction sees.
            let sql = |name: &str| {
                format!(
                    "SELECT FROM ONLY {name} WHERE part {EQUALS} {} AND slot {EQUALS} {} FOR KEY SHARE",
                    LABEL.0, LABEL.1
                )
            };
            self.statement(sql, &[], Mode::Volatile, |lock| lock.stream(&[], |_| Ok(())))?;
        }
        let sql = |name: &str| {
            format!(
                "INSERT INTO {name} (part, slot, row_id, data) VALUES ({UPDATED}, $1, $2, '')
                 ON CONFLICT (part, slot) DO UPDATE SET part = {UPDATED} RETURNING row_id"
            )
        };
        self.statement(sql, &[pg_sys::INT4OID, ids.kind.stored.oid], Mode::Volatile, |upsert| {
            (0..ids.count()).map(|number| claim_one(upsert, ids, number)).collect()
        })
    }
}

/// Tries one slot after another, until one is free or is this id's own.
fn claim_one(upsert: &Prepared, ids: &Ids, number: usize) -> Result<i32> {
    let id = ids.get(number);
    let mut slot = ids.kind.hash(id) as i32 & i32::MAX;
    loop {
        check_for_interrupts();
        let mut is_own = false;
        upsert.stream(&[Some(Datum::from(slot)), Some(id.datum)], |row| {
            is_own = row.get(0).is_some_and(|holder| ids.kind.compare(holder, id).is_eq());
            Ok(())
        })?;
        if is_own {
            return Ok(slot);
        }
        slot = slot.wrapping_add(1) & i32::MAX;
    }
}
