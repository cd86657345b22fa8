//! Gives a fitted model its segments.

use super::budget::COPY_PER_CELL;
use super::refresh::Previous;
use crate::model::Model;
use crate::options::Options;
use crate::schema::Dataset;
use crate::segments::{self, Completed, Earlier};
use mc_numeric::control::reserve;
use mc_numeric::matrix::Axis;

/// Gives the lines of each of `axes` their segments. The model has just been fitted to `data`.
pub fn segment(model: &mut Model, data: &Dataset, axes: &[Axis], options: &Options, previous: Option<&Previous>) {
    let _memory = reserve(data.cells.cells() * COPY_PER_CELL);
    let standardised = |row, col, value| model.standardise(row, col, value).clamp(-10.0, 10.0) as f32;
    let completed = Completed::new(model, (!model.head.is_events()).then(|| data.cells.map(standardised)));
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
                })
            },
        );
        segments::attach(
            model,
            &completed,
            axis,
            options.segments[axis],
            earlier.as_ref(),
            options.seed,
        );
    }
}
