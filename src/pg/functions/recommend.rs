//! `targeted_recommend`, `targeted_recommend_new`, `targeted_score` and `targeted_because`.

use crate::pg::call::{Call, Returned};
use crate::pg::datum::{Kept, Value};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::notices::{counted, notice};
use crate::pg::output::{IntoField, Rows, fields};
use crate::pg::query::Mode;
use crate::pg::source::Source;
use crate::pg::store::{self, NewRows, Opened, RowChances};
use crate::pg::values::ValueReader;
use crate::pg::{text, workers};
use mc_core::model::{Profile, best, best_by_chance};
use mc_core::number::is_missing;
use mc_core::targeted::NewRow;
use mc_numeric::matrix::Axis;

/// `open` marks the columns that may be recommended, unless the row has them and the model has no repeats.
fn put_best(
    rows: &mut Rows,
    model: &Opened,
    row: Option<&Profile>,
    row_chances: &RowChances,
    mut open: Vec<bool>,
    count: usize,
) -> Returned {
    let head = &model.stored.head;
    if !head.repeats() {
        row_chances.seen.cols.iter().for_each(|&col| open[col as usize] = false);
    }
    let chosen = if let Some(chances) = &row_chances.chances {
        let likings = |cols: &[usize]| -> Result<Vec<_>> {
            Ok(model
                .columns(cols)?
                .into_iter()
                .map(|col| Some(head.liking(row, Some(col?.1))))
                .collect())
        };
        best_by_chance(chances, |col| open[col], count, likings)?
    } else {
        let cols = model.whole(Axis::Col)?;
        best(
            cols.ids
                .shown()
                .filter(|&col| open[col])
                .map(|col| (col, head.score_by_estimate(row, cols.profiles.get(col)))),
            count,
        )
    };
    let chosen: Vec<usize> = chosen.into_iter().map(|(col, _)| col).collect();
    for (place, (id, col)) in (1u32..).zip(model.columns(&chosen)?.into_iter().flatten()) {
        let estimate = head.estimate(row, Some(col));
        rows.push(fields![
            place,
            &Kept::varying(&id.text_form()),
            estimate.value,
            estimate.stddev,
            estimate.block
        ]);
    }
    Ok(None)
}

pub fn recommend(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let count = call.count(2)?;
    let (Some(_), Some(id)) = (call.value(0), call.value(1)) else {
        return Ok(None);
    };
    let model = store::open(call.model()?)?;
    let candidates = call.string(3);
    let mut open = vec![candidates.is_none(); model.stored.head.shape.cols];
    if let Some(candidates) = candidates {
        let source = Source::resolve("candidates", &candidates)?.require_columns(
            1,
            "candidates",
            "Its first column holds column ids.",
        )?;
        let cols = model.whole(Axis::Col)?;
        source.read(&[0], Mode::Volatile, |candidate| {
            let line = candidate.get(0).map(|id| cols.ids.look_up(id)).transpose()?.flatten();
            line.into_iter().for_each(|col| open[col as usize] = true);
            Ok(())
        })?;
    }
    let (row, row_chances) = model.row_and_chances(id)?;
    put_best(&mut rows, &model, row.as_deref(), &row_chances, open, count)
}

