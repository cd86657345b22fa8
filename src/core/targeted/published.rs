//! The methods `paper` and `lmafit`, as published and unimproved.

use super::finish::describe;
use super::problem::Problem;
use crate::complete::lmafit;
use crate::discover::svp;
use crate::model::{Block, Factors, Fit, Role, cover};
use crate::options::{Estimator, MOST_BLOCKS, Method};
use crate::plan::Purpose;
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::{Cover, Csr, Observed, Pair, Region};
use mc_numeric::random::HashSplit;

/// The width of the noise that hides a block when later ones may overlap it, relative to the values' size.
const SMALL_NOISE: f64 = 0.01;

/// By the method `paper` or `lmafit`.
pub fn fit(problem: &Problem) -> Fit {
    let blocks = if problem.options.method == Method::Paper {
        discover(problem)
    } else {
        Vec::new()
    };
    let mut fit = Fit::new(Factors::blank(problem.shape(), 1.0), blocks);
    let mut converged = true;
    let mut complete = |cells: Csr<f64>, rank: Option<usize>| {
        let data = Observed::from_rows(cells);
        let solution = lmafit::fit(&data, rank, problem.options);
        converged &= solution.converged;
        let squares: f64 = data.rows.values().iter().map(|value| value * value).sum();
        Factors::from_product(
            &solution.factors,
            &data,
            solution.residual.powi(2) * squares / data.cells().max(1) as f64,
        )
    };
    enter_phase("completing blocks");
    for position in 0..fit.blocks.len() {
        let mut cells = problem
            .data
            .cells
            .within(&fit.blocks[position].region, &fit.taken_before(position));
        cells.update(|value| problem.units.shared.transform.standardise(value));
        fit.blocks[position].factors = complete(cells, problem.options.block_rank);
    }
    if !problem.plan.purpose.is_for_members() {
        enter_phase("completing the remainder");
        let cut_out = fit.cut_out();
        let zeroed = problem.data.cells.map(|row, col, value| {
            if cut_out.holds(row, col) {
                0.0
            } else {
                problem.units.shared.transform.standardise(value)
            }
        });
        fit.background = complete(zeroed, problem.options.rank);
    }
    fit.converged = converged;
    let measured = problem.plan.purpose == Purpose::Everything && !fit.blocks.is_empty();
    describe(
        problem,
        measured.then(|| Observed::from_rows(problem.standardised())).as_ref(),
        &mut fit,
    );
    fit
}

/// SVP again and again, a given number of times or for as long as Δ is large.
fn discover(problem: &Problem) -> Vec<Block> {
    enter_phase("looking for blocks");
    let options = problem.options;
    let mut blocks: Vec<Block> = Vec::new();
    while blocks.len() < options.blocks.unwrap_or(MOST_BLOCKS) {
        let (left, cells) = without(problem, &blocks);
        if left.size().shorter() < 2 {
            break;
        }
        let estimator = options.estimator.unwrap_or(Estimator::Incremental);
        let split = svp::split(&Observed::from_rows(cells), estimator, options.vectors(), options.seed);
        let region = left.part(&split.region());
        let supported = split.delta > options.delta();
        let repeats = blocks.iter().any(|earlier| region.share_inside(&earlier.region) == 1.0);
        if region.size().shorter() == 0 || repeats || (options.blocks.is_none() && !supported) {
            break;
        }
        let mut block = Block::unfitted(region.clone(), split.scores());
        block.traits.number = blocks.len() as u32 + 1;
        block.traits.delta = Some(split.delta);
        block.traits.role = if supported { Role::Cut } else { Role::Forced };
        blocks.push(block);
    }
    blocks
}

/// The lines and cells left to search: all but the blocks' lines or, with overlap, all with noise for the blocks.
fn without(problem: &Problem, blocks: &[Block]) -> (Region, Csr) {
    let found = cover(problem.shape(), blocks);
    let barred = problem.barred(blocks);
    let cells = problem.standardised();
    let left: Region = Pair::from_fn(|axis| {
        (0..problem.shape()[axis] as u32)
            .filter(|&line| !barred.touches(axis, line as usize))
            .collect()
    });
    let cells = if blocks.is_empty() {
        cells
    } else if problem.options.overlap() {
        let split = HashSplit::new(problem.options.seed, "noise");
        let size = cells.capped_mean_square(f64::INFINITY).sqrt();
        let noise = |row, col| (SMALL_NOISE * size * (split.draw(row, col) - 0.5)) as f32;
        cells.map(|row, col, value| if found.holds(row, col) { noise(row, col) } else { value })
    } else {
        cells.within(&left, &Cover::default())
    };
    (left, cells)
}
