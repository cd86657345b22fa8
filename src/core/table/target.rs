//! A column that has holes, with its estimates so far, and how a later stage moves them.

use super::entities::Step;
use super::estimate::Estimate;
use super::frame::Frame;
use super::holes::Thinning;
use super::sampling::Sampling;
use super::weights::Evidence;
use crate::schema::Measure;
use mc_numeric::control::{Reservation, checkpoint, reserve};
use serde::{Deserialize, Serialize};

/// The situations that a stage can tell apart. Those of the first half combine three facts of yes or no, and the others
/// are [distances](super::kin::Horizon) past the end of a series.
pub const SITUATIONS: usize = 16;
/// No stage is taken to leave less than this share of the squared error.
const LEAST_ERROR_RATIO: f64 = 1e-6;

/// What a later stage says of a cell.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    pub estimate: Estimate,
    /// Cells in the same situation, such as next to a reading, share a weight.
    pub situation: usize,
}

impl From<(Estimate, usize)> for Proposal {
    fn from((estimate, situation): (Estimate, usize)) -> Self {
        Self { estimate, situation }
    }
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
        let powered = |measure: &Measure| Estimate::number(measure.powered(estimate.value()));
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
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Weights([f64; SITUATIONS]);

impl Weights {
    /// The same in every situation.
    pub fn even(weight: f64) -> Self {
        Self([weight; SITUATIONS])
    }

    pub fn is_zero(&self) -> bool {
        self.0 == [0.0; SITUATIONS]
    }

    pub fn is_sound(&self) -> bool {
        self.0.iter().all(|weight| (0.0..=1.0).contains(weight))
    }
}

/// How far estimates move toward a stage's proposals, and what that leaves of their variances.
#[derive(Serialize, Deserialize)]
pub struct Move {
    pub weights: Weights,
    factors: [f32; SITUATIONS],
    /// The share of the held-out squared error that it took away.
    #[serde(skip)]
    pub gain: f64,
}

impl Move {
    /// `factor · before ^ (1 − weight)`: the more the proposal counts, the less the earlier variance matters. On average it
    /// falls as the held-out squared error did.
    pub fn variance(&self, before: f32, situation: usize) -> f32 {
        self.factors[situation] * before.powf(1.0 - self.weights.0[situation] as f32)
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
    /// For each of those estimates, its variance on the column's power scale. They are right only beside each other.
    pub variances: Vec<f32>,
    /// The share of the examples that are hidden as one of the holes is, with whatever is missing around that.
    pub like_holes: f64,
    /// What else is hidden in the examples, if they are [probes](Self::probes).
    pub thinning: Option<Thinning>,
    /// How related rows have moved the estimates, in order.
    pub steps: Vec<Step>,
    _memory: Reservation,
}

impl Target {
    /// With the column's mean or shares for every estimate.
    pub fn new(frame: &Frame, col: usize, holes: Vec<u32>, sampling: &Sampling) -> Self {
        Self::of_examples(frame, col, holes, sampling.examples(frame, col))
    }

    fn of_examples(frame: &Frame, col: usize, mut holes: Vec<u32>, examples: Vec<u32>) -> Self {
        let centre = frame.centre(col);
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
            variances: vec![1.0; examples.len()],
            like_holes: 1.0,
            thinning: None,
            steps: Vec::new(),
            examples,
            _memory,
        }
    }

    /// The place among the holes of the one that an example is hidden like, for its `draw` from 0 to 1.
    pub fn like_hole(&self, draw: f64) -> Option<usize> {
        let place = (draw < self.like_holes).then(|| (draw / self.like_holes * self.holes.len() as f64) as usize);
        place.filter(|&place| place < self.holes.len())
    }

    /// The same column with no holes, and with `count` of the examples, some perhaps repeated, which are thinned out.
    /// They show how the stages fare in a row that lacks much.
    pub fn probes(&self, frame: &Frame, count: usize, thinning: Thinning) -> Self {
        let spread_out = (0..count).map(|probe| self.examples[probe * self.examples.len() / count]);
        Self {
            thinning: Some(thinning),
            ..Self::of_examples(frame, self.col, Vec::new(), spread_out.collect())
        }
    }

    /// Moves the held-out estimates toward the `proposals`, and their variances with them.
    pub fn move_held_out(
        &mut self,
        frame: &Frame,
        scale: MixingScale,
        weights: Weights,
        proposals: Vec<Option<Proposal>>,
    ) -> Move {
        let situation = |(case, own): (usize, &Option<Proposal>)| Some((case, own.as_ref()?.situation));
        let moved: Vec<(usize, usize)> = proposals.iter().enumerate().filter_map(situation).collect();
        // Each situation also counts one average case, which stands in for its own if it has none.
        let sums = |of_case: &dyn Fn(usize, usize) -> f64| {
            let mut sums = [0.0; SITUATIONS];
            moved
                .iter()
                .for_each(|&(case, situation)| sums[situation] += of_case(case, situation));
            let average = sums.iter().sum::<f64>() / moved.len() as f64;
            sums.map(|sum| sum + average)
        };
        let powered = MixingScale::powered(frame, self.col);
        let squared_errors = |held_out: &[Estimate]| {
            sums(&|case, _| {
                let estimate = powered.forward(&held_out[case]);
                powered
                    .forward(&self.truths[case])
                    .product_of_changes(&estimate, &estimate)
            })
        };
        let before = squared_errors(&self.held_out);
        scale.blend(&weights, &mut self.held_out, proposals);
        let after = squared_errors(&self.held_out);
        let (variances, counts) = (sums(&|case, _| self.variances[case].into()), sums(&|_, _| 1.0));
        let factor = |own: usize| {
            let ratio = (after[own] / before[own].max(f64::MIN_POSITIVE)).clamp(LEAST_ERROR_RATIO, 1.0);
            (ratio * (variances[own] / counts[own]).powf(weights.0[own])) as f32
        };
        let movement = Move {
            weights,
            factors: std::array::from_fn(factor),
            gain: 1.0 - after.iter().sum::<f64>() / before.iter().sum::<f64>().max(f64::MIN_POSITIVE),
        };
        for (case, situation) in moved {
            self.variances[case] = movement.variance(self.variances[case], situation);
        }
        movement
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
