//! One column of a wide table: reading its values as numbers, and making a value of its type from estimates.

use super::template::Attribute;
use crate::pg::datum::{Type, Value};
use crate::pg::error::{Code, Result, SqlError, notice};
use crate::pg::ids::{IdKind, Ids};
use crate::pg::query::Column;
use crate::pg::text;
use crate::pg::values::ValueReader;
use mc_core::number::is_missing;
use pgrx::pg_sys::{self, Datum};

/// The most categories that a fill is chosen among.
const MOST_CATEGORIES: usize = 32;

enum Content {
    Numbers(ValueReader),
    /// The values seen. Once they are all read, `common` lists those that a fill may be, the commonest first.
    Categories {
        ids: Ids,
        common: Vec<u32>,
    },
}

pub struct Field<'a> {
    /// Its position in the source.
    pub column: usize,
    pub attribute: &'a Attribute,
    name: String,
    kind: Type,
    content: Content,
    /// For each record, its number or its category's number. NaN if it has none.
    values: Vec<f64>,
    /// The records whose value is to be filled in, in rising order.
    pub holes: Vec<u32>,
    range: (f64, f64),
}

impl<'a> Field<'a> {
    pub fn new(position: usize, column: &Column, attribute: &'a Attribute) -> Result<Self> {
        let content = match column.kind.category() {
            pg_sys::TYPCATEGORY_STRING | pg_sys::TYPCATEGORY_ENUM => Content::Categories {
                ids: Ids::new(IdKind::of(column)?),
                common: Vec::new(),
            },
            _ if column.kind.is_number() || column.kind.oid == pg_sys::BOOLOID => {
                Content::Numbers(ValueReader::default())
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
        let kind = column.kind;
        let range = (f64::MAX, f64::MIN);
        Ok(Self {
            column: position,
            attribute,
            name,
            kind,
            content,
            values: Vec::new(),
            holes: Vec::new(),
            range,
        })
    }

    /// The memory that its categories take.
    pub fn id_bytes(&self) -> usize {
        match &self.content {
            Content::Numbers(_) => 0,
            Content::Categories { ids, .. } => ids.bytes(),
        }
    }

    /// Takes the next record's value. NULL and the `codes` are holes. NaN and infinity stay, and teach nothing.
    pub fn push(&mut self, value: Option<Value>, codes: &[f64]) -> Result<()> {
        let number = match (value, &mut self.content) {
            (None, _) => None,
            (Some(value), Content::Numbers(reader)) => Some(reader.read(value).unwrap_or(f64::NAN))
                .filter(|&number| number.is_nan() || !is_missing(number, codes)),
            (Some(value), Content::Categories { ids, .. }) => Some(ids.intern(value)?.into()),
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
        let Content::Categories { ids, common } = &mut self.content else {
            return true;
        };
        let numbers;
        (*ids, numbers) = ids.sorted();
        let mut counts = vec![0usize; ids.count()];
        for value in self.values.iter_mut().filter(|value| !value.is_nan()) {
            *value = numbers[*value as usize].into();
            counts[*value as usize] += 1;
        }
        *common = (0..ids.count() as u32).collect();
        common.sort_by_key(|&category| std::cmp::Reverse(counts[category as usize]));
        if common.len() > MOST_CATEGORIES {
            let message = format!(
                "column \"{}\" has {} categories, and is filled with one of the {MOST_CATEGORIES} commonest",
                self.name,
                common.len()
            );
            notice(message, None);
            common.truncate(MOST_CATEGORIES);
        }
        true
    }

    /// How many columns of the matrix it takes. A category has an indicator, except the first if the rest imply it.
    pub fn width(&self) -> usize {
        match &self.content {
            Content::Numbers(_) => 1,
            Content::Categories { ids, common } => common.len() - usize::from(common.len() == ids.count()),
        }
    }

    /// Each record's value, and the categories of the indicators if it has any.
    pub fn take_values(&mut self) -> (Vec<f64>, Option<Vec<u32>>) {
        let indicators = match &self.content {
            Content::Numbers(_) => None,
            Content::Categories { common, .. } => Some(common[common.len() - self.width()..].to_vec()),
        };
        (std::mem::take(&mut self.values), indicators)
    }

    /// A value of the column's type, from the estimates of its columns of the matrix.
    pub fn fill(&self, estimates: &[f64]) -> Datum {
        let Content::Categories { ids, common } = &self.content else {
            return self.number(estimates[0]);
        };
        let implied = (estimates.len() < common.len()).then(|| 1.0 - estimates.iter().sum::<f64>());
        let chances = implied.into_iter().chain(estimates.iter().copied());
        let likeliest = common
            .iter()
            .zip(chances)
            .reduce(|best, next| if next.1 > best.1 { next } else { best });
        ids.get(*likeliest.expect("there is a category").0 as usize).datum
    }

    fn number(&self, estimate: f64) -> Datum {
        // What has been seen is sure to suit the type's size, precision and constraints.
        let seen = estimate.clamp(self.range.0, self.range.1);
        let form = match self.kind.oid {
            pg_sys::FLOAT8OID if self.attribute.declared == self.kind.oid => return estimate.to_bits().into(),
            pg_sys::BOOLOID => (seen >= 0.5).to_string(),
            pg_sys::FLOAT4OID => format!("{:e}", seen as f32),
            pg_sys::FLOAT8OID | pg_sys::NUMERICOID => seen.to_string(),
            _ => (seen.round() as i64).to_string(),
        };
        let mut function = pg_sys::Oid::INVALID;
        let mut parameter = pg_sys::Oid::INVALID;
        // SAFETY: the type's own input function gets a terminated string. It rounds, and checks a domain's constraints.
        unsafe {
            pg_sys::getTypeInputInfo(self.attribute.declared, &raw mut function, &raw mut parameter);
            pg_sys::OidInputFunctionCall(function, text::palloc(&form), parameter, self.attribute.modifier)
        }
    }
}
