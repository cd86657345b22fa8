//! Ways to look at a table. Each gives every cell a number, which some kind of block makes stand out.

use super::null::{Cell, Null};
use mc_numeric::linalg::count_weights;
use mc_numeric::matrix::{Axis, Observed};

/// No number is larger than this, so that no single cell can hold a singular vector.
const LARGEST: f32 = 4.0;
/// This is added to a residual's size, so that one near zero does not either.
const SMALLEST: f32 = 0.2;
/// A table with this share of its cells has too few holes for any to be dense.
const FULL: f64 = 0.9;

/// What the numbers are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum View {
    /// A pattern that the background has missed.
    Residuals,
    /// A value that a line repeats: stuck sensors, and copies.
    Ties,
    /// How unlikely it was that a cell exists, up to one nat: rings.
    Presence,
    /// The logs of the residuals' sizes: a patch that is too quiet.
    Sizes,
}

impl View {
    /// Those that can show anything of this table.
    pub fn all(null: &Null) -> impl Iterator<Item = Self> + use<> {
        let has_ties = null.cells.rows.values().iter().any(|cell| cell.tied > 0.0);
        let has_holes = null.cells.rows.density() < FULL;
        let views = [
            (Self::Residuals, null.has_values),
            (Self::Ties, has_ties),
            (Self::Presence, has_holes),
            (Self::Sizes, null.has_values),
        ];
        views.into_iter().filter_map(|(view, applies)| applies.then_some(view))
    }

    /// NaN for a value that a block has explained exactly.
    #[inline]
    fn of(self, cell: Cell) -> f32 {
        match self {
            Self::Presence => (-cell.chance.ln()).min(1.0),
            _ if cell.residual.is_nan() => f32::NAN,
            Self::Residuals => cell.residual.clamp(-LARGEST, LARGEST),
            Self::Ties => cell.tied,
            Self::Sizes => (cell.residual.abs().min(LARGEST) + SMALLEST).ln(),
        }
    }

    /// The numbers, with long lines scaled down. Sizes lose the level of each row and each column.
    pub fn matrix(self, null: &Null) -> Observed {
        let numbers = null.cells.map(|lines| lines.map(|_, _, cell| self.of(cell)));
        let mut levels = numbers.map(|lines| vec![0.0; lines.len()]);
        if self == Self::Sizes {
            for axis in [Axis::Col, Axis::Row] {
                let across = &levels[axis.other()];
                let term = |position: usize, number: f32| {
                    if number.is_nan() {
                        [0.0; 2]
                    } else {
                        [number - across[position], 1.0]
                    }
                };
                levels[axis] = numbers[axis].per_line(|line| {
                    let [sum, count] = numbers[axis].sums(line, term);
                    sum / (count + 1.0)
                });
            }
        }
        let weights =
            count_weights(&numbers).map(|weights| Vec::from_iter(weights.iter().map(|&weight| weight as f32)));
        numbers.map_values(|row, col, number| {
            let centred = number - levels.rows[row] - levels.cols[col];
            if centred.is_nan() {
                0.0
            } else {
                centred * weights.rows[row] * weights.cols[col]
            }
        })
    }
}
