//! The rounds in which a trial's rank grows.

use super::anneal::anneal;
use super::checkerboard::checkerboard_patches;
use super::cut::cut_blocks;
use super::outdone::is_outdone;
use super::trial::Trial;
use crate::complete::bayes::Outcome;
use crate::discover::parameters::DECISIVE_RATIO;

const MOST_ROUNDS: usize = 30;
/// Factors can fade early, under noise that later falls, so even a rank with room to spare is probed with this many.
const PROBE: usize = 4;

/// If `search`, blocks are sought before the rank grows, or the background would grow to take them in.
/// None is sought if the series stage is far ahead of the first round, and the plan says if the rank still grows.
pub fn grow(trial: &mut Trial, mut search: bool) {
    let problem = trial.problem;
    let most_rank = problem.plan.background.most_rank;
    let mut next_rank = problem.plan.background.first_rank;
    let (mut recut, mut may_anneal) = (false, true);
    for round in 0..MOST_ROUNDS {
        let before = trial.fit.background.rank();
        let mut outcome = trial.iterate(next_rank, problem.plan.background.rough);
        trial.is_outdone |= search && round == 0 && is_outdone(trial);
        if trial.is_outdone {
            if !problem.plan.background.grows_behind_series {
                return;
            }
            search = false;
        }
        // The patches of a clear checkerboard are what was asked for, and a search would cut across them.
        if let Some(wanted) = problem.plan.blocks.wanted.filter(|_| search && round == 0) {
            search = trial.held_out_error() > DECISIVE_RATIO * trial.biases.noise
                || checkerboard_patches(trial, wanted).is_none();
        }
        let filled = trial.fit.background.rank() == next_rank;
        let gained = round == 0 || trial.fit.background.rank() > before;
        let short_of_rank = filled && next_rank < most_rank && outcome != Outcome::AtFloor && trial.is_saturated();
        recut = (recut || gained) && search && cut_blocks(trial, &mut outcome, short_of_rank);
        let rank = trial.fit.background.rank();
        if outcome == Outcome::AtFloor {
            return;
        } else if rank == most_rank {
            break;
        } else if !(recut || (gained && trial.is_saturated())) {
            if !(std::mem::take(&mut may_anneal) && anneal(trial)) {
                break;
            }
            // Blocks may show now that the background is better.
            (recut, next_rank) = (true, 0);
            continue;
        }
        next_rank = if short_of_rank {
            (next_rank * 9 / 5).max(rank + PROBE)
        } else {
            rank + PROBE
        }
        .min(most_rank);
    }
    if let Some(stopping) = problem.plan.background.trial {
        trial.iterate(0, stopping);
    }
}
