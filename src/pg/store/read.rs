//! Reads a model's records with ordinary SQL, so that grants and snapshots apply as they do to any table.

use super::table::{HEAD, LABEL, RECIPE, TRAITS, id_column, part};
use super::{ModelTable, Recipe};
use crate::pg::datum::{Kept, Value};
use crate::pg::error::{Result, catch};
use crate::pg::ids::Ids;
use crate::pg::memory::require_memory;
use crate::pg::query::{Mode, Row};
use crate::pg::scratch::Scratch;
use crate::pg::workers::check_for_interrupts;
use crate::pg::{citus, session, snapshot};
use mc_core::model::codec::{
    Fault, Generation, Place, decode_head, decode_json, decode_links, decode_profile, decode_seen, decode_traits,
};
use mc_core::model::{Head, Link, Model, Profile, Seen, Trait};
use mc_numeric::matrix::{Axis, Pair};
use pgrx::pg_sys::Oid;

pub(super) const EQUALS: &str = "OPERATOR(pg_catalog.=)";
pub(super) const AT_LEAST: &str = "OPERATOR(pg_catalog.>=)";
pub(super) const BELOW: &str = "OPERATOR(pg_catalog.<)";
pub(super) const MISSING: Fault = Fault::Damaged("records are missing");
/// Roughly what a line takes in memory besides its vectors.
pub(super) const BYTES_PER_LINE: usize = 500;

impl ModelTable {
    pub(super) fn select(
        &self,
        columns: &str,
        condition: &str,
        arguments: &[Value],
        each: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let sql = |name: &str| format!("SELECT {columns} FROM ONLY {name} WHERE {condition}");
        let types: Vec<_> = arguments.iter().map(|value| value.kind.oid).collect();
        let read = || self.statement(sql, &types, Mode::Stable, |query| query.stream_for(arguments, each));
        let explain =
            |error| citus::with_hint_for_model(error, &self.name).or_hint("Reading a model takes SELECT on its table.");
        let read = || catch(|| citus::reading_from_a_shard(read)).map_err(explain);
        if self.newer_than_statement {
            snapshot::with_catalogs(self.oid, read)
        } else {
            read()
        }
    }

    /// Whether any record meets `condition`, which may go on to give an order.
    pub(super) fn has_record(&self, condition: &str, arguments: &[Value]) -> Result<bool> {
        let mut found = false;
        self.select("part", &format!("{condition} LIMIT 1"), arguments, |_| {
            found = true;
            Ok(())
        })?;
        Ok(found)
    }

    /// Names every column, so that a grant on only some of them opens nothing, cached or not.
    fn find_record(&self, (part, slot): Place, column: usize) -> Result<Option<Vec<u8>>> {
        let mut found = None;
        let condition = format!("part {EQUALS} {part} AND slot {EQUALS} $1");
        self.select("data, seen, row_id, col_id", &condition, &[Value::int(slot)], |row| {
            found = row.get(column).map(|bytes| bytes.bytes().to_vec());
            Ok(())
        })?;
        Ok(found)
    }

    pub(super) fn record(&self, place: Place, column: usize) -> Result<Vec<u8>> {
        self.find_record(place, column)?.ok_or_else(|| {
            if self.filtered {
                self.hidden()
            } else {
                self.explain(MISSING)
            }
        })
    }

    /// Reads the label, and settles which snapshot the other records are read under.
    pub fn generation(&mut self) -> Result<Generation> {
        self.newer_than_statement = false;
        let label = match self.find_record(LABEL, 0)? {
            Some(label) => label,
            None => {
                self.newer_than_statement = true;
                let label = self.record(LABEL, 0)?;
                if session::is_repeatable_read() {
                    return Err(self.overtaken("is newer than this transaction's snapshot"));
                }
                label
            }
        };
        Generation::from_label(&label).map_err(|fault| self.explain(fault))
    }

    pub fn is_fitted_by_this_transaction(&self) -> Result<bool> {
        let mut is_own = false;
        let label = format!("part {EQUALS} {} AND slot {EQUALS} {}", LABEL.0, LABEL.1);
        self.select("xmin", &label, &[], |row| {
            is_own = row.get(0).is_some_and(snapshot::is_own_transaction);
            Ok(())
        })?;
        Ok(is_own)
    }