pub fn recommend_new(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let (Some(_), Some(_)) = (call.value(0), call.value(3)) else {
        return Ok(None);
    };
    let count = call.count(3)?;
    let ids = call.elements(1);
    let ratings = call.elements(2);
    if let Some((ids, ratings)) = ids
        .as_ref()
        .zip(ratings.as_ref())
        .filter(|(ids, ratings)| ids.len() != ratings.len())
    {
        let message = format!(
            "col_ids has {}, and ratings has {}",
            counted(ids.len(), "element"),
            ratings.len()
        );
        return Err(SqlError::new(
            Code::ERRCODE_ARRAY_ELEMENT_ERROR,
            message,
            "Give one rating for each id.",
        ));
    }
    let model = store::open(call.model()?)?;
    let head = &model.stored.head;
    let codes = &model.options()?.missing;
    let mut new = NewRows::new(&model);
    let mut reader = ValueReader::default();
    for (position, id) in ids
        .into_iter()
        .flatten()
        .enumerate()
        .filter_map(|(position, id)| Some((position, id?)))
    {
        workers::check_for_interrupts();
        let mut read = |rating| {
            reader
                .read(rating)
                .map_err(|bad| bad.at(&format!("column {}", text::excerpt(&id.string()))))
        };
        let rating = ratings
            .as_ref()
            .map_or(Ok(head.is_events().then_some(1.0)), |ratings| {
                ratings[position].map(&mut read).transpose()
            })?;
        // Of two ratings for one column, the later in the array counts as the latest.
        if let Some(rating) = rating.filter(|&rating| !is_missing(rating, codes)) {
            new.add(0, id, [rating, 1.0, position as f64])?;
        }
    }
    let (row, seen) = new.fold_in(vec![NewRow::default()], false)?.swap_remove(0);
    if new.unknown > 0 {
        notice(
            format!(
                "ignored {} that the model does not know",
                counted(new.unknown, "column")
            ),
            None,
        );
    }
    put_best(
        &mut rows,
        &model,
        Some(&row),
        &model.chances_from(seen)?,
        vec![true; head.shape.cols],
        count,
    )
}

pub fn score(call: &Call) -> Returned {
    let model = store::open(call.model()?)?;
    let (row, row_chances) = model.row_and_chances(call.required(1, "row_id")?)?;
    let col = model.line(Axis::Col, call.required(2, "col_id")?)?;
    let head = &model.stored.head;
    let slot = col.as_ref().and_then(|col| col.slot);
    if !head.repeats() && slot.is_some_and(|slot| row_chances.seen.holds(slot)) {
        return Ok(None);
    }
    let score = match &row_chances.chances {
        Some(chances) => slot.map_or(0.0, |slot| {
            f64::from(chances[slot as usize]) * head.liking(row.as_deref(), col.as_deref())
        }),
        None => head.score_by_estimate(row.as_deref(), col.as_deref()),
    };
    Ok(score.field())
}

pub fn because(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let count = call.count(3)?;
    let model = store::open(call.model()?)?;
    let col = model.line(Axis::Col, call.required(2, "col_id")?)?;
    let Some((slot, col)) = col.and_then(|col| Some((col.slot?, col))) else {
        return Ok(None);
    };
    let (Some(row), row_chances) = model.row_and_chances(call.required(1, "row_id")?)? else {
        return Ok(None);
    };
    let head = &model.stored.head;
    let seen = &row_chances.seen;
    let own: Vec<usize> = seen.cols.iter().map(|&cause| cause as usize).collect();
    let pushes: Vec<f64> = if let Some(ranker) = head.ranker() {
        let links = model.links(seen)?;
        let link = |cause: u32| {
            links(cause)
                .iter()
                .find(|link| link.0 == slot)
                .map_or(0.0, |link| link.1)
        };
        let pushes = ranker.pushes(&model.chooser(ranker, seen)?, slot, link, model.appeals()?);
        pushes.into_iter().map(f64::from).collect()
    } else {
        let influence = |(&cause, line): (&usize, Option<(Value, &Profile)>)| {
            line.filter(|_| cause != slot as usize)
                .map_or(0.0, |line| head.influence(&row, line.1, &col))
        };
        own.iter().zip(model.columns(&own)?).map(influence).collect()
    };
    // "Because you watched a film that you hated" is no reason to give anyone, whatever the links say.
    let is_reason = |&place: &usize| pushes[place] > 0.0 && !seen.dislikes(place);
    let causes: Vec<(usize, f64)> = (0..own.len())
        .filter(is_reason)
        .map(|place| (own[place], pushes[place]))
        .collect();
    let total: f64 = causes.iter().map(|cause| cause.1).sum();
    let (chosen, pushes): (Vec<usize>, Vec<f64>) = best(causes.into_iter(), count).into_iter().unzip();
    let shown = model
        .columns(&chosen)?
        .into_iter()
        .zip(pushes)
        .filter_map(|(line, push)| Some((line?.0, push)));
    for (place, (id, push)) in (1u32..).zip(shown) {
        rows.push(fields![place, &Kept::varying(&id.text_form()), push / total]);
    }
    Ok(None)
}
