//! The row type of a wide table: what its columns accept, and which of them are filled unasked.

use super::assignment::Assignment;
use super::keys::{self, Key};
use super::origin::{self, Origin};
use crate::pg::datum::Type;
use crate::pg::error::{Code, Result, SqlError, catch};
use crate::pg::notices::notice;
use crate::pg::query::{Column, Mode, columns_of, prepared};
use crate::pg::source::Source;
use crate::pg::{session, text};
use mc_core::schema::is_id_name;
use pgrx::pg_sys::{self, Datum, Oid};

/// One column of the row type.
pub struct Attribute {
    /// Its position among all the attributes, dropped ones included.
    pub place: usize,
    pub column: Column,
    /// In the template or in the source.
    keys: Vec<Key>,
    /// Whether it may refuse a value that lies among the source's, or even one of those.
    may_refuse: bool,
    /// For values of the source's type, if it may refuse any.
    assignment: Option<Assignment>,
    /// The source's column has the same type, so only a NULL, as from an outer join, can be invalid.
    is_same_type: bool,
}

impl Attribute {
    /// `None` if making a value of the column raises an error about it.
    fn unless_refused(&self, make: impl FnOnce() -> Result<Datum>) -> Result<Option<Datum>> {
        let is_domain = self.column.declared.0 != self.column.kind.oid;
        let outcome = if is_domain || session::allows_subtransactions() {
            session::attempt(make)?
        } else {
            // A base type's input function runs no SQL, and holds nothing that an abort would have to release.
            catch(make)
        };
        match outcome {
            Err(error) if error.is_about_a_value() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Of a record that a stored model fills. Its type may be any other than the one that the model was fitted to.
    pub fn of_record(place: usize, column: Column) -> Self {
        let (kind, modifier) = column.declared;
        // Only these are made from a count, and not from their text.
        let has_ticks = column.kind.is_time() || column.kind.oid == pg_sys::MONEYOID;
        let is_narrower = kind != column.kind.oid || modifier >= 0;
        Self {
            place,
            keys: Vec::new(),
            may_refuse: !matches!(kind, pg_sys::TEXTOID | pg_sys::BOOLOID),
            assignment: (has_ticks && is_narrower).then(|| Assignment::new(column.kind, kind, modifier)),
            is_same_type: true,
            column,
        }
    }

    pub fn may_refuse(&self) -> bool {
        self.may_refuse
    }

    /// Makes a fill of the source's type one of the column's. `None` if the column refuses it.
    pub fn accept(&self, mut datum: Datum) -> Result<Option<Datum>> {
        let Some(assignment) = &self.assignment else {
            return Ok(Some(datum));
        };
        self.unless_refused(|| {
            assignment.apply(&mut datum, &mut false);
            Ok(datum)
        })
    }

    /// The same from its text, which is rounded to the column's precision.
    pub fn accept_text(&self, form: &str) -> Result<Option<Datum>> {
        let (kind, modifier) = self.column.declared;
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: the type's own input function gets a terminated string. It checks a domain's constraints.
        let mut read = || unsafe {
            pg_sys::getTypeInputInfo(kind, &raw mut function, &raw mut parameter);
            Ok(pg_sys::OidInputFunctionCall(
                function,
                text::palloc(form),
                parameter,
                modifier,
            ))
        };
        if self.may_refuse() {
            self.unless_refused(read)
        } else {
            read().map(Some)
        }
    }

    /// Makes a value of the source, or its NULL, one of the column's. It fails where an INSERT would.
    pub fn assign(&self, datum: &mut Datum, is_null: &mut bool) -> Result<()> {
        let Some(assignment) = self.assignment.as_ref().filter(|_| *is_null || !self.is_same_type) else {
            return Ok(());
        };
        let apply = || {
            assignment.apply(datum, is_null);
            Ok(())
        };
        catch(apply).map_err(|error| {
            let hint =
                "Each value must suit the template's column. Correct it in a source query, or have a NULL there filled.";
            error.about(&format!("column \"{}\"", self.column.name), hint)
        })
    }

    /// Whether it is filled unasked.
    pub fn is_measure(&self) -> bool {
        (self.column.kind.is_number() || self.column.kind.oid == pg_sys::BOOLOID) && !self.is_in_key()
    }

    /// An identity or a generated column counts as in one.
    pub fn is_in_key(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Whether no fill is sure to be valid in its keys.
    pub fn is_exclusive(&self) -> bool {
        self.keys
            .iter()
            .any(|key| matches!(key, Key::Unique | Key::LongReference))
    }

    /// Whether it is a foreign key by itself, and so can be filled with any value that it has.
    pub fn is_reference(&self) -> bool {
        self.keys.contains(&Key::Reference) && !self.is_exclusive()
    }

    /// Whether its name or a key shows that its values are arbitrary, and so give no order.
    pub fn is_id(&self) -> bool {
        is_id_name(&self.column.name)
            || self
                .keys
                .iter()
                .any(|key| matches!(key, Key::Identity | Key::Reference))
    }

    /// Whether any numbers in it are to be taken for names. Fractions in a key, such as latitudes, are still measures.
    pub fn is_label(&self) -> bool {
        let is_float = matches!(self.column.kind.oid, pg_sys::FLOAT4OID | pg_sys::FLOAT8OID);
        (self.is_id() && !is_float) || (self.is_exclusive() && self.column.kind.is_integer())
    }
}

pub struct Template {
    /// Those that are not dropped.
    pub attributes: Vec<Attribute>,
    /// How many there are with those.
    pub width: usize,
    /// The columns that make up a primary key, in the template or in the source. Empty if none do.
    pub primary_key: Vec<usize>,
}

impl Template {
    /// Of the row type `kind`, with the source that was given, or else that type's own relation.
    pub fn with_source(kind: Oid, given: Option<String>) -> Result<(Self, Source)> {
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
        let places = live_places(&description);
        // SAFETY: the description is valid.
        let columns = unsafe { columns_of(description.as_ptr()) };
        let source = Source::resolve("source", &given.unwrap_or_else(|| session::relation_name(relation)))?;
        require_match(&source, &columns)?;
        let mut origins = vec![Vec::new(); places.len()];
        for (found, &place) in origins.iter_mut().zip(&places) {
            origin::of_relation(relation, place as i16 + 1, found);
        }
        let template = Self::new(columns, places, description.len(), origins, &source)?;
        Ok((template, source))
    }

    /// That of the source itself.
    pub fn of_source(source: &Source) -> Result<Self> {
        let width = source.columns.len();
        Self::new(
            source.columns.clone(),
            (0..width).collect(),
            width,
            vec![Vec::new(); width],
            source,
        )
    }

    /// `origins` are those that each of the `columns` has besides the source's.
    fn new(
        columns: Vec<Column>,
        places: Vec<usize>,
        width: usize,
        mut origins: Vec<Vec<Origin>>,
        source: &Source,
    ) -> Result<Self> {
        prepared(&source.select_all(), &[], Mode::Volatile, |query| {
            for (number, found) in (1..).zip(&mut origins) {
                origin::of_query(&query.rewritten()[..1], number, found);
            }
            Ok(())
        })?;
        let keys = keys::of_columns(&origins)?;
        let attribute = |(k, column): (usize, Column)| {
            let (kind, modifier) = column.declared;
            let given = &source.columns[k];
            let is_same_type = given.declared == column.declared;
            let is_narrower = !is_same_type && (kind != column.kind.oid || modifier >= 0);
            // SAFETY: a catalog lookup, which gives false for a type that is no domain.
            let may_refuse = is_narrower || unsafe { pg_sys::DomainHasConstraints(kind) };
            Attribute {
                place: places[k],
                keys: keys[k].clone(),
                may_refuse,
                assignment: may_refuse.then(|| Assignment::new(given.kind, kind, modifier)),
                is_same_type,
                column,
            }
        };
        Ok(Self {
            attributes: columns.into_iter().enumerate().map(attribute).collect(),
            width,
            primary_key: keys::primary(&origins)?,
        })
    }
}

fn require_match(source: &Source, columns: &[Column]) -> Result<()> {
    let refuse = |fault: String| {
        Err(SqlError::new(
            Code::ERRCODE_DATATYPE_MISMATCH,
            format!("the source does not match the template: {fault}"),
            "Give a source with the template's columns and types, in their order.",
        ))
    };
    if source.columns.len() != columns.len() {
        return refuse(format!(
            "it has {} columns, and the template {}",
            source.columns.len(),
            columns.len()
        ));
    }
    for (given, wanted) in source.columns.iter().zip(columns) {
        if given.kind != wanted.kind && !(given.kind.is_text() && wanted.kind.is_text()) {
            return refuse(format!(
                "column \"{}\" is {}, and not {}",
                given.name,
                given.kind.name(),
                wanted.kind.name()
            ));
        }
    }
    let is_elsewhere = |(given, wanted): &(&Column, &Column)| {
        given.name != wanted.name && columns.iter().any(|other| other.name == given.name)
    };
    if let Some((given, wanted)) = source.columns.iter().zip(columns).find(is_elsewhere) {
        let message = format!(
            "the source's column \"{}\" is returned as \"{}\"",
            given.name, wanted.name
        );
        notice(
            message,
            Some("Columns are matched by position. Select them in the template's order."),
        );
    }
    Ok(())
}

/// Those of the attributes that are not dropped.
pub fn live_places(description: &pgrx::PgTupleDesc) -> Vec<usize> {
    let is_live = |&place: &usize| description.get(place).is_some_and(|live| !live.attisdropped);
    (0..description.len()).filter(is_live).collect()
}
