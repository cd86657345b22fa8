//! An argument that is a row of any type, taken apart and put together again.

use super::template::live_places;
use crate::pg::datum::{Type, Value};
use crate::pg::error::{Code, Result, SqlError, catch};
use crate::pg::query::{Column, columns_of};
use mc_numeric::random::hash;
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, Oid};

/// It lives in the call's memory.
pub struct Record {
    /// The type that the caller passed, perhaps a domain.
    declared: Oid,
    description: PgTupleDesc<'static>,
    /// Those that are not dropped, and the place of each among all.
    pub columns: Vec<Column>,
    pub places: Vec<usize>,
    datums: Vec<Datum>,
    nulls: Vec<bool>,
}

impl Record {
    /// Refuses a type whose values are no rows.
    pub fn require_row_type(declared: Oid) -> Result<()> {
        // SAFETY: a catalog lookup.
        if unsafe { pg_sys::type_is_rowtype(declared) } {
            return Ok(());
        }
        Err(SqlError::new(
            Code::ERRCODE_DATATYPE_MISMATCH,
            format!("record has type {}, which is not a row's", Type::of(declared).name()),
            "Pass a whole row, as in: FROM my_table t, targeted_fill('my_model', t). No column may have that alias's name.",
        ))
    }

    /// Of a value whose type is `declared`.
    pub fn new(value: Value, declared: Oid) -> Result<Self> {
        Self::require_row_type(declared)?;
        // SAFETY: a row is a tuple's header once it is detoasted, and names its own type, which is copied.
        let (header, description) = unsafe {
            let header: pg_sys::HeapTupleHeader = pg_sys::pg_detoast_datum(value.datum.cast_mut_ptr()).cast();
            let (kind, modifier) = (
                pgrx::heap_tuple_header_get_type_id(header),
                pgrx::heap_tuple_header_get_typmod(header),
            );
            (
                header,
                PgTupleDesc::from_pg_unchecked(pg_sys::lookup_rowtype_tupdesc_copy(kind, modifier)),
            )
        };
        let (mut datums, mut nulls) = (vec![Datum::null(); description.len()], vec![true; description.len()]);
        // SAFETY: the tuple has this description, and both lists have room for its attributes.
        let columns = unsafe {
            let mut tuple = pg_sys::HeapTupleData {
                t_len: pgrx::heap_tuple_header_get_datum_length(header) as u32,
                t_data: header,
                ..Default::default()
            };
            pg_sys::heap_deform_tuple(
                &raw mut tuple,
                description.as_ptr(),
                datums.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            columns_of(description.as_ptr())
        };
        Ok(Self {
            declared,
            columns,
            places: live_places(&description),
            description,
            datums,
            nulls,
        })
    }

    /// The column that has this name.
    pub fn find(&self, name: &str) -> Result<Option<usize>> {
        let mut found = (0..self.columns.len()).filter(|&column| self.columns[column].name == name);
        match (found.next(), found.next()) {
            (column, None) => Ok(column),
            _ => Err(SqlError::new(
                Code::ERRCODE_AMBIGUOUS_COLUMN,
                format!("the record has several columns called \"{name}\""),
                "Give them different names with AS.",
            )),
        }
    }

    pub fn get(&self, column: usize) -> Option<Value<'_>> {
        let place = self.places[column];
        // SAFETY: the columns describe this row.
        (!self.nulls[place]).then(|| unsafe { Value::new(self.datums[place], self.columns[column].kind) })
    }

    /// # Safety
    /// `datum` is a valid value of the column's type, and lasts as long as the call.
    pub unsafe fn set(&mut self, column: usize, datum: Datum) {
        let place = self.places[column];
        (self.datums[place], self.nulls[place]) = (datum, false);
    }

    /// A hash of its names and values, in any order. It survives a dump, which OIDs do not: an enum counts by its
    /// label, and arrays and rows, which hold OIDs, not at all.
    pub fn identity(&self) -> u64 {
        let of_column = |(number, column): (usize, &Column)| {
            let (value, name) = (
                self.get(number).filter(|value| value.kind.is_scalar())?,
                hash(0, column.name.as_bytes()),
            );
            Some(match value.kind {
                kind if kind.category() == pg_sys::TYPCATEGORY_ENUM => hash(name, &value.output()),
                kind if kind.by_value => hash(name, &value.datum.value().to_le_bytes()),
                _ => hash(name, value.bytes()),
            })
        };
        self.columns
            .iter()
            .enumerate()
            .filter_map(of_column)
            .fold(0, u64::wrapping_add)
    }

    /// As a value of the type that it came in.
    pub fn into_datum(mut self) -> Result<Datum> {
        // SAFETY: there is a valid value, or NULL, for each attribute.
        let datum = unsafe {
            let tuple = pg_sys::heap_form_tuple(
                self.description.as_ptr(),
                self.datums.as_mut_ptr(),
                self.nulls.as_mut_ptr(),
            );
            pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
        };
        if Type::of(self.declared).oid != self.declared {
            let check = || {
                // SAFETY: the datum is of the domain's base type.
                unsafe {
                    pg_sys::domain_check(datum, false, self.declared, std::ptr::null_mut(), std::ptr::null_mut())
                };
                Ok(())
            };
            catch(check).map_err(|error| {
                error.about(
                    "the filled record",
                    "Cast it to its base type, and check the fills yourself.",
                )
            })?;
        }
        Ok(datum)
    }
}
