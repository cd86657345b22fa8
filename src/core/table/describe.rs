//! From a table's columns and key, as they were read, to a frame and an order.

use super::frame::Frame;
use super::key::{self, KeyPart};
use super::order::Order;
use super::{Column, Report};
use crate::options::{Options, Ordered};
use crate::schema::{Field, FieldType, is_mostly_unique};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::parallel;

/// Its records are still in the order in which they were read.
pub struct Table {
    pub frame: Frame,
    pub order: Option<Order>,
    pub report: Report,
}

fn describe(columns: Vec<(Vec<f64>, FieldType)>, options: &Options) -> Frame {
    let described = parallel::map(columns, |(mut values, declared)| {
        let _memory = reserve(3 * size_of_val(&values[..]));
        (
            Field::describe(&mut values, declared, options.clip(), options.transform()),
            values,
        )
    });
    let (fields, values): (Vec<Field>, _) = described.into_iter().unzip();
    Frame::new(fields, values)
}

impl Table {
    /// Of one or more columns that are all as long. The parts of the `key` are not among them.
    pub fn new(columns: Vec<Column>, key: &[KeyPart], options: &Options) -> Self {
        enter_phase("describing the columns");
        let (names, columns): (Vec<&str>, _) = columns
            .into_iter()
            .map(|column| (column.name, (column.values, column.declared)))
            .unzip();
        let frame = describe(columns, options);
        let remarks = frame.fields.iter().zip(names);
        let mut report = Report {
            remarks: remarks.filter_map(|(field, name)| field.remark(name)).collect(),
            ..Report::default()
        };
        let mut order = key::read(&frame, key).map(|reading| {
            (report.tied, report.times, report.entity) = (reading.order.tied(), reading.times, reading.entity);
            reading.order
        });
        if options.ordered == Ordered::Rows && !order.as_ref().is_some_and(Order::has_times) {
            order = Some(Order::as_read(order.as_ref(), frame.rows()));
        }
        Self { frame, order, report }
    }

    /// Adds these `parts` of the key as columns that help, unless they only name the records. Gives those that it added.
    pub fn add_key(&mut self, key: &[KeyPart], parts: impl Iterator<Item = usize>, options: &Options) -> Vec<usize> {
        let is_id = |(values, declared): &(Vec<f64>, FieldType)| match *declared {
            FieldType::Category(levels) => is_mostly_unique(values, levels),
            _ => false,
        };
        let (added, columns) = parts
            .map(|part| (part, key[part].as_column(self.report.times.contains(&part))))
            .filter(|own| !is_id(&own.1))
            .unzip();
        self.frame.extend(describe(columns, options));
        added
    }
}
