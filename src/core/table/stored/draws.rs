//! Draws a new row's holes at random, for multiple imputation.
//!
//! The holes are drawn in turn, each given those before it, so together they come from their joint distribution. Two
//! things depend on the draw's number and not on the row, and so stand for a model that might have been fitted instead:
//! an error in the [coefficients](crate::table::ridge::Ridge::leverages) of each column's estimate, and a weight for each
//! [donor](super::donors), which is D. Rubin's Bayesian bootstrap (Annals of Statistics 9, 1981).

use super::answer::Answer;
use super::donors::Position;
use super::filler::{Filler, Sampler};
use super::new_row::NewRow;
use crate::schema::Field;
use crate::table::entities::FEWEST_GROUPS;
use crate::table::estimate::Estimate;
use mc_numeric::random::{HashSplit, gaussian, mix};

/// A mix with trees in it varies more from one sample to the next than a regression does.
const WIDENING: f64 = 1.3;

/// The place of one of the `weights`, for a number from 0 to 1.
fn pick(weights: &[f64], uniform: f64) -> usize {
    let mut left = uniform * weights.iter().sum::<f64>();
    let is_reached = |weight: &f64| {
        left -= weight;
        left < 0.0
    };
    weights.iter().position(is_reached).unwrap_or(0)
}

impl<'a> NewRow<'a> {
    /// For the holes that have these `fillers`, in some order. Rows that differ in `identity` get independent noise.
    pub fn draw(mut self, mut fillers: Vec<&'a Filler>, number: u64, identity: u64) -> Vec<Answer<'a>> {
        // A category of many levels comes first, since it often settles other columns. One of few comes last: given
        // only such categories, the local models favour the commonest levels.
        fillers.sort_by_key(|filler| {
            let levels = self.model.fields[filler.col].levels().len();
            (
                (1..FEWEST_GROUPS).contains(&levels),
                std::cmp::Reverse(levels),
                filler.col,
            )
        });
        let seed = mix(mix(self.model.seed) ^ number);
        let noise = HashSplit::new(seed ^ mix(identity), "noise");
        let of_hole = |filler: &'a Filler| {
            let mut answer = self.fill(filler);
            answer.value = self.draw_value(&answer, mix(seed ^ filler.col as u64), noise.draw(filler.col, 0));
            self.set(filler.col, answer.value);
            answer
        };
        fillers.into_iter().map(of_hole).collect()
    }

    /// `seed` is the same for every row, and `uniform` is this row's own.
    fn draw_value(&self, answer: &Answer, seed: u64, uniform: f64) -> f64 {
        let leverages = self.question(answer.filler).map_or_else(
            || vec![(self.model.rows as f64).sqrt().recip()],
            |(question, model)| model.leverages(&question, 0),
        );
        // The model's error in one of the column's coordinates, in units of the noise.
        let model_error = |coordinate: u32| {
            let normals = gaussian(leverages.len(), 1, seed.wrapping_add(coordinate.into()));
            leverages
                .iter()
                .zip(normals)
                .map(|(leverage, normal)| WIDENING * leverage * normal)
                .sum::<f64>()
        };
        match (&answer.filler.sampler, answer.field) {
            (Sampler::Measure(donors), Field::Measure(measure)) => {
                let bootstrap = HashSplit::new(seed, "bootstrap");
                let weight = |&row: &u32| -(1.0 - bootstrap.draw(row as usize, 0)).ln();
                let position = Position::new(measure.powered(answer.estimate.value()), answer.variance);
                let among = |rows: &[u32]| pick(&Vec::from_iter(rows.iter().map(weight)), uniform);
                let drawn = donors.draw(measure, position, model_error(0), among);
                (self.keep_monotone(answer.col(), measure, drawn) + answer.moved).clamp(f64::MIN, f64::MAX)
            }
            (Sampler::Category(combinations, _), Field::Category(levels)) => {
                let chances = answer.estimate.chances();
                let perturbed = |&(level, chance): &(u32, f64)| {
                    (
                        level,
                        (chance + model_error(level) * (chance * (1.0 - chance)).max(0.0).sqrt()).max(0.0),
                    )
                };
                let perturbed: Vec<(u32, f64)> = chances.iter().map(perturbed).collect();
                // The listed levels keep their total, so that the others keep theirs.
                let total = |all: &[(u32, f64)]| all.iter().map(|own| own.1).sum::<f64>();
                let factor = total(chances) / total(&perturbed).max(f64::MIN_POSITIVE);
                let estimate = Estimate::of_chances(perturbed.iter().map(|own| (own.0, own.1 * factor)));
                pick(&combinations.weights(levels, &estimate, &self.frame), uniform) as f64
            }
            _ => unreachable!("a sampler is of its column's kind"),
        }
    }
}
