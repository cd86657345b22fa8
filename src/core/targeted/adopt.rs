//! Lets the survey's blocks change estimates, as far as held-out cells agree.

use super::finish;
use super::problem::Problem;
use super::trial::Trial;
use crate::discover::support::Verdict;
use crate::holdout::Fold;
use crate::model::{Block, Fit, Role, cover};
use crate::plan::Purpose;
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::Observed;

/// Gives each of the `fit`'s blocks at the places `new` a model, and the role that held-out cells support.
fn judge(problem: &Problem, fit: &mut Fit, new: &[usize]) {
    let (options, rough) = (problem.options, problem.plan.background.rough);
    let mut trial = Trial::start(
        problem,
        Fold::first(problem.data, &problem.schema, problem.plan.judging.share, options),
    );
    let mut cuts: Vec<Block> = fit
        .blocks
        .iter()
        .filter(|block| block.traits.role.is_cut())
        .cloned()
        .collect();
    trial.fit.background = fit.background.clone();
    trial.set_cuts(cuts.clone());
    trial.iterate(0, rough);
    enter_phase("weighing blocks");

    let cut_out = trial.fit.cut_out();
    let mut contenders = Vec::new();
    for &place in new {
        let block = &mut fit.blocks[place];
        let rank = options
            .block_rank
            .unwrap_or(block.factors.rank().min(options.max_rank()));
        block.factors = trial.model_of(trial.remainder(), &block.region, rank);
        let verdict = Verdict::on(&trial.held_out, block, &cut_out, &trial.fit.background);
        block.traits.role = Some(verdict.blend())
            .filter(|role| role.is_supported())
            .unwrap_or(Role::Descriptive);
        contenders.extend(verdict.holds_its_own().then_some(place));
    }
    if contenders.is_empty() {
        return;
    }
    // A block that the background has learned shows its worth only beside a background that has not.
    let as_cut = |block: &Block| {
        let mut cut = block.clone();
        cut.traits.role = Role::Cut;
        cut
    };
    trial.set_cuts(
        cuts.iter()
            .cloned()
            .chain(contenders.iter().map(|&place| as_cut(&fit.blocks[place])))
            .collect(),
    );
    trial.iterate(0, rough);
    for place in contenders {
        let block = &mut fit.blocks[place];
        if Verdict::on(
            &trial.held_out,
            block,
            &cover(problem.shape(), &cuts),
            &trial.fit.background,
        )
        .agrees_with_cut()
        {
            block.traits.role = Role::Cut;
            cuts.push(block.clone());
        }
    }
}

/// Judges the survey's blocks that have no part in the estimates, and carries the fit on if that changes anything.
/// The background was fitted without `was_cut` blocks.
pub fn adopt(problem: &Problem, fit: &mut Fit, was_cut: usize, may_be_exact: bool) {
    let is_cut = |block: &&Block| block.traits.role.is_cut();
    let still_cut = fit.blocks.iter().filter(is_cut).count();
    let is_new = |block: &Block| block.traits.is_from_survey && block.traits.role == Role::Descriptive;
    let new: Vec<usize> = (0..fit.blocks.len())
        .filter(|&place| is_new(&fit.blocks[place]))
        .collect();
    let numbers: Vec<u32> = new.iter().map(|&place| fit.blocks[place].traits.number).collect();
    if !new.is_empty() {
        judge(problem, fit, &new);
    }
    // A cell belongs to the first block that holds it.
    fit.blocks
        .sort_by_key(|block| (!block.traits.role.is_cut(), block.traits.role == Role::Descriptive));
    let is_recut = still_cut != was_cut || fit.blocks.iter().filter(is_cut).count() != was_cut;
    let data = Observed::from_rows(problem.informative());
    if is_recut {
        let leftover = fit.leftover;
        finish::with_fixed_members(problem, data, fit, may_be_exact, |_| {});
        fit.leftover = leftover;
    } else {
        for place in 0..fit.blocks.len() {
            if numbers.contains(&fit.blocks[place].traits.number) {
                finish::fit_block(problem, &data, fit, place);
                finish::pad_to_block_rank(&mut fit.blocks[place], problem.options);
            }
        }
        finish::describe(
            problem,
            Some(&data).filter(|_| problem.plan.purpose == Purpose::Everything),
            fit,
        );
    }
}
