//! A row's residuals `e` in the columns that are most often observed with a cell's own.
//!
//! ```text
//! shift(j) = Σ_k w_jk e_k / (shrinkage + Σ_k |w_jk|)        over the neighbours k of j that the row has
//! together:   w_jk = cosine⁴                                the cosine of who observed the two
//! covarying:  w_jk = cosine · correlation / 2               the shrunk correlation of their residuals
//! ```

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training, WholeRow};
use crate::cooccurrence::{NEIGHBOURS, Near, inverted, nearest, thinned};
use crate::plan::{Plan, Skipped};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::matrix::{Axis, Pair};
use serde::{Deserialize, Serialize};

/// For each kind of weight.
const SHRINKAGE: [f32; 2] = [0.1, 0.2];
/// The covariance of two columns' residuals is shrunk as if by this many shared rows.
const COVARIANCE_SHRINKAGE: f32 = 30.0;

/// Residuals in neighbouring columns.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Neighbours {
    /// For each kind of weight.
    pub shrinkage: [f32; 2],
}

/// Both lists are by rising column.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Line {
    /// A row's (column, residual) cells.
    pub residuals: Vec<(u32, f32)>,
    /// A column's neighbours, with their weights: together, and covarying.
    pub neighbours: Vec<(u32, [f32; 2])>,
}

/// The two sums of each shift.
#[derive(Clone, Copy)]
struct Sums {
    residuals: [f32; 2],
    weights: [f32; 2],
}

impl Sums {
    #[inline]
    fn add(&mut self, weights: [f32; 2], residual: f32) {
        for (k, weight) in weights.into_iter().enumerate() {
            self.residuals[k] += weight * residual;
            self.weights[k] += weight.abs();
        }
    }

    #[inline]
    fn shifts(self) -> [Proposal; 2] {
        [0, 1].map(|k| Proposal::Shift(f64::from(self.residuals[k] / self.weights[k])))
    }
}

impl Neighbours {
    fn no_sums(&self) -> Sums {
        Sums {
            residuals: [0.0; 2],
            weights: self.shrinkage,
        }
    }
}

impl Stage for Neighbours {
    const NAME: &'static str = "neighbours";
    const TERMS: usize = 2;
    type Line = Line;

    fn applies(_: &Dataset, _: &Schema, plan: &Plan) -> Result<(), Skipped> {
        plan.residual_stages.and(plan.slow_stages)
    }

    fn fit(training: &Training) -> Option<Fitted<Self>> {
        enter_phase("finding neighbours");
        let residuals = training.cells.residuals();
        let pairs = (residuals.width() * NEIGHBOURS.min(residuals.width())).min(residuals.cells() * NEIGHBOURS);
        let _memory = reserve(pairs * (size_of::<Near>() + size_of::<(u32, [f32; 2])>()));
        let variance = residuals.capped_mean_square(f64::INFINITY).max(1e-12) as f32;
        let weighted = |near: Near| {
            let covarying = near.cosine * near.product / (2.0 * variance * (near.shared + COVARIANCE_SHRINKAGE));
            (near.col, [near.cosine.powi(4), covarying])
        };
        let of_col = |list: Vec<Near>| Line {
            residuals: Vec::new(),
            neighbours: list.into_iter().map(weighted).collect(),
        };
        let lists = nearest(&thinned(residuals.clone(), training.seed), training.is_asked);
        Some(Fitted {
            stage: Self { shrinkage: SHRINKAGE },
            lines: Pair::oriented(Axis::Col, lists.into_iter().map(of_col).collect(), Vec::new()),
        })
    }

    fn rows(&self, cells: &Cells, _: &Known<Line>) -> Vec<Line> {
        let residuals = cells.residuals();
        residuals.per_line(|row| Line {
            residuals: residuals.entries(row).map(|(col, own)| (col as u32, own)).collect(),
            neighbours: Vec::new(),
        })
    }

    #[inline]
    fn predict(&self, row: At<Line>, col: At<Line>, _: Option<f64>, proposals: &mut [Proposal]) {
        let (residuals, mut sums) = (&row.line.residuals, self.no_sums());
        for &(other, weights) in &col.line.neighbours {
            if let Ok(place) = residuals.binary_search_by_key(&other, |cell| cell.0) {
                sums.add(weights, residuals[place].1);
            }
        }
        proposals.copy_from_slice(&sums.shifts());
    }

    /// One cell looks up each of its column's neighbours in the row, and mostly in vain. A whole row goes the other way,
    /// from each residual to the columns that it counts for.
    fn whole_rows<'a>(&'a self, cols: Vec<At<'a, Line>>) -> WholeRow<'a, Line> {
        let followers = inverted(cols.len(), |col| cols[col].line.neighbours.iter().copied());
        Box::new(move |row| {
            let mut sums = vec![self.no_sums(); followers.len()];
            for &(col, residual) in &row.line.residuals {
                for &(follower, weights) in &followers[col as usize] {
                    sums[follower as usize].add(weights, residual);
                }
            }
            sums.into_iter().map(Sums::shifts).collect::<Vec<_>>().into_flattened()
        })
    }

    fn bytes(line: &Line) -> usize {
        size_of_val(&line.residuals[..]) + size_of_val(&line.neighbours[..])
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        // People rate within a few genres, and like or dislike each as a whole.
        let all = super::example_table(300, 40, seed, |row, col, effects| effects[(row, col / 10)]);
        all.filter(|row, col| (row + col / 10) % 4 < 2)
    }
}
