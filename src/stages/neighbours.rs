//! Each column's nearest columns, by the cosine of who observed them. Estimates and rankings both build on these.

use crate::control::checkpoint;
use crate::matrix::{Csr, Observed};
use crate::random::HashSplit;
use rayon::prelude::*;

/// How many neighbours a column has.
pub const NEIGHBOURS: usize = 100;
/// A cosine is shrunk as if by this many shared rows.
const SHRINKAGE: f32 = 5.0;
/// The most pairs of cells that are counted, on average for each cell.
const PAIRS_PER_CELL: usize = 250;

/// What two columns have in common.
#[derive(Debug, Clone, Copy)]
pub struct Near {
    pub col: u32,
    /// How many rows have both, and the sum over those of the product of the two values.
    pub shared: f32,
    pub product: f32,
    /// Shrunk.
    pub cosine: f32,
}

/// The cells both ways, with the longest rows thinned so that their pairs grow no faster than the cells do.
pub fn thinned(rows: Csr, seed: u64) -> Observed {
    let pairs = |cap: usize| rows.counts().map(|count| count.min(cap).pow(2)).sum::<usize>();
    let mut cap = rows.counts().max().unwrap_or(0);
    if pairs(cap) <= PAIRS_PER_CELL * rows.cells() {
        return Observed::from_rows(rows);
    }
    while pairs(cap) > PAIRS_PER_CELL * rows.cells() {
        cap = cap * 9 / 10;
    }
    let split = HashSplit::new(seed, "thin");
    let kept = rows
        .filter_map(|row, col, value| (split.draw(row, col) * (rows.count(row) as f64) < cap as f64).then_some(value));
    drop(rows);
    Observed::from_rows(kept)
}

/// For one column at a time, the count and the product that it has with every other: a row of `XᵀX`.
struct Cooccurrence<'a> {
    data: &'a Observed,
    sums: Vec<[f32; 2]>,
    /// The columns whose sums are not zero.
    touched: Vec<u32>,
}

impl<'a> Cooccurrence<'a> {
    /// With nothing counted yet.
    fn new(data: &'a Observed) -> Self {
        Self {
            data,
            sums: vec![[0.0; 2]; data.cols.len()],
            touched: Vec::new(),
        }
    }

    /// Counts the pairs of `col`, in place of the last column's.
    fn count(&mut self, col: usize) {
        self.touched
            .drain(..)
            .for_each(|other| self.sums[other as usize] = [0.0; 2]);
        let (rows, sums) = (&self.data.rows, &mut self.sums[..]);
        // With more pairs than columns, one look at every column afterwards is cheaper than a test for each pair.
        let pairs: usize = self.data.cols.entries(col).map(|(row, _)| rows.count(row)).sum();
        let is_dense = pairs > sums.len();
        for (place, (row, own)) in self.data.cols.entries(col).enumerate() {
            if place % 256 == 0 {
                checkpoint();
            }
            if !is_dense {
                self.touched
                    .extend(rows.line(row).0.iter().filter(|&&other| sums[other as usize][0] == 0.0));
            }
            for (other, value) in rows.entries(row) {
                let sum = &mut sums[other];
                *sum = [sum[0] + 1.0, sum[1] + own * value];
            }
        }
        if is_dense {
            self.touched
                .extend((0..sums.len() as u32).filter(|&other| sums[other as usize][0] > 0.0));
        }
    }

    fn nearest(&mut self, col: usize, counts: &[f32]) -> Vec<Near> {
        self.count(col);
        let key = |other: u32| {
            let shared = self.sums[other as usize][0];
            shared * shared / ((shared + SHRINKAGE) * counts[other as usize])
        };
        // A positive float's bits sort as it does, and whole numbers are quicker to select among.
        let others = self.touched.iter().filter(|&&other| other as usize != col);
        let mut keys: Vec<u64> = others
            .map(|&other| u64::from(!key(other).to_bits()) << 32 | u64::from(other))
            .collect();
        if keys.len() > NEIGHBOURS {
            keys.select_nth_unstable(NEIGHBOURS);
            keys.truncate(NEIGHBOURS);
        }
        keys.sort_unstable_by_key(|&key| key as u32);
        let near = |other: u32| {
            let [shared, product] = self.sums[other as usize];
            Near {
                col: other,
                shared,
                product,
                cosine: key(other) / counts[col],
            }
        };
        keys.iter().map(|&key| near(key as u32)).collect()
    }
}

/// The neighbours of each column that is `wanted`, by rising number.
pub fn nearest(data: &Observed, wanted: impl Fn(usize) -> bool + Sync) -> Vec<Vec<Near>> {
    let roots: Vec<f32> = data.cols.counts().map(|count| (count as f32).sqrt()).collect();
    let of_col = |counter: &mut Cooccurrence, col: usize| {
        if wanted(col) {
            counter.nearest(col, &roots)
        } else {
            Vec::new()
        }
    };
    (0..roots.len())
        .into_par_iter()
        .with_max_len(roots.len().div_ceil(64))
        .map_init(|| Cooccurrence::new(data), of_col)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sparse;

    #[test]
    fn counts_and_products_match_plain_sums() {
        for share in [0.01, 0.3] {
            let data = Observed::from_rows(
                sparse(200, 150, share, 1, |row, col| ((row + col) % 5) as f64).map(|_, _, value| value as f32),
            );
            for (col, list) in nearest(&data, |_| true).iter().enumerate() {
                let products = |other: usize| {
                    data.cols
                        .entries(col)
                        .filter_map(|(row, own)| Some(own * data.rows.get(row, other)?))
                        .collect::<Vec<_>>()
                };
                assert_eq!(
                    list.len(),
                    (0..150)
                        .filter(|&other| other != col && !products(other).is_empty())
                        .count()
                        .min(NEIGHBOURS)
                );
                for near in list {
                    let products = products(near.col as usize);
                    assert_eq!(
                        (near.shared, near.product),
                        (products.len() as f32, products.iter().sum())
                    );
                }
            }
        }
    }

    #[test]
    fn one_long_row_does_not_square_the_work() {
        let rows = Csr::collect(1000, 50_000, |row| {
            (0..if row == 0 { 50_000 } else { 10 }).map(|col| (col, 1.0))
        });
        let pairs: usize = thinned(rows, 0).rows.counts().map(|count| count * count).sum();
        assert!(pairs < 2 * PAIRS_PER_CELL * 60_000);
    }
}
