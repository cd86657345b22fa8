//! Each column's nearest columns, by the cosine of who observed them. Estimates and rankings both build on these.

use mc_numeric::control::{checkpoint, reserve};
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
    let kept = rows.filter(|row, col, _| split.draw(row, col) * (rows.count(row) as f64) < cap as f64);
    drop(rows);
    Observed::from_rows(kept)
}

/// For one column at a time, the count and the product that it has with every other: a row of `XᵀX`.
struct Cooccurrence<'a> {
    data: &'a Observed,
    sums: Vec<[f32; 2]>,
    /// The first `touched_count` are the columns whose sums are not zero.
    touched: Vec<u32>,
    touched_count: usize,
}

impl<'a> Cooccurrence<'a> {
    /// With nothing counted yet.
    fn new(data: &'a Observed) -> Self {
        Self {
            data,
            sums: vec![[0.0; 2]; data.cols.len()],
            touched: vec![0; data.cols.len() + 1],
            touched_count: 0,
        }
    }

    /// Counts the pairs of `col`, in place of the last column's.
    fn count(&mut self, col: usize) {
        for &other in &self.touched[..self.touched_count] {
            self.sums[other as usize] = [0.0; 2];
        }
        let rows = &self.data.rows;
        let sums = &mut self.sums[..];
        // With more pairs than columns, one look at every column afterwards is cheaper than a test for each pair.
        let pairs: usize = self.data.cols.entries(col).map(|(row, _)| rows.count(row)).sum();
        let is_dense = pairs > 2 * sums.len();
        let touched = &mut self.touched[..];
        let mut count = 0;
        for (row, own) in self.data.cols.entries(col) {
            checkpoint();
            if is_dense {
                for (other, value) in rows.entries(row) {
                    sums[other] = [sums[other][0] + 1.0, sums[other][1] + own * value];
                }
                continue;
            }
            for (other, value) in rows.entries(row) {
                touched[count] = other as u32;
                count += usize::from(sums[other][0].to_bits() == 0);
                sums[other] = [sums[other][0] + 1.0, sums[other][1] + own * value];
            }
        }
        for (other, sum) in (0..).zip(&*sums).take_while(|_| is_dense) {
            touched[count] = other;
            count += usize::from(sum[0] > 0.0);
        }
        self.touched_count = count;
    }

    fn nearest(&mut self, col: usize, counts: &[f32]) -> Vec<Near> {
        self.count(col);
        let key = |other: u32| {
            let shared = self.sums[other as usize][0];
            shared * shared / ((shared + SHRINKAGE) * counts[other as usize])
        };
        // A positive float's bits sort as it does, and whole numbers are quicker to select among.
        // Whenever the list fills, its better half is kept, and sets the bar for the rest.
        let mut keys = [0; 2 * NEIGHBOURS];
        let mut count = 0;
        let mut least = 0.0;
        for &other in &self.touched[..self.touched_count] {
            let shared = self.sums[other as usize][0];
            if shared * shared < least * (shared + SHRINKAGE) * counts[other as usize] || other as usize == col {
                continue;
            }
            keys[count] = u64::from(!key(other).to_bits()) << 32 | u64::from(other);
            count += 1;
            if count == keys.len() {
                least = 0.9999 * key(*keys.select_nth_unstable(NEIGHBOURS).1 as u32);
                count = NEIGHBOURS;
            }
        }
        if count > NEIGHBOURS {
            keys[..count].select_nth_unstable(NEIGHBOURS);
        }
        let keys = &mut keys[..count.min(NEIGHBOURS)];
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
    let of_run = |cols: Range<usize>| {
        let mut counter = Cooccurrence::new(data);
        cols.map(|col| {
            if wanted(col) {
                counter.nearest(col, &roots)
            } else {
                Vec::new()
            }
        })
        .collect()
    };
    parallel::concatenated(parallel::map(
        parallel::runs_of(roots.len(), roots.len().div_ceil(64)),
        of_run,
    ))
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
