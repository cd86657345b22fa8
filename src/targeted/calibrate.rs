//! Scales standard deviations so that 90% intervals hold 90% of the held-out cells.

use super::trial::{Trial, held_out_share};
use crate::control::enter_phase;
use crate::model::Validation;

/// The half-width of a normal distribution's central 90%, in standard deviations.
pub const NINETY_PERCENT: f64 = 1.645;
const FEWEST_CELLS: usize = 10;
const ENOUGH_CELLS: usize = 6000;

pub struct Calibration {
    pub spread: f64,
    pub validation: Option<Validation>,
}

impl Trial<'_> {
    pub fn calibrate(&self) -> Calibration {
        if self.held_out.cells.cells() < FEWEST_CELLS {
            return Calibration { spread: 1.0, validation: None };
        }
        enter_phase("calibrating");
        let mut errors = self.errors();
        // The errors of an exact fit are rounding, and say nothing about the lines that have too few cells.
        let exact = self.is_exact();
        // A small table's quantile is too uncertain from one fold, and further folds cost it little.
        let folds = (ENOUGH_CELLS / errors.len()).min(held_out_share(self.job.cells.cells()).recip() as usize);
        for fold in 1..if exact { 1 } else { folds } {
            let mut trial = Trial::start(self.job, fold);
            trial.grow_and_cut(!self.fit.cut_out().is_empty());
            errors.extend(trial.errors());
        }
        let (cells, (errors, mut sigmas)): (usize, (Vec<f64>, Vec<f64>)) = (errors.len(), errors.into_iter().unzip());
        let rmse = (errors.iter().map(|error| error * error).sum::<f64>() / cells as f64).sqrt();
        let reach = *sigmas.select_nth_unstable_by(((cells + 1) * 9).div_ceil(10) - 1, f64::total_cmp).1;
        let spread = if exact { 1.0 } else { (reach / NINETY_PERCENT).clamp(0.05, 20.0) };
        Calibration { spread, validation: Some(Validation { cells, rmse }) }
    }

    /// The size of the error in each held-out cell, and that size in the model's standard deviations.
    fn errors(&self) -> Vec<(f64, f64)> {
        let (low, high) = self.job.clip.unwrap_or((f64::MIN, f64::MAX));
        let (low, high) = (self.job.scale.standardise(low), self.job.scale.standardise(high));
        let of_row = |row: usize| {
            let of_cell = |(col, value): (usize, f32)| {
                let (estimate, variance) = self.fit.layers().predict(row, col);
                let error = (estimate.max(low).min(high) - f64::from(value)).abs();
                (error, error / variance.sqrt())
            };
            self.held_out.cells.entries(row).map(of_cell).collect::<Vec<_>>()
        };
        self.held_out.cells.per_line(of_row).concat()
    }
}
