//! Blocks that are patches of a checkerboard, for a call that asks for some number of them.

use super::assemble;
use super::blend::own_model;
use super::trial::Trial;
use crate::model::{Block, best_matches};
use crate::options::MOST_SEGMENTS;
use crate::segments::{Completed, checkerboard};
use mc_numeric::control::checkpoint;
use mc_numeric::linalg::Small;
use mc_numeric::matrix::{Axis, Pair};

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
        let mut block = Block::unfitted(region.clone(), region.map(|members| vec![1.0; members.len()]));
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
