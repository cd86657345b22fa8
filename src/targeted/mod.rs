//! The whole pipeline, from observed cells to a model.

mod blend;
pub mod budget;
mod calibrate;
mod cut;
pub mod evaluate;
mod finish;
mod job;
mod published;
mod refresh;
mod trial;

pub use refresh::{Previous, refresh};

use crate::matrix::Lines;
use crate::model::Model;
use crate::options::{Method, Options};
use job::Job;
use trial::Trial;

/// How much of a model the caller will look at. The estimates and the members do not depend on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Members,
    Estimates,
    Everything,
}

/// Fits a model to the cells, given by row. There is at least one cell.
pub fn fit(cells: &Lines<f64>, options: &Options, detail: Detail) -> Model {
    let job = Job::new(cells, options, detail);
    if options.method != Method::Targeted {
        return job.model(&published::fit(&job));
    }
    // Every choice is made without some of the cells, which then judge it.
    let mut trial = Trial::start(&job, 0);
    trial.grow_and_cut(true);
    trial.blend_groups();
    let calibration = trial.calibrate();
    // With the choices made, all the cells are fitted.
    let mut fit = trial.into_fit();
    finish::on_all_cells(&job, &mut fit, |_| {});
    let mut model = job.model(&fit);
    (model.head.spread, model.head.validation) = (Some(calibration.spread), calibration.validation);
    model
}

#[cfg(test)]
mod tests;
