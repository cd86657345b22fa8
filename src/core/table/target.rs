//! A column that has holes, with its estimates so far.

use super::estimate::Estimate;
use super::frame::Frame;
use super::sampling::Sampling;
use super::weights::Evidence;
use mc_numeric::control::{Reservation, reserve};

/// The most kinds of situation that a stage tells apart.
const SITUATIONS: usize = 6;

/// What a later stage says of a cell.
pub struct Proposal {
    pub estimate: Estimate,
    /// Cells in the same situation, such as next to a reading, share a weight.
    pub situation: usize,
}

/// For each situation, how far estimates move toward a stage's proposals.
#[derive(Clone, Copy)]
pub struct Weights([f64; SITUATIONS]);

impl Weights {
    pub const WHOLE: Self = Self([1.0; SITUATIONS]);

    pub fn is_zero(&self) -> bool {
        self.0 == [0.0; SITUATIONS]
    }

    pub fn apply(&self, estimates: &mut [Estimate], proposals: impl IntoIterator<Item = Option<Proposal>>) {
        for (present, proposal) in estimates.iter_mut().zip(proposals) {
            if let Some(Proposal { estimate, situation }) = proposal {
                *present = Estimate::mix([(1.0 - self.0[situation], &*present), (self.0[situation], &estimate)]);
            }
        }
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
        let _memory =
            reserve((holes.len() + 2 * examples.len()) * (4 + Estimate::bytes(frame.fields[col].levels().len())));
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

    /// From a stage's `proposals` for the examples. Those with the same `group` were hidden together.
    /// The weight in all situations departs from `usual` on evidence of `sigmas`, and that of each one from it likewise.
    pub fn weigh(
        &self,
        proposals: &[Option<Proposal>],
        group: impl Fn(u32) -> usize,
        usual: f64,
        sigmas: f64,
    ) -> Weights {
        let (mut pooled, mut each) = (Evidence::default(), [(); SITUATIONS].map(|()| Evidence::default()));
        for (case, proposal) in proposals.iter().enumerate() {
            if let Some(Proposal { estimate, situation }) = proposal {
                for evidence in [&mut pooled, &mut each[*situation]] {
                    evidence.add(
                        group(self.examples[case]),
                        &self.held_out[case],
                        estimate,
                        &self.truths[case],
                    );
                }
            }
        }
        let pooled = pooled.weight(usual, sigmas);
        Weights(each.map(|evidence| evidence.weight(pooled, sigmas)))
    }
}
