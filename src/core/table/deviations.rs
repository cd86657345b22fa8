//! The regression that corrects what an entity's other rows say of a measure:
//!
//! ```text
//! kin's answer + β · (how far the row's other columns lie from their kin's answers)
//! ```
//!
//! So a month with twice its usual turnover gets twice its usual sales. In a panel, one more term is how far the other
//! entities lie from theirs at that time.

use super::estimate::Estimate;
use super::ridge::Ridge;
use super::target::Proposal;
use crate::schema::Measure;
use mc_numeric::linalg::Tall;
use ndarray::{Array1, Axis};
use serde::{Deserialize, Serialize};

/// Its inputs are the deviations in its `cols`, and then that of the other entities.
#[derive(Serialize, Deserialize)]
pub struct Correction {
    pub cols: Vec<usize>,
    /// That last input at each time, for a row that the table lacks. In rising order.
    pub at_times: Vec<(f64, f32)>,
    /// Of each input. The penalties are for inputs of unit size, and deviations from a smooth series are far smaller.
    sizes: Array1<f64>,
    /// In those sizes. An input that barely varies among the examples could else be thousands of times larger in a hole.
    farthest: Array1<f64>,
    ridge: Ridge,
    /// Of its held-out errors.
    variance: f64,
}

impl Correction {
    /// To what the kin's answers `missed`, on the power scale. Also gives each example's held-out shift.
    pub fn fit(cols: Vec<usize>, mut inputs: Tall, missed: &[f64]) -> (Self, Tall) {
        let sizes = inputs.map_axis(Axis(0), |own| (own.dot(&own) / own.len() as f64).sqrt().max(1e-9));
        inputs /= &sizes;
        let farthest = inputs.map_axis(Axis(0), |own| own.fold(0.0, |most, input| input.abs().max(most)));
        let missed = Tall::from_shape_fn((missed.len(), 1), |(case, _)| missed[case]);
        let (ridge, shifts) = Ridge::fit(inputs, missed.clone());
        let correction = Self {
            cols,
            at_times: Vec::new(),
            sizes,
            farthest,
            ridge,
            variance: (missed - &shifts).pow2().sum() / shifts.len() as f64,
        };
        (correction, shifts)
    }

    pub fn at_time(&self, time: f64) -> Option<f64> {
        let place = self.at_times.binary_search_by(|own| own.0.total_cmp(&time));
        place.ok().map(|place| self.at_times[place].1.into())
    }

    /// For each row of the `inputs`.
    pub fn shifts(&self, inputs: Tall) -> Tall {
        let mut inputs = inputs / &self.sizes;
        inputs.zip_mut_with(&self.farthest, |input, &most| *input = input.max(-most).min(most));
        self.ridge.predict(&inputs)
    }

    /// From the kin's answer on the power scale, with its situation.
    pub fn propose(&self, measure: &Measure, (answer, situation): (f64, usize), shift: f64) -> Proposal {
        Proposal {
            estimate: Estimate::number(measure.expected(answer + shift, self.variance, true)),
            situation,
        }
    }

    /// Whether it suits a table of this many columns.
    pub fn is_sound(&self, width: usize) -> bool {
        let inputs = self.cols.len() + 1;
        self.cols.iter().all(|&col| col < width)
            && [self.sizes.len(), self.farthest.len()] == [inputs; 2]
            && self.ridge.has_shape(inputs, 1)
    }
}
