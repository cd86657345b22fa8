//! Runs the stages on a model's cells.

use super::problem::Problem;
use crate::model::Model;
use crate::stages::{AllLines, Cells, Lines, Stages, Training, Weighting};
use mc_numeric::matrix::{Axis, Cover};

/// Gives `work` the cells that pass `keep`, beside the background of `model`, and lines with nothing in them yet.
pub fn on_training<T>(
    model: &Model,
    problem: &Problem,
    keep: impl Fn(usize, usize) -> bool + Sync,
    is_asked: &(dyn Fn(usize) -> bool + Sync),
    work: impl FnOnce(Training, AllLines) -> T,
) -> T {
    let background = |row: usize, col: usize| {
        let raw = model.uncorrected(row, col);
        (raw.mean, raw.variance)
    };
    let old_cols = problem.earlier.as_ref().map_or(&[][..], |(_, old)| &old.profiles.cols);
    let old_lines = |col: usize| Lines::or_none(&old_cols[col].stages);
    let training = Training {
        cells: Cells::new(problem.data, problem.without_outliers(keep), &background),
        schema: &problem.schema,
        plan: &problem.plan,
        seed: problem.options.seed,
        is_probe: false,
        is_asked,
        earlier: problem
            .earlier
            .as_ref()
            .map(|(unchanged, _)| (unchanged, &old_lines as _)),
    };
    work(training, problem.shape().map(|&len| vec![None; len]))
}

/// Fits those of `stages` that are not ruled out to the cells that are not set `apart`, and gives them to the model
/// with these weights.
pub fn attach(model: &mut Model, problem: &Problem, apart: &Cover, mut stages: Stages, weighting: Weighting) {
    if stages.wants_any(false) {
        let lines = on_training(
            model,
            problem,
            |row, col| !apart.holds(row, col),
            &|_| true,
            |training, mut lines| {
                stages.fit(&training, &mut lines, false);
                stages.weigh(weighting, &mut lines);
                lines
            },
        );
        for (axis, lines) in [(Axis::Row, lines.rows), (Axis::Col, lines.cols)] {
            model.profiles[axis]
                .iter_mut()
                .zip(lines)
                .for_each(|(profile, own)| profile.stages = own);
        }
    }
    model.head.values_mut().expect("a problem is one of values").stages = stages;
}
