//! Checks what a call asks of a wide table, and reads the table.

use super::{Field, Ordering, Selection, Template};
use crate::pg::error::{Result, SqlError, notice};
use crate::pg::input::Meter;
use crate::pg::query::{Mode, Row};
use crate::pg::source::Source;
use crate::pg::store::TableArguments;
use crate::pg::workers;
use mc_core::options::{Feedback, Options};
use mc_core::table;

/// What a table is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// By `targeted_impute`.
    Fill,
    /// By `targeted_fit_table`.
    Store,
}

/// Refuses those that cannot be honoured.
pub fn parse_options(given: &serde_json::Value, purpose: Use) -> Result<Options> {
    let options = Options::parse(None, None, given)?;
    options.check_time()?;
    let for_cells = [
        ("time", options.time.is_some()),
        ("weight", options.weight.is_some()),
        ("row_features", options.features.rows.is_some()),
        ("col_features", options.features.cols.is_some()),
        ("symmetric", options.symmetric),
        ("repeats", options.repeats),
        ("feedback", options.feedback == Feedback::Events),
    ];
    // Earlier releases of `targeted_impute` accepted these, so it cannot refuse them.
    let idle = [
        ("duplicates", options.duplicates.is_some()),
        ("ranking", options.ranking.is_some()),
        ("row_segments", options.segments.rows.is_some()),
        ("col_segments", options.segments.cols.is_some()),
        ("sharded", options.sharded),
    ];
    let (function, other, refused) = match purpose {
        Use::Fill => ("targeted_impute", "targeted_complete", for_cells.to_vec()),
        Use::Store => ("targeted_fit_table", "targeted_fit", [&for_cells[..], &idle].concat()),
    };
    if let Some((name, _)) = refused.into_iter().find(|option| option.1) {
        return Err(SqlError::invalid_argument(
            format!("option \"{name}\" does not apply to {function}"),
            format!("It describes a table of (row, col, value). Leave it out, or use {other}."),
        ));
    }
    for (name, _) in idle.into_iter().filter(|option| option.1) {
        notice(
            format!("option \"{name}\" has no effect on {function}"),
            Some("Leave it out."),
        );
    }
    if purpose == Use::Store && options.steers_the_matrix() {
        return Err(SqlError::invalid_argument(
            "the options steer a low-rank model, which targeted_fit_table does not fit",
            "It takes effort, seed, missing, clip, transform, partition_by and \"ordered\": false.",
        ));
    }
    Ok(options)
}

/// A table that has been read.
pub struct Reading<'a> {
    /// Those that are used.
    pub fields: Vec<Field<'a>>,
    pub ordering: Ordering,
    pub records: usize,
}

impl<'a> Reading<'a> {
    /// A table that is to be filled has `keep`, which is given each whole row. One that is to be stored has not, and
    /// only the columns that may be used are read.
    pub fn of(
        source: &Source,
        template: &'a Template,
        arguments: &TableArguments,
        options: &Options,
        mut keep: Option<&mut dyn FnMut(&Row)>,
    ) -> Result<Self> {
        let purpose = if keep.is_some() { Use::Fill } else { Use::Store };
        let ordering = Ordering::of(arguments.order_by.clone(), options, template, source)?;
        let selection = Selection::new(arguments.columns.clone(), source)?;
        let mut reading = Self {
            fields: selection.fields(template, source, &ordering)?,
            ordering,
            records: 0,
        };
        let mut wanted = Vec::from_iter(0..source.columns.len());
        if purpose == Use::Store {
            reading.ordering.require_coordinates()?;
            wanted.retain(|&column| {
                reading.ordering.takes(column) || reading.fields.iter().any(|field| field.column == column)
            });
        }
        let places: Vec<usize> = (0..source.columns.len())
            .map(|column| wanted.partition_point(|&own| own < column))
            .collect();
        let (mut meter, width) = (Meter::start(), reading.fields.len());
        source.read(&wanted, Mode::Volatile, |row| {
            let (ids, records) = (reading.id_bytes(), reading.records);
            // Counting the values with the ids has a very wide table checked often enough.
            if !meter.admit(ids + records * width * size_of::<f64>(), |more| {
                ids + table::first_need(records + more, width)
            })? {
                return Ok(());
            }
            keep.iter_mut().for_each(|keep| keep(row));
            reading.records += 1;
            reading.ordering.push(|column| row.get(places[column]))?;
            reading
                .fields
                .iter_mut()
                .try_for_each(|field| field.push(row.get(places[field.column]), &options.missing))
        })?;
        workers::require_memory(
            reading.id_bytes() + table::first_need(reading.records + meter.skipped(), width),
            0,
        )?;
        reading.fields.iter_mut().for_each(Field::finish);
        if reading.records > 0 {
            selection.report(&reading.fields, template, &reading.ordering, purpose);
        }
        reading.fields.retain(|field| field.left_out().is_none());
        Ok(reading)
    }

    fn id_bytes(&self) -> usize {
        self.fields.iter().map(Field::id_bytes).sum::<usize>() + self.ordering.bytes()
    }

    /// The memory that it holds during a fit.
    pub fn bytes(&self) -> usize {
        self.id_bytes() + table::first_need(self.records, self.fields.len())
    }
}
