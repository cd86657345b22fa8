//! Carries a fit on to all the cells, once its rank, blocks and weights are chosen.

use super::Detail;
use super::budget::COPY_PER_CELL;
use super::job::Job;
use crate::complete::bayes::{Features, Outcome, Solver, drop_fading, leftover_pattern, principal_components};
use crate::complete::exact;
use crate::control::{enter_phase, reserve};
use crate::discover::describe::{Surroundings, loadings, restricted};
use crate::discover::evidence::Refiner;
use crate::discover::refine::Refined;
use crate::matrix::{Cover, Observed};
use crate::model::{Block, Factors, Fit, Layers, cover};

const EXACT_TOLERANCE: f64 = 1e-8;

impl Job<'_> {
    /// The lines that a block after `earlier` may not have.
    pub fn barred(&self, earlier: &[Block]) -> Cover {
        if self.options.overlap() { Cover::default() } else { cover(self.shape(), earlier) }
    }

    /// Refines cut blocks against a background fitted without them. The first owns any cells that they share.
    pub fn refine_cuts(&self, data: &Observed, background: &Factors, blocks: &[Block]) -> Vec<Block> {
        enter_phase("refining blocks");
        let (mut kept, mut evidence, mut fits): (Vec<Block>, Vec<f64>, Vec<f64>) = Default::default();
        for (position, block) in blocks.iter().enumerate() {
            // A much smaller block is no rival: it may be a fragment of this one.
            let comparable = |other: &&Block| 2.0 * other.region.size().area() > block.region.size().area();
            let rivals: Vec<Block> = blocks[position + 1..].iter().filter(comparable).cloned().collect();
            let rival = Layers { background, blocks: &rivals };
            let (taken, barred) = (cover(self.shape(), &kept), self.barred(&kept));
            let refiner = Refiner { data, rival, background, taken: &taken, barred: &barred, options: self.options };
            if let Some(Refined { block, evidence: own, .. }) = refiner.refine_block(block) {
                let cells = data.rows.within(&block.region, &Cover::default());
                fits.push(-cells.mean_square_error(|row, col| block.factors.estimate(row, col)));
                kept.push(block);
                evidence.push(own);
            }
        }
        // Where blocks share cells, the one that explains them fits its whole region best, and must come first.
        let share_cells =
            (0..kept.len()).any(|b| kept[..b].iter().any(|a| a.region.share_inside(&kept[b].region) > 0.0));
        let mut ranked: Vec<(f64, Block)> = if share_cells { fits } else { evidence }.into_iter().zip(kept).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        ranked.into_iter().map(|(_, block)| block).collect()
    }

    fn exact_if_small(&self) -> Option<Factors> {
        let most_rank = self.options.rank.unwrap_or(self.options.max_rank());
        exact::of_small_table(self.cells, self.scale, most_rank, self.options.seed)
    }

    /// Fills in the blocks' counts and loadings and, given all the cells as `data`, the paper's measures.
    pub fn describe(&self, data: Option<&Observed>, fit: &mut Fit) {
        enter_phase("describing blocks");
        let Fit { background, blocks, .. } = fit;
        let offset = -self.scale.standardise(0.0);
        let surroundings = data
            .filter(|_| !blocks.is_empty())
            .map(|data| Surroundings::new(data, background, offset, self.options.seed));
        for block in blocks {
            block.traits.cells = self.cells.within(&block.region, &Cover::default()).cells();
            // A blended block's own model has seen fewer cells than the background, which knows its pattern better.
            let own = block.traits.cut || background.rank() == 0;
            block.loadings =
                loadings(if own { block.factors.product() } else { restricted(background, &block.region) });
            surroundings.iter().for_each(|surroundings| surroundings.measure(block));
        }
    }
}

/// `regroup` may change the blended blocks once the background has settled.
pub fn on_all_cells(job: &Job, fit: &mut Fit, regroup: impl FnOnce(&mut Fit)) {
    enter_phase("fitting all cells");
    let data = Observed::from_rows(job.single());
    let (cut, blended): (Vec<Block>, Vec<Block>) = fit.blocks.drain(..).partition(|block| block.traits.cut);
    fit.blocks = job.refine_cuts(&data, &fit.background, &cut);
    fit.blocks.extend(blended);

    enter_phase("fitting all cells");
    let cut_out = fit.cut_out();
    let remainder = (!cut_out.is_empty()).then(|| (reserve(data.cells() * COPY_PER_CELL), data.outside(&cut_out)));
    let features = job.features(&data);
    let solver = Solver::new(remainder.as_ref().map_or(&data, |remainder| &remainder.1), &features);
    let outcome = solver.settle(&mut fit.background, job.pace.fine);
    // Distances between factors mean something only in a canonical basis.
    principal_components(solver.data, &mut fit.background);
    if job.detail == Detail::Everything && outcome != Outcome::Exact {
        fit.leftover = Some(leftover_pattern(solver.data, &fit.background, job.options.seed));
    }
    drop(remainder);
    regroup(fit);

    let mut outcomes = Vec::new();
    for position in 0..fit.blocks.len() {
        let taken = if fit.blocks[position].traits.cut { fit.taken_before(position) } else { cut_out.clone() };
        let block = &mut fit.blocks[position];
        let cells = Observed::from_rows(data.rows.within(&block.region, &taken));
        let outcome = Solver::new(&cells, &Features::constant(cells.shape())).settle(&mut block.factors, job.pace.fine);
        if outcome == Outcome::Settled {
            drop_fading(&cells, &mut block.factors);
        }
        outcomes.push((outcome, taken));
    }
    job.describe(Some(&data).filter(|_| job.detail == Detail::Everything), fit);
    drop(data);

    enter_phase("finishing with LMaFit");
    let tolerance = job.options.tolerance.map_or(EXACT_TOLERANCE, |given| given.min(1e-5));
    fit.converged = outcome != Outcome::OutOfSweeps;
    if outcome == Outcome::Exact {
        let cells = job.cells.filter_map(|row, col, value| (!cut_out.holds(row, col)).then_some(value));
        exact::polish(cells, job.scale, &mut fit.background, tolerance);
    } else if let Some(exact) = cut_out.is_empty().then(|| job.exact_if_small()).flatten() {
        (fit.background, fit.converged) = (exact, true);
        fit.blocks.iter_mut().for_each(|block| (block.traits.weight, block.traits.supported) = (0.0, false));
    }
    for (block, (outcome, taken)) in fit.blocks.iter_mut().zip(outcomes) {
        fit.converged &= outcome != Outcome::OutOfSweeps || block.traits.weight == 0.0;
        if outcome == Outcome::Exact {
            exact::polish(job.cells.within(&block.region, &taken), job.scale, &mut block.factors, tolerance);
        }
        block.factors.pad_to(job.options.block_rank.unwrap_or(0).min(block.region.size().shorter()));
    }
    // Factors that faded are zero, and still count toward a rank that was asked for.
    fit.background.pad_to(job.options.rank.unwrap_or(0));
}
