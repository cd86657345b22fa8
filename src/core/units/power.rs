//! The Box–Cox transform, which makes skewed, non-negative values more nearly normal.

use crate::scale::sorted_sample;
use crate::schema::Domain;
use serde::{Deserialize, Serialize};

/// The gain in log likelihood, in all and for each value, from which a power is worth having.
const LEAST_GAIN: (f64, f64) = (5.0, 0.01);
const SAMPLE: usize = 2000;

/// `((value + shift)^λ − 1) / λ` on values in multiples of `unit`, and the logarithm at `λ = 0`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct BoxCox {
    pub lambda: f64,
    pub unit: f64,
    /// Keeps zeros finite.
    pub shift: f64,
    /// No estimate is greater, in multiples of `unit`: the inverse grows too fast to extrapolate with.
    pub most: f64,
}

impl BoxCox {
    /// With λ from 0 to 1 by maximum likelihood. `None` if the values are no more normal for it, or are a few steps.
    pub fn fit(values: &[f64], domain: &Domain) -> Option<Self> {
        let sorted = sorted_sample(values);
        let mut sample: Vec<f64> = sorted
            .iter()
            .copied()
            .step_by(sorted.len().div_ceil(SAMPLE).max(1))
            .collect();
        sample.retain(|&value| domain.holds(value));
        let positive = &sample[sample.partition_point(|&value| value <= 0.0)..];
        if domain.low < 0.0 || domain.has_few_steps() || positive.is_empty() {
            return None;
        }
        let unit = positive[positive.len() / 2];
        let shift = if domain.low > 0.0 {
            0.0
        } else {
            positive[positive.len() / 10] / unit
        };
        let with = |lambda: f64| Self {
            lambda,
            unit,
            shift,
            most: 2.0 * (domain.high / unit),
        };
        let count = sample.len() as f64;
        let logarithms: f64 = sample.iter().map(|&value| with(0.0).apply(value)).sum();
        let likelihood = |lambda: f64| {
            let transformed: Vec<f64> = sample.iter().map(|&value| with(lambda).apply(value)).collect();
            let mean = transformed.iter().sum::<f64>() / count;
            let variance = transformed.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count;
            (lambda - 1.0) * logarithms - 0.5 * count * variance.ln()
        };
        let (best, lambda) = (0..10)
            .map(|k| f64::from(k) / 10.0)
            .map(|lambda| (likelihood(lambda), lambda))
            .max_by(|a, b| a.0.total_cmp(&b.0))?;
        let gain = best - likelihood(1.0);
        (gain.is_finite() && with(lambda).most.is_finite() && gain > LEAST_GAIN.0.max(LEAST_GAIN.1 * count))
            .then(|| with(lambda))
    }

    /// Transforms a value.
    #[inline]
    pub fn apply(self, value: f64) -> f64 {
        let shifted = (value / self.unit + self.shift).clamp(1e-30, f64::MAX);
        if self.lambda == 0.0 {
            shifted.ln()
        } else {
            (shifted.powf(self.lambda) - 1.0) / self.lambda
        }
    }

    /// The value, in multiples of `unit`, that has this transform.
    #[inline]
    pub fn invert(self, transformed: f64) -> f64 {
        let shifted = if self.lambda == 0.0 {
            transformed.exp()
        } else {
            (1.0 + self.lambda * transformed).max(0.0).powf(1.0 / self.lambda)
        };
        (shifted - self.shift).max(0.0).min(self.most)
    }
}
