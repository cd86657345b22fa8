//! A row's residuals `e` in the columns that are most often observed with a cell's own.
//!
//! ```text
//! shift(j) = Σ_k w_jk e_k / (shrinkage + Σ_k |w_jk|)        over the neighbours k of j that the row has
//! together:   w_jk = cosine⁴                                the cosine of who observed the two
//! covarying:  w_jk = cosine · correlation / 2               the shrunk correlation of their residuals
//! ```

use super::{At, Cells, Fitted, Known, Listed, Proposal, Stage, Training, WholeRow};
use crate::cooccurrence::{NEIGHBOURS, Near, inverted, nearest, suits_bits, thinned};
use crate::plan::{Plan, Skipped};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::kernels::pair_products;
use mc_numeric::matrix::{Axis, Pair};
use mc_numeric::parallel;
use serde::{Deserialize, Serialize};
use std::hint::select_unpredictable;

/// For each kind of weight.
const SHRINKAGE: [f32; 2] = [0.1, 0.2];
/// The covariance of two columns' residuals is shrunk as if by this many shared rows.
const COVARIANCE_SHRINKAGE: f32 = 30.0;
/// A column with fewer cells than this, or a neighbour with a lower cosine, would have next to no weight.
const FEWEST_CELLS: usize = 3;
const LEAST_COSINE: f32 = 0.05;
/// How many neighbours are sought in a row at once.
const SEARCHES: usize = 10;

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

/// For each of the `neighbours`, the place that it has among the `residuals` if it is there. The binary searches go in
/// step and without branches, so that none waits for another.
#[inline]
fn places_among(residuals: &[(u32, f32)], neighbours: &[(u32, [f32; 2])]) -> [usize; SEARCHES] {
    let cols: [u32; SEARCHES] = std::array::from_fn(|k| neighbours.get(k).map_or(0, |near| near.0));
    let (mut places, mut left) = ([0; SEARCHES], residuals.len());
    while left > 1 {
        let half = left / 2;
        for (place, &col) in places.iter_mut().zip(&cols) {
            *place = select_unpredictable(residuals[*place + half].0 <= col, *place + half, *place);
        }
        left -= half;
    }
    places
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
        let _memory = reserve(pairs * (2 * size_of::<Near>() + size_of::<(u32, [f32; 2])>()));
        // The fit's budget counts on the residuals sharing the input's positions, which they cannot once a cell is left out.
        let has_own_positions = residuals.cells() < training.cells.data.cells.cells();
        let _positions = reserve(usize::from(has_own_positions) * residuals.cells() * 2 * size_of::<u32>());
        let variance = residuals.capped_mean_square(f64::INFINITY).max(1e-12) as f32;
        let thinned = (!suits_bits(residuals))
            .then(|| thinned(residuals, training.seed))
            .flatten();
        let rows = thinned.as_ref().unwrap_or(residuals);
        let kept = |col: usize| {
            let (unchanged, lines) = training.earlier?;
            unchanged.kept(col, |col| Self::line(lines(col)).neighbours.iter().copied())
        };
        let kept = parallel::tabulate(rows.width(), 256, kept);
        let counts = rows.counts_across();
        let is_wanted = |col: usize| counts[col] >= FEWEST_CELLS && kept[col].is_none() && (training.is_asked)(col);
        let wanted: Vec<bool> = (0..rows.width()).map(is_wanted).collect();
        let cols = rows.filter(|_, col, _| wanted[col]).transposed();
        let lists = nearest(rows, &cols, LEAST_COSINE, |col| wanted[col]);
        drop(cols);
        let numbers = |list: &Vec<Near>| list.iter().map(|near| near.col).collect();
        let sums = pair_products(rows, &lists.iter().map(numbers).collect::<Vec<_>>());
        let weighted = |(near, product): (Near, f32)| {
            let covarying = near.cosine * product / (2.0 * variance * (near.shared as f32 + COVARIANCE_SHRINKAGE));
            (near.col, [near.cosine.powi(4), covarying])
        };
        let of_col = |((list, sums), kept): ((Vec<Near>, Vec<f32>), Option<_>)| Line {
            residuals: Vec::new(),
            neighbours: kept.unwrap_or_else(|| list.into_iter().zip(sums).map(weighted).collect()),
        };
        Some(Fitted {
            stage: Self { shrinkage: SHRINKAGE },
            lines: Pair::oriented(
                Axis::Col,
                lists.into_iter().zip(sums).zip(kept).map(of_col).collect(),
                Vec::new(),
            ),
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
        for neighbours in col.line.neighbours.chunks(SEARCHES).filter(|_| !residuals.is_empty()) {
            for (&(other, weights), place) in neighbours.iter().zip(places_among(residuals, neighbours)) {
                let (found, residual) = residuals[place];
                sums.add(select_unpredictable(found == other, weights, [0.0; 2]), residual);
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
