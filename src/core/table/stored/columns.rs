//! Which parts of a table's key a stored model takes as columns, and how much it keeps of each column.

use super::holdout;
use crate::options::Options;
use crate::schema::{Field, Remark};
use crate::table::describe::Table;
use crate::table::key::KeyPart;
use crate::table::{Column, Report};
use std::sync::Arc;

/// The most levels of a category. No lookup, or list of pairs, has more entries.
pub const MOST_VALUES: usize = 10_000;

/// That of the order's time, or of its slowest part. The `key_fields` follow so many other columns.
pub fn time_col(report: &Report, key_fields: &[usize], others: usize) -> Option<usize> {
    let place = key_fields.iter().position(|part| report.times.first() == Some(part));
    place.map(|place| others + place)
}

/// Also gives the parts of the key that are the frame's last columns.
pub fn describe(columns: Vec<Column>, key: &[KeyPart], options: &Options) -> (Table, Vec<usize>) {
    let names: Vec<&str> = columns.iter().map(|column| column.name).collect();
    let mut table = Table::new(columns, key, options);
    let short = table.order.as_ref().filter(|order| holdout::has_short_entities(order));
    let short_entities = short.map(|order| order.entities().count());
    // A part with about a value for each short entity says nothing that the entity's rows do not, and grows with the table.
    let names_each = |part: usize| short_entities.is_some_and(|count| 2 * key[part].coordinates.len() > count);
    let helping =
        Vec::from_iter((0..key.len()).filter(|part| !(table.report.entity.contains(part) && names_each(*part))));
    let key_fields = table.add_key(key, helping.into_iter(), options);
    // A held-out run of a long series lies between others, so its time would seem to tell more than a later row's can.
    if let Some(col) = time_col(&table.report, &key_fields, names.len()).filter(|_| short_entities.is_none())
        && let Field::Measure(time) = &mut Arc::make_mut(&mut table.frame.fields)[col]
    {
        time.ignores_trend = true;
    }
    for name in table
        .frame
        .limit_levels(MOST_VALUES)
        .into_iter()
        .filter_map(|col| names.get(col))
    {
        table.report.remarks.push(Remark {
            message: format!("only the {MOST_VALUES} commonest values of column \"{name}\" are kept"),
            hint: "The others count as unknown, and are never a fill. If it names an entity, put it in partition_by."
                .into(),
        });
    }
    (table, key_fields)
}
