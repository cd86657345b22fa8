//! One column of a wide table: reading its values as numbers, and making a value of its type from estimates.

use super::keys::Key;
use super::nearest::Observed;
use super::template::Attribute;
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError, notice};
use crate::pg::ids::{IdKind, Ids};
use crate::pg::query::Column;
use crate::pg::values::ValueReader;
use mc_core::number::is_missing;
use mc_core::table::{self, Fills, MOST_CATEGORIES};
use pgrx::pg_sys::{self, Datum};

enum Content {
    /// The values seen are kept only if the column may refuse a fill.
    Numbers(ValueReader, Observed),
    /// The values seen.
    Categories(Ids),
}

pub struct Field<'a> {
    /// Its position in the source.
    pub column: usize,
    pub attribute: &'a Attribute,
    name: String,
    content: Content,
    /// For each record, its number or its category's number. NaN if it has none.
    values: Vec<f64>,
    /// The records whose value is to be filled in, in rising order.
    pub holes: Vec<u32>,
    range: (f64, f64),
}

impl<'a> Field<'a> {
    pub fn new(position: usize, column: &Column, attribute: &'a Attribute) -> Result<Self> {
        let categories = || IdKind::of(column).map(|kind| Content::Categories(Ids::new(kind)));
        let content = match column.kind.category() {
            pg_sys::TYPCATEGORY_STRING | pg_sys::TYPCATEGORY_ENUM => categories()?,
            // Numbers that stand for the rows of another table are categories.
            _ if attribute.key == Some(Key::Reference) && column.kind.is_number() => categories()?,
            _ if column.kind.is_number() || column.kind.oid == pg_sys::BOOLOID => {
                Content::Numbers(ValueReader::default(), Observed::default())
            }
            _ => {
                let message = format!(
                    "column \"{}\" has type {}, which cannot be filled",
                    column.name,
                    column.kind.name()
                );
                return Err(SqlError::new(
                    Code::ERRCODE_DATATYPE_MISMATCH,
                    message,
                    "Name numeric, boolean, text or enum columns.",
                ));
            }
        };
        let name = column.name.clone();
        let range = (f64::MAX, f64::MIN);
        Ok(Self {
            column: position,
            attribute,
            name,
            content,
            values: Vec::new(),
            holes: Vec::new(),
            range,
        })
    }

    /// The memory that its distinct values take.
    pub fn id_bytes(&self) -> usize {
        match &self.content {
            Content::Numbers(_, observed) => observed.bytes,
            Content::Categories(ids) => ids.bytes(),
        }
    }

    /// Takes the next record's value. NULL and the `codes` are holes. NaN and infinity stay, and teach nothing.
    pub fn push(&mut self, value: Option<Value>, codes: &[f64]) -> Result<()> {
        let number = match (value, &mut self.content) {
            (None, _) => None,
            (Some(value), Content::Numbers(reader, observed)) => {
                let number = reader.read(value).unwrap_or(f64::NAN);
                if self.attribute.may_refuse() && !is_missing(number, codes) {
                    observed.add(number, || {
                        value
                            .float()
                            .map_or_else(|| value.string(), |number| format!("{number:e}"))
                    });
                }
                Some(number).filter(|&number| number.is_nan() || !is_missing(number, codes))
            }
            (Some(value), _) if value.coordinate().is_some_and(|number| is_missing(number, codes)) => None,
            (Some(value), Content::Categories(ids)) => Some(ids.intern(value)?.into()),
        };
        match number {
            Some(number) => self.range = (self.range.0.min(number), self.range.1.max(number)),
            None => self.holes.push(self.values.len() as u32),
        }
        self.values.push(number.unwrap_or(f64::NAN));
        Ok(())
    }

    /// Once every record has been read. False, with a notice, if the column has no value to learn from.
    pub fn finish(&mut self) -> bool {
        if self.range.0 > self.range.1 {
            notice(
                format!("column \"{}\" has no values, and is left as it is", self.name),
                None,
            );
            return false;
        }
        if self.attribute.key == Some(Key::Exclusive) && !std::mem::take(&mut self.holes).is_empty() {
            let message = format!(
                "column \"{}\" is in a key that a fill could break, and is left as it is",
                self.name
            );
            notice(message, Some("It still helps to fill the other columns."));
        }
        let ids = match &mut self.content {
            Content::Categories(ids) => ids,
            Content::Numbers(_, observed) => {
                observed.sort();
                return true;
            }
        };
        let numbers;
        (*ids, numbers) = ids.sorted();
        for value in self.values.iter_mut().filter(|value| !value.is_nan()) {
            *value = numbers[*value as usize].into();
        }
        if ids.count() > MOST_CATEGORIES {
            let message = format!(
                "column \"{}\" has {} categories, and is filled with one of the {MOST_CATEGORIES} commonest",
                self.name,
                ids.count()
            );
            notice(message, None);
        }
        true
    }

    /// Hands its values over to be fitted.
    pub fn take_column(&mut self) -> table::Column<'_> {
        table::Column {
            values: std::mem::take(&mut self.values),
            categories: match &self.content {
                Content::Numbers(..) => None,
                Content::Categories(ids) => Some(ids.count()),
            },
            holes: &self.holes,
        }
    }

    /// A value that the column accepts, for one of its holes. `None` if none is known.
    pub fn fill(&mut self, fills: &Fills, hole: usize) -> Result<Option<Datum>> {
        let attribute = self.attribute;
        match &mut self.content {
            Content::Categories(ids) => likeliest(attribute, ids, &fills.categories(hole)),
            Content::Numbers(..) if attribute.column.declared.0 == pg_sys::FLOAT8OID => {
                Ok(Some(fills.number(hole).to_bits().into()))
            }
            Content::Numbers(_, observed) => {
                // What lies among the values seen suits the type's size and precision.
                let estimate = fills.number(hole).clamp(self.range.0, self.range.1);
                let form = match attribute.column.kind.oid {
                    pg_sys::BOOLOID => (estimate >= 0.5).to_string(),
                    pg_sys::FLOAT4OID => format!("{:e}", estimate as f32),
                    pg_sys::FLOAT8OID | pg_sys::NUMERICOID => estimate.to_string(),
                    _ => (estimate.round() as i64).to_string(),
                };
                match attribute.accept(&form)? {
                    None => observed.nearest(estimate, |form| attribute.accept(form)),
                    accepted => Ok(accepted),
                }
            }
        }
    }
}

/// The first of the `ranked` categories that the column accepts.
fn likeliest(attribute: &Attribute, ids: &Ids, ranked: &[u32]) -> Result<Option<Datum>> {
    let accept = |&category: &u32| match ids.get(category as usize) {
        value if attribute.may_refuse() => attribute.accept(&value.string()).transpose(),
        value => Some(Ok(value.datum)),
    };
    ranked.iter().find_map(accept).transpose()
}