    pub(super) fn decoded<T>(
        &self,
        generation: Generation,
        place: Place,
        record: &[u8],
        decode: impl FnOnce(&[u8]) -> Result<T, Fault>,
    ) -> Result<T> {
        generation.unseal(place, record).and_then(decode).or_else(|fault| {
            // Each read of a table that is newer than the statement has its own snapshot, and may see a later fit.
            let refreshed = self.newer_than_statement && self.record(LABEL, 0)? != generation.label();
            Err(if refreshed {
                self.overtaken("was fitted again during the call")
            } else {
                self.explain(fault)
            })
        })
    }

    pub fn recipe(&self, generation: Generation) -> Result<Recipe> {
        self.decoded(generation, RECIPE, &self.record(RECIPE, 0)?, decode_json)
    }
}

/// All the lines of one axis.
pub struct WholeAxis {
    pub ids: Ids,
    pub profiles: Vec<Profile>,
}

/// A model of which the head has been read.
pub struct Stored {
    pub table: ModelTable,
    pub generation: Generation,
    pub head: Head,
}

impl Stored {
    pub fn open(oid: Oid) -> Result<Self> {
        let mut table = ModelTable::open(oid)?;
        Self::with_generation(table.generation()?, table)
    }

    pub fn with_generation(generation: Generation, table: ModelTable) -> Result<Self> {
        let head = table.decoded(generation, HEAD, &table.record(HEAD, 0)?, |payload| {
            decode_head(payload, generation.format)
        })?;
        Ok(Self {
            table,
            generation,
            head,
        })
    }

    /// The memory that an axis takes once it is loaded, about.
    pub fn bytes(&self, axis: Axis) -> usize {
        let vector = |rank: usize| BYTES_PER_LINE + (rank + 1) * size_of::<f64>();
        let in_blocks: usize = self
            .head
            .blocks
            .iter()
            .map(|block| block.size[axis] * vector(block.component.rank()))
            .sum();
        self.head.shape[axis] * vector(self.head.background.rank()) + in_blocks + self.head.extra_bytes[axis]
    }

    /// From a row of (slot, data).
    pub(super) fn profile(&self, axis: Axis, row: &Row) -> Result<(usize, Profile)> {
        let slot = row
            .get(0)
            .and_then(Value::integer)
            .filter(|slot| (0..self.head.shape[axis] as i64).contains(slot));
        let (slot, data) = slot
            .zip(row.get(1))
            .ok_or_else(|| self.table.explain(Fault::Damaged("a record is out of place")))?;
        let decode = |payload: &[u8]| decode_profile(payload, self.generation.format, &self.head);
        let profile = self
            .table
            .decoded(self.generation, (part(axis), slot as i32), data.bytes(), decode)?;
        Ok((
            slot as usize,
            Profile {
                slot: Some(slot as u32),
                ..profile
            },
        ))
    }

    /// Decodes the `data` of the record at `place`.
    pub(super) fn read<T>(&self, place: Place, decode: impl FnOnce(&[u8], &Head) -> Result<T, Fault>) -> Result<T> {
        self.table
            .decoded(self.generation, place, &self.table.record(place, 0)?, |payload| {
                decode(payload, &self.head)
            })
    }

    /// The traits of the segments of each axis.
    pub fn traits(&self) -> Result<Pair<Vec<Trait>>> {
        self.read(TRAITS, decode_traits)
    }

    /// Calls `each` with these `columns` of every record that has this id, by way of the index.
    pub(super) fn select_by_id(
        &self,
        axis: Axis,
        columns: &str,
        id: Value,
        each: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        // With `part` in the condition, a table that has no statistics yet could be read through the wrong index.
        let condition = || self.table.kinds[axis].equals(id_column(axis), "$1");
        Scratch::once(|| self.table.select(columns, &condition(), &[id], each))
    }

