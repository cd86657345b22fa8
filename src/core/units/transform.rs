//! From the user's units to standard ones, and from a predictive distribution back to an estimate.

use super::BoxCox;
use crate::scale::{Scale, half_gap, sorted_sample};
use crate::schema::Domain;
use serde::{Deserialize, Serialize};

/// With fewer equal values than this, their spread is not known.
const FEWEST_TO_BE_CONSTANT: usize = 4;
/// Five-point Gauss–Hermite quadrature for a standard normal: (node, weight).
const QUADRATURE: [(f64, f64); 5] = [
    (-2.856_970_013_872_806, 0.011_257_411_327_720_69),
    (-1.355_626_179_974_266, 0.222_075_922_005_612_6),
    (0.0, 0.533_333_333_333_333_3),
    (1.355_626_179_974_266, 0.222_075_922_005_612_6),
    (2.856_970_013_872_806, 0.011_257_411_327_720_69),
];

/// An earlier transform still suits values whose spread and centre are within this many of its units.
const STILL_SUITS: f64 = 3.0;

/// Stretches estimates away from `anchor`, so that they add up to what the values do.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Gain {
    pub anchor: f64,
    pub factor: f64,
}

impl Gain {
    /// Stretches one estimate.
    #[inline]
    pub fn apply(self, value: f64) -> f64 {
        (2.0 * (self.anchor / 2.0 + self.factor * half_gap(value, self.anchor))).clamp(f64::MIN, f64::MAX)
    }
}

/// The units of a whole matrix, or of one row or column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Transform {
    /// Applied first.
    pub power: Option<BoxCox>,
    pub scale: Scale,
    /// The range that estimates are held to.
    pub clip: Option<(f64, f64)>,
    /// The range outside which a value is an outlier.
    pub limits: Option<(f64, f64)>,
    /// No standard deviation is below this, in the user's units.
    pub least_stddev: f64,
    pub gain: Option<Gain>,
    /// Calibrates standard deviations. `None` for the methods that give none.
    pub spread: Option<f64>,
}

impl Transform {
    /// Only a change of scale, with nothing yet learned.
    pub const fn linear(scale: Scale) -> Self {
        Self {
            power: None,
            scale,
            clip: None,
            limits: None,
            least_stddev: 0.0,
            gain: None,
            spread: None,
        }
    }

    /// Standardises `values`, after a power transform if that is allowed and they are skewed.
    pub fn standardising(values: &[f64], domain: &Domain, allow_power: bool) -> Self {
        let power = allow_power.then(|| BoxCox::fit(values, domain)).flatten();
        let mut sample = sorted_sample(values);
        sample.retain(|&value| domain.holds(value));
        if let Some(power) = power {
            sample.iter_mut().for_each(|value| *value = power.apply(*value));
        }
        // A sample can miss the few values that differ from all the rest.
        let varies = sample.first() != sample.last() || power.is_some();
        // A few equal values do not show that the next one will be equal too, and give no scale but their own size.
        let is_unknown = values.len() < FEWEST_TO_BE_CONSTANT && domain.half_width() == 0.0;
        let size = if domain.median == 0.0 { 1.0 } else { domain.median.abs() };
        Self {
            power,
            least_stddev: if is_unknown {
                size / values.len().pow(2) as f64
            } else {
                0.0
            },
            limits: Some(domain.limits()),
            spread: Some(1.0),
            ..Self::linear(Scale::standardising(if varies { &sample } else { values }))
        }
    }

