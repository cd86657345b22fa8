//! The survey's null for a fit, from out-of-fold estimates of every cell.

use super::budget::COPY_PER_CELL;
use super::grow::grow;
use super::problem::Problem;
use super::trial::Trial;
use crate::complete::bayes::Solver;
use crate::holdout::Fold;
use crate::model::{Block, Fit, Role};
use crate::plan::StoppingRule;
use crate::survey::{Forecast, Forecasts, Null};
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Observed, Pair, Region};

const FOLDS: usize = 5;
/// A sweep solves each line afresh from its remaining cells, so one is enough to forget the hidden ones.
const ONE_SWEEP: StoppingRule = StoppingRule::exactly(1);

/// What the background expects of each cell, once it has been fitted without that cell's fold.
fn forecasts(problem: &Problem, fit: &Fit) -> Forecasts {
    let _memory = reserve(problem.data.cells.cells() * (2 * COPY_PER_CELL + 2 * size_of::<Forecast>()));
    let data = Observed::from_rows(problem.informative());
    let (features, cut_out) = (problem.features(&data, &fit.set_apart()), fit.cut_out());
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

/// The null of the fit's own background, which has not seen the cut blocks.
pub fn null(problem: &Problem, fit: &Fit) -> Null {
    Null::of_values(
        &problem.data.cells,
        &problem.units,
        problem.schema.order.value,
        &forecasts(problem, fit),
    )
}

/// The null of a background that is carried on to all the cells but those of the `suspects`. One that lacks a large cut
/// block is off all around it, and its errors there would outweigh a real block.
pub fn null_for_search(problem: &Problem, fit: &Fit, suspects: &[Region]) -> Null {
    let as_cut = |region: &Region| {
        let mut block = Block::unfitted(region.clone(), Pair::default());
        block.traits.role = Role::Cut;
        block
    };
    let mut trial = Trial::on_all_cells(problem);
    trial.fit.background = fit.background.clone();
    trial.set_cuts(suspects.iter().map(as_cut).collect());
    grow(&mut trial, false);
    null(problem, &trial.into_parts().0)
}
