//! A fit to most of the cells, which the others judge, and the stages in which its rank grows.

use super::job::{Job, first_rank};
use crate::complete::bayes::{Features, NOISE_FLOOR, Outcome, Patience, Solver, weakest_signal};
use crate::control::{Reservation, enter_phase};
use crate::discover::support::HeldOut;
use crate::matrix::{Observed, Pair};
use crate::model::{Block, Factors, Fit};
use crate::random::Lottery;

/// With fewer cells than this, none can be spared, and none are held out.
const FEWEST_TO_SPLIT: usize = 100;
/// The held-out share rises from the least to the most, to reach this many cells.
const HELD_OUT: (f64, f64, f64) = (0.1, 0.2, 400.0);
pub const MOST_STAGES: usize = 30;

pub fn held_out_share(cells: usize) -> f64 {
    if cells < FEWEST_TO_SPLIT { 0.0 } else { (HELD_OUT.2 / cells as f64).clamp(HELD_OUT.0, HELD_OUT.1) }
}

pub struct Trial<'a> {
    pub job: &'a Job<'a>,
    pub training: Observed,
    pub held_out: HeldOut,
    pub fit: Fit,
    /// Refined blocks that are not good enough alone, but may be worth blending in.
    pub runners_up: Vec<Block>,
    /// The training cells outside the cut blocks, when there are any.
    pub remainder: Option<(Observed, Reservation)>,
    features: Pair<Features>,
    pub biases: Factors,
}

impl<'a> Trial<'a> {
    /// Different folds hold out different cells.
    pub fn start(job: &'a Job, fold: usize) -> Self {
        let (cells, lottery) = (job.cells.cells(), Lottery::new(job.options.seed, "trial"));
        let share = held_out_share(cells);
        let (single, hidden) = (job.single(), share * fold as f64..share * (fold + 1) as f64);
        let part = |held: bool| {
            single.filter_map(|row, col, value| (hidden.contains(&lottery.draw(row, col)) == held).then_some(value))
        };
        let (training, held_out) = rayon::join(|| part(false), || HeldOut::new(part(true)));
        drop(single);
        let training = Observed::from_rows(training);
        let features = job.features(&training);
        let biases = Solver::new(&training, &features).biases();
        let fit = Fit { background: biases.clone(), blocks: Vec::new(), converged: true, leftover: None };
        Self { job, training, held_out, fit, runners_up: Vec::new(), remainder: None, features, biases }
    }

    pub fn into_fit(self) -> Fit {
        self.fit
    }

    /// Whether the background leaves no noise to speak of.
    pub fn is_exact(&self) -> bool {
        self.fit.background.noise < 100.0 * NOISE_FLOOR
    }

    /// The cells that the background is fitted to.
    pub fn remainder(&self) -> &Observed {
        self.remainder.as_ref().map_or(&self.training, |remainder| &remainder.0)
    }

    /// Blocks are sought before the rank grows, or the background would grow to take them in.
    pub fn grow_and_cut(&mut self, search: bool) {
        let (options, pace) = (self.job.options, &self.job.pace);
        let most_rank = options.rank.unwrap_or(options.max_rank()).min(self.job.shape().shorter());
        let (mut next_rank, mut recut) = (first_rank(options, self.job.shape()), false);
        for stage in 0..MOST_STAGES {
            let before = self.fit.background.rank();
            let mut outcome = self.settle(next_rank, pace.rough);
            let (filled, gained) =
                (self.fit.background.rank() == next_rank, stage == 0 || self.fit.background.rank() > before);
            let short_of_rank = filled && next_rank < most_rank && outcome != Outcome::Exact && self.is_saturated();
            if (std::mem::take(&mut recut) || gained) && search {
                (outcome, recut) = self.cut_blocks(outcome, short_of_rank);
            }
            let rank = self.fit.background.rank();
            if outcome == Outcome::Exact {
                return;
            } else if rank == most_rank || !(recut || (gained && self.is_saturated())) {
                break;
            }
            // Factors can fade early, under noise that later falls, so even a rank with room to spare is probed.
            next_rank = if short_of_rank { (next_rank * 9 / 5).max(rank + 4) } else { rank + 4 }.min(most_rank);
        }
        self.settle(0, pace.fine);
    }

    fn is_saturated(&self) -> bool {
        weakest_signal(self.remainder(), &self.fit.background) > self.job.pace.saturated
    }

    /// Raises the background's rank to `rank` if it is lower, and sweeps.
    pub fn settle(&mut self, rank: usize, patience: Patience) -> Outcome {
        enter_phase("fitting the background");
        let data = self.remainder.as_ref().map_or(&self.training, |remainder| &remainder.0);
        let solver = Solver::new(data, &self.features);
        solver.grow(&mut self.fit.background, rank, self.job.options.seed);
        solver.settle(&mut self.fit.background, patience)
    }
}
