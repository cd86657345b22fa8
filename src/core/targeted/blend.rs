//! Blocks that are blended with the background, each with a weight learned on held-out cells.

use super::assemble;
use super::trial::Trial;
use crate::complete::bayes::principal_components;
use crate::discover::groups::{Group, Patterns};
use crate::discover::support::Verdict;
use crate::model::{Block, Factors, best_matches, cover};
use crate::options::MOST_SEGMENTS;
use crate::segments::{Completed, checkerboard};
use mc_numeric::control::{checkpoint, enter_phase};
use mc_numeric::linalg::Small;
use mc_numeric::matrix::{Axis, Cover, Pair};
use mc_numeric::parallel;

const GROUP_RANK: usize = 10;

/// Adds the runners-up that held-out cells support, and as many groups as it takes to give the count asked for.
pub fn blend_blocks(trial: &mut Trial) {
    enter_phase("weighing blocks");
    let wanted = trial.problem.plan.blocks.wanted;
    // Among blocks that nothing supports, the group of the strongest pattern comes first.
    let lacking = wanted.unwrap_or(0).saturating_sub(trial.fit.blocks.len());
    let runners_up = std::mem::take(&mut trial.runners_up);
    let candidates =
        checkerboard_patches(trial, lacking).unwrap_or_else(|| [groups(trial, lacking), runners_up].concat());
    let verdict = |block: &Block, taken: &Cover| Verdict::on(&trial.held_out, block, taken, &trial.fit.background);
    let cut_out = trial.fit.cut_out();
    let merit = |block: &Block| {
        Some(verdict(block, &cut_out))
            .filter(|found| found.blend().is_supported())
            .map_or(0.0, |found| found.gain)
    };
    let mut ranked: Vec<(f64, Block)> = candidates.into_iter().map(|block| (merit(&block), block)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));

    let mut blocks = trial.fit.blocks.clone();
    for (_, mut block) in ranked {
        block.traits.role = verdict(&block, &cover(trial.problem.shape(), &blocks)).blend();
        let is_wanted = wanted.map_or(block.traits.role.is_supported(), |count| blocks.len() < count);
        if is_wanted && is_distinct(trial, &block, &blocks) {
            blocks.push(block);
        }
    }
    (1..)
        .zip(&mut blocks)
        .for_each(|(number, block)| block.traits.number = number);
    trial.fit.blocks = blocks;
}

fn is_distinct(trial: &Trial, block: &Block, earlier: &[Block]) -> bool {
    !earlier
        .iter()
        .any(|other| block.region.repeats(&other.region, trial.problem.options.overlap()))
}

/// Patches that cover every line, or else that leave some rows and columns over.
pub fn checkerboard_patches(trial: &Trial, wanted: usize) -> Option<Vec<Block>> {
    patches(trial, wanted, wanted).or_else(|| patches(trial, wanted, wanted + 1))
}

/// `wanted` squares that share no line, if a matrix that is constant on each square of a checkerboard `count` wide
/// predicts about as well as the background does. No patch then tells more than the rest of its rows, so none is cut.
fn patches(trial: &Trial, wanted: usize, count: usize) -> Option<Vec<Block>> {
    const ABOUT_AS_WELL: f64 = 1.02;
    if !(2..MOST_SEGMENTS).contains(&wanted) || !trial.fit.blocks.is_empty() || trial.held_out.cells.cells() == 0 {
        return None;
    }
    let cells = &trial.training.rows;
    let shape = trial.problem.shape();
    let model = assemble::of_fit(trial.problem, &trial.fit, cells, None);
    let clusters = checkerboard(
        &Completed::new(&model, Some(cells.clone())),
        count,
        trial.problem.options.seed,
    );
    let mut labels = shape.map(|&len| vec![0; len]);
    for (label, axis) in (0..count).flat_map(|label| Axis::BOTH.map(|axis| (label, axis))) {
        clusters[label][axis]
            .iter()
            .for_each(|&line| labels[axis][line as usize] = label);
    }
    let mut sums = Small::zeros(count, count);
    let mut sizes = Small::from_element(count, count, f64::MIN_POSITIVE);
    for (row, (col, value)) in (0..shape.rows)
        .inspect(|_| checkpoint())
        .flat_map(|row| cells.entries(row).map(move |cell| (row, cell)))
    {
        sums[(labels.rows[row], labels.cols[col])] += f64::from(value);
        sizes[(labels.rows[row], labels.cols[col])] += 1.0;
    }
    let means = sums.component_div(&sizes);
    let error = trial
        .held_out
        .cells
        .mean_square_error(|row, col| means[(labels.rows[row], labels.cols[col])]);
    if error > ABOUT_AS_WELL * trial.held_out_error() || clusters.iter().any(|cluster| cluster.size().shorter() < 2) {
        return None;
    }
    // With two clusters every square is as far from the middle, and the raised ones are taken.
    let mut sorted: Vec<f64> = means.iter().copied().collect();
    sorted.sort_unstable_by(f64::total_cmp);
    let usual = sorted[(sorted.len() - 1) / 2];
    let patch = |(rows, cols): (usize, usize)| {
        let region = Pair {
            rows: clusters[rows].rows.clone(),
            cols: clusters[cols].cols.clone(),
        };
        let mut block = Block::new(
            region.clone(),
            Factors::blank(region.size(), 1.0),
            region.map(|members| vec![1.0; members.len()]),
        );
        block.factors = own_model(trial, &block);
        block
    };
    let contrasts = means.map(|mean| (mean - usual).abs());
    let mut squares: Vec<(usize, usize)> = best_matches(&contrasts, -1.0)
        .into_iter()
        .enumerate()
        .map(|(rows, cols)| Some((rows, cols?)))
        .collect::<Option<_>>()?;
    squares.sort_by(|&a, &b| contrasts[b].total_cmp(&contrasts[a]));
    Some(squares.into_iter().take(wanted).map(patch).collect())
}

/// Up to `count` distinct groups, each with a model of its own.
fn groups(trial: &Trial, count: usize) -> Vec<Block> {
    if count == 0 {
        return Vec::new();
    }
    let mut background = trial.fit.background.clone();
    principal_components(trial.remainder(), &mut background);
    // Some patterns give no usable group, so there are spares.
    let patterns = Patterns::new(
        trial.remainder(),
        &background,
        2 * count + 4,
        trial.problem.options.seed,
    );
    let mut blocks = trial.fit.blocks.clone();
    let cut = trial.fit.blocks.len();
    for pattern in 0..patterns.count() {
        let Group { region, scores } = patterns.group(pattern, &trial.problem.barred(&blocks));
        let block = Block::new(region.clone(), Factors::blank(region.size(), 1.0), scores);
        if region.size().shorter() >= 2 && is_distinct(trial, &block, &blocks) {
            blocks.push(block);
        }
        if blocks.len() == cut + count {
            break;
        }
    }
    let mut groups = blocks.split_off(cut);
    parallel::update(&mut groups, trial.remainder().fits_per_thread(count), |_, group| {
        group.factors = own_model(trial, group)
    });
    groups
}

fn own_model(trial: &Trial, block: &Block) -> Factors {
    let options = trial.problem.options;
    trial.model_of(
        trial.remainder(),
        &block.region,
        options.block_rank.unwrap_or(GROUP_RANK.min(options.max_rank())),
    )
}
