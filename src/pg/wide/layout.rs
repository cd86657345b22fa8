//! The names and types of a stored model's columns: how a record's value becomes a number for it, and a fill a value.

use super::numbers::Span;
use super::template::Attribute;
use crate::pg::datum::{Type, Value};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::{IdKind, Ids, exact_text};
use crate::pg::query::Column;
use crate::pg::scratch::Scratch;
use crate::pg::values::ValueReader;
use crate::pg::{text, workers};
use mc_core::model::codec::Fault;
use mc_core::number::is_missing;
use mc_core::schema::Field;
use mc_core::table::stored::{self, TableModel};
use mc_numeric::random::hash;
use pgrx::pg_sys::{self, Datum, Oid};
use serde::{Deserialize, Serialize};
use std::cell::OnceCell;
use std::collections::HashMap;

/// No text can hold this.
const NULL_LABEL: &str = "\0";

/// A value's text, in a form that depends on no setting.
pub fn label(value: Option<Value>) -> String {
    let Some(value) = value else { return NULL_LABEL.into() };
    match value.kind.is_time().then(|| value.coordinate()).flatten() {
        Some(seconds) => seconds.to_string(),
        // 90.0 is 90.
        None => match text::from_server(&exact_text(value)) {
            form if value.kind.is_number() && form.contains('.') => {
                form.trim_end_matches('0').trim_end_matches('.').into()
            }
            form => form.into_owned(),
        },
    }
}

/// That of the [`label`] of a part of an entity's key.
pub fn name_hash(label: String) -> u64 {
    hash(0, label.as_bytes())
}

/// What `make` gives for the labels of the ids with these `numbers`. The number after the last stands for NULL.
pub fn labels<T>(ids: &Ids, numbers: impl Iterator<Item = usize>, make: impl Fn(String) -> T) -> Result<Vec<T>> {
    Scratch::map(numbers, |number| {
        make(label((number < ids.count()).then(|| ids.get(number))))
    })
}

/// The category of a type, with enums among the strings.
fn family(kind: Type) -> u8 {
    Some(kind.category())
        .filter(|&own| own != pg_sys::TYPCATEGORY_ENUM)
        .unwrap_or(pg_sys::TYPCATEGORY_STRING)
}

/// The types of measures are built in, so their OIDs are the same on every server.
#[derive(Serialize, Deserialize)]
pub enum Coding {
    /// A measure of this type.
    Numbers(u32, Span),
    /// One that is a part of the key, and is never filled.
    Coordinates(u32),
    /// A category whose type is of this [`family`], and the label of each level.
    Levels(u8, Vec<String>),
}

impl Coding {
    /// Whether it names a type that a measure can have.
    fn is_measure(&self) -> bool {
        let (Self::Numbers(oid, _) | Self::Coordinates(oid)) = *self else {
            return false;
        };
        let kind = Type {
            oid: oid.into(),
            ..Type::BIGINT
        };
        kind.has_coordinates() || kind.oid == pg_sys::MONEYOID
    }

    /// For the values `ids`, of which the fit has kept these `levels`.
    pub fn of_levels(ids: &Ids, levels: &[(u32, u32)]) -> Result<Self> {
        let numbers = levels.iter().map(|level| level.0 as usize);
        Ok(Self::Levels(
            family(ids.kind.stored),
            labels(ids, numbers, |label| label)?,
        ))
    }
}

/// One column.
#[derive(Serialize, Deserialize)]
pub struct Slot {
    pub name: String,
    pub coding: Coding,
    /// The level of each label.
    #[serde(skip)]
    levels: OnceCell<HashMap<String, usize>>,
}

impl Slot {
    pub fn new(name: &str, coding: Coding) -> Self {
        Self {
            name: name.into(),
            coding,
            levels: OnceCell::new(),
        }
    }

    /// Refuses a record's column whose values are of another kind.
    pub fn require_like(&self, column: &Column) -> Result<()> {
        let is_like = |own: u32| {
            let own = Type {
                oid: own.into(),
                ..column.kind
            };
            own == column.kind || (own.is_number() && column.kind.is_number())
        };
        let fitted = match &self.coding {
            Coding::Numbers(own, span) if is_like(*own) && span.suits(column.kind) => return Ok(()),
            Coding::Coordinates(own) if is_like(*own) => return Ok(()),
            Coding::Levels(own, _) if *own == family(column.kind) => return Ok(()),
            Coding::Numbers(own, _) | Coding::Coordinates(own) => Type::of(Oid::from(*own)).name(),
            Coding::Levels(..) => "categories of another type".into(),
        };
        Err(SqlError::new(
            Code::ERRCODE_DATATYPE_MISMATCH,
            format!(
                "column \"{}\" has type {} in the record, and the model was fitted to {fitted}",
                self.name,
                column.kind.name()
            ),
            "Cast it, even if it is NULL. If the table has changed, use targeted_refresh.",
        ))
    }

