//! Segments and their traits, from a source or from a stored model.

use super::report::report_on;
use crate::pg::call::{Call, Returned};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::Ids;
use crate::pg::notices::{counted, notice};
use crate::pg::output::{IntoField, Rows, fields};
use crate::pg::store::{self, Recipe, Stored};
use crate::pg::workers;
use mc_core::model::{Profile, Segments};
use mc_core::options::MOST_SEGMENTS;
use mc_core::plan::Purpose;
use mc_core::targeted;
use mc_numeric::matrix::Axis;

fn put_members(rows: &mut Rows, profiles: &[Profile], ids: &Ids) {
    let mut tags: Vec<_> = ids
        .shown()
        .filter_map(|line| Some((line, profiles[line].segment.as_ref()?)))
        .collect();
    // A row that came after the fit has place 0, and goes last.
    tags.sort_by_key(|(_, tag)| (tag.number, tag.place.wrapping_sub(1)));
    for members in tags.chunk_by(|a, b| a.1.number == b.1.number) {
        for (place, (line, tag)) in (1u32..).zip(members) {
            rows.push(fields![tag.number, &ids.text(*line), f64::from(tag.score), place]);
        }
    }
}

fn report_count(segments: &Segments, asked: Option<usize>) {
    match asked {
        None if segments.all.len() == 1 => {
            notice(
                "the data shows no distinct segments, so there is only one",
                Some("Ask for a number of segments to divide it even so."),
            );
        }
        Some(asked) if segments.all.len() < asked => {
            notice(
                format!(
                    "the matrix has room for {} of the {asked} asked for",
                    counted(segments.all.len(), "segment")
                ),
                None,
            );
        }
        _ => {}
    }
}

pub fn from_source(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let axis = call.axis(5)?;
    let (input, mut options) = Recipe {
        options: Recipe::options_of(call, 6)?,
        ..Recipe::of_source(call, 0)?
    }
    .check()?;
    if let Some(count) = call.int(4) {
        let hint = format!("Give a count from 1 to {MOST_SEGMENTS}, or NULL to have it estimated.");
        let valid = usize::try_from(count)
            .ok()
            .filter(|count| (1..=MOST_SEGMENTS).contains(count));
        options.segments[axis] = Some(
            valid.ok_or_else(|| SqlError::invalid_argument(format!("invalid value {count} for \"segments\""), hint))?,
        );
    }
    let matrix = input.read(&options)?;
    if matrix.cells() == 0 {
        notice(
            "the source is empty: it has no observed values, so it has no segments",
            None,
        );
        return Ok(None);
    }
    let data = &matrix.data;
    let model = workers::run(matrix.bytes(), || {
        let mut model = targeted::fit(data, &options, Purpose::Segments);
        targeted::segment(&mut model, data, &[axis], &options, None);
        model
    })?;
    report_on(&model, &options);
    model.head.segments[axis]
        .iter()
        .for_each(|segments| report_count(segments, options.segments[axis]));
    put_members(&mut rows, &model.profiles[axis], &matrix.ids[axis]);
    Ok(None)
}

fn segments_of(stored: &Stored, axis: Axis) -> Result<&Segments> {
    stored.head.segments[axis].as_ref().ok_or_else(|| {
        let message = format!(
            "model {} was stored by a release that kept no segments",
            stored.table.name
        );
        SqlError::new(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            message,
            "Run targeted_refresh on it once.",
        )
    })
}

pub fn from_stored(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let axis = call.axis(1)?;
    let model = store::open(call.model()?)?;
    report_count(segments_of(&model.stored, axis)?, model.options()?.segments[axis]);
    let whole = model.whole_with_updates(axis)?;
    put_members(&mut rows, &whole.profiles, &whole.ids);
    Ok(None)
}

pub fn segment(call: &Call) -> Returned {
    let model = store::open(call.model()?)?;
    let axis = call.axis(1)?;
    segments_of(&model.stored, axis)?;
    Ok(model
        .line(axis, call.required(2, "id")?)?
        .and_then(|line| Some(line.segment.as_ref()?.number))
        .field())
}

pub fn traits(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let axis = call.axis(1)?;
    let count = call.count(2)?;
    let stored = Stored::open(call.model()?)?;
    let segments = segments_of(&stored, axis)?;
    report_count(
        segments,
        stored.table.recipe(stored.generation)?.parse_options()?.segments[axis],
    );
    let traits = stored.traits()?;
    let ids = stored.whole(axis.other())?.ids;
    for segment in &segments.all {
        let own = traits[axis]
            .iter()
            .filter(|found| found.segment == segment.number && ids.is_shown(found.line as usize));
        for (place, found) in (1u32..).zip(own.take(count)) {
            rows.push(fields![
                segment.number,
                segment.size,
                place,
                &ids.text(found.line as usize),
                found.inside,
                found.outside,
                found.cells
            ]);
        }
    }
    Ok(None)
}
