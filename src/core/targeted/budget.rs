//! The memory that a fit needs before it knows the rank. Solvers reserve their own share as the rank grows.

use super::validate::bytes_of_judges;
use crate::complete::{bayes, lmafit};
use crate::options::{Method, Options};
use crate::plan::thresholds::{CELLS_IN_ALL_FOLDS, JUDGING_CELLS, LEAST_HELD_OUT};
use crate::plan::{first_rank, sample};
use crate::schema::{Dataset, History};
use crate::survey;
use mc_numeric::matrix::{Observed, Pair};

/// A position and an `f64`: the assembled input, which the caller holds throughout.
pub const INPUT_PER_CELL: usize = 12;
/// A position, with a value, a weight and a time.
pub const PER_ENTRY: usize = 28;
/// A single-precision copy, by row and by column.
pub const COPY_PER_CELL: usize = Observed::BYTES_PER_CELL;
/// The residuals or the mask of such a copy, which share its positions.
const RESIDUALS_PER_CELL: usize = 8;
/// Mask features, singular vectors, spare copies of low-rank models and the finished profiles.
const PER_LINE: usize = 1000;
/// Thread stacks and small buffers.
const FIXED: usize = 4 << 20;

/// The peak bytes for each cell, the input included.
fn per_cell(method: Method) -> usize {
    match method {
        Method::Targeted | Method::Lmafit => INPUT_PER_CELL + COPY_PER_CELL + RESIDUALS_PER_CELL,
        // SVP keeps a copy of what earlier blocks and factors leave.
        Method::Paper => INPUT_PER_CELL + 3 * COPY_PER_CELL,
    }
}

/// The bytes that a fit needs besides its input and its solvers.
pub fn base(cells: usize, shape: Pair<usize>, method: Method) -> usize {
    cells * (per_cell(method) - INPUT_PER_CELL) + of_lines(shape)
}

/// The part of [`base`] that is idle during sweeps over all the cells, whose copy shares the input's positions.
pub fn spare(cells: usize) -> usize {
    (RESIDUALS_PER_CELL + size_of::<u32>()) * cells
}

/// The bytes of a finished model's profiles, and of what is worked out from them.
pub fn of_lines(shape: Pair<usize>) -> usize {
    FIXED + shape.sum() * PER_LINE
}

/// The bytes of a fit's input.
pub fn of_dataset(data: &Dataset) -> usize {
    let cells = data.cells.cells();
    let weights = if data.cells.is_empty() || data.cells.weights(0).is_none() {
        0
    } else {
        4 * cells * size_of::<f32>()
    };
    let features: usize = [&data.features.rows, &data.features.cols]
        .into_iter()
        .flatten()
        .map(|all| 3 * all.len())
        .sum();
    let history = data.history.as_ref().map_or(0, History::count) * PER_ENTRY;
    cells * INPUT_PER_CELL
        + weights
        + history
        + (data.times.as_ref().map_or(0, |_| cells) + features) * size_of::<f64>()
}

/// What the survey needs on top of a fit: its null and the forecasts, and as much again for the blocks that it weighs.
pub fn of_survey(cells: usize) -> usize {
    2 * cells * (survey::parameters::BYTES_PER_CELL + size_of::<survey::Forecast>())
}

/// All the bytes that a fit needs, its input included, unless the rank grows or blocks are cut out.
pub fn first_need(cells: usize, shape: Pair<usize>, events: bool, options: &Options) -> usize {
    let solver = match options.method {
        _ if events => 0,
        Method::Targeted => {
            let held_out = (LEAST_HELD_OUT * cells as f64).clamp(CELLS_IN_ALL_FOLDS as f64, JUDGING_CELLS) as usize;
            // Whether the values are ratings is not yet known.
            let rank_if = |is_rating: bool| first_rank(options, options.effort, shape, cells, is_rating);
            let sweeps = bayes::working_bytes(shape, shape.sum(), rank_if(true).min(rank_if(false)));
            // A sample borrows the memory of the whole.
            let is_sampled = sample(shape, cells).is_some();
            bytes_of_judges(held_out.min(cells)) + sweeps.saturating_sub(if is_sampled { spare(cells) } else { 0 })
        }
        Method::Paper | Method::Lmafit => lmafit::working_bytes(shape, options.rank.unwrap_or(1)),
    };
    cells * INPUT_PER_CELL + base(cells, shape, options.method) + solver
}
