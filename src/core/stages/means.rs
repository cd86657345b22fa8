//! The naive answer: the mean of each row, and of each column.

use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Csr, Pair};

/// In a line. Dividing by a power of two is exact, and quick.
const MOST_CELLS: f64 = (1u64 << 32) as f64;

/// For each line, the sum of its values over the most that there could be, and their count.
pub struct LineMeans(Pair<Vec<(f64, f64)>>);

impl LineMeans {
    /// Of the cells whose row, column and value pass `keep`.
    pub fn of(cells: &Csr<f64>, keep: impl Fn(usize, usize, f64) -> bool) -> Self {
        let mut sums = Pair {
            rows: vec![(0.0, 0.0); cells.len()],
            cols: vec![(0.0, 0.0); cells.width()],
        };
        for row in 0..cells.len() {
            checkpoint();
            for (col, value) in cells.entries(row).filter(|&(col, value)| keep(row, col, value)) {
                for sum in [&mut sums.rows[row], &mut sums.cols[col]] {
                    *sum = (sum.0 + value / MOST_CELLS, sum.1 + 1.0);
                }
            }
        }
        Self(sums)
    }

    /// `None` if the line has no cells.
    pub fn get(&self, axis: Axis, line: usize) -> Option<f64> {
        let (sum, count) = self.0[axis][line];
        (count > 0.0).then(|| (sum / count * MOST_CELLS).clamp(f64::MIN, f64::MAX))
    }
}
