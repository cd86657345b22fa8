//! Blocks that are blended with the background, each with a weight learned on held-out cells.

use super::budget::COPY_PER_CELL;
use super::trial::Trial;
use crate::complete::bayes::{Features, Patience, Solver, principal_components};
use crate::control::{enter_phase, reserve};
use crate::discover::groups::{Group, Patterns};
use crate::discover::support::Verdict;
use crate::matrix::{Cover, Observed};
use crate::model::{Block, Factors, cover};
use crate::options::Effort;
use rayon::prelude::*;

const GROUP_RANK: usize = 10;
const PATIENCE: Patience = Patience { tolerance: 3e-3, calm: 1, sweeps: 12 };

impl Trial<'_> {
    /// Adds the groups that held-out cells support, and as many others as it takes to give the count asked for.
    pub fn blend_groups(&mut self) {
        let options = self.job.options;
        let tries = match (options.blocks, options.effort) {
            (Some(count), _) => count.saturating_sub(self.fit.blocks.len()),
            (None, Effort::Normal) if self.held_out.cells.cells() > 0 && !self.is_exact() => {
                options.vectors().min(self.fit.background.rank())
            }
            (None, _) => 0,
        };
        enter_phase("weighing blocks");
        // Among blocks that nothing supports, the group of the strongest pattern comes first.
        let mut candidates = self.groups(tries);
        candidates.append(&mut self.runners_up);
        let verdict = |block: &Block, taken: &Cover| Verdict::on(&self.held_out, block, taken, &self.fit.background);
        let cut_out = self.fit.cut_out();
        let merit = |block: &Block| {
            Some(verdict(block, &cut_out)).filter(|found| found.supported()).map_or(0.0, |found| found.gain)
        };
        let mut ranked: Vec<(f64, Block)> = candidates.into_iter().map(|block| (merit(&block), block)).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));

        let mut blocks = self.fit.blocks.clone();
        for (_, mut block) in ranked {
            let verdict = verdict(&block, &cover(self.job.shape(), &blocks));
            (block.traits.supported, block.traits.weight) = (verdict.supported(), verdict.blend());
            let wanted = options.blocks.map_or(verdict.supported(), |count| blocks.len() < count);
            if wanted && self.is_distinct(&block, &blocks) {
                blocks.push(block);
            }
        }
        (1..).zip(&mut blocks).for_each(|(number, block)| block.traits.number = number);
        self.fit.blocks = blocks;
    }

    fn is_distinct(&self, block: &Block, earlier: &[Block]) -> bool {
        !earlier.iter().any(|other| block.region.repeats(&other.region, self.job.options.overlap()))
    }

    /// Up to `count` distinct groups, each with a model of its own.
    fn groups(&self, count: usize) -> Vec<Block> {
        if count == 0 {
            return Vec::new();
        }
        let mut background = self.fit.background.clone();
        principal_components(self.remainder(), &mut background);
        // Some patterns give no usable group, so a count that was asked for gets spares.
        let needed = if self.job.options.blocks.is_some() { 2 * count + 4 } else { count };
        let patterns = Patterns::new(self.remainder(), &background, needed, self.job.options.seed);
        let (mut blocks, cut) = (self.fit.blocks.clone(), self.fit.blocks.len());
        for pattern in 0..patterns.count() {
            let Group { region, scores } = patterns.group(pattern, &self.job.barred(&blocks));
            let block = Block::new(region.clone(), Factors::blank(region.size(), 1.0), scores);
            if region.size().shorter() >= 2 && self.is_distinct(&block, &blocks) {
                blocks.push(block);
            }
            if blocks.len() == cut + count {
                break;
            }
        }
        let mut groups = blocks.split_off(cut);
        groups
            .par_iter_mut()
            .with_min_len(self.remainder().fits_per_thread(count))
            .for_each(|group| group.factors = self.own_model(group));
        groups
    }

    fn own_model(&self, block: &Block) -> Factors {
        let options = self.job.options;
        let cells = Observed::from_rows(self.remainder().rows.within(&block.region, &Cover::default()));
        let _memory = reserve(cells.cells() * COPY_PER_CELL);
        let features = Features::constant(cells.shape());
        let solver = Solver::new(&cells, &features);
        let mut factors = solver.biases();
        solver.grow(&mut factors, options.block_rank.unwrap_or(GROUP_RANK.min(options.max_rank())), options.seed);
        solver.settle(&mut factors, PATIENCE);
        factors
    }
}
