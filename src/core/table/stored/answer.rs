//! A value for one hole of a new row, and how sure it is.

use super::donors::Position;
use super::filler::{Filler, Sampler};
use super::trend::Extrapolation;
use crate::schema::{Field, Measure};
use crate::table::estimate::Estimate;
use crate::table::fills::likeliest;

pub struct Answer<'a> {
    pub(super) filler: &'a Filler,
    pub(super) field: &'a Field,
    pub(super) estimate: Estimate,
    /// Of the estimate, as [`crate::table::target::Target::variances`] has them.
    pub(super) variance: f32,
    /// For a row outside the table's ranges: how far the value has been moved for that, in the user's units, the rest
    /// of a straight line's shift, in standard ones, and the leverage that the row has.
    pub(super) moved: f64,
    unmoved: f64,
    leverage: f64,
    /// A number, or a level.
    pub value: f64,
}

impl<'a> Answer<'a> {
    /// With the expected or the likeliest value.
    pub(super) fn new(filler: &'a Filler, field: &'a Field, estimate: Estimate, variance: f32) -> Self {
        let mut answer = Self {
            filler,
            field,
            estimate,
            variance,
            moved: 0.0,
            unmoved: 0.0,
            leverage: 0.0,
            value: 0.0,
        };
        answer.value = match field.measure() {
            Some(measure) => measure.fill(answer.estimate.value()),
            None => answer.likeliest().next().unwrap_or(0.0),
        };
        answer
    }

    /// Follows a straight line if it `may_move`. What it does not follow is the error if the line holds.
    pub(super) fn extrapolate(&mut self, measure: &Measure, beyond: Extrapolation, may_move: bool, rows: usize) {
        let further = measure
            .scale
            .restore(measure.scale.standardise(self.value) + beyond.shift);
        if may_move {
            let further = if measure.is_moment {
                further
            } else {
                measure.nearest(further)
            };
            self.moved = Some(further - self.value)
                .filter(|moved| moved.is_finite())
                .unwrap_or(0.0);
        }
        self.value += self.moved;
        self.unmoved = beyond.shift - self.moved / measure.scale.unit;
        self.leverage = beyond.distance.powi(2) / rows as f64;
    }

    pub fn col(&self) -> usize {
        self.filler.col
    }

    fn likeliest(&self) -> impl Iterator<Item = f64> {
        let is_level = |&level: &u32| (level as usize) < self.field.levels().len();
        likeliest(&self.estimate).into_iter().filter(is_level).map(f64::from)
    }

    /// Other values that the column has, to try in turn if a record's type refuses this one.
    pub fn alternatives(&self) -> Vec<f64> {
        let Sampler::Measure(donors) = &self.filler.sampler else {
            return self
                .likeliest()
                .chain((0..self.field.levels().len()).map(|level| level as f64))
                .collect();
        };
        let mut values: Vec<f64> = donors.values().collect();
        values.sort_by(|a, b| {
            (a - self.value)
                .abs()
                .total_cmp(&(b - self.value).abs())
                .then(a.total_cmp(b))
        });
        values.dedup();
        values
    }

    /// For a measure: the root mean square of the truth's distance from `value`.
    pub fn stddev(&self, value: f64) -> Option<f64> {
        let (Sampler::Measure(donors), Field::Measure(measure)) = (&self.filler.sampler, self.field) else {
            return None;
        };
        let position = Position::new(measure.powered(self.estimate.value()), self.variance);
        let within = donors.stddev(measure, position, value - self.moved) * (1.0 + self.leverage).sqrt();
        Some(measure.scale.restore_spread(within.hypot(self.unmoved)))
    }

    /// For a category: the chance that `level` is the true one.
    pub fn probability(&self, level: f64) -> Option<f64> {
        let chance = || self.estimate.at(level as u32).clamp(0.0, 1.0);
        self.field.measure().is_none().then(chance)
    }
}
