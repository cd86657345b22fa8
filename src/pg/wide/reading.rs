//! Reads a wide table's source into its fields and its key.

use super::{Field, Ordering, Selection, Template, Use};
use crate::pg::error::Result;
use crate::pg::input::Meter;
use crate::pg::memory;
use crate::pg::query::{Mode, Row};
use crate::pg::source::Source;
use crate::pg::store::TableArguments;
use mc_core::options::Options;
use mc_core::table;

/// A table that has been read.
pub struct Reading<'a> {
    /// Those that are used.
    pub fields: Vec<Field<'a>>,
    pub ordering: Ordering,
    pub records: usize,
}

impl<'a> Reading<'a> {
    /// `keep` is given each row. That has all the columns for [`Use::Fill`], and else only those that may be used.
    pub fn of(
        source: &Source,
        template: &'a Template,
        arguments: &TableArguments,
        options: &Options,
        purpose: Use,
        mut keep: impl FnMut(&Row),
    ) -> Result<Self> {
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
            keep(row);
            reading.records += 1;
            reading.ordering.push(|column| row.get(places[column]))?;
            reading
                .fields
                .iter_mut()
                .try_for_each(|field| field.push(row.get(places[field.column]), &options.missing))
        })?;
        memory::require_memory(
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