    /// The `earlier` transform, in which factors have been fitted, with the ranges of this fresh one.
    /// If the values have moved too far for that, only its calibration of intervals is kept.
    pub fn continuing(&self, earlier: &Self) -> Self {
        let [low, high] = [-1.0, 1.0].map(|side| earlier.standardise(self.restore(side, 0.0).0));
        let spread = (high - low) / 2.0;
        if !(spread < STILL_SUITS && low.midpoint(high).abs() < STILL_SUITS) {
            return Self {
                spread: earlier.spread,
                ..self.clone()
            };
        }
        let with_ceiling = |old: BoxCox| BoxCox {
            most: self
                .power
                .map_or(old.most, |new| (new.most * (new.unit / old.unit)).min(f64::MAX)),
            ..old
        };
        Self {
            power: earlier.power.map(with_ceiling),
            clip: self.clip,
            limits: self.limits,
            least_stddev: self.least_stddev,
            ..earlier.clone()
        }
    }

    /// Whether a value is far off those that the transform was made for.
    pub fn is_outlier(&self, value: f64) -> bool {
        self.limits.is_some_and(|(low, high)| value < low || value > high)
    }

    /// Whether the values that it was made for are all the same.
    pub fn is_constant(&self) -> bool {
        self.limits.is_some_and(|(low, high)| low == high)
    }

    /// A value in standard units.
    #[inline]
    pub fn standardise(&self, value: f64) -> f64 {
        self.scale
            .standardise(self.power.map_or(value, |power| power.apply(value)))
    }

    /// The mean and the calibrated standard deviation in the user's units, of a normal distribution in standard ones.
    #[inline]
    pub fn restore(&self, mean: f64, variance: f64) -> (f64, Option<f64>) {
        let (value, stddev) = match self.power {
            None => (
                self.scale.restore(mean),
                self.spread
                    .map(|spread| self.scale.restore_spread(spread * variance.sqrt())),
            ),
            Some(power) => {
                let values = QUADRATURE
                    .map(|(node, weight)| (power.invert(self.scale.restore(mean + node * variance.sqrt())), weight));
                let value: f64 = values.iter().map(|(value, weight)| value * weight).sum();
                let variance: f64 = values
                    .iter()
                    .map(|(each, weight)| (each - value).powi(2) * weight)
                    .sum();
                let in_units = |number: f64| (number * power.unit).min(f64::MAX);
                (
                    in_units(value),
                    self.spread.map(|spread| in_units(spread * variance.sqrt())),
                )
            }
        };
        (
            self.gain.map_or(value, |gain| gain.apply(value)),
            stddev.map(|own| own.max(self.least_stddev)),
        )
    }

    /// The nearest value in range.
    #[inline]
    pub fn clipped(&self, value: f64) -> f64 {
        self.clip.map_or(value, |(low, high)| value.max(low).min(high))
    }

    /// Whether every result will be a finite number. A stored one is checked with this.
    pub fn is_sound(&self) -> bool {
        let positive = |number: f64| number > 0.0 && number.is_finite();
        let finite = |(a, b): (f64, f64)| a.is_finite() && b.is_finite();
        positive(self.scale.unit)
            && self.scale.centre.is_finite()
            && self.clip.is_none_or(finite)
            && self
                .gain
                .is_none_or(|gain| gain.anchor.is_finite() && positive(gain.factor))
            && self.spread.is_none_or(|spread| (0.0..1e100).contains(&spread))
            && self.power.is_none_or(|power| {
                (0.0..1.0).contains(&power.lambda)
                    && positive(power.unit)
                    && positive(power.most)
                    && power.shift.is_finite()
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn a_log_normal_gets_its_mean_and_spread_back() {
        let values: Vec<f64> = gaussian(5000, 1, 1).iter().map(|z| 7e9 * (0.8 * z).exp()).collect();
        let transform = Transform::standardising(&values, &Domain::of(&values).unwrap(), true);
        assert_eq!(transform.power.unwrap().lambda, 0.0);
        let (mean, stddev) = transform.restore(transform.standardise(7e9), (0.5 / transform.scale.unit).powi(2));
        assert!((mean / (7e9 * 0.125f64.exp()) - 1.0).abs() < 1e-5);
        assert!((stddev.unwrap() / (mean * 0.25f64.exp_m1().sqrt()) - 1.0).abs() < 1e-3);
    }
}
