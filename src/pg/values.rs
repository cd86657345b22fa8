//! Reads a column of any numeric, boolean or text type as `f64`.

use super::datum::{Type, Value};
use super::error::{Code, Result, SqlError};
use super::query::Column;
use super::text;
use hashbrown::HashMap;
use mc_core::number::{self, Unreadable};
use pgrx::pg_sys::{self, Oid};

/// `numeric` is read through its text, which is slow, and ratings repeat a few values.
const REMEMBERED: usize = 4096;

#[derive(Default)]
pub struct ValueReader {
    remembered: HashMap<Vec<u8>, f64>,
}

/// Why a value cannot be used, short of saying which cell it is in.
pub struct BadValue {
    shown: String,
    reason: Option<Unreadable>,
}

/// As in 2025-01-31 or 31/1/2025.
fn starts_like_a_date(text: &str) -> bool {
    let first_word = text.split([' ', 'T']).next().unwrap_or_default();
    let parts: Vec<&str> = first_word.split(['-', '/']).collect();
    parts.len() == 3 && parts.iter().all(|part| part.parse::<u16>().is_ok())
}

impl BadValue {
    pub fn at(self, cell: &str) -> SqlError {
        let (code, fault, hint) = match self.reason {
            None => (
                Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
                "is infinite",
                "Leave out infinite values, or turn them into NULL.",
            ),
            Some(Unreadable::OutOfRange) => (
                Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
                "is out of range for float8",
                "Scale the values in a source query.",
            ),
            Some(Unreadable::Separator) => (
                Code::ERRCODE_INVALID_TEXT_REPRESENTATION,
                "is ambiguous",
                "In a source query, use replace(value, ',', '.') for a decimal comma, or replace(value, ',', '') \
                 to drop a separator between thousands.",
            ),
            Some(Unreadable::NotANumber) if starts_like_a_date(&self.shown) => (
                Code::ERRCODE_INVALID_TEXT_REPRESENTATION,
                "is not a number",
                "If the column says when, cast it to date or timestamp in a source query.",
            ),
            Some(Unreadable::NotANumber) => (
                Code::ERRCODE_INVALID_TEXT_REPRESENTATION,
                "is not a number",
                "Correct it, or turn it into NULL with nullif() in a source query. Check value_column, and that no CSV header was loaded.",
            ),
        };
        SqlError::new(
            code,
            format!("value \"{}\" at {cell} {fault}", text::excerpt(&self.shown)),
            hint,
        )
    }
}

impl ValueReader {
    pub fn for_column(column: &Column) -> Result<Self> {
        let is_other = matches!(column.kind.oid, pg_sys::MONEYOID | pg_sys::BOOLOID);
        if column.kind.is_number() || is_other || column.kind.category() == pg_sys::TYPCATEGORY_STRING {
            return Ok(Self::default());
        }
        Err(SqlError::new(
            Code::ERRCODE_DATATYPE_MISMATCH,
            format!(
                "column \"{}\" has type {}, which holds no numbers",
                column.name,
                column.kind.name()
            ),
            if column.kind.is_moment() {
                "Choose another with value_column. A column that says when is named by the option time."
            } else {
                "Choose another with value_column, or convert it in a source query."
            },
        ))
    }

    /// NaN stands for a missing cell.
    #[inline]
    pub fn read(&mut self, value: Value) -> Result<f64, BadValue> {
        let number = match value.float().or_else(|| value.integer().map(|number| number as f64)) {
            Some(number) => number,
            None if value.kind.oid == pg_sys::BOOLOID => f64::from(value.datum.value() != 0),
            None => self.read_slowly(value)?,
        };
        if number.is_infinite() {
            Err(BadValue {
                shown: value.string(),
                reason: None,
            })
        } else {
            Ok(number)
        }
    }

    fn read_slowly(&mut self, value: Value) -> Result<f64, BadValue> {
        let parse = |form: &str| {
            number::parse(form).map_err(|reason| BadValue {
                shown: form.into(),
                reason: Some(reason),
            })
        };
        if value.kind.is_text() {
            return parse(&text::from_server(value.bytes()));
        } else if value.kind.oid == pg_sys::MONEYOID {
            // SAFETY: this is the cast from `money` to `numeric`.
            return self
                .read_slowly(unsafe { value.apply(Oid::from(pg_sys::F_NUMERIC_MONEY), Type::of(pg_sys::NUMERICOID)) });
        } else if let Some(&number) = self.remembered.get(value.bytes()) {
            return Ok(number);
        }
        let number = parse(&value.string())?;
        if self.remembered.len() < REMEMBERED && (1..64).contains(&value.bytes().len()) {
            self.remembered.insert(value.bytes().to_vec(), number);
        }
        Ok(number)
    }
}
