//! Cuts blocks out of a trial's background, for as long as the held-out cells confirm them.

use super::refine_cuts::{confirmed_cuts, review_cuts};
use super::trial::Trial;
use crate::complete::bayes::{Outcome, is_exact, sweep_work};
use crate::discover::parameters::*;
use crate::discover::refine::Refined;
use crate::discover::score::Refiner;
use crate::discover::search::search;
use crate::discover::seeds::seeds;
use crate::discover::support::Verdict;
use crate::model::{Block, Layers, Rejection};
use crate::plan::StoppingRule;
use mc_numeric::control::enter_phase;

/// Finding seeds in the model costs about this many half sweeps of the biases.
const SEEDING_IN_MODEL: u64 = 3;
/// Finding them in its residuals costs this many more, for the cells alone.
const SEEDING_IN_RESIDUALS: u64 = 22;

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
