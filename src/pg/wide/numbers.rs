//! The values of a column of numbers, dates or times, and the making of a fill in its type.

use super::nearest::Observed;
use super::template::Attribute;
use crate::pg::datum::{Type, Value};
use crate::pg::error::Result;
use crate::pg::values::ValueReader;
use mc_core::number::is_missing;
use pgrx::pg_sys::{self, Datum};
use serde::{Deserialize, Serialize};

/// Of a type that is a count of days, microseconds or cents: the grid that the column's values lie on.
#[derive(Clone, Serialize, Deserialize)]
struct Ticks {
    /// Of one tick, in seconds or cents.
    size: f64,
    /// The least and the greatest value.
    range: Option<(i64, i64)>,
    /// The greatest common divisor of the differences, such as an hour for timestamps that are on the hour.
    step: u64,
}

impl Ticks {
    fn of(kind: Type) -> Option<Self> {
        let size = match kind.oid {
            pg_sys::DATEOID => 86_400.0,
            pg_sys::MONEYOID => 1.0,
            _ => kind.is_time().then_some(1e-6)?,
        };
        Some(Self {
            size,
            range: None,
            step: 0,
        })
    }

    /// Gives its count of ticks, unless it is infinite.
    fn count(value: Value) -> Option<i64> {
        let word = value.datum.value();
        let count = if value.kind.length == 4 {
            i64::from(word as i32)
        } else {
            word as i64
        };
        (value.kind.oid == pg_sys::MONEYOID || value.coordinate().is_some()).then_some(count)
    }

    fn add(&mut self, count: i64) {
        let (low, high) = self.range.unwrap_or((count, count));
        let mut rest = count.abs_diff(low);
        while rest > 0 {
            (self.step, rest) = (rest, self.step % rest);
        }
        self.range = Some((low.min(count), high.max(count)));
    }

    /// The nearest count on the grid, within the range.
    fn nearest(&self, estimate: f64) -> i64 {
        let ((low, high), step) = (self.range.unwrap_or_default(), self.step.max(1));
        let steps = ((estimate / self.size - low as f64) / step as f64).round() as u64;
        low.wrapping_add_unsigned(steps.min(high.abs_diff(low) / step) * step)
    }
}

/// The values that a column has been seen to hold.
#[derive(Clone, Serialize, Deserialize)]
pub struct Span {
    ticks: Option<Ticks>,
    range: (f64, f64),
}

impl Span {
    /// A value as a number, with its count of ticks if it has one. `None` for one of the `codes` for "missing".
    /// NaN for NaN and infinity, which stay as they are and teach nothing.
    pub fn read(&self, reader: &mut ValueReader, value: Value, codes: &[f64]) -> Option<(f64, Option<i64>)> {
        let is_coded = !codes.is_empty() && !value.kind.is_time();
        let given = (self.ticks.is_none() || is_coded)
            .then(|| reader.read(value).ok())
            .flatten()
            .unwrap_or(f64::NAN);
        if !given.is_nan() && is_missing(given, codes) {
            return None;
        }
        let count = self
            .ticks
            .as_ref()
            .and_then(|ticks| Some((Ticks::count(value)?, ticks.size)));
        Some(count.map_or((given, None), |(count, size)| (count as f64 * size, Some(count))))
    }

    /// For a stored model, whose dates and timestamps may lie in any year from 1 to 9999.
    pub fn for_new_rows(&self, kind: Type) -> Self {
        const YEAR: f64 = 365.2425 * 86_400.0;
        let mut span = self.clone();
        if let Some(Ticks {
            size,
            range: Some((low, high)),
            step,
        }) = span.ticks.as_mut().filter(|_| kind.is_moment())
        {
            span.range = (self.range.0.min(-1998.0 * YEAR), self.range.1.max(7998.0 * YEAR));
            let step = (*step).max(1) as i64;
            let whole_steps = |seconds: f64| (seconds / *size) as i64 / step * step;
            (*low, *high) = (
                *low - whole_steps(self.range.0 - span.range.0),
                *high + whole_steps(span.range.1 - self.range.1),
            );
        }
        span
    }

    /// Whether it can be that of a column of this type.
    pub fn suits(&self, kind: Type) -> bool {
        self.ticks.is_some() == Ticks::of(kind).is_some()
    }

    /// The value nearest to `estimate` in the column's type. `None` if the column refuses it.
    pub fn fill(&self, attribute: &Attribute, estimate: f64) -> Result<Option<Datum>> {
        // The option clip may allow any `float8`. In other types, only what lies among the values seen is sure to fit.
        if attribute.column.declared.0 == pg_sys::FLOAT8OID {
            return Ok(Some(estimate.to_bits().into()));
        }
        let estimate = self.clamp(estimate);
        let form = match (&self.ticks, attribute.column.kind.oid) {
            (Some(ticks), _) => ticks.nearest(estimate).to_string(),
            (_, pg_sys::FLOAT4OID) => format!("{:e}", estimate as f32),
            (_, pg_sys::FLOAT8OID | pg_sys::NUMERICOID) => estimate.to_string(),
            _ => (estimate.round() as i64).to_string(),
        };
        self.accept(attribute, &form)
    }

    fn clamp(&self, estimate: f64) -> f64 {
        estimate.max(self.range.0).min(self.range.1)
    }

    /// `form` is a number's text, or a count of ticks. The text of a date follows the connection's settings, and need
    /// not read back as the same value.
    fn accept(&self, attribute: &Attribute, form: &str) -> Result<Option<Datum>> {
        match self.ticks.as_ref().and_then(|_| form.parse::<i64>().ok()) {
            Some(count) => attribute.accept(count.into()),
            None => attribute.accept_text(form),
        }
    }
}

pub struct Numbers {
    reader: ValueReader,
    pub span: Span,
    /// Kept only if the column may refuse a fill.
    pub observed: Observed,
}

impl Numbers {
    /// `None` for a type that has no numbers.
    pub fn of(kind: Type) -> Option<Self> {
        let ticks = Ticks::of(kind);
        (ticks.is_some() || kind.is_number()).then(|| Self {
            reader: ValueReader::default(),
            span: Span {
                ticks,
                range: (f64::MAX, f64::MIN),
            },
            observed: Observed::default(),
        })
    }

    /// As [`Span::read`], and takes note of the value.
    pub fn read(&mut self, value: Value, attribute: &Attribute, codes: &[f64]) -> Option<f64> {
        let (number, count) = self.span.read(&mut self.reader, value, codes)?;
        let Span { ticks, range } = &mut self.span;
        if let Some((ticks, count)) = ticks.as_mut().zip(count) {
            ticks.add(count);
        }
        *range = (range.0.min(number), range.1.max(number));
        if attribute.may_refuse() && !number.is_nan() {
            self.observed.add(number, || match (count, value.float()) {
                (Some(count), _) => count.to_string(),
                (_, Some(number)) => format!("{number:e}"),
                _ => value.string(),
            });
        }
        Some(number)
    }

    /// The value nearest to `estimate` that the column accepts. `None` if none is known.
    pub fn fill(&mut self, attribute: &Attribute, estimate: f64) -> Result<Option<Datum>> {
        let span = &self.span;
        match span.fill(attribute, estimate)? {
            None => self
                .observed
                .nearest(span.clamp(estimate), |form| span.accept(attribute, form)),
            accepted => Ok(accepted),
        }
    }
}
