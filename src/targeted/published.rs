//! The methods `paper` and `lmafit`, as published and unimproved.

use super::Detail;
use super::job::Job;
use crate::complete::lmafit;
use crate::control::enter_phase;
use crate::discover::svp;
use crate::matrix::{Cover, Lines, Observed, Pair, Region};
use crate::model::{Block, Factors, Fit, cover};
use crate::options::{Estimator, MOST_BLOCKS, Method};
use crate::random::Lottery;

/// The width of the noise that hides a block when later ones may overlap it, relative to the values' size.
const SMALL_NOISE: f64 = 0.01;

pub fn fit(job: &Job) -> Fit {
    let blocks = if job.options.method == Method::Paper { discover(job) } else { Vec::new() };
    let mut fit = Fit { background: Factors::blank(job.shape(), 1.0), blocks, converged: true, leftover: None };
    let mut converged = true;
    let mut complete = |cells: Lines<f64>, rank: Option<usize>| {
        let data = Observed::from_rows(cells);
        let solution = lmafit::fit(&data, rank, job.options);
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
        let mut cells = job.cells.within(&fit.blocks[position].region, &fit.taken_before(position));
        cells.update(|value| job.scale.standardise(value));
        fit.blocks[position].factors = complete(cells, job.options.block_rank);
    }
    if job.detail != Detail::Members {
        enter_phase("completing the remainder");
        let cut_out = fit.cut_out();
        let zeroed =
            job.cells.map(|row, col, value| if cut_out.holds(row, col) { 0.0 } else { job.scale.standardise(value) });
        fit.background = complete(zeroed, job.options.rank);
    }
    fit.converged = converged;
    let measured = job.detail == Detail::Everything && !fit.blocks.is_empty();
    job.describe(measured.then(|| Observed::from_rows(job.single())).as_ref(), &mut fit);
    fit
}

/// SVP again and again, a given number of times or for as long as Δ is large.
fn discover(job: &Job) -> Vec<Block> {
    enter_phase("looking for blocks");
    let options = job.options;
    let mut blocks: Vec<Block> = Vec::new();
    while blocks.len() < options.blocks.unwrap_or(MOST_BLOCKS) {
        let (left, cells) = without(job, &blocks);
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
        let mut block = Block::new(region.clone(), Factors::blank(region.size(), 1.0), split.scores());
        let traits = &mut block.traits;
        (traits.number, traits.delta) = (blocks.len() as u32 + 1, Some(split.delta));
        (traits.cut, traits.supported, traits.weight) = (true, supported, 1.0);
        blocks.push(block);
    }
    blocks
}

/// The lines and cells left to search: all but the blocks' lines or, with overlap, all with noise for the blocks.
fn without(job: &Job, blocks: &[Block]) -> (Region, Lines) {
    let (found, barred, cells) = (cover(job.shape(), blocks), job.barred(blocks), job.single());
    let left: Region = Pair::from_fn(|axis| {
        (0..job.shape()[axis] as u32).filter(|&line| !barred.touches(axis, line as usize)).collect()
    });
    let cells = if blocks.is_empty() {
        cells
    } else if job.options.overlap() {
        let (lottery, size) = (Lottery::new(job.options.seed, "noise"), cells.capped_mean_square(f64::INFINITY).sqrt());
        let noise = |row, col| (SMALL_NOISE * size * (lottery.draw(row, col) - 0.5)) as f32;
        cells.map(|row, col, value| if found.holds(row, col) { noise(row, col) } else { value })
    } else {
        cells.within(&left, &Cover::default())
    };
    (left, cells)
}
