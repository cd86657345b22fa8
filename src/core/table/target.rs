//! A column that has holes, with its estimates so far, and how a later stage moves them.

use super::estimate::Estimate;
use super::frame::Frame;
use super::sampling::Sampling;
use super::weights::Evidence;
use crate::schema::Measure;
use mc_numeric::control::{Reservation, checkpoint, reserve};

/// The situations that a stage can tell apart, by three facts of yes or no.
const SITUATIONS: usize = 8;

/// What a later stage says of a cell.
pub struct Proposal {
    pub estimate: Estimate,
    /// Cells in the same situation, such as next to a reading, share a weight.
    pub situation: usize,
}

/// The scale on which a later stage is weighed and mixed in: a measure's power scale, or with `None` that of the
/// estimates. On the first, small entities count as large ones do, and a slight weight on a far estimate does them no
/// harm.
#[derive(Clone, Copy)]
pub struct MixingScale<'a>(Option<&'a Measure>);

impl<'a> MixingScale<'a> {
    pub const PLAIN: Self = Self(None);

    /// The column's power scale, if it has one.
    pub fn powered(frame: &'a Frame, col: usize) -> Self {
        Self(frame.fields[col].measure().filter(|measure| measure.power.is_some()))
    }

    fn forward(self, estimate: &Estimate) -> Estimate {
        let powered =
            |measure: &Measure| Estimate::number(measure.to_scale(measure.scale.restore(estimate.value()), true));
        self.0.map_or_else(|| estimate.clone(), powered)
    }

    /// Moves the `estimates` toward the `proposals`, by the weight of each one's situation.
    pub fn blend(self, weights: &Weights, estimates: &mut [Estimate], proposals: Vec<Option<Proposal>>) {
        for (present, proposal) in estimates.iter_mut().zip(proposals) {
            checkpoint();
            let Some(Proposal { estimate, situation }) = proposal else {
                continue;
            };
            let weight = weights.0[situation];
            if weight == 1.0 {
                *present = estimate;
            } else if weight > 0.0 {
                let mixed = Estimate::mix([
                    (1.0 - weight, &self.forward(present)),
                    (weight, &self.forward(&estimate)),
                ]);
                *present = self
                    .0
                    .map(|measure| Estimate::number(measure.expected(mixed.value(), 0.0, true)))
                    .unwrap_or(mixed);
            }
        }
    }
}

/// For each situation, how far estimates move toward a stage's proposals.
#[derive(Clone, Copy)]
pub struct Weights([f64; SITUATIONS]);

impl Weights {
    /// The same in every situation.
    pub fn even(weight: f64) -> Self {
        Self([weight; SITUATIONS])
    }

    pub fn is_zero(&self) -> bool {
        self.0 == [0.0; SITUATIONS]
    }
}

/// What a column's held-out cells say of a stage: in all, and in each situation.
#[derive(Default)]
pub struct Verdict {
    pub overall: Evidence,
    each: [Evidence; SITUATIONS],
}

impl Verdict {
    /// The overall weight departs from `usual` on evidence of `sigmas`, and that of each situation from it likewise.
    pub fn weights(&self, usual: f64, sigmas: f64) -> Weights {
        let overall = self.overall.weight(usual, sigmas);
        Weights(self.each.each_ref().map(|evidence| evidence.weight(overall, sigmas)))
    }
}

pub struct Target {
    pub col: usize,
    /// The rows to be filled, in rising order, and their estimates.
    pub holes: Vec<u32>,
    pub fills: Vec<Estimate>,
    /// The rows that it learns from, in rising order, with their values and their estimates from the other rows.
    pub examples: Vec<u32>,
    pub truths: Vec<Estimate>,
    pub held_out: Vec<Estimate>,
    _memory: Reservation,
}

impl Target {
    /// With the column's mean or shares for every estimate.
    pub fn new(frame: &Frame, col: usize, mut holes: Vec<u32>, sampling: &Sampling) -> Self {
        let (examples, centre) = (sampling.examples(frame, col), frame.centre(col));
        let each = size_of::<u32>() + Estimate::bytes(frame.fields[col].levels().len());
        let _memory = reserve((holes.len() + 2 * examples.len()) * each);
        holes.sort_unstable();
        Self {
            col,
            fills: vec![centre.clone(); holes.len()],
            holes,
            truths: examples
                .iter()
                .map(|&row| frame.certain(col, frame.values[col][row as usize]))
                .collect(),
            held_out: vec![centre; examples.len()],
            examples,
            _memory,
        }
    }

    /// Of a stage's `proposals` for the examples. Rows with the same `group` were hidden together.
    pub fn judge(&self, proposals: &[Option<Proposal>], scale: MixingScale, group: impl Fn(u32) -> usize) -> Verdict {
        let mut verdict = Verdict::default();
        for (case, proposal) in proposals.iter().enumerate() {
            if let Some(Proposal { estimate, situation }) = proposal {
                let [present, proposed, truth] =
                    [&self.held_out[case], estimate, &self.truths[case]].map(|own| scale.forward(own));
                for evidence in [&mut verdict.overall, &mut verdict.each[*situation]] {
                    evidence.add(group(self.examples[case]), &present, &proposed, &truth);
                }
            }
        }
        verdict
    }
}
