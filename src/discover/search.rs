//! Refines seeds into candidate blocks within a budget, and sorts out which are worth cutting from the background.

use super::evidence::Refiner;
use super::parameters::*;
use super::refine::Refined;
use super::seeds::pieces;
use super::support::{Decision, HeldOut, Verdict};
use crate::matrix::Region;
use crate::model::{Block, Rejection, Role, SearchLog};
use crate::options::Effort;
use crate::parallel;
use std::collections::VecDeque;

struct Seed {
    region: Region,
    /// Only candidates from this one on can make the seed a repeat. A piece of a candidate lies inside it, after all.
    since: usize,
}

/// What a search found.
#[derive(Default)]
pub struct Found {
    /// Distinct, and the best first.
    pub candidates: Vec<Refined>,
    /// Blocks that are only worth blending in.
    pub runners_up: Vec<Block>,
}

/// The work that a search may do for nothing.
pub fn allowance(log: &SearchLog, effort: Effort) -> u64 {
    let whole = LEAST_WORK + (SEARCH_SHARE * log.background_work as f64) as u64;
    if effort == Effort::Fast {
        whole / FAST_DIVISOR
    } else {
        whole
    }
}

/// The further work that plain blocks may take. It is small until one `is_sure`, since they may come to nothing.
/// Without any limit, a table that drifts is cut without end.
pub fn credit(log: &SearchLog, is_sure: bool) -> u64 {
    let (share, least) = if is_sure { CREDIT } else { FIRST_CREDIT };
    (share * log.background_work as f64 + least * LEAST_WORK as f64) as u64
}

/// Tries `seeds` in order, apart from those inside `known` blocks, and notes its work and its rejections in `log`.
/// Its work on plain blocks does not count against its allowance, up to the [`credit`] that is not yet `earned`.
pub fn search(
    refiner: &Refiner,
    seeds: Vec<Region>,
    known: &[Block],
    held_out: &HeldOut,
    log: &mut SearchLog,
    earned: u64,
) -> Found {
    let mut queue: VecDeque<Seed> = seeds.into_iter().map(|region| Seed { region, since: 0 }).collect();
    let (mut found, mut opened): (Found, Vec<Region>) = Default::default();
    let mut lent = 0;
    while !queue.is_empty() {
        let is_sure = !known.is_empty() || found.candidates.iter().any(Refined::is_sharp);
        let credit = credit(log, is_sure).saturating_sub(earned);
        let share = (allowance(log, refiner.options.effort) + lent.min(credit)).saturating_sub(log.work) / BATCH as u64;
        if share == 0 {
            queue.drain(..).for_each(|_| log.reject(Rejection::OutOfBudget));
            break;
        }
        let is_new = |seed: &Seed| {
            let candidates = found.candidates[seed.since..].iter().map(|candidate| &candidate.block);
            candidates
                .chain(&found.runners_up)
                .chain(known)
                .all(|block| seed.region.share_inside(&block.region) <= ALIKE)
        };
        let batch: Vec<Seed> = std::iter::from_fn(|| queue.pop_front())
            .filter(is_new)
            .take(BATCH)
            .collect();
        let if_plain = share + credit.saturating_sub(lent);
        let refine = |place: usize| refiner.refine_seed(batch[place].region.clone(), held_out, (share, if_plain));
        let outcomes = parallel::tabulate(batch.len(), refiner.data.fits_per_thread(BATCH), refine);
        for (outcome, work) in outcomes {
            log.work += work;
            let Ok(mut refined) = outcome.inspect_err(|&reason| log.reject(reason)) else {
                continue;
            };
            let verdict = Verdict::on(held_out, &refined.block, refiner.taken, refiner.background);
            let decision = verdict.before_cutting(refined.score);
            // A higher rank may have welded blocks together, or a block and some of the background.
            let is_candidate = decision == Decision::Cut;
            if (is_candidate || refined.score.to_outside < DISTINCT)
                && opened
                    .iter()
                    .all(|earlier| earlier.likeness(&refined.block.region) <= STEADY)
            {
                let since = found.candidates.len() + usize::from(is_candidate);
                pieces(&refined.block)
                    .into_iter()
                    .rev()
                    .for_each(|region| queue.push_front(Seed { region, since }));
                opened.push(refined.block.region.clone());
            }
            match decision {
                Decision::Cut => {
                    // A plain block is all but sure to be cut, and must not use up what the others need.
                    if refined.score.is_plain() {
                        lent += work;
                    }
                    refined.block.traits.role = Role::Cut;
                    found.candidates.push(refined);
                }
                Decision::Blend => found.runners_up.push(refined.block),
                Decision::Reject(reason) => log.reject(reason),
            }
        }
    }
    Found {
        candidates: best_of(found.candidates, refiner.options.overlap()),
        ..found
    }
}

/// Of candidates that cover much the same cells, keeps the best.
fn best_of(mut found: Vec<Refined>, overlap: bool) -> Vec<Refined> {
    // A block has more evidence for each cell than a union or a fragment has. Exact ones differ only in rank.
    let purity = |found: &Refined| found.evidence / found.block.region.size().area();
    let exact_rank = |found: &Refined| {
        if found.exact {
            found.block.factors.rank()
        } else {
            usize::MAX
        }
    };
    found.sort_by(|a, b| exact_rank(a).cmp(&exact_rank(b)).then(purity(b).total_cmp(&purity(a))));
    let mut kept: Vec<Refined> = Vec::new();
    for candidate in found {
        let clash = |a: &Region, b: &Region| a.repeats(b, overlap) || b.repeats(a, overlap);
        if !kept
            .iter()
            .any(|earlier| clash(&earlier.block.region, &candidate.block.region))
        {
            kept.push(candidate);
        }
    }
    kept
}