    /// The line that the fit stored for this id.
    pub fn line(&self, axis: Axis, id: Value) -> Result<Option<Profile>> {
        let mut found = None;
        self.select_by_id(axis, "slot, data, part", id, |row| {
            if row.integer(2) == i64::from(part(axis)) {
                found = Some(self.profile(axis, row)?.1);
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// Fails if lines have been deleted, which would otherwise pass for unknown ids.
    pub fn check_count(&self, axis: Axis) -> Result<()> {
        let mut count = None;
        let condition = format!("part {EQUALS} {}", part(axis));
        self.table.select(
            &format!("pg_catalog.count({})", id_column(axis)),
            &condition,
            &[],
            |row| {
                count = row.get(0).and_then(Value::integer);
                Ok(())
            },
        )?;
        if count == Some(self.head.shape[axis] as i64) {
            Ok(())
        } else {
            Err(self.table.explain(MISSING))
        }
    }

    /// Calls `each` for every line whose id `select` makes something of: with that, the id, the slot and the profile.
    pub(super) fn each_line<T>(
        &self,
        axis: Axis,
        select: impl Fn(Value) -> Option<T>,
        mut each: impl FnMut(T, Value, usize, Profile),
    ) -> Result<()> {
        let columns = format!("slot, data, {}", id_column(axis));
        let condition = format!("part {EQUALS} {}", part(axis));
        // Damage is reported once the scan has ended cleanly, so that a refresh can go on to mend it.
        let mut sound = Ok(());
        self.table.select(&columns, &condition, &[], |row| {
            let Some((selected, id)) = row.get(2).and_then(|id| Some((select(id)?, id))) else {
                return Ok(());
            };
            match self.profile(axis, row) {
                Ok((slot, profile)) => each(selected, id, slot, profile),
                Err(error) if error.is_damage() => sound = Err(error),
                Err(error) => return Err(error),
            }
            Ok(())
        })?;
        sound
    }

    pub fn whole(&self, axis: Axis) -> Result<WholeAxis> {
        require_memory(self.bytes(axis), self.bytes(axis))?;
        let mut lines: Vec<Option<(Kept, Profile)>> =
            std::iter::repeat_with(|| None).take(self.head.shape[axis]).collect();
        self.each_line(
            axis,
            |_| Some(()),
            |(), id, slot, profile| lines[slot] = Some((Kept::new(id), profile)),
        )?;
        let mut whole = WholeAxis {
            ids: Ids::new(self.table.kinds[axis]),
            profiles: Vec::with_capacity(lines.len()),
        };
        for line in lines {
            check_for_interrupts();
            let Some((id, profile)) = line else {
                if !self.table.filtered {
                    return Err(self.table.explain(MISSING));
                }
                whole.ids.push_hidden();
                whole.profiles.push(self.head.blank_profile(axis));
                continue;
            };
            whole.ids.push(whole.ids.kind.value(&id));
            whole.profiles.push(profile);
        }
        Ok(whole)
    }

    pub fn model(&self) -> Result<(Model, Pair<Ids>)> {
        require_memory(self.bytes(Axis::Row) + self.bytes(Axis::Col), 0)?;
        let rows = self.whole(Axis::Row)?;
        let cols = self.whole(Axis::Col)?;
        let model = Model {
            head: self.head.clone(),
            profiles: Pair {
                rows: rows.profiles,
                cols: cols.profiles,
            },
        };
        Ok((
            model,
            Pair {
                rows: rows.ids,
                cols: cols.ids,
            },
        ))
    }

    /// Calls `each` with the number and the decoded `seen` of every line of `axis`.
    fn each_decoded_seen<T>(
        &self,
        axis: Axis,
        decode: impl Fn(&[u8]) -> Result<T, Fault>,
        mut each: impl FnMut(usize, T),
    ) -> Result<()> {
        let mut sound = Ok(());
        let condition = format!("part {EQUALS} {}", part(axis));
        self.table.select("slot, seen", &condition, &[], |row| {
            let slot = row.integer(0);
            let record = row.get(1).map_or(&[][..], Value::bytes);
            match self
                .generation
                .unseal((part(axis), slot as i32), record)
                .and_then(&decode)
            {
                Ok(decoded) => each(slot as usize, decoded),
                Err(fault) => sound = Err(fault),
            }
            Ok(())
        })?;
        sound.map_err(|fault| self.table.explain(fault))
    }

    /// Calls `each` with every row's number and the columns that it had values for.
    pub fn each_seen(&self, mut each: impl FnMut(usize, &[u32])) -> Result<()> {
        let decode = |payload: &[u8]| decode_seen(payload, self.generation.format, &self.head);
        self.each_decoded_seen(Axis::Row, decode, |row, seen| each(row, &seen.cols))
    }

    /// The links that lead from each column, in a model that has a ranking.
    pub(super) fn all_links(&self) -> Result<Vec<Vec<Link>>> {
        let mut all = vec![Vec::new(); self.head.shape.cols];
        let keep = |col: usize, links| {
            if let Some(own) = all.get_mut(col) {
                *own = links;
            }
        };
        self.each_decoded_seen(Axis::Col, |payload| decode_links(payload, &self.head), keep)?;
        Ok(all)
    }

    /// The columns that the row stored at `place` has.
    pub fn seen(&self, place: Place) -> Result<Seen> {
        self.table
            .decoded(self.generation, place, &self.table.record(place, 1)?, |payload| {
                decode_seen(payload, self.generation.format, &self.head)
            })
    }
}
