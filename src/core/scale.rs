//! Brings values of any magnitude and offset to about unit size, and back.

use serde::{Deserialize, Serialize};

const SAMPLE: usize = 20_000;
/// Standardised values stop here, so that sums of their squares stay far inside `f32`.
const FARTHEST: f64 = 1e6;

/// `standard = (value − centre) / unit`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Scale {
    pub centre: f64,
    pub unit: f64,
}

/// The upper of the middle numbers, or zero if there are none.
pub fn median<T: Copy + Default + Into<f64>>(numbers: impl IntoIterator<Item = T>) -> T {
    let mut numbers = Vec::from_iter(numbers);
    if numbers.is_empty() {
        return T::default();
    }
    let middle = numbers.len() / 2;
    *numbers
        .select_nth_unstable_by(middle, |&a, &b| a.into().total_cmp(&b.into()))
        .1
}

/// Some thousands of `values`, spread over all of them, in rising order.
pub fn sorted_sample(values: &[f64]) -> Vec<f64> {
    // Steps of the golden ratio do not fall into the rhythm of a full matrix's rows, as a fixed stride can.
    let scattered = |k: usize| values[((k as f64 * 0.618_033_988_749_895).fract() * values.len() as f64) as usize];
    let mut sample: Vec<f64> = if values.len() <= SAMPLE {
        values.to_vec()
    } else {
        (0..SAMPLE).map(scattered).collect()
    };
    sample.sort_unstable_by(f64::total_cmp);
    sample
}

fn largest(values: &[f64], size: impl Fn(f64) -> f64) -> f64 {
    values.iter().fold(0.0, |largest, &value| size(value).max(largest))
}

/// `(a - b) / 2`, which cannot overflow.
pub fn half_gap(a: f64, b: f64) -> f64 {
    a / 2.0 - b / 2.0
}

impl Scale {
    /// The median and the spread about it, with the outer hundredths left out so that outliers move neither.
    pub fn standardising(values: &[f64]) -> Self {
        let sample = sorted_sample(values);
        let Some(&centre) = sample.get(sample.len() / 2) else {
            return Self { centre: 0.0, unit: 1.0 };
        };
        let trim = if sample.len() < 5 {
            0
        } else {
            sample.len().div_ceil(100)
        };
        let spread = |values: &[f64]| {
            let farthest = largest(values, |value| half_gap(value, centre).abs());
            let squares: f64 = values
                .iter()
                .map(|&value| (half_gap(value, centre) / farthest).powi(2))
                .sum();
            Some((farthest * (2.0 * (squares / values.len() as f64).sqrt())).min(f64::MAX)).filter(|_| farthest > 0.0)
        };
        let unit = spread(&sample[trim..sample.len() - trim]).or_else(|| spread(values));
        // Constant data has no spread to measure, and any unit far below its size will do.
        Self {
            centre,
            unit: unit
                .unwrap_or(centre.abs() * f64::EPSILON)
                .max(f64::MIN_POSITIVE * 1e-9),
        }
    }

    /// Keeps zero where it is, as the published methods do.
    pub fn uncentred(values: &[f64]) -> Self {
        let unit = largest(values, f64::abs);
        Self {
            centre: 0.0,
            unit: if unit > 0.0 { unit } else { 1.0 },
        }
    }

    /// `(value − centre) / unit`.
    #[inline]
    pub fn standardise(self, value: f64) -> f64 {
        (half_gap(value, self.centre) / self.unit * 2.0).clamp(-FARTHEST, FARTHEST)
    }

    /// The inverse of [`Self::standardise`].
    #[inline]
    pub fn restore(self, standard: f64) -> f64 {
        ((self.centre / 2.0 + standard / 2.0 * self.unit) * 2.0).clamp(f64::MIN, f64::MAX)
    }

    /// The same for a standard deviation.
    #[inline]
    pub fn restore_spread(self, standard: f64) -> f64 {
        (standard * self.unit).min(f64::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_survive_the_round_trip_at_any_magnitude() {
        for size in [1e-305, 1e-9, 1.0, 1e200, f64::MAX] {
            let values: Vec<f64> = (-10..=10).map(|k| f64::from(k) / 10.0 * size).collect();
            let scale = Scale::standardising(&values);
            for &value in &values {
                assert!(scale.standardise(value).abs() < 3.0);
                assert!((scale.restore(scale.standardise(value)) / size - value / size).abs() < 1e-12);
            }
        }
    }

    #[test]
    fn an_outlier_does_not_set_the_unit() {
        let values: Vec<f64> = (0..50).map(|k| f64::from(k % 5)).chain([1e300]).collect();
        assert!((1.0..2.0).contains(&Scale::standardising(&values).unit));
    }
}
