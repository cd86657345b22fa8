//! The row type that `targeted_impute` returns, and which of its columns are filled unasked.

use crate::pg::datum::{Type, Value};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::query::{Mode, prepared};
use crate::pg::session;
use crate::pg::source::Source;
use pgrx::pg_sys::{self, Oid};

/// One column of the row type.
pub struct Attribute {
    /// Its position among all the attributes, dropped ones included.
    pub place: usize,
    /// Perhaps a domain.
    pub declared: Oid,
    pub modifier: i32,
    /// An identity or generated column.
    is_computed: bool,
}

pub struct Template {
    relation: Oid,
    /// Those that are not dropped.
    pub attributes: Vec<Attribute>,
    /// How many there are with those.
    pub width: usize,
}

impl Template {
    pub fn of(kind: Oid) -> Result<Self> {
        // SAFETY: a catalog lookup.
        let relation = unsafe { pg_sys::get_typ_typrelid(kind) };
        if relation == Oid::INVALID {
            let message = format!(
                "template has type {}, which is not a table's or a view's",
                Type::of(kind).name()
            );
            return Err(SqlError::new(
                Code::ERRCODE_DATATYPE_MISMATCH,
                message,
                "Write targeted_impute(NULL::my_table).",
            ));
        }
        // SAFETY: the relation exists, and the lock keeps its columns as they are.
        let description = unsafe {
            pg_sys::LockRelationOid(relation, pg_sys::AccessShareLock as i32);
            pgrx::PgTupleDesc::from_pg_unchecked(pg_sys::lookup_rowtype_tupdesc_copy(kind, -1))
        };
        let live = description
            .iter()
            .enumerate()
            .filter(|(_, attribute)| !attribute.attisdropped);
        let attributes = live.map(|(place, attribute)| Attribute {
            place,
            declared: attribute.atttypid,
            modifier: attribute.atttypmod,
            is_computed: attribute.attidentity != 0 || attribute.attgenerated != 0,
        });
        Ok(Self {
            relation,
            attributes: attributes.collect(),
            width: description.len(),
        })
    }

    /// The source that was given, or else the template's own relation. It must have the template's columns.
    pub fn source(&self, given: Option<String>) -> Result<Source> {
        let source = Source::resolve(
            "source",
            &given.unwrap_or_else(|| session::relation_name(self.relation)),
        )?;
        let refuse = |fault: String| {
            let hint = "Give a source with the template's columns and types, in their order.";
            SqlError::new(
                Code::ERRCODE_DATATYPE_MISMATCH,
                format!("the source does not match the template: {fault}"),
                hint,
            )
        };
        if source.columns.len() != self.attributes.len() {
            return Err(refuse(format!(
                "it has {} columns, and the template {}",
                source.columns.len(),
                self.attributes.len()
            )));
        }
        for (column, attribute) in source.columns.iter().zip(&self.attributes) {
            let wanted = Type::of(attribute.declared);
            if column.kind != wanted && !(column.kind.is_text() && wanted.is_text()) {
                return Err(refuse(format!(
                    "column \"{}\" is {}, and not {}",
                    column.name,
                    column.kind.name(),
                    wanted.name()
                )));
            }
        }
        Ok(source)
    }

    /// The numeric and boolean columns that are in no primary or foreign key, and are not computed.
    pub fn measures(&self) -> Result<Vec<usize>> {
        let sql = "SELECT pg_catalog.unnest(conkey) FROM pg_catalog.pg_constraint
                   WHERE conrelid OPERATOR(pg_catalog.=) $1 AND contype OPERATOR(pg_catalog.=) ANY ('{p,f}')";
        let mut keys = Vec::new();
        prepared(sql, &[pg_sys::OIDOID], Mode::Volatile, |query| {
            query.stream(&[Some(self.relation.into())], |row| {
                keys.extend(row.get(0).and_then(Value::integer));
                Ok(())
            })
        })?;
        let is_measure = |attribute: &Attribute| {
            let kind = Type::of(attribute.declared);
            (kind.is_number() || kind.oid == pg_sys::BOOLOID)
                && !attribute.is_computed
                && !keys.contains(&(attribute.place as i64 + 1))
        };
        Ok((0..self.attributes.len())
            .filter(|&column| is_measure(&self.attributes[column]))
            .collect())
    }
}
