//! The values that a table has many times, and among them the steps of its rating scales.

use crate::scale::sorted_sample;
use crate::schema::per_line;
use crate::units::{Unit, Units};
use mc_numeric::matrix::{Axis, Csr};

/// A value is a step of its scale if it holds this share of the cells. Averaged duplicates fall between the steps.
const LEAST_SHARE_OF_A_STEP: f32 = 0.002;

/// The values that many cells have, in rising order, each with its share.
pub struct Common(Vec<(f64, f32)>);

impl Common {
    /// From a sample of `values`.
    pub fn among(values: &[f64]) -> Self {
        let sorted = sorted_sample(values);
        let share = |run: &[f64]| (run[0], (run.len() - 1) as f32 / sorted.len() as f32);
        Self(
            sorted
                .chunk_by(|a, b| a == b)
                .filter(|run| run.len() > 1)
                .map(share)
                .collect(),
        )
    }

    /// Zero for a value that is not common.
    pub fn share(&self, value: f64) -> f32 {
        let place = self.0.partition_point(|common| common.0 < value);
        self.0
            .get(place)
            .filter(|common| common.0 == value)
            .map_or(0.0, |common| common.1)
    }
}

/// The steps of each rating scale, in standard units and rising order.
pub struct Steps {
    /// For each line that has units of its own, or else once. Empty where values are not on steps.
    scales: Vec<Vec<f64>>,
    axis: Option<Axis>,
}

impl Steps {
    /// `cells` are in the user's units.
    pub fn new(cells: &Csr<f64>, units: &Units) -> Self {
        let scale = |common: &Common, unit: Option<&Unit>| {
            let Some(unit) = unit.filter(|unit| unit.domain.steps.is_some()) else {
                return Vec::new();
            };
            let steps = common
                .0
                .iter()
                .filter(|&&(value, share)| share > LEAST_SHARE_OF_A_STEP && unit.domain.holds(value));
            steps.map(|step| unit.transform.standardise(step.0)).collect()
        };
        let of_lines = |axis: Axis| {
            let lines = per_line(cells, axis, Common::among).into_iter().zip(&units.lines);
            lines.map(|(common, unit)| scale(&common, unit.as_ref())).collect()
        };
        let shared = || vec![scale(&Common::among(cells.values()), Some(&units.shared))];
        Self {
            scales: units.layout.axis.map_or_else(shared, of_lines),
            axis: units.layout.axis,
        }
    }

    /// How far a `standard` value could fall and rise, and still be rounded to the same step. An end step has no limit
    /// beyond it. `None` if the value is on no step.
    pub fn rounding(&self, row: usize, col: usize, standard: f64) -> Option<[f64; 2]> {
        let steps = &self.scales[self.axis.map_or(0, |axis| axis.orient(row, col).0)];
        let last = steps.len().checked_sub(1).filter(|&last| last > 0)?;
        let place = steps.partition_point(|&step| step < standard - 1e-5).min(last);
        if (steps[place] - standard).abs() > 1e-4 {
            return None;
        }
        let half_gap = |upper: usize| {
            (1..=last)
                .contains(&upper)
                .then(|| (steps[upper] - steps[upper - 1]) / 2.0)
        };
        Some([place, place + 1].map(|upper| half_gap(upper).unwrap_or(f64::INFINITY)))
    }
}
