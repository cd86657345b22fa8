//! A column's held-out error, beside that of its mean or its commonest value.

use crate::table::estimate::Estimate;
use crate::table::fills::likeliest;
use crate::table::frame::Frame;
use crate::table::target::Target;
use serde::{Deserialize, Serialize};

/// With fewer cells, each has too much say in the stages that it is held out of.
const FEWEST_CELLS: usize = 8;

/// An error is a measure's RMSE, in its own units, or a category's share of wrong fills.
#[derive(Serialize, Deserialize)]
pub struct Accuracy {
    /// `None` if there are too few cells to tell.
    pub error: Option<f64>,
    pub naive_error: f64,
    /// The cells that they were measured on.
    pub cells: usize,
}

impl Accuracy {
    /// In the examples whose rows `counts` picks, or in all if it picks none.
    pub(super) fn of(frame: &Frame, target: &Target, counts: impl Fn(usize) -> bool) -> Self {
        let mut cases = Vec::from_iter(0..target.examples.len());
        if target.examples.iter().any(|&row| counts(row as usize)) {
            cases.retain(|&case| counts(target.examples[case] as usize));
        }
        let truth = |case: usize| frame.values[target.col][target.examples[case] as usize];
        let mean = |loss: &dyn Fn(usize) -> f64| cases.iter().map(|&case| loss(case)).sum::<f64>() / cases.len() as f64;
        let (error, naive_error) = match frame.fields[target.col].measure() {
            Some(measure) => {
                let scale = measure.scale;
                let rmse = |fill: &dyn Fn(usize) -> f64| {
                    let squares = |case: usize| (fill(case) - scale.standardise(truth(case))).powi(2);
                    scale.restore_spread(mean(&squares).sqrt())
                };
                let centre = mean(&|case| scale.standardise(truth(case)));
                let fill = |estimate: &Estimate| scale.standardise(measure.fill(estimate.value()));
                (rmse(&|case| fill(&target.held_out[case])), rmse(&|_| centre))
            }
            None => {
                let level = |case: usize| likeliest(&target.held_out[case]).first().map_or(0.0, |&own| own.into());
                (
                    mean(&|case| f64::from(level(case) != truth(case))),
                    mean(&|case| f64::from(truth(case) != 0.0)),
                )
            }
        };
        Self {
            error: (cases.len() >= FEWEST_CELLS).then_some(error),
            naive_error,
            cells: cases.len(),
        }
    }
}
