//! `targeted_impute`.

use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::{Result, SqlError, counted, notice, remark};
use crate::pg::input::Meter;
use crate::pg::output::Rows;
use crate::pg::query::Mode;
use crate::pg::source::Source;
use crate::pg::store::Recipe;
use crate::pg::wide::{Field, Ordering, Selection, Template};
use crate::pg::workers;
use mc_core::options::{Feedback, Options};
use mc_core::table::{self, Fills};
use pgrx::pg_sys::Datum;

fn options_of(call: &Call) -> Result<Options> {
    let options = Options::parse(None, None, &Recipe::options_of(call, 4)?)?;
    options.check_time()?;
    let given = [
        ("time", options.time.is_some()),
        ("weight", options.weight.is_some()),
        ("row_features", options.features.rows.is_some()),
        ("col_features", options.features.cols.is_some()),
        ("symmetric", options.symmetric),
        ("repeats", options.repeats),
        ("feedback", options.feedback == Feedback::Events),
    ];
    if let Some((name, _)) = given.into_iter().find(|option| option.1) {
        let hint = "It describes a table of (row, col, value). Leave it out, or use targeted_complete.";
        return Err(SqlError::invalid_argument(
            format!("option \"{name}\" does not apply to targeted_impute"),
            hint,
        ));
    }
    // Earlier releases accepted these, so they cannot be refused.
    let idle = [
        ("duplicates", options.duplicates.is_some()),
        ("ranking", options.ranking.is_some()),
        ("row_segments", options.segments.rows.is_some()),
        ("col_segments", options.segments.cols.is_some()),
        ("sharded", options.sharded),
    ];
    for (name, _) in idle.into_iter().filter(|option| option.1) {
        notice(
            format!("option \"{name}\" has no effect on targeted_impute"),
            Some("Leave it out."),
        );
    }
    Ok(options)
}

/// Reads the source into `spool`, and its values into `fields` and `order`. Gives the count of records.
fn read(
    source: &Source,
    template: &Template,
    fields: &mut [Field],
    order: &mut Ordering,
    spool: &mut Rows,
    options: &Options,
) -> Result<usize> {
    let mut datums = vec![Datum::null(); template.width];
    let mut nulls = vec![true; template.width];
    let mut meter = Meter::start();
    let mut records = 0;
    let width = fields.len();
    let need = |records: usize| table::first_need(records, width);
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
        order.push(|column| row.get(column))?;
        fields
            .iter_mut()
            .try_for_each(|field| field.push(row.get(field.column), &options.missing))
    })?;
    workers::require_memory(id_bytes(fields, order) + need(records + meter.skipped()), 0)?;
    Ok(records)
}

fn id_bytes(fields: &[Field], order: &Ordering) -> usize {
    fields.iter().map(Field::id_bytes).sum::<usize>() + order.bytes()
}

fn estimate(fields: &mut [Field], records: usize, mut order: Ordering, options: &Options) -> Result<Vec<Fills>> {
    let held = id_bytes(fields, &order) + table::first_need(records, fields.len());
    let (key, columns) = (order.take_key(), fields.iter_mut().map(Field::take_column).collect());
    let filled = workers::run(held, || table::fill(columns, key, options))?;
    order.report(&filled);
    filled.remarks.into_iter().for_each(remark);
    Ok(filled.fills)
}

pub fn impute(call: &Call) -> Returned {
    let (template, source) = Template::with_source(call.declared_type(0), call.string(1))?;
    let options = options_of(call)?;
    let mut order = Ordering::of(call.string(3), &options, &template, &source)?;
    let names = call.value(2).and_then(Value::elements);
    let selection = Selection::new(
        names.map(|names| names.into_iter().flatten().map(Value::string).collect()),
        &source,
    )?;
    let mut fields = selection.fields(&template, &source, &order)?;
    let mut rows = Rows::of(call)?;
    let mut spool = rows.spool();
    let records = read(&source, &template, &mut fields, &mut order, &mut spool, &options)?;
    fields.iter_mut().for_each(Field::finish);
    if records > 0 {
        selection.report(&fields, &template, &order);
    }
    fields.retain(|field| field.left_out().is_none());
    let fills = if fields.is_empty() {
        Vec::new()
    } else {
        estimate(&mut fields, records, order, &options)?
    };
    let filled = fields.into_iter().zip(fills).filter(|(field, _)| field.is_filled);
    write(spool, &template, filled.collect(), &mut rows)?;
    Ok(None)
}

/// Returns the records in `spool`, with their holes filled and their other values made to suit the template.
fn write(spool: Rows, template: &Template, mut fields: Vec<(Field, Fills)>, rows: &mut Rows) -> Result<()> {
    let mut record = 0;
    let mut next_holes = vec![0; fields.len()];
    let mut unfilled = vec![0; fields.len()];
    let mut is_filled = vec![false; template.width];
    spool.replay(|datums, nulls| {
        for (k, (field, fills)) in fields.iter_mut().enumerate() {
            let place = field.attribute.place;
            is_filled[place] = false;
            if field.holes.get(next_holes[k]) == Some(&record) {
                let fill = field.fill(fills, next_holes[k])?;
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
    for ((field, _), count) in fields.iter().zip(unfilled).filter(|(_, count)| *count > 0) {
        let name = field.name();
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
