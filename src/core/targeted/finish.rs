//! Carries a fit on to all the cells, once its rank, blocks and weights are chosen.

use super::budget::COPY_PER_CELL;
use super::problem::Problem;
use super::refine_cuts::refine_cuts;
use crate::complete::bayes::{
    Features, Outcome, Solver, drop_fading, leftover_pattern, principal_components, sweep_work,
};
use crate::complete::exact;
use crate::discover::describe::{Surroundings, interactions, loadings};
use crate::discover::parameters::LEAST_WORK;
use crate::model::{Block, Factors, Fit, Role};
use crate::options::Options;
use crate::plan::Purpose;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::matrix::{Cover, Csr, Observed};

/// Refining the cut blocks on all the cells may take the work of this many half sweeps of the background.
const LAST_REVIEW: u64 = 10;
const EXACT_TOLERANCE: f64 = 1e-8;

/// Fills in the blocks' counts and loadings and, given all the cells as `data`, the paper's measures.
pub fn describe(problem: &Problem, data: Option<&Observed>, fit: &mut Fit) {
    enter_phase("describing blocks");
    let Fit { background, blocks, .. } = fit;
    let surroundings = data
        .filter(|_| !blocks.is_empty())
        .map(|data| Surroundings::new(data, background, -zero(problem).unwrap_or(0.0), problem.options.seed));
    for block in blocks {
        block.traits.cells = problem.data.cells.within(&block.region, &Cover::default()).cells();
        // A blended block's own model has seen fewer cells than the background, which knows its pattern better.
        let own = block.traits.role.is_cut() || background.rank() == 0;
        if !block.traits.is_from_survey {
            block.loadings = loadings(if own {
                block.factors.product()
            } else {
                interactions(background, &block.region)
            });
        }
        surroundings.iter().for_each(|surroundings| surroundings.measure(block));
    }
}

/// Where zero lies in standard units, if all cells share one linear scale.
fn zero(problem: &Problem) -> Option<f64> {
    let transform = &problem.units.shared.transform;
    (problem.units.layout.axis.is_none() && transform.power.is_none()).then(|| transform.standardise(0.0))
}

/// The cells in standard units and double precision.
fn precise(problem: &Problem) -> Csr<f64> {
    problem
        .data
        .cells
        .map(|row, col, value| problem.units.standardise(row, col, value))
}

/// The exact completion of a small table, if it has one.
pub fn exact_if_small(problem: &Problem) -> Option<Factors> {
    let most_rank = problem.plan.background.most_rank;
    let zero = zero(problem).filter(|_| problem.plan.tries_exact)?;
    exact::of_small_table(precise(problem), zero, most_rank, problem.options.seed)
}

/// Chooses the members of the search's cut blocks once more, on all the cells, and then does as [`with_fixed_members`].
pub fn on_all_cells(problem: &Problem, fit: &mut Fit, may_be_exact: bool, regroup: impl FnOnce(&mut Fit)) {
    enter_phase("fitting all cells");
    let data = Observed::from_rows(problem.informative());
    let is_refined = |block: &Block| block.traits.role.is_cut() && !block.traits.is_from_survey;
    let (cut, others): (Vec<Block>, Vec<Block>) = fit.blocks.drain(..).partition(is_refined);
    let allowance = LEAST_WORK + LAST_REVIEW * sweep_work(data.cells(), data.shape().sum(), fit.background.rank());
    fit.blocks = refine_cuts(problem, &data, &fit.background, &cut, allowance).0;
    fit.blocks.extend(others);
    with_fixed_members(problem, data, fit, may_be_exact, regroup);
}

/// Carries every model of a fit on to `data`. `regroup` may change the blended blocks once the background has converged.
/// Unless it `may_be_exact`, a background with no noise is not taken at its word.
pub fn with_fixed_members(
    problem: &Problem,
    data: Observed,
    fit: &mut Fit,
    may_be_exact: bool,
    regroup: impl FnOnce(&mut Fit),
) {
    let outcome = fit_background(problem, &data, fit);
    regroup(fit);
    let of_blocks: Vec<(Outcome, Cover)> = (0..fit.blocks.len())
        .map(|position| fit_block(problem, &data, fit, position))
        .collect();
    describe(
        problem,
        Some(&data).filter(|_| problem.plan.purpose == Purpose::Everything),
        fit,
    );
    drop(data);
    let is_refuted = outcome == Outcome::AtFloor && !may_be_exact;
    polish(
        problem,
        fit,
        if is_refuted { Outcome::Converged } else { outcome },
        of_blocks,
    );
}

