//! A row's own taste for the columns' features `f`: the ridge regression of its residuals `e` on them.
//!
//! ```text
//! shift(j) = f_j · β        β = (λ I + Σ_k f_k f_kᵀ)⁻¹ Σ_k f_k e_k,  over the row's cells k
//! ```

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training};
use crate::plan::{Plan, Skipped, require};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{checkpoint, enter_phase, reserve};
use mc_numeric::linalg::Small;
use mc_numeric::matrix::{Axis, Pair};
use nalgebra::DVector;
use serde::{Deserialize, Serialize};

/// λ.
const PENALTY: f64 = 6.0;

/// Each row's regression on the columns' features.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Features;

/// A column's features, or a row's coefficients on them.
type Line = Vec<f32>;

fn regress(cells: &[(&Line, f32)]) -> Option<Line> {
    let size = cells.first()?.0.len();
    let mut gram = Small::identity(size, size) * PENALTY;
    let mut rhs = DVector::zeros(size);
    let mut features = DVector::zeros(size);
    for &(own, residual) in cells.iter().filter(|cell| cell.0.len() == size) {
        checkpoint();
        features.iter_mut().zip(own).for_each(|(to, &from)| *to = from.into());
        gram.syger(1.0, &features, &features, 1.0);
        rhs.axpy(residual.into(), &features, 1.0);
    }
    Some(
        gram.cholesky()?
            .solve(&rhs)
            .iter()
            .map(|&weight| weight as f32)
            .collect(),
    )
}

impl Stage for Features {
    const NAME: &'static str = "features";
    type Line = Line;

    fn applies(data: &Dataset, _: &Schema, plan: &Plan) -> Result<(), Skipped> {
        require(data.features.cols.is_some(), "the columns have no features").and(plan.residual_stages)
    }

    fn fit(training: &Training) -> Option<Fitted<Self>> {
        enter_phase("regressing on features");
        let data = training.cells.data;
        let features = data.features.cols.as_ref()?;
        let _memory = reserve(data.shape().sum() * features.ncols() * size_of::<f32>());
        let of_col = |own: ndarray::ArrayView1<f64>| own.iter().map(|&feature| feature as f32).collect();
        Some(Fitted {
            stage: Self,
            lines: Pair::oriented(Axis::Col, features.rows().into_iter().map(of_col).collect(), Vec::new()),
        })
    }

    fn rows(&self, cells: &Cells, known: &Known<Line>) -> Vec<Line> {
        let residuals = cells.residuals();
        residuals.per_line(|row| {
            let own = residuals
                .entries(row)
                .map(|(col, residual)| ((known.col)(col), residual));
            regress(&own.collect::<Vec<_>>()).unwrap_or_default()
        })
    }

    fn predict(&self, row: At<Line>, col: At<Line>, _: Option<f64>, proposals: &mut [Proposal]) {
        proposals[0] = Proposal::Shift(row.line.iter().zip(col.line).map(|(a, b)| f64::from(a * b)).sum());
    }

    fn bytes(line: &Line) -> usize {
        size_of_val(&line[..])
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        let sign = |col: usize| [1.0, -1.0][col % 2];
        let mut data = super::example_table(150, 40, seed, |row, col, effects| effects[(row, 0)] * sign(col));
        data.features.cols = Some(ndarray::Array2::from_shape_fn((40, 1), |(col, _)| sign(col)));
        data
    }
}
