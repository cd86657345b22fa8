//! Whether series predict so much better than a background that its blocks would not change the estimates.

use super::trial::Trial;
use crate::plan::{Purpose, SeriesEffort};
use crate::stages::readings::Readings;
use crate::stages::series::Gridded;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::matrix::Axis;

/// A fit is outdone by one that has under this share of its squared error.
const OUTDONE: f64 = 0.8;

/// The mean squared error on the held-out cells of `estimate`, which is given a series and a moment.
fn error(trial: &Trial, axis: Axis, estimate: impl Fn(usize, usize) -> Option<f64> + Sync) -> f64 {
    trial.held_out.cells.mean_square_error(|row, col| {
        let (moment, line) = axis.orient(row, col);
        estimate(line, moment).unwrap_or_else(|| trial.biases.estimate(row, col))
    })
}

fn error_of_lines(trial: &Trial, axis: Axis, coordinates: &[f64]) -> f64 {
    let series = &trial.training[axis.other()];
    let _memory = reserve(series.cells() * size_of::<(f64, f64)>());
    let readings = Readings::of_lines(series, coordinates);
    error(trial, axis, |line, moment| {
        Some(readings[line].interpolate(coordinates[moment])?.0)
    })
}

fn error_of_series(trial: &Trial, axis: Axis, coordinates: &[f64]) -> Option<f64> {
    enter_phase("filling series");
    let gridded = Gridded::new(&trial.training[axis.other()], axis, coordinates)?;
    let posteriors = gridded.fill(SeriesEffort::QUICK, trial.problem.options.seed);
    Some(error(trial, axis, |line, moment| {
        let posterior = &posteriors[gridded.lines.binary_search(&line).ok()?];
        Some(posterior.between(gridded.grid.node(coordinates[moment]))?[0])
    }))
}

/// By straight lines, or failing those by a quick fit of the series stage. It is false if the call asks for a rank or for
/// blocks, which must then be found however little they add.
pub fn is_outdone(trial: &Trial) -> bool {
    let problem = trial.problem;
    let is_free = problem.options.rank.is_none() && problem.options.blocks.unwrap_or(0) == 0;
    let is_judged = problem.plan.purpose != Purpose::Biases && trial.held_out.cells.cells() > 0;
    problem
        .schema
        .order
        .value
        .filter(|_| is_free && is_judged)
        .is_some_and(|axis| {
            let (coordinates, bar) = (
                problem.data.coordinates_or_places(axis),
                OUTDONE * trial.held_out_error(),
            );
            error_of_lines(trial, axis, &coordinates) < bar
                || error_of_series(trial, axis, &coordinates).is_some_and(|error| error < bar)
        })
}
