//! Reads `row_features` and `col_features`: an id, and then what is known of it.

use super::meter::Meter;
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::Ids;
use crate::pg::memory;
use crate::pg::notices::{counted, notice};
use crate::pg::query::{Column, Mode};
use crate::pg::source::Source;
use crate::pg::{text, workers};
use hashbrown::HashMap;
use mc_core::features::{self, Categories, Feature, MOST_NUMBERS};
use mc_numeric::matrix::Axis;
use ndarray::Array2;
use pgrx::pg_sys;

/// Roughly what a category takes besides its text, and what a line's value of a feature takes.
const BYTES: (usize, usize) = (64, 40);

pub fn option_name(axis: Axis) -> String {
    format!("{}_features", axis.name())
}

pub fn resolve(axis: Axis, given: &str) -> Result<Source> {
    let name = option_name(axis);
    let source = Source::resolve(&name, given)?.require_columns(
        2,
        &name,
        "Its first column holds ids, and the others features.",
    )?;
    if source.columns.len() > MOST_NUMBERS {
        let message = format!("{name} has more than {MOST_NUMBERS} columns");
        return Err(SqlError::new(
            Code::ERRCODE_TOO_MANY_COLUMNS,
            message,
            "Give a query that selects fewer.",
        ));
    }
    Ok(source)
}

/// A table of features, by the numbers that its ids had when it was read.
pub struct Table<'a> {
    source: &'a Source,
    axis: Axis,
    lines: Vec<u32>,
    features: Vec<Feature>,
    categories: Vec<HashMap<Vec<u8>, u32>>,
    not_finite: usize,
    bytes: usize,
}

impl<'a> Table<'a> {
    /// Ids that have features and no cells are added to `ids`.
    pub fn read(source: &'a Source, axis: Axis, ids: &mut Ids) -> Result<Self> {
        let empty = |column: &Column| {
            let is_number = column.kind.has_coordinates() || column.kind.oid == pg_sys::BOOLOID;
            if is_number {
                Feature::Numbers(Vec::new())
            } else {
                Feature::Categories(Vec::new())
            }
        };
        let features: Vec<Feature> = source.columns[1..].iter().map(empty).collect();
        let categories = vec![HashMap::new(); features.len()];
        let mut table = Self {
            source,
            axis,
            lines: Vec::new(),
            features,
            categories,
            not_finite: 0,
            bytes: 0,
        };
        let mut meter = Meter::start();
        let mut strangers = 0;
        source.read(&Vec::from_iter(0..source.columns.len()), Mode::Volatile, |row| {
            let bytes = ids.bytes() + table.bytes;
            if !meter.admit(bytes, |_| bytes)? {
                return Ok(());
            }
            let Some(id) = row.get(0).map(|id| ids.kind.convert(id)).transpose()?.flatten() else {
                strangers += 1;
                return Ok(());
            };
            let line = ids.intern(id)?;
            table.lines.push(line);
            table.bytes += BYTES.1;
            (1..source.columns.len())
                .filter_map(|k| Some((k - 1, row.get(k)?)))
                .for_each(|(k, value)| table.add(k, line, value));
            Ok(())
        })?;
        memory::require_memory(ids.bytes() + table.bytes, 0)?;
        if strangers > 0 {
            notice(
                format!(
                    "skipped {} of {} whose id is NULL or of another type",
                    counted(strangers, "row"),
                    option_name(axis)
                ),
                None,
            );
        }
        Ok(table)
    }

    fn add(&mut self, feature: usize, line: u32, value: Value) {
        self.bytes += BYTES.1;
        match &mut self.features[feature] {
            Feature::Numbers(cells) if value.kind.oid == pg_sys::BOOLOID => {
                cells.push((line, f64::from(value.datum.value() != 0)))
            }
            Feature::Numbers(cells) => match value.coordinate() {
                Some(number) => cells.push((line, number)),
                None => self.not_finite += 1,
            },
            Feature::Categories(cells) => {
                for category in value
                    .elements()
                    .unwrap_or_else(|| vec![Some(value)])
                    .into_iter()
                    .flatten()
                {
                    let form = category.text_form();
                    let known = &mut self.categories[feature];
                    let next = known.len() as u32;
                    let size = BYTES.0 + form.len();
                    let number = *known.entry(form).or_insert(next);
                    self.bytes += BYTES.1 + if number == next { size } else { 0 };
                    cells.push((line, number));
                }
            }
        }
    }

    /// `numbers` gives each id's place among the sorted `ids`.
    pub fn encode(mut self, ids: &Ids, numbers: &[u32]) -> Result<(Option<Array2<f64>>, Option<Categories>)> {
        let name = option_name(self.axis);
        let mut given = vec![false; ids.count()];
        for line in self.lines.iter().map(|&line| numbers[line as usize] as usize) {
            if std::mem::replace(&mut given[line], true) {
                let message = format!(
                    "{name} has the id \"{}\" more than once",
                    text::excerpt(&ids.get(line).string())
                );
                let hint = "Give one row for each id. Use array_agg() for a feature that has several values.";
                return Err(SqlError::new(Code::ERRCODE_CARDINALITY_VIOLATION, message, hint));
            }
        }
        for feature in &mut self.features {
            match feature {
                Feature::Numbers(cells) => cells.iter_mut().for_each(|cell| cell.0 = numbers[cell.0 as usize]),
                Feature::Categories(cells) => cells.iter_mut().for_each(|cell| cell.0 = numbers[cell.0 as usize]),
            }
        }
        let features = &self.features;
        let lines = ids.count();
        let encode = || {
            (
                features::encode(features, lines),
                Categories::of(features, self.axis, lines),
            )
        };
        let ((encoded, unused), categories) = workers::run(self.bytes, encode)?;
        if self.not_finite > 0 {
            notice(
                format!(
                    "treated {} in {name} as unknown, being NaN or infinite",
                    counted(self.not_finite, "value")
                ),
                None,
            );
        }
        for column in unused.into_iter().map(|position| &self.source.columns[position + 1]) {
            notice(
                format!(
                    "feature \"{}\" is not used: its values are all the same, or too seldom repeated",
                    column.name
                ),
                None,
            );
        }
        Ok((encoded, categories))
    }
}
