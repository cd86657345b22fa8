//! Gives a fitted model its segments.

use super::budget::COPY_PER_CELL;
use super::refresh::Previous;
use crate::model::Model;
use crate::options::Options;
use crate::schema::Dataset;
use crate::segments::{self, Completed, Earlier, Evidence, Presence};
use mc_numeric::control::reserve;
use mc_numeric::matrix::Axis;

/// Gives the lines of each of `axes` their segments. The model has just been fitted to `data`.
pub fn segment(model: &mut Model, data: &Dataset, axes: &[Axis], options: &Options, previous: Option<&Previous>) {
    let _memory = reserve(data.cells.cells() * (COPY_PER_CELL + COPY_PER_CELL / 2));
    let standardised = |row, col, value| model.standardise(row, col, value).clamp(-10.0, 10.0) as f32;
    let completed = Completed::new(model, (!model.head.is_events()).then(|| data.cells.map(standardised)));
    // The holes in a series are faults, and a sharded model tags most of its rows without a look at their cells.
    let may_be_chosen = !model.head.is_events() && model.head.schema.order.value.is_none() && !options.sharded;
    let presence = may_be_chosen.then(|| Presence::find(data, options.seed)).flatten();
    let evidence = Evidence {
        data,
        completed,
        presence,
    };
    for &axis in axes {
        let earlier = previous.and_then(
            |Previous {
                 model: old,
                 old_numbers,
                 ..
             }| {
                let number = |line: &Option<u32>| Some(old.profiles[axis][(*line)? as usize].segment.as_ref()?.number);
                Some(Earlier {
                    segments: old.head.segments[axis].as_ref()?,
                    numbers: old_numbers[axis].iter().map(number).collect(),
                    is_settled: model.head.kept_links(),
                })
            },
        );
        segments::attach(
            model,
            &evidence,
            axis,
            options.segments[axis],
            earlier.as_ref(),
            options.seed,
        );
    }
}
