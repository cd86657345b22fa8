//! How ids of one type compare, and how an id of another type becomes one of them.

use crate::pg::datum::{Kept, Type, Value};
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
    /// The hash function, if the type has one. It too is in the type cache.
    hasher: Option<*mut pg_sys::FmgrInfo>,
}

impl IdKind {
    pub fn of(column: &Column) -> Result<Self> {
        let stored = match column.kind.oid {
            pg_sys::INT2OID | pg_sys::INT4OID => Type::BIGINT,
            pg_sys::VARCHAROID => Type::TEXT,
            _ => column.kind,
        };
        let wanted = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_CMP_PROC_FINFO | pg_sys::TYPECACHE_HASH_PROC_FINFO;
        // SAFETY: catalog lookups. The cache's entry lasts as long as the backend.
        let (entry, exact) = unsafe {
            let entry = &mut *pg_sys::lookup_type_cache(stored.oid, wanted as i32);
            (
                entry,
                column.collation == Oid::INVALID || pg_sys::get_collation_isdeterministic(column.collation),
            )
        };
        let ordered = entry.cmp_proc != Oid::INVALID;
        if entry.eq_opr == Oid::INVALID || !(ordered || stored.by_value) {
            return Err(SqlError::new(
                Code::ERRCODE_UNDEFINED_FUNCTION,
                format!(
                    "column \"{}\" cannot hold ids: type {} has no equality",
                    column.name,
                    stored.name()
                ),
                "Cast it to text in a source query.",
            ));
        }
        let bytewise = !ordered || stored == Type::BIGINT || (stored == Type::TEXT && exact);
        Ok(Self {
            stored,
            // An expression that mixes collations has none, though its type needs one.
            collation: if exact && entry.typcollation != Oid::INVALID {
                pg_sys::C_COLLATION_OID
            } else {
                column.collation
            },
            comparison: (!bytewise).then_some(&raw mut entry.cmp_proc_finfo),
            equality: entry.eq_opr,
            hasher: (entry.hash_proc != Oid::INVALID).then_some(&raw mut entry.hash_proc_finfo),
        })
    }

    /// That of integers.
    pub fn bigint() -> Result<Self> {
        Self::of(&Column {
            name: String::new(),
            kind: Type::BIGINT,
            declared: (pg_sys::INT8OID, -1),
            collation: Oid::INVALID,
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

    #[inline]
    pub fn are_equal(self, a: Value, b: Value) -> bool {
        let are_identical = if self.stored.by_value {
            a.datum == b.datum
        } else {
            a.bytes() == b.bytes()
        };
        are_identical || (!self.is_bytewise() && self.compare(a, b).is_eq())
    }

    /// The same for equal ids in every backend of one database. It is not for storing: an enum's follows its OID.
    /// A small integer is its own hash.
    #[inline]
    pub fn hash(self, id: Value) -> u32 {
        let of_word = |word: u64| (word ^ (word >> 32).wrapping_mul(0x9e37_79b9)) as u32;
        match self.hasher {
            Some(hasher) if !self.is_bytewise() => {
                // SAFETY: the type's own hash function, given one of its values.
                unsafe { pg_sys::FunctionCall1Coll(hasher, self.collation, id.datum) }.value() as u32
            }
            _ if self.stored.by_value => of_word(id.datum.value() as u64),
            _ if self.is_bytewise() => crc32fast::hash(id.bytes()),
            _ => 0,
        }
    }

    /// As [`Self::hash`], but a type that has no hash function goes by its bytes, so that its ids are spread out too.
    #[inline]
    pub fn scatter(self, id: Value) -> u32 {
        match self.hasher {
            None if !self.stored.by_value => crc32fast::hash(id.bytes()),
            _ => self.hash(id),
        }
    }

    /// An id of this kind that was kept.
    #[inline]
    pub fn value(self, id: &Kept) -> Value<'_> {
        // SAFETY: callers keep only ids that have been through `convert`, or came from a column of this kind.
        unsafe { Value::new(id.datum(), self.stored) }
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
        let form = &if self.stored.category() == pg_sys::TYPCATEGORY_NUMERIC {
            exact_text(id)
        } else {
            id.text_form()
        };
        if self.stored == Type::BIGINT {
            let form = String::from_utf8_lossy(form);
            let (whole, fraction) = form.trim().split_once('.').unwrap_or((form.trim(), ""));
            return Ok(whole
                .parse()
                .ok()
                .filter(|_| fraction.bytes().all(|digit| digit == b'0'))
                .map(Value::bigint));
        }
        let read = || {
            let value = self.stored.input(form);
            // A date's input function drops a time of day without a word.
            let truncated = self.stored.oid == pg_sys::DATEOID
                && matches!(id.kind.oid, pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID)
                && id.kind.input(&value.text_form()).datum != id.datum;
            Ok((!truncated).then_some(value))
        };
        let outcome = if session::allows_subtransactions() {
            session::in_subtransaction(read)
        } else if self.stored.is_scalar() {
            // Its input function runs no SQL, and holds nothing that an abort would have to release.
            catch(read)
        } else {
            return read();
        };
        outcome.or_else(|error| if error.is_about_a_value() { Ok(None) } else { Err(error) })
    }

    /// Where an id that a model lacks would lie among its numbers or times. A fraction lies between whole numbers.
    pub fn coordinate(self, id: Value) -> Result<Option<f64>> {
        if id.kind.is_number() && self.stored.is_number() {
            return Ok(id.coordinate());
        }
        Ok(self.convert(id)?.and_then(Value::coordinate))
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
                let schema = session::schema_name(schema_of(pg_sys::CollationRelationId, collation));
                format!("{} COLLATE {schema}.{name}", self.stored.name())
            }
        })
    }

    /// A hash index, unlike a B-tree, takes ids of any length.
    pub fn index_method(self) -> &'static str {
        if self.hasher.is_none() { "btree" } else { "hash" }
    }

    /// Whether the current user may name the type's equality operator, as a look-up by index must.
    pub fn is_indexable(self) -> bool {
        session::may_use_schema(schema_of(pg_sys::OperatorRelationId, self.equality))
    }

    /// A test that two expressions are equal ids, in a form that no `search_path` can capture.
    pub fn equals(self, left: &str, right: &str) -> String {
        if !self.is_indexable() {
            // Arrays find their elements' operator with no name.
            return format!("ARRAY[{left}] OPERATOR(pg_catalog.=) ARRAY[{right}]");
        }
        // SAFETY: a catalog lookup, which gives a terminated string.
        let name = unsafe { text::from_c(pg_sys::get_opname(self.equality)) };
        let schema = session::schema_name(schema_of(pg_sys::OperatorRelationId, self.equality));
        format!("{left} OPERATOR({schema}.{name}) {right}")
    }
}

/// An id's text, with no exponent and no rounding if it is a floating-point number.
pub fn exact_text(id: Value) -> Vec<u8> {
    match id.float().filter(|number| number.is_finite()) {
        Some(number) if number.fract() == 0.0 => format!("{number:.0}").into(),
        Some(number) if id.kind.oid == pg_sys::FLOAT4OID => (number as f32).to_string().into(),
        Some(number) => number.to_string().into(),
        None => id.text_form(),
    }
}

/// The schema of an object in one of the catalogs.
fn schema_of(catalog: Oid, object: Oid) -> Oid {
    let address = pg_sys::ObjectAddress {
        classId: catalog,
        objectId: object,
        objectSubId: 0,
    };
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_object_namespace(&raw const address) }
}
