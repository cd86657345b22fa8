//! Two things that SQL cannot do to a model's table without waiting for another transaction, or failing because of one.

use super::ModelTable;
use crate::pg::datum::{Type, Value};
use mc_core::model::codec::Place;
use pgrx::{PgRelation, pg_sys};

/// Where a version of a record lies. It holds for as long as the snapshot that found the record is active.
#[derive(Clone, Copy)]
pub struct Tid(pg_sys::ItemPointerData);

impl Tid {
    /// From the column `ctid`.
    pub fn of(value: Value) -> Self {
        assert_eq!(value.kind.oid, pg_sys::TIDOID);
        // SAFETY: a `tid` is passed by reference.
        Self(unsafe { value.datum.cast_mut_ptr::<pg_sys::ItemPointerData>().read() })
    }
}

impl ModelTable {
    fn relation(&self) -> PgRelation {
        // SAFETY: `ModelTable::open` has locked it.
        unsafe { PgRelation::open(self.oid) }
    }

    /// Deletes a record, unless another transaction has or is about to. Says whether it did.
    pub(super) fn try_delete(&self, Tid(mut tid): Tid) -> bool {
        let relation = self.relation();
        // SAFETY: a plain table has an access method.
        let delete = unsafe { (*relation.rd_tableam).tuple_delete }.expect("every table can delete");
        // SAFETY: both read this backend's state.
        let (command, snapshot) = unsafe { (pg_sys::GetCurrentCommandId(true), pg_sys::GetActiveSnapshot()) };
        let (table, no_crosscheck, wait) = (relation.as_ptr(), std::ptr::null_mut(), false);
        let mut failure = pg_sys::TM_FailureData::default();
        // SAFETY: these are the arguments of `simple_table_tuple_delete`, but for `wait`.
        let result = unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                delete(
                    table,
                    &raw mut tid,
                    command,
                    snapshot,
                    no_crosscheck,
                    wait,
                    &raw mut failure,
                    false,
                )
            })
        };
        result == pg_sys::TM_Result::TM_Ok
    }

    /// The record that an insertion at `place` would wait for or clash with, committed or not, and its `data`.
    pub(super) fn occupant(&self, (part, slot): Place) -> Option<(Tid, Vec<u8>)> {
        let relation = self.relation();
        // SAFETY: a catalog lookup. `ModelTable::open` has checked these columns.
        let number = |name: &std::ffi::CStr| unsafe { pg_sys::get_attnum(self.oid, name.as_ptr()) };
        let key = |name, equality: u32, value: pg_sys::Datum| {
            let mut key = pg_sys::ScanKeyData::default();
            let strategy = pg_sys::BTEqualStrategyNumber as u16;
            // SAFETY: the function compares values of the column's type.
            unsafe { pg_sys::ScanKeyInit(&raw mut key, number(name), strategy, equality.into(), value) };
            key
        };
        let mut keys = [
            key(c"part", pg_sys::F_INT2EQ, part.into()),
            key(c"slot", pg_sys::F_INT4EQ, slot.into()),
        ];
        let mut dirty = pg_sys::SnapshotData {
            snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY,
            ..Default::default()
        };
        // SAFETY: listing the indexes sets `rd_pkindex`. The keys and the snapshot outlive the scan.
        let scan = unsafe {
            pg_sys::list_free(pg_sys::RelationGetIndexList(relation.as_ptr()));
            let index = relation.rd_pkindex;
            let has_index = index != pg_sys::Oid::INVALID;
            pg_sys::systable_beginscan(
                relation.as_ptr(),
                index,
                has_index,
                &raw mut dirty,
                2,
                keys.as_mut_ptr(),
            )
        };
        // SAFETY: the scan is open, and its tuple lasts until it ends.
        let found = unsafe { pg_sys::systable_getnext(scan).as_mut() }.map(|tuple| {
            let column = std::num::NonZero::new(number(c"data") as usize).expect("a model has this column");
            // SAFETY: the tuple is the relation's, and the column holds `bytea`.
            let data = unsafe {
                pgrx::heap_getattr_raw(tuple, column, relation.rd_att).map(|data| Value::new(data, Type::BYTEA))
            };
            (Tid(tuple.t_self), data.map_or(&[][..], Value::bytes).to_vec())
        });
        // SAFETY: nothing of the scan is used again.
        unsafe { pg_sys::systable_endscan(scan) };
        found
    }
}
