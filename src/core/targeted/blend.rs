//! Blocks that are blended with the background, each with a weight learned on held-out cells.

use super::checkerboard::checkerboard_patches;
use super::trial::Trial;
use crate::complete::bayes::principal_components;
use crate::discover::groups::{Group, Patterns};
use crate::discover::support::Verdict;
use crate::model::{Block, Factors, cover};
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::Cover;
use mc_numeric::parallel;

const GROUP_RANK: usize = 10;

/// Adds the runners-up that held-out cells support, and as many groups as it takes to give the count asked for.
pub fn blend_blocks(trial: &mut Trial) {
    enter_phase("weighing blocks");
    let wanted = trial.problem.plan.blocks.wanted;
    // Among blocks that nothing supports, the group of the strongest pattern comes first.
    let lacking = wanted.unwrap_or(0).saturating_sub(trial.fit.blocks.len());
    let runners_up = std::mem::take(&mut trial.runners_up);
    let candidates =
        checkerboard_patches(trial, lacking).unwrap_or_else(|| [groups(trial, lacking), runners_up].concat());
    let verdict = |block: &Block, taken: &Cover| Verdict::on(&trial.held_out, block, taken, &trial.fit.background);
    let cut_out = trial.fit.cut_out();
    let merit = |block: &Block| {
        Some(verdict(block, &cut_out))
            .filter(|found| found.blend().is_supported())
            .map_or(0.0, |found| found.gain)
    };
    let mut ranked: Vec<(f64, Block)> = candidates.into_iter().map(|block| (merit(&block), block)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));

    let mut blocks = trial.fit.blocks.clone();
    for (_, mut block) in ranked {
        block.traits.role = verdict(&block, &cover(trial.problem.shape(), &blocks)).blend();
        let is_wanted = wanted.map_or(block.traits.role.is_supported(), |count| blocks.len() < count);
        if is_wanted && is_distinct(trial, &block, &blocks) {
            blocks.push(block);
        }
    }
    (1..)
        .zip(&mut blocks)
        .for_each(|(number, block)| block.traits.number = number);
    trial.fit.blocks = blocks;
}

fn is_distinct(trial: &Trial, block: &Block, earlier: &[Block]) -> bool {
    !earlier
        .iter()
        .any(|other| block.region.repeats(&other.region, trial.problem.options.overlap()))
}

/// Up to `count` distinct groups, each with a model of its own.
fn groups(trial: &Trial, count: usize) -> Vec<Block> {
    if count == 0 {
        return Vec::new();
    }
    let mut background = trial.fit.background.clone();
    principal_components(trial.remainder(), &mut background);
    // Some patterns give no usable group, so there are spares.
    let patterns = Patterns::new(
        trial.remainder(),
        &background,
        2 * count + 4,
        trial.problem.options.seed,
    );
    let mut blocks = trial.fit.blocks.clone();
    let cut = trial.fit.blocks.len();
    for pattern in 0..patterns.count() {
        let Group { region, scores } = patterns.group(pattern, &trial.problem.barred(&blocks));
        let block = Block::unfitted(region.clone(), scores);
        if region.size().shorter() >= 2 && is_distinct(trial, &block, &blocks) {
            blocks.push(block);
        }
        if blocks.len() == cut + count {
            break;
        }
    }
    let mut groups = blocks.split_off(cut);
    parallel::update(&mut groups, trial.remainder().fits_per_thread(count), |_, group| {
        group.factors = own_model(trial, group)
    });
    groups
}

/// A quick model of the block's cells that no cut block has.
pub fn own_model(trial: &Trial, block: &Block) -> Factors {
    let options = trial.problem.options;
    trial.model_of(
        trial.remainder(),
        &block.region,
        options.block_rank.unwrap_or(GROUP_RANK.min(options.max_rank())),
    )
}
