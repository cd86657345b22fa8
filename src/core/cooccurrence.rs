//! Each column's nearest columns, by the cosine of who observed them. Estimates and rankings both build on these.

use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::kernels::{Bits, largest, vectorised};
use mc_numeric::matrix::{Csr, Observed};
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use std::ops::Range;

/// How many neighbours a column has.
pub const NEIGHBOURS: usize = 100;
/// A cosine is shrunk as if by this many shared rows.
const SHRINKAGE: f32 = 5.0;
/// The most pairs of cells that are counted, on average for each cell.
const PAIRS_PER_CELL: usize = 250;
/// A table is counted as [`Bits`], which is exact and spares it the thinning, if it has up to this many columns, and
/// they take up to this many bytes for each cell.
const WIDEST_AS_BITS: usize = 1 << 14;
const BIT_BYTES_PER_CELL: usize = 16;

/// A column's neighbour.
#[derive(Debug, Clone, Copy)]
pub struct Near {
    pub col: u32,
    /// How many rows have both.
    pub shared: u32,
    /// Shrunk.
    pub cosine: f32,
}

/// The cells with the longest rows thinned, so that their pairs grow no faster than the cells do.
/// `None` if none is too long.
pub fn thinned(rows: &Csr, seed: u64) -> Option<Csr> {
    let pairs = |cap: usize| rows.counts().map(|count| count.min(cap).pow(2)).sum::<usize>();
    let mut cap = rows.counts().max().unwrap_or(0);
    if pairs(cap) <= PAIRS_PER_CELL * rows.cells() {
        return None;
    }
    while pairs(cap) > PAIRS_PER_CELL * rows.cells() {
        cap = cap * 9 / 10;
    }
    let split = HashSplit::new(seed, "thin");
    Some(rows.filter(|row, col, _| split.draw(row, col) * (rows.count(row) as f64) < cap as f64))
}

/// Whether [`nearest`] counts these rows as bits. It then takes no longer for long rows, so they need no thinning.
pub fn suits_bits(rows: &Csr) -> bool {
    rows.width() <= WIDEST_AS_BITS && Bits::bytes(rows) <= BIT_BYTES_PER_CELL * rows.cells()
}

/// For one column at a time, how many rows it shares with every other.
struct Counter<'a> {
    rows: &'a Csr,
    cols: &'a Csr,
    bits: Option<&'a Bits>,
    /// For each column, the root of its count of cells.
    roots: &'a [f32],
    /// By column. They are zero between uses.
    shared: Vec<u32>,
    touched: Vec<u32>,
    scores: Vec<f32>,
}

/// The shrunk cosine of two columns, times the root of the first one's count. `root` is that of the second's.
#[inline(always)]
fn score(shared: u32, root: f32) -> f32 {
    let shared = shared as i32 as f32;
    shared * shared / ((shared + SHRINKAGE) * root)
}

impl Counter<'_> {
    /// Scores every column.
    fn score_all(&mut self, col: usize) {
        let rows = self.cols.line(col).0;
        if let Some(bits) = self.bits {
            bits.count(rows, &mut self.shared);
        } else {
            let shared = &mut self.shared[..];
            for &row in rows {
                checkpoint();
                let others = self.rows.line(row as usize).0;
                others.iter().for_each(|&other| shared[other as usize] += 1);
            }
        }
        self.shared[col] = 0;
        self.scores.clear();
        let all = self.shared.iter().zip(self.roots);
        vectorised(
            #[inline(always)]
            || self.scores.extend(all.map(|(&shared, &root)| score(shared, root))),
        );
    }

    /// Scores only the columns that share a row with `col`, and lists them in `touched`.
    fn score_touched(&mut self, col: usize) {
        let (shared, touched) = (&mut self.shared[..], &mut self.touched[..]);
        let mut count = 0;
        shared[col] = 1;
        for (row, _) in self.cols.entries(col) {
            for &other in self.rows.line(row).0 {
                touched[count] = other;
                count += usize::from(shared[other as usize] == 0);
                shared[other as usize] += 1;
            }
        }
        shared[col] = 0;
        self.scores.clear();
        let of_col = |&other: &u32| score(shared[other as usize], self.roots[other as usize]);
        self.scores.extend(touched[..count].iter().map(of_col));
    }

    fn nearest(&mut self, col: usize, least_cosine: f32) -> Vec<Near> {
        checkpoint();
        let pairs: usize = self.cols.entries(col).map(|(row, _)| self.rows.count(row)).sum();
        // A look at every column is vectorised, so it is cheaper than a test for each pair unless those are few.
        let are_few = 8 * pairs < self.roots.len();
        if are_few {
            self.score_touched(col);
        } else {
            self.score_all(col);
        }
        let near = |place: u32| {
            let other = if are_few { self.touched[place as usize] } else { place };
            Near {
                col: other,
                shared: self.shared[other as usize],
                cosine: self.scores[place as usize] / self.roots[col],
            }
        };
        let places = largest(&self.scores, NEIGHBOURS, least_cosine * self.roots[col]);
        let mut list: Vec<Near> = places.into_iter().map(near).collect();
        if are_few {
            let touched = &self.touched[..self.scores.len()];
            touched.iter().for_each(|&other| self.shared[other as usize] = 0);
        } else {
            self.shared.fill(0);
        }
        list.sort_unstable_by_key(|near| near.col);
        list
    }
}

