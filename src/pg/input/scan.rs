//! One pass over a source's rows.

use super::meter::Meter;
use super::roles::Roles;
use super::scanned::Scanned;
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::{IdKind, Ids};
use crate::pg::memory;
use crate::pg::query::Row;
use crate::pg::source::Source;
use crate::pg::text;
use crate::pg::values::ValueReader;
use mc_core::number::is_missing;
use mc_core::options::Options;
use mc_core::schema::{Declared, NO_TIME, Tally, Untidy};
use mc_core::targeted::budget;
use mc_numeric::matrix::{Pair, Triple, Triples};

pub fn cell_name(row: Value, col: Value) -> String {
    format!(
        "row {}, column {}",
        text::excerpt(&row.string()),
        text::excerpt(&col.string())
    )
}

/// Reads a cell's value, weight and time from rows that have the columns of [`Roles::wanted`].
pub struct CellReader<'a> {
    options: &'a Options,
    value: Option<(usize, ValueReader)>,
    time: Option<usize>,
    weight: Option<(usize, ValueReader)>,
    pub untidy: Untidy,
}

impl<'a> CellReader<'a> {
    pub fn new(source: &Source, roles: &Roles, options: &'a Options) -> Result<Self> {
        let mut places = 2..;
        let mut place = |column: Option<usize>| column.and_then(|column| Some((places.next()?, column)));
        let value = place(roles.value);
        let time = place(roles.time);
        let weight = place(roles.weight);
        let reader = |(place, column): (usize, usize)| {
            ValueReader::for_column(&source.columns[column]).map(|reader| (place, reader))
        };
        let value = value.map(reader).transpose()?;
        let weight = weight.map(reader).transpose()?;
        Ok(Self {
            options,
            value,
            time: time.map(|time| time.0),
            weight,
            untidy: Untidy::default(),
        })
    }

    /// The row's two ids, unless one is NULL.
    #[inline]
    pub fn ids<'r>(&mut self, row: &Row<'r>) -> Option<(Value<'r>, Value<'r>)> {
        let ids = row.get(0).zip(row.get(1));
        self.untidy.null_ids += usize::from(ids.is_none());
        ids
    }

    /// `None` for a missing cell.
    #[inline]
    pub fn observation(&mut self, row: &Row, name: impl Fn() -> String) -> Result<Option<[f64; 3]>> {
        let value = match &mut self.value {
            Some((place, reader)) => match row.get(*place) {
                Some(value) => reader.read(value).map_err(|bad| bad.at(&name()))?,
                None => return Ok(None),
            },
            None => 1.0,
        };
        self.untidy.not_numbers += usize::from(value.is_nan());
        let weight = if self.weight.is_some() {
            self.weight(row, &name)?
        } else {
            1.0
        };
        if weight == 0.0 || is_missing(value, &self.options.missing) {
            return Ok(None);
        }
        let time = self.time.map_or(Some(0.0), |place| row.get(place)?.coordinate());
        self.untidy.null_times += usize::from(time.is_none());
        Ok(Some([value, weight, time.unwrap_or(NO_TIME)]))
    }

    fn weight(&mut self, row: &Row, name: &dyn Fn() -> String) -> Result<f64> {
        let given = self
            .weight
            .as_mut()
            .and_then(|(place, reader)| Some(reader.read(row.get(*place)?)));
        match given.transpose().map_err(|bad| bad.at(&name()))? {
            Some(weight) if weight >= 0.0 => Ok(weight),
            Some(weight) => Err(SqlError::new(
                Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
                format!("weight {weight} at {} is not zero or more", name()),
                "A weight says how many observations a cell is worth. Correct it in a source query.",
            )),
            None => {
                self.untidy.null_weights += 1;
                Ok(1.0)
            }
        }
    }
}

/// The state of a scan.
pub struct Scan<'a, T> {
    pub reader: CellReader<'a>,
    /// Symmetric ids are all kept with the rows.
    pub ids: Pair<Ids>,
    pub triples: Triples<T>,
    /// Whether every value so far is 1.
    pub only_ones: bool,
    pub tally: Tally,
    declared: &'a Declared,
    meter: Meter,
}

impl<'a, T: Scanned> Scan<'a, T> {
    pub fn new(reader: CellReader<'a>, kinds: Pair<IdKind>, declared: &'a Declared) -> Self {
        Self {
            reader,
            ids: kinds.map(|&kind| Ids::new(kind)),
            triples: Triples::default(),
            only_ones: true,
            tally: Tally::default(),
            declared,
            meter: Meter::start(),
        }
    }

    /// The least that a fit would need, of this many cells.
    fn need(options: &Options, ids: &Pair<Ids>, cells: usize, events: bool) -> usize {
        let mut shape = ids.map(Ids::count);
        let cells = if options.symmetric { 2 * cells } else { cells };
        shape.cols = if options.symmetric { shape.rows } else { shape.cols };
        let extra = cells * 3 * (size_of::<T>() - size_of::<f64>());
        ids.rows.bytes() + ids.cols.bytes() + extra + budget::first_need(cells, shape, events, options)
    }

    #[inline]
    pub fn add(&mut self, row: &Row) -> Result<()> {
        let Self {
            reader,
            ids,
            triples,
            only_ones,
            tally,
            declared,
            meter,
        } = self;
        let options = reader.options;
        if !meter.admit(ids.rows.bytes() + ids.cols.bytes(), |more| {
            Self::need(
                options,
                ids,
                triples.count() + more,
                declared.events(options, *only_ones).value,
            )
        })? {
            return Ok(());
        }
        let Some((row_id, col_id)) = reader.ids(row) else {
            return Ok(());
        };
        let row_number = ids.rows.intern(row_id)?;
        let col_number = if options.symmetric {
            &mut ids.rows
        } else {
            &mut ids.cols
        }
        .intern(col_id)?;
        if let Some(observation) = reader.observation(row, || cell_name(row_id, col_id))? {
            *only_ones &= observation[0] == 1.0;
            tally.count(observation[0]);
            triples.push(Triple {
                row: row_number,
                col: col_number,
                value: T::of(observation),
            })?;
        }
        Ok(())
    }

    /// Refuses what was read, if it is too much.
    pub fn finish(&self) -> Result<()> {
        let need = Self::need(
            self.reader.options,
            &self.ids,
            self.triples.count() + self.meter.skipped(),
            self.declared.events(self.reader.options, self.only_ones).value,
        );
        memory::require_memory(need, self.ids.rows.bytes() + self.ids.cols.bytes())
    }
}
