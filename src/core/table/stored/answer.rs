//! A value for one hole of a new row, and how sure it is.

use super::donors::Position;
use super::filler::{Filler, Sampler};
use crate::schema::Field;
use crate::table::estimate::Estimate;
use crate::table::fills::likeliest;

pub struct Answer<'a> {
    pub(super) filler: &'a Filler,
    pub(super) field: &'a Field,
    pub(super) estimate: Estimate,
    /// Of the estimate, as [`crate::table::target::Target::variances`] has them.
    pub(super) variance: f32,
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
            value: 0.0,
        };
        answer.value = match field.measure() {
            Some(measure) => measure.fill(answer.estimate.value()),
            None => answer.likeliest().next().unwrap_or(0.0),
        };
        answer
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
        Some(donors.stddev(measure, position, value))
    }

    /// For a category: the chance that `level` is the true one.
    pub fn probability(&self, level: f64) -> Option<f64> {
        let chance = || self.estimate.at(level as u32).clamp(0.0, 1.0);
        self.field.measure().is_none().then(chance)
    }
}
