//! Fitting again after the data has changed: from the old model where it still holds, and under the old block numbers.

use super::job::Job;
use super::{Detail, finish, fit};
use crate::discover::groups::admit;
use crate::matrix::{Axis, Lines, Pair};
use crate::model::{Model, Validation};
use crate::options::{Method, Options};

/// Once this share of the cells has come or gone, the rank, blocks and calibration are chosen again.
const MOST_DRIFT: f64 = 0.5;
/// So they are if the old model's error on the present cells is this many times its validation error.
const STALE_ERROR: f64 = 1.25;
const SAMPLED_CELLS: usize = 100_000;
/// Blocks more alike than this are the same block.
const SAME_BLOCK: f64 = 0.4;

/// For each line of the new matrix, its number in the old model, if it had one.
pub type Former = Pair<Vec<Option<u32>>>;

pub fn refresh(cells: &Lines<f64>, options: &Options, old: &Model, former: &Former, warm: bool) -> Model {
    let carried = (warm && options.method == Method::Targeted).then(|| carry_on(cells, options, old, former));
    let mut model = carried.flatten().unwrap_or_else(|| fit(cells, options, Detail::Everything));
    keep_tags(&mut model, old, former);
    model
}

/// `None` if the old model is no longer a good start.
fn carry_on(cells: &Lines<f64>, options: &Options, old: &Model, former: &Former) -> Option<Model> {
    let drift = old.head.drift.unwrap_or(0.0) + changed_share(cells, old, former);
    let Validation { rmse, .. } = old.head.validation?;
    if drift > MOST_DRIFT || error_now(cells, old, former) > STALE_ERROR * rmse {
        return None;
    }
    let mut job = Job::new(cells, options, Detail::Everything);
    job.scale = old.head.scale;
    let mut fit = old.to_fit(former);
    if fit.blocks.iter().any(|block| block.region.size().shorter() < 2) {
        return None;
    }
    fit.blocks.iter_mut().for_each(|block| block.traits.delta = None);
    finish::on_all_cells(&job, &mut fit, |fit| {
        for position in 0..fit.blocks.len() {
            let barred = job.barred(&fit.blocks);
            let is_new = |axis: Axis, line: usize| former[axis][line].is_none() && !barred.touches(axis, line);
            if !fit.blocks[position].traits.cut {
                admit(&mut fit.blocks[position], &fit.background, is_new);
            }
        }
    });
    let mut model = job.model(&fit);
    (model.head.spread, model.head.validation, model.head.drift) = (old.head.spread, old.head.validation, Some(drift));
    Some(model).filter(|model| model.head.blocks.len() == old.head.blocks.len())
}

/// The cells that rows gained or lost, as a share of all.
fn changed_share(cells: &Lines<f64>, old: &Model, former: &Former) -> f64 {
    let had = |row: &Option<u32>| row.map_or(0, |row| old.profiles.rows[row as usize].cells as usize);
    let kept: usize = former.rows.iter().zip(cells.counts()).map(|(row, count)| had(row).min(count)).sum();
    (cells.cells() + old.head.cells).saturating_sub(2 * kept) as f64 / cells.cells() as f64
}

/// The old model's RMSE on a sample of the present cells that it has a row and a column for, in its own units.
fn error_now(cells: &Lines<f64>, old: &Model, former: &Former) -> f64 {
    let (stride, scale) = (cells.cells().div_ceil(SAMPLED_CELLS), old.head.scale);
    let of_row = |row: usize| {
        let errors = cells.entries(row).skip(row % stride).step_by(stride).filter_map(|(col, value)| {
            let estimate = old.estimate(former.rows[row]? as usize, former.cols[col]? as usize);
            Some(scale.standardise(value) - scale.standardise(estimate.value))
        });
        errors.fold((0.0, 0.0), |(squares, count), error| (squares + error * error, count + 1.0))
    };
    let (squares, count) = cells.per_line(of_row).iter().fold((0.0, 0.0), |sum, row| (sum.0 + row.0, sum.1 + row.1));
    if count > 0.0 { f64::sqrt(squares / count) } else { f64::INFINITY }
}

/// Gives each block the number of the old one that it is most like, and the same sign of loading.
/// Other blocks take numbers that the old model did not use.
fn keep_tags(model: &mut Model, old: &Model, former: &Former) {
    // For each pair of a new and an old block: the members in common, and how far their loadings agree.
    let mut common = vec![vec![(0.0, 0.0); old.head.blocks.len()]; model.head.blocks.len()];
    for axis in Axis::BOTH {
        for (profile, line) in model.profiles[axis].iter().zip(&former[axis]) {
            for before in line.iter().flat_map(|&line| &old.profiles[axis][line as usize].memberships) {
                for now in &profile.memberships {
                    let pair = &mut common[now.block as usize][before.block as usize];
                    *pair = (pair.0 + 1.0, pair.1 + now.loading * before.loading);
                }
            }
        }
    }
    let likeness = |(new, former): (usize, usize)| {
        2.0 * common[new][former].0 / (model.head.blocks[new].size.sum() + old.head.blocks[former].size.sum()) as f64
    };
    let mut pairs: Vec<_> =
        (0..common.len()).flat_map(|new| (0..old.head.blocks.len()).map(move |old| (new, old))).collect();
    pairs.retain(|&pair| likeness(pair) > SAME_BLOCK);
    pairs.sort_by(|&a, &b| likeness(b).total_cmp(&likeness(a)));
    let mut matches: Vec<Option<usize>> = vec![None; common.len()];
    for (new, former) in pairs {
        if matches[new].is_none() && !matches.contains(&Some(former)) {
            matches[new] = Some(former);
        }
    }
    let mut last = old.head.blocks.iter().map(|block| block.traits.number).max().unwrap_or(0);
    for (block, former) in model.head.blocks.iter_mut().zip(&matches) {
        last += u32::from(former.is_none());
        block.traits.number = former.map_or(last, |former| old.head.blocks[former].traits.number);
    }
    let profiles = model.profiles.rows.iter_mut().chain(&mut model.profiles.cols);
    for membership in profiles.flat_map(|profile| &mut profile.memberships) {
        let new = membership.block as usize;
        if matches[new].is_some_and(|former| common[new][former].1 < 0.0) {
            membership.loading = -membership.loading;
        }
    }
}
