//! Parts of a matrix that no observed cell links. Nothing relates the factors of one part to another's.

use super::{Lines, Pair};
use crate::control::checkpoint;
use petgraph::unionfind::UnionFind;

/// Labels each row and column with its part, and counts the parts that hold cells.
pub fn connected_parts(rows: &Lines<f64>) -> (Pair<Vec<u32>>, usize) {
    let (height, lines) = (rows.len() as u32, rows.len() + rows.width());
    let mut sets = UnionFind::<u32>::new(lines);
    let mut apart = lines;
    for row in 0..height {
        checkpoint();
        // A matrix of any density soon has every column joined, and then one cell places a row.
        let all_joined = apart == (height - row) as usize + 1;
        let cols = rows.line(row as usize).0.iter().take(if all_joined { 1 } else { usize::MAX });
        apart -= cols.filter(|&&col| sets.union(row, height + col)).count();
    }
    let mut labels = sets.into_labeling();
    let cols = labels.split_off(rows.len());
    let mut occupied: Vec<u32> = labels.iter().zip(rows.counts()).filter(|(_, n)| *n > 0).map(|(&k, _)| k).collect();
    occupied.sort_unstable();
    occupied.dedup();
    (Pair { rows: labels, cols }, occupied.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sparse;

    #[test]
    fn parts_follow_the_cells() {
        let full = sparse(30, 20, 1.0, 0, |_, _| 1.0);
        assert_eq!(connected_parts(&full).1, 1);
        let (labels, count) = connected_parts(&full.filter_map(|row, col, x| (row % 3 == col % 3).then_some(x)));
        assert_eq!(count, 3);
        assert!((0..30).all(|row| (0..20).all(|col| (labels.rows[row] == labels.cols[col]) == (row % 3 == col % 3))));
    }
}
