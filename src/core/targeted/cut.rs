//! Cuts blocks out of a trial's background, for as long as the held-out cells confirm them.

use super::problem::Problem;
use super::trial::Trial;
use crate::complete::bayes::{Outcome, drop_fading, is_exact, sweep_work};
use crate::discover::parameters::*;
use crate::discover::refine::Refined;
use crate::discover::score::Refiner;
use crate::discover::search::search;
use crate::discover::seeds::seeds;
use crate::discover::support::Verdict;
use crate::model::{Block, Factors, Layers, Rejection, cover};
use crate::plan::StoppingRule;
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::{Axis, Cover, Observed, Pair};
use std::collections::BTreeSet;

/// Finding seeds in the model costs about this many half sweeps of the biases.
const SEEDING_IN_MODEL: u64 = 3;
/// Finding them in its residuals costs this many more, for the cells alone.
const SEEDING_IN_RESIDUALS: u64 = 22;
/// Two blocks are tried as one if each has this share of the lines that they have between them on one axis.
const MOSTLY_SHARED: f64 = 0.7;

/// Reviews the cuts and seeks more until neither changes anything. Says whether one did, and updates `outcome`.
///
/// Any region can beat a background that is `short_of_rank`, so that gets one search, for blocks that beat it decisively.
pub fn cut_blocks(trial: &mut Trial, outcome: &mut Outcome, short_of_rank: bool) -> bool {
    // A background that is about to get more factors is not worth fitting closely.
    let rough = trial.problem.plan.background.rough;
    let stopping = StoppingRule {
        tolerance: rough.tolerance * if short_of_rank { 5.0 } else { 1.0 },
        ..rough
    };
    let mut changed = false;
    let mut may_search = true;
    for _ in 0..MOST_ROUNDS {
        let known = trial.fit.blocks.len();
        if !(review_cuts(trial) || (may_search && cut_new_blocks(trial, *outcome, short_of_rank, stopping))) {
            break;
        }
        // A block that the review has dropped would only be found again.
        may_search &= trial.fit.blocks.len() >= known && !(short_of_rank && trial.fit.blocks.len() > known);
        *outcome = trial.iterate(0, stopping);
        changed = true;
    }
    changed
}

/// Refines each seed, and cuts out the blocks that beat a background fitted without them. True if any did.
fn cut_new_blocks(trial: &mut Trial, outcome: Outcome, short_of_rank: bool, stopping: StoppingRule) -> bool {
    let problem = trial.problem;
    let options = trial.problem.options;
    let room = problem
        .plan
        .blocks
        .wanted
        .unwrap_or(usize::MAX)
        .saturating_sub(trial.fit.blocks.len());
    trial.budget.reward(&mut trial.log, trial.fit.blocks.len());
    let in_residuals = outcome != Outcome::AtFloor && problem.plan.blocks.seeds_in_residuals;
    let cells = trial.training.cells();
    let seeding = SEEDING_IN_MODEL * sweep_work(cells, problem.shape().sum(), 0)
        + u64::from(in_residuals) * SEEDING_IN_RESIDUALS * sweep_work(cells, 0, 0);
    if room == 0 || trial.held_out.cells.cells() == 0 || !trial.budget.affords(&trial.log, seeding) {
        return false;
    }
    enter_phase("looking for blocks");
    trial.log.work += seeding;
    let taken = trial.fit.cut_out();
    let barred = problem.barred(&trial.fit.blocks);
    let seeds = seeds(trial.remainder(), &trial.fit.background, in_residuals, options);
    let refiner = Refiner {
        data: &trial.training,
        rival: Layers {
            background: &trial.biases,
            blocks: &[],
        },
        background: &trial.fit.background,
        taken: &taken,
        barred: &barred,
        scale_width: problem.scale_width,
        options,
    };
    let mut candidates = search(
        &refiner,
        seeds,
        &trial.fit.blocks,
        &trial.held_out,
        &mut trial.log,
        &trial.budget,
    );

    if short_of_rank {
        candidates.retain(Refined::beats_background);
    } else if !candidates.is_empty() && !candidates.iter().any(Refined::beats_background) {
        // A block that wins narrowly may only be ahead of a background that has not converged.
        trial.iterate(0, problem.plan.background.fine);
        let verdict = |found: &Refined| Verdict::on(&trial.held_out, &found.block, &taken, &trial.fit.background);
        candidates.retain(|found| verdict(found).before_cutting(found.score).is_ok());
    }
    let blocks: Vec<Block> = candidates.into_iter().map(|candidate| candidate.block).collect();

    if blocks.is_empty() {
        return false;
    }
    trial.runners_up.clear();
    if try_cutting(trial, &blocks[..room.min(blocks.len())], stopping) {
        return true;
    }
    blocks.iter().for_each(|_| trial.log.reject(Rejection::CutFailed));
    trial.runners_up = blocks;

    false
}

/// Refits the background without the candidates, and goes back unless one is confirmed and nothing is lost.
fn try_cutting(trial: &mut Trial, candidates: &[Block], stopping: StoppingRule) -> bool {
    let before = trial.fit.clone();
    let error_before = trial.held_out_error();
    let work_before = trial.log.background_work;
    trial.set_cuts([&before.blocks[..], candidates].concat());
    trial.iterate(0, stopping);
    let error = trial.held_out_error();
    let found = confirmed_cuts(trial).len() > before.blocks.len() && (error <= error_before || is_exact(error, 1.0));
    trial.budget.slight_cuts += usize::from(found && error > SLIGHT_CUT * error_before);
    if !found {
        trial.log.work += std::mem::replace(&mut trial.log.background_work, work_before) - work_before;
        trial.fit.background = before.background;
        trial.set_cuts(before.blocks);
    }
    found
}

