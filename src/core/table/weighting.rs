//! The weights of the stages that estimate a column from the rest of its row.

use super::estimate::Estimate;
use super::weights::stack;
use serde::{Deserialize, Serialize};

/// The local models are *sure* of a case if its variance is under this share of the mean one, as when a near copy of
/// the cell is given. Such cases have weights of their own, if they and the others are at least this many.
const SURE: f32 = 0.5;
const FEWEST_CASES: usize = 20;

#[derive(Serialize, Deserialize)]
pub struct Weighting {
    /// The variance under which a case is sure.
    sure_below: f32,
    /// Of the stages, for a case that is not sure and for one that is.
    weights: [Vec<f64>; 2],
}

impl Weighting {
    /// From each stage's held-out estimates, and the local models' `variances`. Both kinds of case start from the
    /// weights for all, and those from the `prior`.
    pub fn learn(stages: &[Vec<Estimate>], truths: &[Estimate], variances: &[f32], prior: &[f64]) -> Self {
        let sure_below = SURE * variances.iter().sum::<f32>() / variances.len() as f32;
        let pooled = stack(stages, truths, &Vec::from_iter(0..truths.len()), prior);
        let (sure, unsure): (Vec<usize>, Vec<usize>) =
            (0..truths.len()).partition(|&case| variances[case] < sure_below);
        let are_enough = sure.len().min(unsure.len()) >= FEWEST_CASES;
        let weights = [unsure, sure].map(|cases| {
            if are_enough {
                stack(stages, truths, &cases, &pooled)
            } else {
                pooled.clone()
            }
        });
        Self { sure_below, weights }
    }

    /// Those for a case that is not sure.
    pub fn usual(&self) -> &[f64] {
        &self.weights[0]
    }

    /// Gives a stage's weight to the others, if it is always under `least`. Says whether it did.
    pub fn drop_if_under(&mut self, stage: usize, least: f64) -> bool {
        let is_slight = self.weights.iter().all(|weights| weights[stage] < least);
        for weights in self.weights.iter_mut().filter(|_| is_slight) {
            let rest = 1.0 - std::mem::take(&mut weights[stage]);
            weights.iter_mut().for_each(|weight| *weight /= rest);
        }
        is_slight
    }

    /// The stages' estimates of one case, mixed.
    pub fn mix(&self, stages: &[Vec<Estimate>], case: usize, variance: f32) -> Estimate {
        let weighted = self.weights[usize::from(variance < self.sure_below)].iter().zip(stages);
        Estimate::mix(weighted.map(|(&weight, stage)| (weight, &stage[case])))
    }
}
