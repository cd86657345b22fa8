//! Corrections from a row's own residuals: in neighbouring columns, near in time, and in columns with like features.

use super::neighbours::{NEIGHBOURS, Near, nearest, thinned};
use crate::model::{Context, Corrections, Head, Model, Neighbour, Profile, TIME_SCALES, term};
use mc_numeric::control::{checkpoint, enter_phase, reserve};
use mc_numeric::linalg::{Small, Tall};
use mc_numeric::matrix::Csr;
use mc_numeric::parallel;
use nalgebra::DVector;

/// The covariance of two columns' residuals is shrunk as if by this many shared rows.
const COVARIANCE_SHRINKAGE: f32 = 30.0;
/// The ridge penalty of a row's regression on features.
const PENALTY: f64 = 6.0;
/// Residuals stop at this many of their standard deviations.
const FARTHEST: f64 = 4.0;

/// One cell's residual, from its value in standard units.
pub fn at(head: &Head, row: &Profile, col: &Profile, value: f64) -> f32 {
    let raw = head.uncorrected(Some(row), Some(col));
    let limit = FARTHEST * raw.variance.sqrt();
    (value - raw.mean).min(limit).max(-limit) as f32
}

/// The residuals of standardised cells, before any correction.
pub fn of(model: &Model, cells: Csr) -> Csr {
    cells.map(|row, col, value| {
        at(
            &model.head,
            &model.profiles.rows[row],
            &model.profiles.cols[col],
            value.into(),
        )
    })
}

/// Gives each row its residuals, and each column that is `wanted` its neighbours.
pub fn attach_neighbours(model: &mut Model, residuals: Csr, seed: u64, wanted: impl Fn(usize) -> bool + Sync) {
    enter_phase("finding neighbours");
    let lists = (residuals.width() * NEIGHBOURS.min(residuals.width())).min(residuals.cells() * NEIGHBOURS);
    let _memory = reserve(lists * (size_of::<Near>() + size_of::<Neighbour>()));
    parallel::update(&mut model.profiles.rows, 256, |row, profile| {
        profile.context_mut().residuals = residuals
            .entries(row)
            .map(|(col, residual)| (col as u32, residual))
            .collect();
    });
    let variance = residuals.capped_mean_square(f64::INFINITY).max(1e-12) as f32;
    let neighbour = |near: Near| Neighbour {
        col: near.col,
        together: near.cosine.powi(4),
        covarying: near.cosine * near.product / (2.0 * variance * (near.shared + COVARIANCE_SHRINKAGE)),
    };
    for (profile, list) in model
        .profiles
        .cols
        .iter_mut()
        .zip(nearest(&thinned(residuals, seed), wanted))
    {
        profile.context_mut().neighbours = list.into_iter().map(neighbour).collect();
    }
}

fn timeline(cells: impl Iterator<Item = (f64, f32)>) -> Vec<(f64, f32)> {
    let mut timeline: Vec<_> = cells.collect();
    timeline.sort_by(|a, b| a.0.total_cmp(&b.0));
    timeline
}

/// Gives each row its residuals by time. The time scales run from a few typical gaps toward the whole span.
pub fn attach_times(model: &mut Model, residuals: &Csr, times: &Csr<f64>) {
    enter_phase("ordering by time");
    let _memory = reserve(residuals.cells() * size_of::<(f64, f32)>());
    let timelines = residuals.per_line(|row| {
        timeline(
            residuals
                .entries(row)
                .filter_map(|(col, residual)| Some((times.get(row, col)?, residual))),
        )
    });
    let gaps = timelines
        .iter()
        .flat_map(|cells| cells.windows(2).map(|pair| pair[1].0 - pair[0].0));
    let mut gaps: Vec<f64> = gaps
        .step_by(1 + residuals.cells() / 100_000)
        .filter(|&gap| gap > 0.0 && gap.is_finite())
        .collect();
    gaps.sort_unstable_by(f64::total_cmp);
    let (first, latest) = times
        .values()
        .iter()
        .fold((f64::MAX, f64::MIN), |(first, last), &time| {
            (first.min(time), last.max(time))
        });
    let shortest = gaps.get(gaps.len() / 2).map_or(1.0, |gap| (3.0 * gap).min(f64::MAX));
    let ratio = ((latest - first) / shortest)
        .clamp(1.0, 1e12)
        .powf(1.0 / TIME_SCALES as f64);
    model.head.corrections.time_scales = std::array::from_fn(|k| (shortest * ratio.powi(k as i32)).min(f64::MAX));
    model.head.corrections.latest = latest;
    model
        .profiles
        .rows
        .iter_mut()
        .zip(timelines)
        .for_each(|(profile, timeline)| profile.context_mut().timeline = timeline);
}

/// The ridge regression of residuals on their columns' `size` features.
fn regress<'a>(size: usize, cells: impl Iterator<Item = (&'a Profile, f32)>) -> Vec<f32> {
    let mut gram = Small::identity(size, size) * PENALTY;
    let mut rhs = DVector::zeros(size);
    let mut features = DVector::zeros(size);
    for (col, residual) in cells {
        checkpoint();
        let Some(context) = col.context.as_ref().filter(|context| context.features.len() == size) else {
            continue;
        };
        features
            .iter_mut()
            .zip(&context.features)
            .for_each(|(to, &from)| *to = from.into());
        gram.syger(1.0, &features, &features, 1.0);
        rhs.axpy(residual.into(), &features, 1.0);
    }
    gram.cholesky()
        .map(|factor| factor.solve(&rhs).iter().map(|&weight| weight as f32).collect())
        .unwrap_or_default()
}

/// Gives each column its features, and each row its coefficients on them.
pub fn attach_features(model: &mut Model, residuals: &Csr, features: &Tall) {
    enter_phase("regressing on features");
    let _memory = reserve(model.head.shape.sum() * features.ncols() * size_of::<f32>());
    for (profile, features) in model.profiles.cols.iter_mut().zip(features.rows()) {
        profile.context_mut().features = features.iter().map(|&feature| feature as f32).collect();
    }
    let cols = &model.profiles.cols;
    parallel::update(&mut model.profiles.rows, 64, |row, profile| {
        profile.context_mut().features = regress(
            features.ncols(),
            residuals.entries(row).map(|(col, residual)| (&cols[col], residual)),
        );
    });
}

/// The context of a row that came after the fit, from its (column, residual, time) cells in the order of the columns.
pub fn context_of_new_row(corrections: &Corrections, cells: &[(&Profile, f32, Option<f64>)]) -> Option<Box<Context>> {
    let mut context = Context::default();
    if corrections.uses(term::NEIGHBOURS) {
        context.residuals = cells
            .iter()
            .filter_map(|&(col, residual, _)| Some((col.slot?, residual)))
            .collect();
    }
    if corrections.uses(term::TIMES) {
        context.timeline = timeline(cells.iter().filter_map(|&(_, residual, time)| Some((time?, residual))));
    }
    if let Some(first) = cells
        .first()
        .and_then(|cell| cell.0.context.as_ref())
        .filter(|_| corrections.uses([term::FEATURES]))
    {
        context.features = regress(first.features.len(), cells.iter().map(|cell| (cell.0, cell.1)));
    }
    (context != Context::default()).then(|| context.into())
}
