//! What every stage is.

use super::{Cells, Training};
use crate::plan::{Plan, Skipped};
use crate::schema::{Dataset, Schema};
use mc_numeric::matrix::{Axis, Pair};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt::Debug;

/// What one term of a stage says of a cell.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Proposal {
    /// It knows nothing of the cell.
    #[default]
    None,
    /// A change to the background's estimate, in standard units.
    Shift(f64),
    /// A mean and a variance of its own, in standard units.
    Estimate(f64, f32),
    /// The same, in a row or column that has no cells, so that the background has nothing to add.
    Only(f64, f32),
    /// A change to the same stage's `Estimate` or `Only`.
    Refinement(f64),
    /// A naive answer, in the user's units.
    Baseline(f64),
}

/// A cell's row or column, as a stage sees it.
pub struct At<'a, Line> {
    pub line: &'a Line,
    /// Its number, unless it is new to the model.
    pub slot: Option<u32>,
    pub has_cells: bool,
}

impl<Line> Clone for At<'_, Line> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Line> Copy for At<'_, Line> {}

/// What a fit has left for [`Stage::rows`] to build on.
pub struct Known<'a, Line> {
    /// The line of a column that one of the rows has a cell in.
    pub col: &'a (dyn Fn(usize) -> &'a Line + Sync),
    /// The line that the fit gave to one of the rows. It is the default for a new row.
    pub row: &'a (dyn Fn(usize) -> &'a Line + Sync),
}

/// A stage's parameters, and the lines that only a whole fit can give. The list of an axis may be empty.
pub struct Fitted<S: Stage> {
    pub stage: S,
    pub lines: Pair<Vec<S::Line>>,
}

/// Gives a row's proposals for every column: [`Stage::TERMS`] of them for each, in the columns' order.
pub type WholeRow<'a, Line> = Box<dyn Fn(At<Line>) -> Vec<Proposal> + Send + Sync + 'a>;

/// A stage's type holds its parameters, and is stored in the model's head.
///
/// What is stored may have been tampered with. Lookups must not panic on it, but any number may come of it:
/// proposals that are not finite are ignored.
pub trait Stage: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync {
    /// As `targeted_info` gives it.
    const NAME: &'static str;
    /// How many proposals it makes for a cell, each with a weight of its own.
    const TERMS: usize = 1;
    /// Its proposals are [`Proposal::Baseline`], and no cell gets more than one.
    const IS_BASELINE: bool = false;
    /// It makes [`Proposal::Only`], and so is kept even with no weight.
    const FILLS_EMPTY_LINES: bool = false;
    /// It heeds [`Training::is_probe`], and is fitted in full only if the probe helps.
    const HAS_PROBE: bool = false;

    /// What is stored with a row or a column. The default is that of a line of which nothing is known.
    type Line: Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned + Send + Sync;

    /// The weight that a term has unless held-out cells prove another.
    fn prior_weight(_term: usize) -> f64 {
        0.0
    }

    /// The weight of the whole stage, from those of its terms. A baseline's terms are for different cells.
    fn weight(terms: &[f64]) -> f64 {
        let combined = if Self::IS_BASELINE { f64::max } else { |a, b| a + b };
        terms.iter().copied().fold(0.0, combined)
    }

    /// Whether it is worth trying. A stage that gives rows lines must heed [`Plan::row_stages`].
    fn applies(data: &Dataset, schema: &Schema, plan: &Plan) -> Result<(), Skipped>;

    /// `None` if the cells turn out not to allow it.
    fn fit(training: &Training) -> Option<Fitted<Self>>;

    /// The lines of some rows, from their cells: all the rows of a fit, an updated row, or a new one.
    /// Only these are stored, so a row's line from [`Self::fit`] must be given again. The list is empty if rows have none.
    /// After the fit, `cells.data` has no features, and coordinates only for an ordered axis of rows.
    fn rows(&self, cells: &Cells, known: &Known<Self::Line>) -> Vec<Self::Line>;

    /// The line of an id that the model lacks, from its place on its axis.
    fn unseen(&self, _axis: Axis, _coordinate: f64) -> Self::Line {
        Self::Line::default()
    }

    /// Sets its [`Self::TERMS`] proposals for a cell, which may have been asked for at a `time`.
    fn predict(&self, row: At<Self::Line>, col: At<Self::Line>, time: Option<f64>, proposals: &mut [Proposal]);

    /// Whether it knows [`Self::bounds`] for some cells, and so is kept even with no weight.
    fn has_bounds(&self) -> bool {
        false
    }

    /// The least and the greatest value that a cell can have, in the user's units.
    fn bounds(&self, _row: At<Self::Line>, _col: At<Self::Line>) -> Option<(f64, f64)> {
        None
    }

    /// Gives exactly what [`Self::predict`] does with no time. A stage overrides it if a whole row can be done quicker.
    fn whole_rows<'a>(&'a self, cols: Vec<At<'a, Self::Line>>) -> WholeRow<'a, Self::Line> {
        Box::new(move |row| {
            let mut all = vec![Proposal::None; cols.len() * Self::TERMS];
            for (&col, proposals) in cols.iter().zip(all.chunks_mut(Self::TERMS)) {
                self.predict(row, col, None, proposals);
            }
            all
        })
    }

    /// The memory that a line holds besides its own size, about.
    fn bytes(line: &Self::Line) -> usize;

    /// Data that it should do well on, for the tests that every stage inherits.
    #[cfg(test)]
    fn example(seed: u64) -> Dataset;
}
