//! The naive answers that need no order: the mean of a cell's column, and that of its row.

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training};
use crate::plan::{Plan, Skipped, require};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Pair};
use serde::{Deserialize, Serialize};

/// The most values in a sum. Dividing each by this keeps the sum in range, and is exact for a power of two.
const MOST_CELLS: f64 = (1u64 << 32) as f64;

/// A mean in the making, of values of any size.
#[derive(Clone, Copy, Default)]
pub struct Mean {
    sum: f64,
    count: f64,
}

impl Mean {
    /// With one more value.
    pub fn with(self, value: f64) -> Self {
        Self {
            sum: self.sum + value / MOST_CELLS,
            count: self.count + 1.0,
        }
    }

    /// `None` if there were no values.
    pub fn get(self) -> Option<f64> {
        (self.count > 0.0).then(|| (self.sum / self.count * MOST_CELLS).clamp(f64::MIN, f64::MAX))
    }
}

fn require_one_unit_along(axis: Axis, schema: &Schema) -> Result<(), Skipped> {
    require(
        schema.units.value != Some(axis.other()),
        "it would mix values in different units",
    )
}

/// The mean of each column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ColumnMeans;

impl Stage for ColumnMeans {
    const NAME: &'static str = "column means";
    const IS_BASELINE: bool = true;
    type Line = Option<f64>;

    fn applies(_: &Dataset, schema: &Schema, _: &Plan) -> Result<(), Skipped> {
        require_one_unit_along(Axis::Col, schema)
    }

    fn fit(training: &Training) -> Option<Fitted<Self>> {
        let cells = &training.cells;
        let mut means = vec![Mean::default(); cells.standard.width()];
        for row in 0..cells.standard.len() {
            checkpoint();
            cells
                .given(row)
                .for_each(|(col, value)| means[col] = means[col].with(value));
        }
        Some(Fitted {
            stage: Self,
            lines: Pair::oriented(Axis::Col, means.into_iter().map(Mean::get).collect(), Vec::new()),
        })
    }

    fn rows(&self, _: &Cells, _: &Known<Self::Line>) -> Vec<Self::Line> {
        Vec::new()
    }

    fn predict(&self, _: At<Self::Line>, col: At<Self::Line>, _: Option<f64>, proposals: &mut [Proposal]) {
        proposals[0] = col.line.map_or(Proposal::None, Proposal::Baseline);
    }

    fn bytes(_: &Self::Line) -> usize {
        0
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        super::example_table(200, 20, seed, |_, col, effects| effects[(0, col)])
    }
}

/// The mean of each row.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RowMeans;

impl Stage for RowMeans {
    const NAME: &'static str = "row means";
    const IS_BASELINE: bool = true;
    type Line = Option<f64>;

    fn applies(_: &Dataset, schema: &Schema, plan: &Plan) -> Result<(), Skipped> {
        plan.row_stages.and(require_one_unit_along(Axis::Row, schema))
    }

    fn fit(_: &Training) -> Option<Fitted<Self>> {
        Some(Fitted {
            stage: Self,
            lines: Pair::default(),
        })
    }

    fn rows(&self, cells: &Cells, _: &Known<Self::Line>) -> Vec<Self::Line> {
        let mean = |row: usize| cells.given(row).fold(Mean::default(), |mean, cell| mean.with(cell.1));
        cells.standard.per_line(|row| mean(row).get())
    }

    fn predict(&self, row: At<Self::Line>, _: At<Self::Line>, _: Option<f64>, proposals: &mut [Proposal]) {
        proposals[0] = row.line.map_or(Proposal::None, Proposal::Baseline);
    }

    fn bytes(_: &Self::Line) -> usize {
        0
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        super::example_table(200, 20, seed, |row, _, effects| effects[(row, 0)])
    }
}
