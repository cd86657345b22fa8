//! How ids of one type compare, and how an id of another type becomes one of them.

use crate::pg::datum::{Type, Value};
use crate::pg::error::{Code, Result, SqlError, catch};
use crate::pg::query::Column;
use crate::pg::{session, text};
use pgrx::pg_sys::{self, Oid};
use std::cmp::Ordering;

#[derive(Clone, Copy)]
pub struct IdKind {
    /// Every integer is a `bigint` and every `varchar` a `text`, so that widening a column changes nothing.
    pub stored: Type,
    /// The collation, if it bears on equality.
    collation: Oid,
    /// `None` if equal ids have equal bytes. Otherwise it points into the type cache, which is never freed.
    comparison: Option<*mut pg_sys::FmgrInfo>,
    equality: Oid,
    hashable: bool,
}

impl IdKind {
    pub fn of(column: &Column) -> Result<Self> {
        let stored = match column.kind.oid {
            pg_sys::INT2OID | pg_sys::INT4OID => Type::BIGINT,
            pg_sys::VARCHAROID => Type::TEXT,
            _ => column.kind,
        };
        let wanted = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_CMP_PROC_FINFO | pg_sys::TYPECACHE_HASH_PROC;
        // SAFETY: catalog lookups. The cache's entry lasts as long as the backend.
        let (entry, exact) = unsafe {
            let entry = &mut *pg_sys::lookup_type_cache(stored.oid, wanted as i32);
            (entry, column.collation == Oid::INVALID || pg_sys::get_collation_isdeterministic(column.collation))
        };
        let ordered = entry.cmp_proc != Oid::INVALID;
        if entry.eq_opr == Oid::INVALID || !(ordered || stored.by_value) {
            return Err(SqlError::new(
                Code::ERRCODE_UNDEFINED_FUNCTION,
                format!("column \"{}\" cannot hold ids: type {} has no equality", column.name, stored.name()),
                "Cast it to text in a source query.",
            ));
        }
        let bytewise = !ordered || stored == Type::BIGINT || (stored == Type::TEXT && exact);
        Ok(Self {
            stored,
            collation: if exact && column.collation != Oid::INVALID {
                pg_sys::C_COLLATION_OID
            } else {
                column.collation
            },
            comparison: (!bytewise).then_some(&raw mut entry.cmp_proc_finfo),
            equality: entry.eq_opr,
            hashable: entry.hash_proc != Oid::INVALID,
        })
    }

    pub fn is_bytewise(self) -> bool {
        self.comparison.is_none()
    }

    pub fn same_as(self, other: Self) -> bool {
        (self.stored, self.collation) == (other.stored, other.collation)
    }

    #[inline]
    pub fn compare(self, a: Value, b: Value) -> Ordering {
        match self.comparison {
            // SAFETY: the type's own comparison function, given two of its values.
            Some(function) => (unsafe { pg_sys::FunctionCall2Coll(function, self.collation, a.datum, b.datum) }.value()
                as i32)
                .cmp(&0),
            None if self.stored.by_value => (a.datum.value() as i64).cmp(&(b.datum.value() as i64)),
            None => a.bytes().cmp(b.bytes()),
        }
    }

    /// `id` as a value of this kind. `None` if no such value can equal it, which makes it an unknown id.
    #[inline(always)]
    pub fn convert<'a>(self, id: Value<'a>) -> Result<Option<Value<'a>>> {
        match id.integer() {
            Some(number) if self.stored == Type::BIGINT => Ok(Some(Value::bigint(number))),
            _ if id.kind == self.stored => Ok(Some(id)),
            _ if id.kind.is_text() && self.stored == Type::TEXT => {
                // SAFETY: `varchar` is laid out as `text` is.
                Ok(Some(unsafe { Value::new(id.datum, Type::TEXT) }))
            }
            _ => self.by_way_of_text(id),
        }
    }

    fn by_way_of_text(self, id: Value) -> Result<Option<Value<'static>>> {
        let form = &id.text_form();
        if self.stored == Type::BIGINT {
            let form = String::from_utf8_lossy(form);
            let (whole, fraction) = form.trim().split_once('.').unwrap_or((form.trim(), ""));
            return Ok(whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0')).map(Value::bigint));
        }
        // An input function that rejects its text holds nothing that an abort would have to release.
        match catch(|| Ok(self.stored.input(form))) {
            Err(error) if error.in_class("22") => Ok(None),
            other => other.map(Some),
        }
    }

    /// A column's type and collation, as `CREATE TABLE` takes them.
    pub fn declaration(self) -> Result<String> {
        if self.stored.category() == pg_sys::TYPCATEGORY_PSEUDOTYPE {
            let message = format!("ids of type {} cannot be stored", self.stored.name());
            return Err(SqlError::new(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                message,
                "Cast them to a named type, or to text.",
            ));
        }
        Ok(match self.collation {
            Oid::INVALID => self.stored.name(),
            collation => {
                // SAFETY: a catalog lookup, which gives a terminated string.
                let name = text::quoted(&unsafe { text::from_c(pg_sys::get_collation_name(collation)) });
                format!("{} COLLATE {}.{name}", self.stored.name(), schema_of(pg_sys::CollationRelationId, collation))
            }
        })
    }

    /// A hash index, unlike a B-tree, takes ids of any length.
    pub fn index_method(self) -> &'static str {
        if self.hashable { "hash" } else { "btree" }
    }

    /// The type's equality operator, in a form that no `search_path` can capture.
    pub fn equals(self) -> String {
        // SAFETY: a catalog lookup, which gives a terminated string.
        let name = unsafe { text::from_c(pg_sys::get_opname(self.equality)) };
        format!("OPERATOR({}.{name})", schema_of(pg_sys::OperatorRelationId, self.equality))
    }
}

/// The quoted schema of an object in one of the catalogs.
fn schema_of(catalog: Oid, object: Oid) -> String {
    let address = pg_sys::ObjectAddress { classId: catalog, objectId: object, objectSubId: 0 };
    // SAFETY: a catalog lookup.
    session::schema_name(unsafe { pg_sys::get_object_namespace(&raw const address) })
}
