//! Refines seeds into candidate blocks, and sorts out which of them are worth cutting from the background.

use super::evidence::Refiner;
use super::refine::Refined;
use super::seeds::pieces;
use super::support::{HeldOut, Verdict};
use crate::matrix::Region;
use crate::model::Block;
use rayon::prelude::*;
use std::collections::VecDeque;

/// Seeds are refined this many at once, whatever the thread count. Later ones may then turn out to be repeats.
const BATCH: usize = 4;

struct Seed {
    region: Region,
    /// Only candidates from this one on can make the seed a repeat. A piece of a candidate lies inside it, after all.
    since: usize,
}

/// Gives the distinct candidates for cutting, the best first, and then those that are only worth blending in.
pub fn search(
    refiner: &Refiner,
    seeds: Vec<Region>,
    known: &[Block],
    held_out: &HeldOut,
) -> (Vec<Refined>, Vec<Block>) {
    let mut queue: VecDeque<Seed> = seeds.into_iter().map(|region| Seed { region, since: 0 }).collect();
    let (mut found, mut runners_up): (Vec<Refined>, Vec<Block>) = Default::default();
    let mut opened: Vec<Region> = Vec::new();
    while !queue.is_empty() {
        let is_new = |seed: &Seed| {
            let mut blocks = found[seed.since..].iter().map(|found| &found.block).chain(&runners_up).chain(known);
            blocks.all(|block| seed.region.share_inside(&block.region) <= 0.5)
        };
        let batch: Vec<Seed> = std::iter::from_fn(|| queue.pop_front()).filter(is_new).take(BATCH).collect();
        let refined: Vec<Refined> = batch
            .into_par_iter()
            .with_min_len(refiner.data.fits_per_thread(BATCH))
            .filter_map(|seed| refiner.refine_seed(seed.region))
            .collect();
        for mut refined in refined {
            let verdict = Verdict::on(held_out, &refined.block, refiner.taken, refiner.background);
            let worth_cutting = verdict.worth_cutting(refined.surprising);
            // One that falls short may be a block with some of the background attached.
            if (worth_cutting || refined.distinct)
                && opened.iter().all(|earlier| earlier.likeness(&refined.block.region) <= 0.9)
            {
                let since = found.len() + usize::from(worth_cutting);
                pieces(&refined.block).into_iter().rev().for_each(|region| queue.push_front(Seed { region, since }));
                opened.push(refined.block.region.clone());
            }
            if worth_cutting {
                let traits = &mut refined.block.traits;
                (traits.cut, traits.supported, traits.weight) = (true, true, 1.0);
                found.push(refined);
            } else if verdict.supported() {
                runners_up.push(refined.block);
            }
        }
    }
    (best_of(found, refiner.options.overlap()), runners_up)
}

/// Of candidates that cover much the same cells, keeps the best.
fn best_of(mut found: Vec<Refined>, overlap: bool) -> Vec<Refined> {
    // A block has more evidence for each cell than a union or a fragment has. Exact ones differ only in rank.
    let purity = |found: &Refined| found.evidence / found.block.region.size().area();
    let exact_rank = |found: &Refined| if found.exact { found.block.factors.rank() } else { usize::MAX };
    found.sort_by(|a, b| exact_rank(a).cmp(&exact_rank(b)).then(purity(b).total_cmp(&purity(a))));
    let mut kept: Vec<Refined> = Vec::new();
    for candidate in found {
        let clash = |a: &Region, b: &Region| a.repeats(b, overlap) || b.repeats(a, overlap);
        if !kept.iter().any(|earlier| clash(&earlier.block.region, &candidate.block.region)) {
            kept.push(candidate);
        }
    }
    kept
}
