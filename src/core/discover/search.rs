//! Refines seeds into candidate blocks within a budget, and sorts out which are worth cutting from the background.

use super::budget::Budget;
use super::parameters::*;
use super::refine::Refined;
use super::score::{HeldOut, Refiner};
use super::seeds::pieces;
use super::support::Verdict;
use crate::model::{Block, Rejection, Role, SearchLog};
use mc_numeric::matrix::Region;
use mc_numeric::parallel;
use std::collections::VecDeque;

struct Seed {
    region: Region,
    /// Only candidates from this one on can make the seed a repeat. A piece may be most of its candidate.
    since: usize,
}

/// Tries `seeds` in order, apart from those that repeat `known` blocks, and notes its work and its rejections in `log`.
/// Gives distinct candidates, the best first. Work on blocks that are likely to be cut draws on the budget's credit.
pub fn search(
    refiner: &Refiner,
    seeds: Vec<Region>,
    known: &[Block],
    held_out: &HeldOut,
    log: &mut SearchLog,
    budget: &Budget,
) -> Vec<Refined> {
    let mut queue: VecDeque<Seed> = seeds.into_iter().map(|region| Seed { region, since: 0 }).collect();
    let (mut found, mut opened): (Vec<Refined>, Vec<Region>) = Default::default();
    let mut exempt_work = 0;
    while !queue.is_empty() {
        let is_sure = !known.is_empty() || found.iter().any(Refined::beats_background);
        let credit = budget.credit(log, is_sure);
        let share = (budget.allowance(log) + exempt_work.min(credit)).saturating_sub(log.work) / BATCH as u64;
        if share == 0 {
            queue.drain(..).for_each(|_| log.reject(Rejection::OutOfBudget));
            break;
        }
        // A seed that is a small part of a block is tried, since that block may be several merged.
        let is_new = |seed: &Seed| {
            let candidates = found[seed.since..].iter().map(|candidate| &candidate.block);
            candidates.chain(known).all(|block| {
                seed.region
                    .share_inside(&block.region)
                    .min(block.region.share_inside(&seed.region))
                    <= ALIKE
            })
        };
        let batch: Vec<Seed> = std::iter::from_fn(|| queue.pop_front())
            .filter(is_new)
            .take(BATCH)
            .collect();
        let if_likely_cut = share + credit.saturating_sub(exempt_work);
        let refine = |place: usize| refiner.refine_seed(batch[place].region.clone(), held_out, (share, if_likely_cut));
        let outcomes = parallel::tabulate(batch.len(), refiner.data.fits_per_thread(BATCH), refine);
        for (outcome, work) in outcomes {
            log.work += work;
            let Ok(mut refined) = outcome.inspect_err(|&reason| log.reject(reason)) else {
                continue;
            };
            let verdict = Verdict::on(held_out, &refined.block, refiner.taken, refiner.background);
            let decision = verdict.before_cutting(refined.score);
            // A higher rank may have merged two blocks, or a block and some of the background.
            let is_candidate = decision.is_ok();
            if (is_candidate || refined.score.to_outside < DISTINCT)
                && opened
                    .iter()
                    .all(|earlier| earlier.likeness(&refined.block.region) <= STEADY)
            {
                let since = found.len() + usize::from(is_candidate);
                pieces(&refined.block)
                    .into_iter()
                    .rev()
                    .for_each(|region| queue.push_front(Seed { region, since }));
                opened.push(refined.block.region.clone());
            }
            match decision {
                Ok(()) => {
                    // Work that has paid off must not use up the allowance of the other seeds.
                    if refined.score.is_likely_cut() {
                        exempt_work += work;
                    }
                    refined.block.traits.role = Role::Cut;
                    found.push(refined);
                }
                Err(reason) => log.reject(reason),
            }
        }
    }
    best_of(found, refiner.options.overlap())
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
