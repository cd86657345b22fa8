//! Lets the survey's blocks change estimates, as far as held-out cells agree.

use super::finish;
use super::problem::Problem;
use super::trial::Trial;
use crate::discover::parameters::{AGREEMENT, PROOF};
use crate::discover::support::Verdict;
use crate::model::{Block, Fit, Role, cover};
use crate::plan::Purpose;
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::{Observed, Region};

/// Gives each of the `fit`'s blocks at the places `new` a model, and the role that held-out cells support.
fn judge(problem: &Problem, fit: &mut Fit, new: &[usize]) {
    let (options, rough) = (problem.options, problem.plan.background.rough);
    let mut trial = Trial::start(problem, problem.first_fold());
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
        // Setting a ring apart mends the estimates all along its columns, which is worth more than a tie inside it.
        let errors = if block.traits.is_dense { PROOF } else { AGREEMENT };
        contenders.extend(verdict.holds_its_own(errors).then_some(place));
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
        .confirms_cut(AGREEMENT)
        {
            block.traits.role = Role::Cut;
            cuts.push(block.clone());
        }
    }
}

/// What the rest of a fit depends on: the members of each cut block, and whether it is dense.
pub fn cuts(fit: &Fit) -> Vec<(Region, bool)> {
    let cut = fit.blocks.iter().filter(|block| block.traits.role.is_cut());
    cut.map(|block| (block.region.clone(), block.traits.is_dense)).collect()
}

/// Judges the survey's blocks that have no part in the estimates, and carries the fit on if that changes anything.
/// The background was `fitted_without` these [`cuts`].
pub fn adopt(problem: &Problem, fit: &mut Fit, fitted_without: &[(Region, bool)], may_be_exact: bool) {
    let is_new = |block: &Block| block.traits.is_from_survey && block.traits.role == Role::Descriptive;
    let new: Vec<usize> = (0..fit.blocks.len())
        .filter(|&place| is_new(&fit.blocks[place]))
        .collect();
    if !new.is_empty() {
        judge(problem, fit, &new);
    }
    let is_recut = cuts(fit) != fitted_without;
    if new.is_empty() && !is_recut {
        return;
    }
    let data = Observed::from_rows(problem.informative());
    if !is_recut {
        for place in new {
            finish::fit_block(problem, &data, fit, place);
            finish::pad_to_block_rank(&mut fit.blocks[place], problem.options);
        }
    }
    // A cell belongs to the first block that holds it.
    fit.blocks
        .sort_by_key(|block| (!block.traits.role.is_cut(), block.traits.role == Role::Descriptive));
    if is_recut {
        let leftover = fit.leftover;
        finish::with_fixed_members(problem, data, fit, may_be_exact, |_| {});
        fit.leftover = leftover;
    } else {
        let is_measured = problem.plan.purpose == Purpose::Everything;
        finish::describe(problem, is_measured.then_some(&data), fit);
    }
}
