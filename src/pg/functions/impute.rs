//! `targeted_impute`.

use crate::pg::call::{Call, Returned};
use crate::pg::error::Result;
use crate::pg::notices::{counted, notice};
use crate::pg::output::Rows;
use crate::pg::query::Row;
use crate::pg::store::{Recipe, TableArguments};
use crate::pg::wide::{Field, Reading, Template, Use, parse_options};
use crate::pg::workers;
use mc_core::options::Options;
use mc_core::table::{self, Fills};
use pgrx::pg_sys::Datum;

fn estimate(reading: &mut Reading, options: &Options) -> Result<Vec<Fills>> {
    if reading.fields.is_empty() {
        return Ok(Vec::new());
    }
    let (held, key) = (reading.bytes(), reading.ordering.take_key());
    let columns = reading.fields.iter_mut().map(Field::take_column).collect();
    let (fills, report) = workers::run(held, || table::fill(columns, key, options))?;
    reading.ordering.report(&report);
    Ok(fills)
}

pub fn impute(call: &Call) -> Returned {
    let (template, source) = Template::with_source(call.declared_type(0), call.string(1))?;
    let options = parse_options(&Recipe::options_of(call, 4)?, Use::Fill)?;
    let mut rows = Rows::of(call)?;
    let mut spool = rows.spool();
    let mut datums = vec![Datum::null(); template.width];
    let mut nulls = vec![true; template.width];
    let keep = |row: &Row| {
        for (column, attribute) in template.attributes.iter().enumerate() {
            nulls[attribute.place] = row
                .get(column)
                .map(|value| datums[attribute.place] = value.datum)
                .is_none();
        }
        spool.push_values(&mut datums, &mut nulls);
    };
    let arguments = TableArguments::of(call, 2);
    let mut reading = Reading::of(&source, &template, &arguments, &options, Use::Fill, keep)?;
    let fills = estimate(&mut reading, &options)?;
    let filled = reading
        .fields
        .into_iter()
        .zip(fills)
        .filter(|(field, _)| field.is_filled);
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
