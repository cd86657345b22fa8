//! Chooses the background's rank and the blocks to cut out of it, on most of the cells, judged by the others.

use super::budget::COPY_PER_CELL;
use super::job::{Job, first_rank};
use crate::complete::bayes::{Features, NOISE_FLOOR, Outcome, Patience, Solver, weakest_signal};
use crate::control::{Reservation, enter_phase, reserve};
use crate::discover::evidence::Refiner;
use crate::discover::search::search;
use crate::discover::seeds::seeds;
use crate::discover::support::{HeldOut, Verdict};
use crate::matrix::{Observed, Pair};
use crate::model::{Block, Factors, Fit, Layers, cover};
use crate::random::Lottery;

/// With fewer cells than this, none can be spared, and none are held out.
const FEWEST_TO_SPLIT: usize = 100;
/// The held-out share rises from the least to the most, to reach this many cells.
const HELD_OUT: (f64, f64, f64) = (0.1, 0.2, 400.0);
/// An error that only rounding and unfinished sweeps account for.
const NEGLIGIBLE: f64 = 1e-4;
const MOST_STAGES: usize = 30;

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
    remainder: Option<(Observed, Reservation)>,
    features: Pair<Features>,
    biases: Factors,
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
        let (training, held_out) = (part(false), HeldOut::new(part(true)));
        drop(single);
        let training = Observed::from_rows(training);
        let features = job.features(&training);
        let biases = Solver::new(&training, &features).biases();
        let fit = Fit { background: biases.clone(), blocks: Vec::new(), converged: true };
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
            if outcome == Outcome::Exact || rank == most_rank || !(recut || (gained && self.is_saturated())) {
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

    /// Reviews the cuts and seeks more until neither changes anything. Says whether one did.
    ///
    /// Any region can beat a background that is `short_of_rank`, so that gets one search, for the plainest blocks.
    fn cut_blocks(&mut self, mut outcome: Outcome, short_of_rank: bool) -> (Outcome, bool) {
        let (mut changed, mut may_search) = (false, true);
        for _ in 0..MOST_STAGES {
            let known = self.fit.blocks.len();
            if !(self.review_cuts() || (may_search && self.cut_new_blocks(outcome, short_of_rank))) {
                break;
            }
            // A block that the review has dropped would only be found again.
            may_search &= self.fit.blocks.len() >= known && !(short_of_rank && self.fit.blocks.len() > known);
            (outcome, changed) = (self.settle(0, self.job.pace.rough), true);
        }
        (outcome, changed)
    }

    /// Raises the background's rank to `rank` if it is lower, and sweeps.
    fn settle(&mut self, rank: usize, patience: Patience) -> Outcome {
        enter_phase("fitting the background");
        let data = self.remainder.as_ref().map_or(&self.training, |remainder| &remainder.0);
        let solver = Solver::new(data, &self.features);
        solver.grow(&mut self.fit.background, rank, self.job.options.seed);
        solver.settle(&mut self.fit.background, patience)
    }

    fn set_cuts(&mut self, blocks: Vec<Block>) {
        (self.fit.blocks, self.remainder) = (blocks, None);
        let cut_out = self.fit.cut_out();
        if !cut_out.is_empty() {
            let memory = reserve(self.training.cells() * COPY_PER_CELL);
            self.remainder = Some((self.training.outside(&cut_out), memory));
        }
    }

    /// Refines each seed, and cuts out the blocks that beat a background fitted without them. True if any did.
    fn cut_new_blocks(&mut self, outcome: Outcome, only_sharp: bool) -> bool {
        let room = self.job.options.blocks.unwrap_or(usize::MAX).saturating_sub(self.fit.blocks.len());
        if room == 0 || self.held_out.cells.cells() == 0 {
            return false;
        }
        enter_phase("looking for blocks");
        let (taken, barred, options) = (self.fit.cut_out(), self.job.barred(&self.fit.blocks), self.job.options);
        let (background, rival) = (&self.fit.background, Layers { background: &self.biases, blocks: &[] });
        let refiner = Refiner { data: &self.training, rival, background, taken: &taken, barred: &barred, options };
        let seeds = seeds(self.remainder(), background, outcome == Outcome::Exact, options);
        let mut candidates;
        (candidates, self.runners_up) = search(&refiner, seeds, &self.fit.blocks, &self.held_out);
        // A block that wins narrowly may only be ahead of a background that has not settled.
        let verdict = |trial: &Self, block: &Block| Verdict::on(&trial.held_out, block, &taken, &trial.fit.background);
        candidates.retain(|found| !only_sharp || verdict(self, &found.block).sharp);
        if !candidates.is_empty() && !candidates.iter().any(|found| verdict(self, &found.block).sharp) {
            self.settle(0, self.job.pace.fine);
            candidates.retain(|found| verdict(self, &found.block).worth_cutting(found.surprising));
        }
        let candidates: Vec<Block> = candidates.into_iter().map(|found| found.block).collect();
        if candidates.is_empty() {
            return false;
        }
        // One false candidate can spoil the trial for all, so the smallest then gets a trial of its own.
        let smallest = candidates.iter().min_by(|a, b| a.region.size().area().total_cmp(&b.region.size().area()));
        let found = self.try_cutting(&candidates[..room.min(candidates.len())])
            || smallest.is_some_and(|block| candidates.len() > 1 && self.try_cutting(std::slice::from_ref(block)));
        if !found {
            self.runners_up.extend(candidates.into_iter().map(|mut block| {
                block.traits.cut = false;
                block
            }));
        }
        found
    }

    /// Refits the background without the candidates, and goes back unless one is confirmed and nothing is lost.
    fn try_cutting(&mut self, candidates: &[Block]) -> bool {
        let (before, error_before) = (self.fit.clone(), self.held_out_error());
        self.set_cuts([&before.blocks[..], candidates].concat());
        // With little noise, factors that only served the blocks would take many sweeps to fade.
        self.fit.background.noise = self.fit.background.noise.max(0.01 * self.biases.noise);
        self.settle(0, self.job.pace.rough);
        let found =
            self.decisive_cuts().len() > before.blocks.len() && self.held_out_error() <= error_before.max(NEGLIGIBLE);
        if !found {
            self.fit.background = before.background;
            self.set_cuts(before.blocks);
        }
        found
    }

    /// The mean squared error on the held-out cells.
    fn held_out_error(&self) -> f64 {
        let of_row = |row: usize| {
            self.held_out
                .cells
                .entries(row)
                .map(|(col, value)| (f64::from(value) - self.fit.layers().predict(row, col).0).powi(2))
                .sum::<f64>()
        };
        self.held_out.cells.per_line(of_row).iter().sum::<f64>() / self.held_out.cells.cells() as f64
    }

    /// The cut blocks that beat the background in the cells that they own.
    fn decisive_cuts(&self) -> Vec<Block> {
        let mut kept: Vec<Block> = Vec::new();
        for block in &self.fit.blocks {
            let verdict = Verdict::on(&self.held_out, block, &cover(self.job.shape(), &kept), &self.fit.background);
            if verdict.decisive() {
                kept.push(block.clone());
            }
        }
        kept
    }

    /// Refines the cut blocks against the background as it now is. True if their cells or their order changed.
    fn review_cuts(&mut self) -> bool {
        let blocks = self.job.refine_cuts(&self.training, &self.fit.background, &self.decisive_cuts());
        // Order matters only between blocks that share lines.
        let places: Vec<Option<usize>> = blocks
            .iter()
            .map(|new| self.fit.blocks.iter().position(|old| old.region.likeness(&new.region) > 0.995))
            .collect();
        let touching = |a: usize, b: usize| blocks[a].region.likeness(&blocks[b].region) > 0.0;
        let same = blocks.len() == self.fit.blocks.len()
            && places.iter().all(Option::is_some)
            && (0..blocks.len())
                .flat_map(|b| (0..b).map(move |a| (a, b)))
                .all(|(a, b)| places[a] < places[b] || !touching(a, b));
        if !same {
            self.set_cuts(blocks);
        }
        !same
    }
}
