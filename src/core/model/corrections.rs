//! What the later stages add to the estimate of the background and its blocks.
//!
//! Each stage leaves a [`Context`] with the rows and columns, from which it gives one or more *terms* for a cell.
//! The correction is their sum, with weights that are learned on held-out cells.

use super::{Nearby, Profile};
use crate::schema::Grid;
use mc_numeric::matrix::Axis;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// How many spans of time a row's residuals are averaged over.
pub const TIME_SCALES: usize = 4;

/// Where each stage's terms lie among [`Terms`].
pub mod term {
    use super::{Range, TIME_SCALES};

    /// The mixture's estimate less the background's.
    pub const MIXTURE: usize = 0;
    /// The series' estimate less the background's.
    pub const SERIES: usize = 1;
    /// The row's mean residual in the columns that are observed with this one.
    pub const TOGETHER: usize = 2;
    /// The same, weighted by how the two columns' residuals covary.
    pub const COVARYING: usize = 3;
    /// Both of those.
    pub const NEIGHBOURS: Range<usize> = TOGETHER..COVARYING + 1;
    /// The row's residuals, regressed on the columns' features.
    pub const FEATURES: usize = 4;
    /// The row's mean residual around the cell's time.
    pub const TIMES: Range<usize> = 5..5 + TIME_SCALES;
}

/// A number for each term.
pub type Terms = [f64; term::TIMES.end];

/// A column that is often observed in the same rows as another.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Neighbour {
    pub col: u32,
    /// Its weights in the terms of those names.
    pub together: f32,
    pub covarying: f32,
}

/// What the stages know of one line. A list is empty if its stage is not in use, or is for the other axis.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Context {
    /// The mixture's mean and variance for each line across. The variance is zero where it has no estimate.
    pub mixture: Vec<[f32; 2]>,
    /// The series' mean and variance at each node of the grid.
    pub series: Vec<[f32; 2]>,
    /// For a line of the ordered axis, its place on the grid.
    pub node: Option<f64>,
    /// A row's residuals by rising column, and by rising time.
    pub residuals: Vec<(u32, f32)>,
    pub timeline: Vec<(f64, f32)>,
    /// A column's, by rising number.
    pub neighbours: Vec<Neighbour>,
    /// A column's features, or a row's coefficients on them.
    pub features: Vec<f32>,
}

impl Context {
    pub(super) fn is_sound(&self) -> bool {
        let modest = |number: f32| number.abs() < 1e15;
        let estimates = self
            .mixture
            .iter()
            .chain(&self.series)
            .all(|&[mean, variance]| modest(mean) && modest(variance) && variance >= 0.0);
        estimates
            && self.node.is_none_or(f64::is_finite)
            && self.residuals.iter().all(|cell| modest(cell.1))
            && self.timeline.iter().all(|cell| cell.0.is_finite() && modest(cell.1))
            && self
                .neighbours
                .iter()
                .all(|near| (0.0..1e15).contains(&near.together) && modest(near.covarying))
            && self.features.iter().copied().all(modest)
    }
}

/// Which stages a model has, and their weights.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Corrections {
    pub weights: Terms,
    /// The axis whose lines the mixture describes.
    pub mixture: Option<Axis>,
    /// The ordered axis.
    pub grid: Option<Grid>,
    pub time_scales: [f64; TIME_SCALES],
    /// The time of a cell that is asked for without one.
    pub latest: f64,
}

/// A cell's terms, with the variances that the mixture and the series give it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Evidence {
    pub terms: Terms,
    variances: [Option<f64>; 2],
    /// The cell is in a line of the ordered axis that has no cells, so that only the series knows anything of it.
    pub only_series: bool,
}

/// The series between two nodes, by a straight line.
fn interpolate(series: &[[f32; 2]], node: f64) -> Option<[f64; 2]> {
    let left = Some(node).filter(|&node| node >= 0.0)? as usize;
    let share = node.fract();
    let a = series.get(left)?;
    let b = series.get(left.checked_add(1)?)?;
    Some([0, 1].map(|k| f64::from(a[k]) * (1.0 - share) + f64::from(b[k]) * share))
}

impl Corrections {
    /// The terms for a cell whose uncorrected estimate is `base`. `None` if no stage knows its row.
    pub fn evidence(&self, row: &Profile, col: &Profile, nearby: &Nearby, base: f64) -> Option<Evidence> {
        if row.context.is_none() && col.context.is_none() {
            return None;
        }
        let mut found = Evidence::default();
        let of_mixture = self.mixture.and_then(|axis| {
            let (own, across) = axis.orient(row, col);
            own.context
                .as_ref()?
                .mixture
                .get(across.slot? as usize)
                .filter(|cell| cell[1] > 0.0)
                .map(|cell| cell.map(f64::from))
        });
        let of_series = self.grid.as_ref().and_then(|grid| {
            let (moment, series) = grid.axis.orient(row, col);
            let estimate = interpolate(&series.context.as_ref()?.series, moment.context.as_ref()?.node?)?;
            found.only_series = moment.cells == 0;
            Some(estimate)
        });
        for (term, estimate) in [(term::MIXTURE, of_mixture), (term::SERIES, of_series)] {
            found.terms[term] = estimate.map_or(0.0, |[mean, _]| mean - base);
            found.variances[term] = estimate.map(|[_, variance]| variance);
        }
        found.terms[term::NEIGHBOURS].copy_from_slice(&nearby.in_neighbours());
        found.terms[term::TIMES].copy_from_slice(&nearby.in_time);
        if let Some((of_row, of_col)) = row.context.as_ref().zip(col.context.as_ref()) {
            let products = of_row
                .features
                .iter()
                .zip(&of_col.features)
                .map(|(a, b)| f64::from(a * b));
            found.terms[term::FEATURES] = products.sum();
        }
        Some(found)
    }

    /// The corrected mean and variance.
    pub fn apply(&self, evidence: &Evidence, mean: f64, variance: f64) -> (f64, f64) {
        let mut weights = self.weights;
        if evidence.only_series {
            weights = Terms::default();
            weights[term::SERIES] = 1.0;
        }
        let correction: f64 = weights
            .iter()
            .zip(evidence.terms)
            .map(|(weight, term)| weight * term)
            .sum();
        // Variances are averaged in their logarithms, so that a small share of a vague model does not swamp a sure one.
        let shares = [0, 1].map(|term| evidence.variances[term].map_or(0.0, |_| weights[term]));
        let total = (shares[0] + shares[1]).max(1.0);
        let ratio = |term: usize| {
            evidence.variances[term].map_or(1.0, |own| (own / variance.max(1e-30)).powf(shares[term] / total))
        };
        (mean + correction, variance * ratio(term::MIXTURE) * ratio(term::SERIES))
    }

    /// Whether any of these terms has weight.
    pub fn uses(&self, terms: impl IntoIterator<Item = usize>) -> bool {
        terms.into_iter().any(|term| self.weights[term] > 0.0)
    }

    pub(super) fn is_sound(&self) -> bool {
        self.weights.iter().all(|weight| (0.0..1e6).contains(weight))
            && self.time_scales.iter().all(|&scale| scale >= 0.0)
    }
}
