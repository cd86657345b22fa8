//! Fitting again after the data has changed: from the old model where it still holds, and under the old block numbers.

use super::job::Job;
use super::{Detail, finish, fit};
use crate::discover::groups::admit;
use crate::matrix::{Axis, Lines};
use crate::model::{Former, Model, Validation};
use crate::options::{Method, Options};

/// Once this share of the cells has come or gone, the rank, blocks and calibration are chosen again.
const MOST_DRIFT: f64 = 0.3;
/// So they are if the residuals hold a pattern this many times as strong as the last cold fit left in its own.
const NEW_PATTERN: f64 = 1.08;
/// So they are if the old model's error on the present cells is this many times its validation error.
const STALE_ERROR: f64 = 1.25;
const SAMPLED_CELLS: usize = 100_000;

/// A stored model, beside the cells that its source has now.
pub struct Previous {
    /// As it was stored.
    pub model: Model,
    /// For each line of the new matrix, its number in the model, if it had one.
    pub former: Former,
    /// How many of the model's cells are still observed.
    pub kept_cells: usize,
}

/// Fits `cells`, from the previous model if `warm` allows and it is still a good start.
pub fn refresh(cells: &Lines<f64>, options: &Options, previous: &Previous, warm: bool) -> Model {
    let carried = (warm && options.method == Method::Targeted).then(|| carry_on(cells, options, previous));
    let mut model = carried.flatten().unwrap_or_else(|| fit(cells, options, Detail::Everything));
    model.follow(&previous.model, &previous.former);
    model
}

/// `None` if the old model is no longer a good start.
fn carry_on(cells: &Lines<f64>, options: &Options, previous: &Previous) -> Option<Model> {
    let Previous { model: old, former, kept_cells } = previous;
    let changed = (cells.cells() + old.head.cells).saturating_sub(2 * kept_cells);
    let drift = old.head.drift.unwrap_or(0.0) + changed as f64 / cells.cells() as f64;
    let Validation { rmse, .. } = old.head.validation?;
    if drift > MOST_DRIFT || error_now(cells, old, former) > STALE_ERROR * rmse {
        return None;
    }
    let mut job = Job::new(cells, options, Detail::Everything);
    job.scale = old.head.scale;
    let mut fit = old.to_fit(former);
    if fit.blocks.iter().any(|block| block.region.size().shorter() < 2) {
        return None;
    }
    fit.blocks.iter_mut().for_each(|block| block.traits.delta = None);
    finish::on_all_cells(&job, &mut fit, |fit| {
        for position in 0..fit.blocks.len() {
            let barred = job.barred(&fit.blocks);
            let is_new = |axis: Axis, line: usize| former[axis][line].is_none() && !barred.touches(axis, line);
            if !fit.blocks[position].traits.cut {
                admit(&mut fit.blocks[position], &fit.background, is_new);
            }
        }
    });
    // A model in format 1 has no such measure. Its fit is taken to have left only noise.
    let leftover = old.head.leftover.unwrap_or(1.0);
    if fit.leftover.is_some_and(|now| now > NEW_PATTERN * leftover.max(1.0)) {
        return None;
    }
    fit.leftover = Some(leftover);
    let mut model = job.model(&fit);
    (model.head.spread, model.head.validation, model.head.drift) = (old.head.spread, old.head.validation, Some(drift));
    Some(model).filter(|model| model.head.blocks.len() == old.head.blocks.len())
}

/// The old model's RMSE on a sample of the present cells that it has a row and a column for, in its own units.
fn error_now(cells: &Lines<f64>, old: &Model, former: &Former) -> f64 {
    let (stride, scale) = (cells.cells().div_ceil(SAMPLED_CELLS), old.head.scale);
    let of_row = |row: usize| {
        let errors = cells.entries(row).skip(row % stride).step_by(stride).filter_map(|(col, value)| {
            let estimate = old.estimate(former.rows[row]? as usize, former.cols[col]? as usize);
            Some(scale.standardise(value) - scale.standardise(estimate.value))
        });
        errors.fold((0.0, 0.0), |(squares, count), error| (squares + error * error, count + 1.0))
    };
    let (squares, count) = cells.per_line(of_row).iter().fold((0.0, 0.0), |sum, row| (sum.0 + row.0, sum.1 + row.1));
    if count > 0.0 { f64::sqrt(squares / count) } else { f64::INFINITY }
}
