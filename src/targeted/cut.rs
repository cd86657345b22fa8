//! Cuts blocks out of a trial's background, for as long as the held-out cells confirm them.

use super::budget::COPY_PER_CELL;
use super::trial::{MOST_STAGES, Trial};
use crate::complete::bayes::{Outcome, Patience};
use crate::control::{enter_phase, reserve};
use crate::discover::evidence::Refiner;
use crate::discover::search::search;
use crate::discover::seeds::seeds;
use crate::discover::support::Verdict;
use crate::model::{Block, Layers, cover};

/// An error that only rounding and unfinished sweeps account for.
const NEGLIGIBLE: f64 = 1e-4;

impl Trial<'_> {
    /// Reviews the cuts and seeks more until neither changes anything. Says whether one did.
    ///
    /// Any region can beat a background that is `short_of_rank`, so that gets one search, for the plainest blocks.
    pub fn cut_blocks(&mut self, mut outcome: Outcome, short_of_rank: bool) -> (Outcome, bool) {
        let (mut changed, mut may_search) = (false, true);
        for _ in 0..MOST_STAGES {
            let known = self.fit.blocks.len();
            if !(self.review_cuts() || (may_search && self.cut_new_blocks(outcome, short_of_rank))) {
                break;
            }
            // A block that the review has dropped would only be found again.
            may_search &= self.fit.blocks.len() >= known && !(short_of_rank && self.fit.blocks.len() > known);
            (outcome, changed) = (self.settle(0, self.patience_after_cutting(short_of_rank)), true);
        }
        (outcome, changed)
    }

    /// A background that is about to get more factors is not worth settling closely.
    fn patience_after_cutting(&self, short_of_rank: bool) -> Patience {
        let rough = self.job.pace.rough;
        Patience { tolerance: rough.tolerance * if short_of_rank { 5.0 } else { 1.0 }, ..rough }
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
    fn cut_new_blocks(&mut self, outcome: Outcome, short_of_rank: bool) -> bool {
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
        let verdict = |trial: &Self, block: &Block| Verdict::on(&trial.held_out, block, &taken, &trial.fit.background);
        if short_of_rank {
            candidates.retain(|found| verdict(self, &found.block).sharp);
        } else if !candidates.is_empty() && !candidates.iter().any(|found| verdict(self, &found.block).sharp) {
            // A block that wins narrowly may only be ahead of a background that has not settled.
            self.settle(0, self.job.pace.fine);
            candidates.retain(|found| verdict(self, &found.block).worth_cutting(found.surprising));
        }
        let candidates: Vec<Block> = candidates.into_iter().map(|found| found.block).collect();
        if candidates.is_empty() {
            return false;
        }
        // One false candidate can spoil the trial for all, so the smallest then gets a trial of its own.
        let smallest = candidates.iter().min_by(|a, b| a.region.size().area().total_cmp(&b.region.size().area()));
        let found = self.try_cutting(&candidates[..room.min(candidates.len())], short_of_rank)
            || smallest.is_some_and(|block| {
                candidates.len() > 1 && self.try_cutting(std::slice::from_ref(block), short_of_rank)
            });
        if !found {
            self.runners_up.extend(candidates.into_iter().map(|mut block| {
                block.traits.cut = false;
                block
            }));
        }
        found
    }

    /// Refits the background without the candidates, and goes back unless one is confirmed and nothing is lost.
    fn try_cutting(&mut self, candidates: &[Block], short_of_rank: bool) -> bool {
        let (before, error_before) = (self.fit.clone(), self.held_out_error());
        self.set_cuts([&before.blocks[..], candidates].concat());
        // With little noise, factors that only served the blocks would take many sweeps to fade.
        self.fit.background.noise = self.fit.background.noise.max(0.01 * self.biases.noise);
        self.settle(0, self.patience_after_cutting(short_of_rank));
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
        self.held_out.cells.mean_square_error(|row, col| self.fit.layers().predict(row, col).0)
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