    fn levels(&self, labels: &[String]) -> &HashMap<String, usize> {
        self.levels.get_or_init(|| labels.iter().cloned().zip(0..).collect())
    }

    fn level(&self, labels: &[String], column: &Column, value: Value) -> Option<usize> {
        // Types such as citext hold values equal that are spelled differently.
        let search = || {
            let kind = IdKind::of(column).ok().filter(|kind| !kind.is_bytewise())?;
            (column.kind.category() == pg_sys::TYPCATEGORY_STRING).then_some(())?;
            let is_equal =
                |own: &String| own != NULL_LABEL && kind.are_equal(kind.stored.input(&text::to_server(own)), value);
            labels
                .iter()
                .inspect(|_| workers::check_for_interrupts())
                .position(is_equal)
        };
        self.levels(labels).get(&label(Some(value))).copied().or_else(search)
    }

    /// A record's value as a number or a level. `None` for one of the `codes` for "missing", and NaN for one that says
    /// nothing to the model, such as a category that it has not seen.
    pub fn read(&self, column: &Column, value: Value, codes: &[f64]) -> Option<f64> {
        match &self.coding {
            Coding::Numbers(_, span) => Some(span.read(&mut ValueReader::default(), value, codes)?.0),
            Coding::Coordinates(_) => Some(value.coordinate().unwrap_or(f64::NAN)),
            Coding::Levels(..) if value.coordinate().is_some_and(|number| is_missing(number, codes)) => None,
            Coding::Levels(_, labels) => Some(self.level(labels, column, value).map_or(f64::NAN, |level| level as f64)),
        }
    }

    /// What a NULL is. In the key it names an entity like any other.
    pub fn read_null(&self) -> f64 {
        let Coding::Levels(_, labels) = &self.coding else {
            return f64::NAN;
        };
        self.levels(labels)
            .get(NULL_LABEL)
            .map_or(f64::NAN, |&level| level as f64)
    }

    /// A number or a level as a value of a record's column. `None` if that refuses it.
    pub fn write(&self, attribute: &Attribute, value: f64) -> Result<Option<Datum>> {
        match &self.coding {
            Coding::Numbers(_, span) => span.fill(attribute, value),
            Coding::Levels(_, labels) => attribute.accept_text(&labels[value as usize]),
            Coding::Coordinates(_) => Ok(None),
        }
    }

    /// A measure's error in the units that its type is subtracted in: days for a date, and no cents for money.
    pub fn in_own_units(&self, error: f64) -> f64 {
        match self.coding {
            Coding::Numbers(kind, _) if kind == pg_sys::DATEOID.to_u32() => error / 86_400.0,
            Coding::Numbers(kind, _) if kind == pg_sys::MONEYOID.to_u32() => {
                // SAFETY: `money` is a count, passed by value.
                let cent = unsafe { Value::new(1_i64.into(), Type::of(pg_sys::MONEYOID)) };
                error * ValueReader::default().read(cent).unwrap_or(1.0)
            }
            _ => error,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Layout {
    /// For each of the model's fields.
    pub slots: Vec<Slot>,
    /// The columns that name an entity, and those that order its rows.
    pub entity: Vec<Slot>,
    pub time: Vec<Slot>,
    /// The option `missing`.
    pub codes: Vec<f64>,
}

impl Layout {
    pub fn decode(payload: &[u8], model: &TableModel) -> Result<Self, Fault> {
        let suits = |(slot, field): (&Slot, &Field)| match &slot.coding {
            Coding::Levels(_, labels) => labels.len() == field.levels().len() && !labels.is_empty(),
            _ => field.measure().is_some() && slot.coding.is_measure(),
        };
        stored::decode(payload, |layout: &Self| {
            layout.time.iter().all(|slot| slot.coding.is_measure())
                && layout
                    .entity
                    .iter()
                    .all(|slot| matches!(slot.coding, Coding::Levels(..)))
                && layout.slots.len() == model.fields.len()
                && layout.slots.iter().zip(model.fields.iter()).all(suits)
        })
    }
}
