//! Reviews the blocks that are cut already, as the background changes around them.

use super::problem::Problem;
use super::trial::Trial;
use crate::complete::bayes::drop_fading;
use crate::discover::parameters::*;
use crate::discover::refine::Refined;
use crate::discover::score::Refiner;
use crate::discover::support::Verdict;
use crate::model::{Block, Factors, Layers, cover};
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::{Axis, Cover, Observed, Pair};
use std::collections::BTreeSet;

/// Two blocks are tried as one if each has this share of the lines that they have between them on one axis.
const MOSTLY_SHARED: f64 = 0.7;

/// The cut blocks that beat the background in the cells that they own.
pub(super) fn confirmed_cuts(trial: &Trial) -> Vec<Block> {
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
pub(super) fn review_cuts(trial: &mut Trial) -> bool {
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
