//! `targeted_recommend`, `targeted_recommend_new` and `targeted_similar`.

use crate::matrix::Axis;
use crate::model::Profile;
use crate::pg::call::{Call, Returned};
use crate::pg::datum::{Type, Value};
use crate::pg::error::{Code, Result, SqlError, counted, notice};
use crate::pg::output::{Rows, fields};
use crate::pg::query::Mode;
use crate::pg::source::Source;
use crate::pg::store::{self, Opened};
use crate::pg::values::ValueReader;
use crate::pg::{text, workers};
use pgrx::pg_sys;
use std::collections::BTreeMap;

fn count_argument(call: &Call, position: usize) -> Result<usize> {
    let n = call.required(position, "n")?.integer().unwrap_or_default();
    usize::try_from(n)
        .map_err(|_| SqlError::invalid_argument(format!("invalid value {n} for \"n\""), "Give a count of 0 or more."))
}

/// `open` marks the columns that may be recommended.
fn put_best(rows: &mut Rows, model: &Opened, row: Option<&Profile>, open: &[bool], count: usize) -> Returned {
    let cols = model.whole(Axis::Col)?;
    let best = model.stored.head.recommend(row, &cols.profiles, cols.ids.shown().filter(|&col| open[col]), count);
    for (place, (col, estimate)) in (1u32..).zip(best) {
        rows.push(fields![place, &cols.ids.text(col), estimate.value, estimate.stddev, estimate.block]);
    }
    Ok(None)
}

pub fn recommend(call: &Call) -> Returned {
    let (mut rows, count) = (Rows::of(call)?, count_argument(call, 2)?);
    let (Some(_), Some(id)) = (call.value(0), call.value(1)) else { return Ok(None) };
    let model = store::open(call.model()?)?;
    let (row, cols) = (model.line(Axis::Row, id)?, model.whole(Axis::Col)?);
    let candidates = call.string(3);
    let mut open = vec![candidates.is_none(); cols.profiles.len()];
    if let Some(candidates) = candidates {
        let source = Source::resolve("candidates", &candidates)?.require_columns(
            1,
            "candidates",
            "Its first column holds column ids.",
        )?;
        source.read([0], Mode::Volatile, |candidate, [at]| {
            let line = candidate.get(at).map(|id| cols.ids.look_up(id)).transpose()?.flatten();
            line.into_iter().for_each(|col| open[col as usize] = true);
            Ok(())
        })?;
    }
    if let Some((line, _)) = row {
        model.stored.seen(line)?.into_iter().for_each(|col| open[col as usize] = false);
    }
    put_best(&mut rows, &model, row.as_ref().map(|row| &*row.1), &open, count)
}

/// An array's elements. An untyped literal or parameter arrives as text, and is read as an array of text.
fn elements<'a>(array: Value<'a>) -> Vec<Option<Value<'a>>> {
    array.elements().or_else(|| Type::of(pg_sys::TEXTARRAYOID).input(&array.text_form()).elements()).unwrap_or_default()
}

pub fn recommend_new(call: &Call) -> Returned {
    let (mut rows, count) = (Rows::of(call)?, count_argument(call, 3)?);
    let (ids, ratings) = (elements(call.required(1, "col_ids")?), elements(call.required(2, "ratings")?));
    if ids.len() != ratings.len() {
        let message = format!("col_ids has {}, and ratings has {}", counted(ids.len(), "element"), ratings.len());
        return Err(SqlError::new(Code::ERRCODE_ARRAY_ELEMENT_ERROR, message, "Give one rating for each id."));
    }
    let model = store::open(call.model()?)?;
    let (cols, mut reader) = (model.whole(Axis::Col)?, ValueReader::default());
    let (mut open, mut rated, mut unknown) = (vec![true; cols.profiles.len()], BTreeMap::<usize, Vec<f64>>::new(), 0);
    for (id, rating) in ids.into_iter().zip(ratings).filter_map(|(id, rating)| id.zip(rating)) {
        workers::check_for_interrupts();
        let rating = reader.read(rating).map_err(|bad| bad.at(&format!("column {}", text::excerpt(&id.string()))))?;
        match model.line(Axis::Col, id)? {
            Some(_) if rating.is_nan() => {}
            Some((col, _)) => rated.entry(col).or_default().push(rating),
            None => unknown += 1,
        }
    }
    if unknown > 0 {
        notice(format!("ignored {} that the model does not know", counted(unknown, "column")), None);
    }
    rated.keys().for_each(|&col| open[col] = false);
    let mean = |ratings: &[f64]| ratings.iter().map(|rating| rating / ratings.len() as f64).sum();
    let cells: Vec<_> = rated.iter().map(|(&col, ratings)| (&cols.profiles[col], mean(ratings))).collect();
    put_best(&mut rows, &model, Some(&model.stored.head.fold_in(&cells)), &open, count)
}

pub fn similar(call: &Call) -> Returned {
    let (mut rows, count) = (Rows::of(call)?, count_argument(call, 3)?);
    let name = call.required(1, "axis")?.string();
    let axis = Axis::BOTH.into_iter().find(|axis| name.eq_ignore_ascii_case(axis.name()));
    let axis = axis.ok_or_else(|| {
        SqlError::invalid_argument(format!("invalid value \"{name}\" for \"axis\""), "Give 'row' or 'col'.")
    })?;
    let model = store::open(call.model()?)?;
    let (lines, id) = (model.whole(axis)?, call.required(2, "id")?);
    let Some((line, _)) = model.line(axis, id)? else {
        notice(format!("the model has no {} \"{}\"", axis.name(), text::excerpt(&id.string())), None);
        return Ok(None);
    };
    for (place, (other, similarity)) in (1u32..).zip(model.stored.head.similar(&lines.profiles, line, count)) {
        rows.push(fields![place, &lines.ids.text(other), similarity]);
    }
    Ok(None)
}