/// The neighbours of each column that is `wanted`, by rising number. `cols` has at least those columns' cells.
pub fn nearest(rows: &Csr, cols: &Csr, least_cosine: f32, wanted: impl Fn(usize) -> bool + Sync) -> Vec<Vec<Near>> {
    let width = rows.width();
    let roots: Vec<f32> = rows
        .counts_across()
        .iter()
        .map(|&count| (count.max(1) as f32).sqrt())
        .collect();
    let bits = suits_bits(rows).then(|| (reserve(Bits::bytes(rows)), Bits::of(rows)));
    let of_run = |run: Range<usize>| {
        let mut counter = Counter {
            rows,
            cols,
            bits: bits.as_ref().map(|(_, bits)| bits),
            roots: &roots,
            shared: vec![0; width],
            touched: vec![0; width + 1],
            scores: Vec::new(),
        };
        run.map(|col| {
            if wanted(col) {
                counter.nearest(col, least_cosine)
            } else {
                Vec::new()
            }
        })
        .collect()
    };
    parallel::concatenated(parallel::map(parallel::runs_of(width, width.div_ceil(64)), of_run))
}

/// Which columns keep the lists that an earlier model gave them.
pub struct Unchanged {
    /// For each present column that does, its earlier number.
    pub old_numbers: Vec<Option<u32>>,
    /// For each earlier column that is still there, its present number.
    pub new_numbers: Vec<Option<u32>>,
}

impl Unchanged {
    /// The (other column, entry) list that `col` keeps, if any, under the present numbers and by rising column.
    /// `earlier` gives a list by its column's earlier number.
    pub fn kept<T, I: Iterator<Item = (u32, T)>>(
        &self,
        col: usize,
        earlier: impl Fn(usize) -> I,
    ) -> Option<Vec<(u32, T)>> {
        let renumber = |(col, entry): (u32, T)| Some(((*self.new_numbers.get(col as usize)?)?, entry));
        let mut list: Vec<(u32, T)> = earlier(self.old_numbers[col]? as usize).filter_map(renumber).collect();
        list.sort_unstable_by_key(|entry| entry.0);
        Some(list)
    }

    /// Takes the lists from the neighbours of the `risen` columns, since those lists may now have to name them.
    pub fn without_neighbours_of(&mut self, risen: &[bool], cells: &Csr<f64>) {
        if !risen.contains(&true) {
            return;
        }
        let _memory = reserve(cells.cells() * Observed::BYTES_PER_CELL);
        let rows = cells.map(|_, _, _| 1.0);
        let cols = rows.filter(|_, col, _| risen[col]).transposed();
        for near in nearest(&rows, &cols, 0.0, |col| risen[col]).iter().flatten() {
            self.old_numbers[near.col as usize] = None;
        }
    }
}

/// From each column's list of (other column, entry), the lists the other way round. They are by rising column.
pub fn inverted<T, I: Iterator<Item = (u32, T)>>(cols: usize, list: impl Fn(usize) -> I) -> Vec<Vec<(u32, T)>> {
    let entries = || {
        (0..cols)
            .inspect(|_| checkpoint())
            .flat_map(|col| list(col).map(move |entry| (col, entry)))
    };
    let mut counts = vec![0; cols];
    entries().for_each(|(_, (other, _))| counts[other as usize] += 1);
    let _memory = reserve(counts.iter().sum::<usize>() * size_of::<(u32, T)>());
    let mut inverted: Vec<Vec<(u32, T)>> = counts.into_iter().map(Vec::with_capacity).collect();
    entries().for_each(|(col, (other, entry))| inverted[other as usize].push((col as u32, entry)));
    inverted
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::testing::sparse;

    #[test]
    fn neighbours_are_the_nearest_by_the_plain_cosine() {
        // These are counted by the columns that are touched, by all the columns, and as bits.
        for (rows, cols, share) in [(300, 2000, 0.002), (2000, 400, 0.006), (200, 300, 0.3)] {
            let data = Observed::from_rows(sparse(rows, cols, share, 1, |_, _| 1.0).map(|_, _, _| 1.0f32));
            for (col, list) in nearest(&data.rows, &data.cols, 0.01, |_| true)
                .iter()
                .enumerate()
                .step_by(7)
            {
                let shared = |other: usize| {
                    data.cols
                        .entries(col)
                        .filter_map(|(row, _)| data.rows.get(row, other))
                        .sum::<f32>()
                };
                let cosine = |other: usize| {
                    let counts = (data.cols.count(col) * data.cols.count(other)).max(1) as f32;
                    shared(other).powi(2) / (shared(other) + SHRINKAGE) / counts.sqrt()
                };
                for near in list {
                    assert_eq!(near.shared as f32, shared(near.col as usize));
                    assert!((near.cosine / cosine(near.col as usize) - 1.0).abs() < 1e-5);
                }
                let least = list.iter().map(|near| near.cosine).fold(1.0, f32::min);
                let bar = if list.len() == NEIGHBOURS { least } else { 0.01 };
                let is_listed = |other: usize| list.iter().any(|near| near.col as usize == other);
                assert!(!is_listed(col) && list.is_sorted_by_key(|near| near.col));
                assert!((0..cols).all(|other| other == col || is_listed(other) || cosine(other) <= 1.0001 * bar));
            }
        }
    }

    #[test]
    fn one_long_row_does_not_square_the_work() {
        let rows = Csr::collect(1000, 50_000, |row| {
            (0..if row == 0 { 50_000 } else { 10 }).map(|col| (col, 1.0))
        });
        let pairs: usize = thinned(&rows, 0).unwrap().counts().map(|count| count * count).sum();
        assert!(pairs < 2 * PAIRS_PER_CELL * 60_000);
    }
}
