//! `targeted_impute`.

use super::request::report_caveats;
use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::{Result, SqlError, counted, notice, remark};
use crate::pg::input::Meter;
use crate::pg::output::Rows;
use crate::pg::query::Mode;
use crate::pg::source::Source;
use crate::pg::store::Recipe;
use crate::pg::wide::{Field, Ordering, Template};
use crate::pg::workers;
use mc_core::options::{Feedback, Options};
use mc_core::table::{self, Column, Fills};
use mc_core::targeted::budget;
use mc_numeric::matrix::Pair;
use pgrx::pg_sys::Datum;

fn options_of(call: &Call) -> Result<Options> {
    let options = Options::parse(None, None, &Recipe::options_of(call, 4)?)?;
    let given = [
        ("time", options.time.is_some()),
        ("weight", options.weight.is_some()),
        ("row_features", options.features.rows.is_some()),
        ("col_features", options.features.cols.is_some()),
        ("symmetric", options.symmetric),
        ("feedback", options.feedback == Feedback::Events),
    ];
    if let Some((name, _)) = given.into_iter().find(|option| option.1) {
        let hint = "It describes a table of (row, col, value). Leave it out, or use targeted_complete.";
        return Err(SqlError::invalid_argument(
            format!("option \"{name}\" does not apply to targeted_impute"),
            hint,
        ));
    }
    Ok(options)
}

fn fields_of<'a>(
    call: &Call,
    template: &'a Template,
    source: &Source,
    ordering: Option<&Ordering>,
) -> Result<Vec<Field<'a>>> {
    let mut columns: Vec<usize> = match call.value(2).and_then(Value::elements) {
        Some(names) => names
            .into_iter()
            .flatten()
            .map(|name| source.named(&name.string()))
            .collect::<Result<_>>()?,
        None => (0..source.columns.len())
            .filter(|&column| template.attributes[column].is_measure())
            .collect(),
    };
    columns.sort_unstable();
    columns.dedup();
    columns.retain(|&column| !ordering.is_some_and(|ordering| ordering.names(column)));
    if columns.is_empty() {
        let hint = "Only numeric and boolean columns outside keys are filled unasked. Name others with columns => ARRAY['name'].";
        return Err(SqlError::invalid_argument(
            "the table has no column that can be filled",
            hint,
        ));
    }
    columns
        .into_iter()
        .map(|column| Field::new(column, &source.columns[column], &template.attributes[column]))
        .collect()
}

/// Reads the source into `spool`, and its values into `fields` and `order`. Gives the count of records.
fn read(
    source: &Source,
    template: &Template,
    fields: &mut [Field],
    order: &mut Option<Ordering>,
    spool: &mut Rows,
    options: &Options,
) -> Result<usize> {
    let mut datums = vec![Datum::null(); template.width];
    let mut nulls = vec![true; template.width];
    let mut meter = Meter::start();
    let mut records = 0;
    let width = fields.len();
    let id_bytes = |fields: &[Field], order: &Option<Ordering>| {
        fields.iter().map(Field::id_bytes).sum::<usize>() + order.as_ref().map_or(0, Ordering::bytes)
    };
    let need = |records: usize| {
        budget::first_need(
            records * width,
            Pair {
                rows: records,
                cols: width,
            },
            false,
            options,
        )
    };
    source.read(&Vec::from_iter(0..source.columns.len()), Mode::Volatile, |row| {
        let ids = id_bytes(fields, order);
        // Counting the values with the ids has a very wide table checked often enough.
        if !meter.admit(ids + records * width * size_of::<f64>(), |more| {
            ids + need(records + more)
        })? {
            return Ok(());
        }
        for (column, attribute) in template.attributes.iter().enumerate() {
            nulls[attribute.place] = row
                .get(column)
                .map(|value| datums[attribute.place] = value.datum)
                .is_none();
        }
        spool.push_values(&mut datums, &mut nulls);
        records += 1;
        if let Some(order) = order {
            order.push(|column| row.get(column))?;
        }
        fields
            .iter_mut()
            .try_for_each(|field| field.push(row.get(field.column), &options.missing))
    })?;
    workers::require_memory(id_bytes(fields, order) + need(records + meter.skipped()), 0)?;
    Ok(records)
}

fn estimate(fields: &mut [Field], records: usize, order: Option<Ordering>, options: &Options) -> Result<Vec<Fills>> {
    let order = order.filter(|_| !fields.is_empty()).and_then(Ordering::finish);
    let columns: Vec<Column> = fields.iter_mut().map(Field::take_column).collect();
    let width: usize = columns.iter().map(Column::width).sum();
    let filled = workers::run(records * width * budget::INPUT_PER_CELL, || {
        table::fill(columns, order, options)
    })?;
    filled.remark.into_iter().for_each(remark);
    filled.head.inspect(|head| report_caveats(head, options));
    Ok(filled.fills)
}

pub fn impute(call: &Call) -> Returned {
    let (template, source) = Template::with_source(call.declared_type(0), call.string(1))?;
    let options = options_of(call)?;
    let mut order = Ordering::of(call.string(3), &options, &template, &source)?;
    let mut fields = fields_of(call, &template, &source, order.as_ref())?;
    let mut rows = Rows::of(call)?;
    let mut spool = rows.spool();
    let records = read(&source, &template, &mut fields, &mut order, &mut spool, &options)?;
    fields.retain_mut(|field| records > 0 && field.finish());
    if fields.iter().all(|field| field.holes.is_empty()) {
        fields.clear();
    }
    let fills = estimate(&mut fields, records, order, &options)?;
    write(spool, &template, &mut fields, &fills, &mut rows)?;
    Ok(None)
}

/// Returns the records in `spool`, with their holes filled and their other values made to suit the template.
fn write(spool: Rows, template: &Template, fields: &mut [Field], fills: &[Fills], rows: &mut Rows) -> Result<()> {
    let mut record = 0;
    let mut next_holes = vec![0; fields.len()];
    let mut unfilled = vec![0; fields.len()];
    let mut is_filled = vec![false; template.width];
    spool.replay(|datums, nulls| {
        for (k, field) in fields.iter_mut().enumerate() {
            let place = field.attribute.place;
            is_filled[place] = false;
            if field.holes.get(next_holes[k]) == Some(&record) {
                let fill = field.fill(&fills[k], next_holes[k])?;
                (datums[place], nulls[place]) = (fill.unwrap_or(Datum::null()), fill.is_none());
                is_filled[place] = fill.is_some();
                unfilled[k] += usize::from(fill.is_none());
                next_holes[k] += 1;
            }
        }
        for attribute in template
            .attributes
            .iter()
            .filter(|attribute| !is_filled[attribute.place])
        {
            attribute.assign(&mut datums[attribute.place], &mut nulls[attribute.place])?;
        }
        record += 1;
        rows.push_values(datums, nulls);
        Ok(())
    })?;
    for (field, count) in fields.iter().zip(unfilled).filter(|(_, count)| *count > 0) {
        let name = &field.attribute.column.name;
        notice(
            format!(
                "column \"{name}\" keeps {}: its domain accepts none of its values",
                counted(count, "NULL")
            ),
            None,
        );
    }
    Ok(())
}