/// The cut blocks that beat the background in the cells that they own.
fn confirmed_cuts(trial: &Trial) -> Vec<Block> {
    let mut kept: Vec<Block> = Vec::new();
    for block in &trial.fit.blocks {
        if Verdict::on(
            &trial.held_out,
            block,
            &cover(trial.problem.shape(), &kept),
            &trial.fit.background,
        )
        .confirms_cut(PROOF)
        {
            kept.push(block.clone());
        }
    }
    kept
}

/// One block in place of two that have much the same lines on one axis, if it needs no more factors than either of them.
/// The fans and the critics of the same films can each look like a block.
fn union(trial: &Trial, first: &Block, second: &Block) -> Option<Block> {
    let region = Pair::from_fn(|axis| {
        Vec::from_iter(BTreeSet::from_iter(
            first.region[axis].iter().chain(&second.region[axis]).copied(),
        ))
    });
    let is_shared = |axis: Axis| {
        first.region[axis].len().min(second.region[axis].len()) as f64 > MOSTLY_SHARED * region[axis].len() as f64
    };
    Axis::BOTH.into_iter().find(|&axis| is_shared(axis))?;
    let rank = first.factors.rank().max(second.factors.rank());
    let noise = first.factors.noise.max(second.factors.noise);
    let mut factors = trial.model_of(&trial.training, &region, rank + 2);
    drop_fading(
        &Observed::from_rows(trial.training.rows.within(&region, &Cover::default())),
        &mut factors,
    );
    let is_enough = factors.rank() <= rank && DECISIVE_RATIO * factors.noise < noise;
    is_enough.then(|| Block {
        traits: first.traits.clone(),
        ..Block::new(region.clone(), factors, region.map(|members| vec![1.0; members.len()]))
    })
}

fn joined(trial: &Trial, blocks: Vec<Block>) -> Vec<Block> {
    let mut kept: Vec<Block> = Vec::new();
    for block in blocks {
        match kept
            .iter()
            .enumerate()
            .find_map(|(place, earlier)| Some((place, union(trial, earlier, &block)?)))
        {
            Some((place, whole)) => kept[place] = whole,
            None => kept.push(block),
        }
    }
    kept
}

/// Refines the cut blocks against the background as it now is. True if their cells or their order changed.
fn review_cuts(trial: &mut Trial) -> bool {
    let mut blocks = confirmed_cuts(trial);
    let allowance = trial.budget.for_reviews(&trial.log);
    if allowance > 0 {
        let work;
        (blocks, work) = refine_cuts(
            trial.problem,
            &trial.training,
            &trial.fit.background,
            &joined(trial, blocks),
            allowance,
        );
        trial.budget.reviews += work;
    }
    let place_before = |new: &Block| {
        trial
            .fit
            .blocks
            .iter()
            .position(|old| old.region.likeness(&new.region) > UNCHANGED)
    };
    let places: Vec<Option<usize>> = blocks.iter().map(place_before).collect();
    // Order matters only between blocks that share lines.
    let in_order = |a: usize, b: usize| places[a] < places[b] || blocks[a].region.likeness(&blocks[b].region) == 0.0;
    let same = blocks.len() == trial.fit.blocks.len()
        && places.iter().all(Option::is_some)
        && (0..blocks.len()).all(|b| (0..b).all(|a| in_order(a, b)));
    if !same {
        trial.set_cuts(blocks);
    }
    !same
}

/// Refines cut blocks against a background fitted without them. The first owns any cells that they share.
/// Also gives the work, which keeps to about the `allowance`.
pub fn refine_cuts(
    problem: &Problem,
    data: &Observed,
    background: &Factors,
    blocks: &[Block],
    allowance: u64,
) -> (Vec<Block>, u64) {
    let mut work = 0;
    enter_phase("refining blocks");
    let (mut kept, mut evidence, mut fits): (Vec<Block>, Vec<f64>, Vec<f64>) = Default::default();
    for (position, block) in blocks.iter().enumerate() {
        let comparable = |other: &&Block| other.region.size().area() > FRAGMENT * block.region.size().area();
        let rivals: Vec<Block> = blocks[position + 1..].iter().filter(comparable).cloned().collect();
        let rival = Layers {
            background,
            blocks: &rivals,
        };
        let taken = cover(problem.shape(), &kept);
        let barred = problem.barred(&kept);
        let refiner = Refiner {
            data,
            rival,
            background,
            taken: &taken,
            barred: &barred,
            scale_width: problem.scale_width,
            options: problem.options,
        };
        if let Some(Refined {
            block, evidence: own, ..
        }) = refiner.refine_block(block, allowance / blocks.len() as u64, &mut work)
        {
            let cells = data.rows.within(&block.region, &Cover::default());
            fits.push(-cells.mean_square_error(|row, col| block.factors.estimate(row, col)));
            kept.push(block);
            evidence.push(own);
        }
    }
    // Where blocks share cells, the one that explains them fits its whole region best, and must come first.
    let share_cells = (0..kept.len()).any(|b| kept[..b].iter().any(|a| a.region.share_inside(&kept[b].region) > 0.0));
    let mut ranked: Vec<(f64, Block)> = if share_cells { fits } else { evidence }
        .into_iter()
        .zip(kept)
        .collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    (ranked.into_iter().map(|(_, block)| block).collect(), work)
}
