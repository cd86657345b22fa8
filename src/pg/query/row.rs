//! The columns of a result, and one of its rows.

use crate::pg::datum::{Type, Value};
use crate::pg::text;
use pgrx::pg_sys::{self, Datum, Oid};

#[derive(Debug, Clone)]
pub struct Column {
    pub name: String,
    pub kind: Type,
    /// The type as it was declared, perhaps a domain, and its modifier.
    pub declared: (Oid, i32),
    pub collation: Oid,
}

/// # Safety
/// `description` is a valid tuple descriptor.
pub unsafe fn columns_of(description: pg_sys::TupleDesc) -> Vec<Column> {
    // SAFETY: the caller's promise. The wrapper does not take ownership.
    let description = unsafe { pgrx::PgTupleDesc::from_pg_unchecked(description) };
    let column = |attribute: &pg_sys::FormData_pg_attribute| Column {
        // SAFETY: a name is terminated.
        name: unsafe { text::from_c(attribute.attname.data.as_ptr()) },
        kind: Type::of(attribute.atttypid),
        declared: (attribute.atttypid, attribute.atttypmod),
        collation: attribute.attcollation,
    };
    description
        .iter()
        .filter(|attribute| !attribute.attisdropped)
        .map(column)
        .collect()
}

pub struct Row<'a> {
    datums: &'a [Datum],
    nulls: &'a [bool],
    columns: &'a [Column],
    /// Where the columns that `get` counts lie, if that is not in order.
    places: Option<&'a [usize]>,
}

impl<'a> Row<'a> {
    /// # Safety
    /// The first attributes of `slot` have been read out, are as `columns` describes, and last as long as the row.
    #[inline]
    pub(super) unsafe fn of(slot: *mut pg_sys::TupleTableSlot, columns: &'a [Column]) -> Self {
        Self {
            // SAFETY: the caller's promise.
            datums: unsafe { std::slice::from_raw_parts((*slot).tts_values, columns.len()) },
            // SAFETY: as above.
            nulls: unsafe { std::slice::from_raw_parts((*slot).tts_isnull, columns.len()) },
            columns,
            places: None,
        }
    }

    /// The same row, with only the columns at `places`.
    #[inline]
    pub fn picking(&self, places: &'a [usize]) -> Self {
        Self {
            places: Some(places),
            ..*self
        }
    }

    /// A column of integers. NULL is 0.
    pub fn integer(&self, column: usize) -> i64 {
        self.get(column).and_then(Value::integer).unwrap_or_default()
    }

    #[inline]
    pub fn get(&self, column: usize) -> Option<Value<'a>> {
        let column = self.places.map_or(column, |places| places[column]);
        // SAFETY: the columns describe this row.
        (!self.nulls[column]).then(|| unsafe { Value::new(self.datums[column], self.columns[column].kind) })
    }
}