fn fit_background(problem: &Problem, data: &Observed, fit: &mut Fit) -> Outcome {
    enter_phase("fitting all cells");
    let cut_out = fit.cut_out();
    let features = problem.features(data, &fit.set_apart());
    let remainder = (!cut_out.is_empty()).then(|| (reserve(data.cells() * COPY_PER_CELL), data.outside(&cut_out)));
    let solver = Solver::new(
        remainder.as_ref().map_or(data, |remainder| &remainder.1),
        &features,
        problem.scale_width,
    );
    let outcome = problem.lending_spare_memory(|| solver.iterate(&mut fit.background, problem.plan.background.fine));
    // Distances between factors mean something only in a canonical basis.
    principal_components(solver.data, &mut fit.background);
    if problem.plan.purpose == Purpose::Everything && outcome != Outcome::AtFloor {
        fit.leftover = Some(leftover_pattern(solver.data, &fit.background, problem.options.seed));
    }
    outcome
}

/// Carries one block's model on to its cells in `data`. Also gives the cells that it leaves to others.
pub fn fit_block(problem: &Problem, data: &Observed, fit: &mut Fit, position: usize) -> (Outcome, Cover) {
    let taken = if fit.blocks[position].traits.role.is_cut() {
        fit.taken_before(position)
    } else {
        fit.cut_out()
    };
    let block = &mut fit.blocks[position];
    let cells = Observed::from_rows(data.rows.within(&block.region, &taken));
    let outcome = Solver::new(&cells, &Features::constant(cells.shape()), problem.scale_width)
        .iterate(&mut block.factors, problem.plan.background.fine);
    if outcome == Outcome::Converged {
        drop_fading(&cells, &mut block.factors);
    }
    principal_components(&cells, &mut block.factors);
    (outcome, taken)
}

/// Factors that faded are zero, and still count toward a rank that was asked for.
pub fn pad_to_block_rank(block: &mut Block, options: &Options) {
    block
        .factors
        .pad_to(options.block_rank.unwrap_or(0).min(block.region.size().shorter()));
}

/// Takes each model that has no noise left to double precision.
fn polish(problem: &Problem, fit: &mut Fit, outcome: Outcome, of_blocks: Vec<(Outcome, Cover)>) {
    enter_phase("finishing with LMaFit");
    let options = problem.options;
    let cut_out = fit.cut_out();
    let zero = zero(problem).unwrap_or(0.0);
    let tolerance = options.tolerance.map_or(EXACT_TOLERANCE, |given| given.min(1e-5));
    fit.converged = outcome != Outcome::OutOfSweeps;
    fit.exact = outcome == Outcome::AtFloor;
    if outcome == Outcome::AtFloor {
        let cells = precise(problem).filter(|row, col, _| !cut_out.holds(row, col));
        exact::polish(cells, zero, &mut fit.background, tolerance);
    } else if let Some(exact) = cut_out.is_empty().then(|| exact_if_small(problem)).flatten() {
        fit.background = exact;
        fit.converged = true;
        fit.exact = true;
        fit.blocks
            .iter_mut()
            .for_each(|block| block.traits.role = Role::Descriptive);
    }
    for (block, (outcome, taken)) in fit.blocks.iter_mut().zip(of_blocks) {
        fit.converged &= outcome != Outcome::OutOfSweeps || block.traits.role.weight() == 0.0;
        if outcome == Outcome::AtFloor {
            let Block { region, factors, .. } = block;
            let standardise = |row: usize, col: usize, value| {
                problem
                    .units
                    .standardise(region.rows[row] as usize, region.cols[col] as usize, value)
            };
            exact::polish(
                problem.data.cells.within(region, &taken).map(standardise),
                zero,
                factors,
                tolerance,
            );
        }
        pad_to_block_rank(block, options);
    }
    fit.background.pad_to(options.rank.unwrap_or(0));
}
