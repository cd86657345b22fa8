//! What a stage learns from.

use super::Lines;
use crate::cooccurrence::Unchanged;
use crate::plan::Plan;
use crate::schema::{Dataset, Schema};
use mc_numeric::matrix::Csr;
use std::sync::OnceLock;

/// Residuals stop at this many of their standard deviations.
const FARTHEST: f64 = 4.0;

/// Gives the mean and the variance of the background and its blocks at a row and a column, in standard units.
pub type Background<'a> = &'a (dyn Fn(usize, usize) -> (f64, f64) + Sync);

/// Gives the lines of an earlier model's column.
type EarlierLines<'a> = &'a (dyn Fn(usize) -> &'a Lines + Sync);

/// The cells of some rows, with no held-out cell and no outlier among them.
pub struct Cells<'a> {
    /// For their times, coordinates and features. Its own cells include the held-out ones: use [`Self::given`].
    pub data: &'a Dataset,
    /// By row, in standard units.
    pub standard: Csr,
    pub background: Background<'a>,
    residuals: OnceLock<Csr>,
}

impl<'a> Cells<'a> {
    /// `standard` holds some of the cells of `data`.
    pub fn new(data: &'a Dataset, standard: Csr, background: Background<'a>) -> Self {
        Self {
            data,
            standard,
            background,
            residuals: OnceLock::new(),
        }
    }

    /// A row's (column, value) cells, in the user's units.
    pub fn given(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let mut kept = self.standard.line(row).0.iter().peekable();
        let all = self.data.cells.entries(row);
        all.filter(move |&(col, _)| kept.next_if(|&&next| next as usize == col).is_some())
    }

    /// What the background leaves of each cell. The first call shares out work, so make it outside any parallel loop.
    pub fn residuals(&self) -> &Csr {
        self.residuals.get_or_init(|| {
            self.standard.map(|row, col, value| {
                let (mean, variance) = (self.background)(row, col);
                let limit = FARTHEST * variance.sqrt();
                (f64::from(value) - mean).min(limit).max(-limit) as f32
            })
        })
    }
}

/// All the rows of a fit, with how to go about it.
pub struct Training<'a> {
    pub cells: Cells<'a>,
    pub schema: &'a Schema,
    pub plan: &'a Plan,
    pub seed: u64,
    /// A rough fit will do, to show whether a full one is worth its time.
    pub is_probe: bool,
    /// Whether any cell of a column will be asked for.
    pub is_asked: &'a (dyn Fn(usize) -> bool + Sync),
    /// In a refresh after little change: the columns that may keep their lines, and those lines by their old numbers.
    pub earlier: Option<(&'a Unchanged, EarlierLines<'a>)>,
}

/// For a stage's example: most cells of a table, with noise added. `value` gets a cell's row and column, and a table of
/// that shape of standard normal numbers to draw effects from. The rows have coordinates.
#[cfg(test)]
pub fn example_table(
    rows: usize,
    cols: usize,
    seed: u64,
    value: impl Fn(usize, usize, &mc_numeric::linalg::Tall) -> f64 + Sync,
) -> Dataset {
    let [effects, noise] = [seed, seed + 1000].map(|seed| mc_numeric::random::gaussian(rows, cols, seed));
    let noisy = |row, col| value(row, col, &effects) + 0.2 * noise[(row, col)];
    let mut data = Dataset::new(mc_numeric::testing::sparse(rows, cols, 0.85, seed, noisy));
    data.coordinates.rows = Some((0..rows).map(|row| row as f64).collect());
    data
}
