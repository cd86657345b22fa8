//! Calibrates a category's chances. A mix of stages is good at ranking the levels, and less sure of them than it should be.
//!
//! ```text
//! chance' ∝ chance ^ power          rest' ∝ factor · rest ^ power
//! ```
//!
//! The *rest* is the chance of all the levels that an estimate does not list.

use crate::table::estimate::Estimate;
use crate::table::target::Target;
use mc_numeric::control::checkpoint;
use serde::{Deserialize, Serialize};

const POWERS: [f64; 7] = [1.0, 0.85, 1.15, 1.3, 1.6, 2.0, 3.0];
const FACTORS: [f64; 5] = [1.0, 0.5, 0.25, 0.1, 2.0];
/// The most cases that choose among those.
const CASES: usize = 2000;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sharpness {
    power: f64,
    factor: f64,
}

fn rest(estimate: &Estimate) -> f64 {
    (1.0 - estimate.chances().iter().map(|own| own.1).sum::<f64>()).max(0.0)
}

/// With the rest as one more level.
fn brier_score(estimate: &Estimate, truth: u32) -> f64 {
    let is_listed = estimate.chances().iter().any(|own| own.0 == truth);
    let listed = estimate.chances().iter().map(|own| (own.1 - f64::from(own.0 == truth)).powi(2));
    listed.sum::<f64>() + (rest(estimate) - f64::from(!is_listed)).powi(2)
}

impl Sharpness {
    /// With the least held-out Brier score. The column's own shares, which are its `centre`, need no calibration.
    pub fn fit(target: &Target, centre: &Estimate) -> Self {
        let cases = target.held_out.iter().zip(&target.truths).filter(|case| case.0 != centre);
        let cases: Vec<_> = cases.step_by(target.truths.len().div_ceil(CASES)).collect();
        let scored = |own: Self| {
            checkpoint();
            let score = |&(estimate, truth): &(&Estimate, &Estimate)| brier_score(&own.apply(estimate), truth.level());
            (cases.iter().map(score).sum::<f64>(), own)
        };
        let all = POWERS.into_iter().flat_map(|power| FACTORS.map(|factor| Self { power, factor }));
        all.map(scored).min_by(|a, b| a.0.total_cmp(&b.0)).expect("there are choices").1
    }

    pub fn apply(self, estimate: &Estimate) -> Estimate {
        let raised = || estimate.chances().iter().map(|own| (own.0, own.1.max(0.0).powf(self.power)));
        let total = raised().map(|own| own.1).sum::<f64>() + self.factor * rest(estimate).powf(self.power);
        Estimate::of_chances(raised().map(|own| (own.0, own.1 / total)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn squaring_chances_squares_their_odds() {
        let estimate = Estimate::of_chances([(0, 0.6), (3, 0.2)]);
        let sharp = Sharpness { power: 2.0, factor: 0.5 }.apply(&estimate);
        assert!((sharp.at(0) / sharp.at(3) - 9.0).abs() < 1e-12);
        assert!((rest(&sharp) / sharp.at(3) - 0.5).abs() < 1e-12);
    }
}
