//! Parts of a matrix that no observed cell links. Nothing relates the factors of one part to another's.

use super::{Csr, Pair};
use crate::control::checkpoint;
use petgraph::unionfind::UnionFind;
use serde::{Deserialize, Serialize};

/// Which part a line is in, and the mean of its own cells, which is all that it can tell a line of another part.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Part {
    pub label: u32,
    pub level: f32,
}

/// Counts the parts that hold cells and, if there are several, places each line.
/// `standardise` takes a cell's row, column and value.
pub fn connected_parts(
    rows: &Csr<f64>,
    standardise: impl Fn(usize, usize, f64) -> f64,
) -> (usize, Option<Pair<Vec<Part>>>) {
    let height = rows.len() as u32;
    let lines = rows.len() + rows.width();
    let mut sets = UnionFind::<u32>::new(lines);
    let mut apart = lines;
    for row in 0..height {
        checkpoint();
        // A matrix of any density soon has every column joined, and then one cell places a row.
        let all_joined = apart == (height - row) as usize + 1;
        let cols = rows
            .line(row as usize)
            .0
            .iter()
            .take(if all_joined { 1 } else { usize::MAX });
        apart -= cols.filter(|&&col| sets.union(row, height + col)).count();
    }
    let mut labels = sets.into_labeling();
    let cols = labels.split_off(rows.len());
    let mut occupied: Vec<u32> = labels
        .iter()
        .zip(rows.counts())
        .filter(|(_, n)| *n > 0)
        .map(|(&k, _)| k)
        .collect();
    occupied.sort_unstable();
    occupied.dedup();
    (
        occupied.len(),
        (occupied.len() > 1).then(|| with_levels(&Pair { rows: labels, cols }, rows, standardise)),
    )
}

fn with_levels(
    labels: &Pair<Vec<u32>>,
    rows: &Csr<f64>,
    standardise: impl Fn(usize, usize, f64) -> f64,
) -> Pair<Vec<Part>> {
    let mut sums = labels.map(|labels| vec![(0.0, 0.0); labels.len()]);
    for row in 0..rows.len() {
        checkpoint();
        for (col, value) in rows.entries(row) {
            for sum in [&mut sums.rows[row], &mut sums.cols[col]] {
                *sum = (sum.0 + standardise(row, col, value), sum.1 + 1.0);
            }
        }
    }
    let part = |(&label, sum): (&u32, &(f64, f64))| Part {
        label,
        level: (sum.0 / sum.1.max(1.0)) as f32,
    };
    Pair::from_fn(|axis| labels[axis].iter().zip(&sums[axis]).map(part).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sparse;

    #[test]
    fn parts_follow_the_cells() {
        let full = sparse(30, 20, 1.0, 0, |row, _| row as f64);
        let scale = |_, _, value| value;
        assert_eq!(connected_parts(&full, scale), (1, None));
        let (count, parts) = connected_parts(&full.filter(|row, col, _| row % 3 == col % 3), scale);
        let Pair { rows, cols } = parts.unwrap();
        assert_eq!((count, rows[7].level, cols[0].level), (3, 7.0, 13.5));
        assert!((0..30).all(|row| (0..20).all(|col| (rows[row].label == cols[col].label) == (row % 3 == col % 3))));
    }
}
