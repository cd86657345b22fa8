//! The observed cells held twice, by row and by column, as alternating solvers need them.

use super::{Axis, Cover, Csr, Pair, Region};
use crate::parallel;
use bytemuck::Pod;

/// The values that one task takes, in a pass over them all.
const RUN: usize = 1 << 17;

/// The same cells by row and by column.
pub type Observed<T = f32> = Pair<Csr<T>>;

impl<T: Pod + Send + Sync> Observed<T> {
    /// Adds the copy by column.
    pub fn from_rows(rows: Csr<T>) -> Self {
        Self {
            cols: rows.transposed(),
            rows,
        }
    }

    /// How many rows and columns there are.
    pub fn shape(&self) -> Pair<usize> {
        self.map(Csr::len)
    }

    /// How many are observed.
    pub fn cells(&self) -> usize {
        self.rows.cells()
    }

    /// How many of `count` small fits to parts of this matrix a thread should take in turn. A small matrix's parts are
    /// too small to share among threads, so they run side by side. A large one's would take too much memory that way.
    pub fn fits_per_thread(&self, count: usize) -> usize {
        if self.cells() < 2_000_000 { 1 } else { count }
    }

    /// The shape without the rows and columns that hold no cell.
    pub fn occupied(&self) -> Pair<usize> {
        self.map(|lines| lines.counts().filter(|&count| count > 0).count())
    }

    /// The same cells with new values, from (row, column, value).
    pub fn map_values<U: Pod + Send>(&self, change: impl Fn(usize, usize, T) -> U + Sync) -> Observed<U> {
        Pair {
            rows: self.rows.map(&change),
            cols: self.cols.map(|col, row, value| change(row, col, value)),
        }
    }

    /// The cells that are not covered.
    pub fn outside(&self, taken: &Cover) -> Self {
        Pair {
            rows: self.rows.filter(|row, col, _| !taken.holds(row, col)),
            cols: self.cols.filter(|col, row, _| !taken.holds(row, col)),
        }
    }

    /// Every line of `axis`, cut down to `members` of the other axis and renumbered to match, without covered cells.
    pub fn strip(&self, axis: Axis, members: &[u32], taken: &Cover) -> Csr<T> {
        let across = &self[axis.other()];
        let picked = Csr::collect(members.len(), across.width(), |slot| {
            let member = members[slot] as usize;
            across.entries(member).filter(move |&(line, _)| {
                let (row, col) = axis.orient(line, member);
                !taken.holds(row, col)
            })
        });
        picked
            .weighted_as(across, |slot, line| (members[slot] as usize, line))
            .transposed()
    }
}

impl<T: Pod + Send + Sync> Csr<T> {
    /// From cells by row: those inside `region` and not covered, numbered by their places in the region.
    pub fn within(&self, region: &Region, taken: &Cover) -> Self {
        let places = &region.places(Axis::Col, self.width());
        Self::collect(region.rows.len(), region.cols.len(), |slot| {
            let row = region.rows[slot] as usize;
            self.entries(row).filter_map(move |(col, value)| {
                places[col]
                    .filter(|_| !taken.holds(row, col))
                    .map(|place| (place as usize, value))
            })
        })
        .weighted_as(self, |row, col| (region.rows[row] as usize, region.cols[col] as usize))
    }
}

impl Observed {
    /// A position and a value, by row and by column.
    pub const BYTES_PER_CELL: usize = 16;
}

impl Csr {
    /// Sums over a line of terms made from (position, value). Four chains at once hide the latency of adding.
    #[inline]
    pub fn sums<const N: usize>(&self, line: usize, terms: impl Fn(usize, f32) -> [f32; N]) -> [f32; N] {
        let (positions, last_positions) = self.line(line).0.as_chunks::<4>();
        let (values, last_values) = self.line(line).1.as_chunks::<4>();
        let mut chains = [[0.0; N]; 4];
        let mut add = |positions: &[u32], values: &[f32]| {
            for ((chain, &position), &value) in chains.iter_mut().zip(positions).zip(values) {
                chain
                    .iter_mut()
                    .zip(terms(position as usize, value))
                    .for_each(|(sum, term)| *sum += term);
            }
        };
        positions
            .iter()
            .zip(values)
            .for_each(|(positions, values)| add(positions, values));
        add(last_positions, last_values);
        std::array::from_fn(|k| chains.iter().map(|chain| chain[k]).sum())
    }

    /// The mean squared error of `estimate`, which takes (line, position).
    pub fn mean_square_error(&self, estimate: impl Fn(usize, usize) -> f64 + Sync) -> f64 {
        let of_line = |line: usize| {
            self.entries(line)
                .map(|(position, value)| (f64::from(value) - estimate(line, position)).powi(2))
                .sum::<f64>()
        };
        self.per_line(of_line).iter().sum::<f64>() / self.cells().max(1) as f64
    }

    /// The mean of the squared values, none of which counts for more than `cap`.
    pub fn capped_mean_square(&self, cap: f64) -> f64 {
        let of_run = |values: &[f32]| {
            let (eights, rest) = values.as_chunks::<8>();
            let (mut sums, cap) = ([0.0; 8], cap as f32);
            let mut add = |values: &[f32]| {
                for (sum, value) in sums.iter_mut().zip(values) {
                    *sum += f64::from((value * value).min(cap));
                }
            };
            eights.iter().for_each(|eight| add(eight));
            add(rest);
            sums.iter().sum::<f64>()
        };
        parallel::map(self.values().chunks(RUN), of_run).iter().sum::<f64>() / self.cells().max(1) as f64
    }

    /// Whether the values have no greater range than this.
    pub fn spans_at_most(&self, width: f64) -> bool {
        let widen = |(low, high): (f32, f32), value: f32| (low.min(value), high.max(value));
        let ends = |values: &[f32]| values.iter().copied().fold((f32::MAX, f32::MIN), widen);
        let ends = parallel::map(self.values().chunks(RUN), ends)
            .into_iter()
            .flat_map(<[f32; 2]>::from);
        let (low, high) = ends.fold((f32::MAX, f32::MIN), widen);
        f64::from(high) - f64::from(low) <= width
    }
}
