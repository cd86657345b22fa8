//! Out-of-fold estimates of every cell, for the survey's null.

use super::budget::COPY_PER_CELL;
use super::problem::Problem;
use crate::complete::bayes::Solver;
use crate::holdout::Fold;
use crate::model::Fit;
use crate::plan::StoppingRule;
use crate::survey::{Forecast, Forecasts};
use mc_numeric::control::reserve;
use mc_numeric::matrix::Observed;

const FOLDS: usize = 5;
/// A sweep solves each line afresh from its remaining cells, so one is enough to forget the hidden ones.
const ONE_SWEEP: StoppingRule = StoppingRule {
    tolerance: 0.0,
    streak: 1,
    sweeps: 1,
};

/// What the background expects of each cell, once it has been fitted without that cell's fold.
pub fn forecasts(problem: &Problem, fit: &Fit) -> Forecasts {
    let _memory = reserve(problem.data.cells.cells() * (2 * COPY_PER_CELL + 2 * size_of::<Forecast>()));
    let data = Observed::from_rows(problem.informative());
    let (features, cut_out) = (problem.features(&data), fit.cut_out());
    let first = Fold::of_single_cells(1.0 / FOLDS as f64, "forecasts", problem.options);
    let mut forecasts = problem.data.cells.map(|_, _, _| [0.0, 1.0]);
    for fold in (0..FOLDS).map(|number| first.numbered(number)) {
        let training = Observed::from_rows(
            data.rows
                .filter(|row, col, _| !fold.hides(row, col) && !cut_out.holds(row, col)),
        );
        let mut background = fit.background.clone();
        Solver::new(&training, &features, problem.scale_width).iterate(&mut background, ONE_SWEEP);
        let forecast = |row, col| <[f64; 2]>::from(background.predict(row, col)).map(|number| number as f32);
        forecasts = forecasts.map(|row, col, earlier| {
            if fold.hides(row, col) {
                forecast(row, col)
            } else {
                earlier
            }
        });
    }
    Forecasts {
        cells: forecasts,
        cut_out,
    }
}
