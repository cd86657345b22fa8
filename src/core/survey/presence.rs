//! The chance that a cell is observed, from the counts of its row and its column.
//!
//! Each line has a propensity, and a cell's odds are the product of its two. They are fitted so that every line's
//! expected count is its real one: the bipartite configuration model. Lines of equal count have equal propensity, so the
//! fit runs over pairs of distinct counts, of which there are at most twice as many as cells.

use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Pair, Region};
use std::collections::BTreeMap;

const SWEEPS: usize = 20;

/// The propensity of every line.
pub struct Presence {
    /// For each line, the place of its count among the distinct ones.
    classes: Pair<Vec<usize>>,
    propensities: Pair<Vec<f64>>,
}

/// Each distinct number, with how often it occurs.
fn tally(numbers: impl Iterator<Item = usize>) -> Vec<(usize, f64)> {
    let mut tally = BTreeMap::new();
    numbers.for_each(|number| *tally.entry(number).or_insert(0.0) += 1.0);
    tally.into_iter().collect()
}

fn chance_of(odds: f64) -> f64 {
    odds / (1.0 + odds)
}

impl Presence {
    /// From the number of cells in each line.
    pub fn new(counts: &Pair<Vec<usize>>) -> Self {
        let tallies = counts.map(|counts| tally(counts.iter().copied()));
        let cells = counts.rows.iter().sum::<usize>().max(1) as f64;
        let mut propensities: Pair<Vec<f64>> =
            tallies.map(|tally| tally.iter().map(|class| class.0 as f64 / cells.sqrt()).collect());
        for axis in Axis::BOTH.into_iter().cycle().take(2 * SWEEPS) {
            let (own, others) = propensities.split_mut(axis);
            for (own, &(count, _)) in own.iter_mut().zip(&tallies[axis]).filter(|(_, class)| class.0 > 0) {
                checkpoint();
                let across = || {
                    others
                        .iter()
                        .zip(&tallies[axis.other()])
                        .filter(|(_, class)| class.0 > 0)
                };
                let expected: f64 = across().map(|(other, class)| class.1 * chance_of(*own * other)).sum();
                // Matching the odds of the count, and not the count, converges for full lines as for sparse ones.
                let room = across().map(|(_, class)| class.1).sum::<f64>() + 0.01;
                *own *= count as f64 / (room - count as f64) * (room - expected) / expected;
            }
        }
        let classes = Pair::from_fn(|axis| {
            let class = |&count: &usize| tallies[axis].partition_point(|class| class.0 < count);
            counts[axis].iter().map(class).collect()
        });
        Self { classes, propensities }
    }

    fn between(&self, row_class: usize, col_class: usize) -> f64 {
        chance_of(self.propensities.rows[row_class] * self.propensities.cols[col_class])
    }

    /// That this cell is observed.
    pub fn chance(&self, row: usize, col: usize) -> f64 {
        self.between(self.classes.rows[row], self.classes.cols[col])
    }

    /// How many of a region's cells should be observed.
    pub fn expected(&self, region: &Region) -> f64 {
        let Pair { rows, cols } =
            Pair::from_fn(|axis| tally(region[axis].iter().map(|&line| self.classes[axis][line as usize])));
        let of_class = |row: &(usize, f64)| {
            cols.iter()
                .map(|col| row.1 * col.1 * self.between(row.0, col.0))
                .sum::<f64>()
        };
        rows.iter().map(of_class).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::HashSplit;

    #[test]
    fn every_line_expects_its_own_count() {
        for density in [0.05, 0.5, 3.0] {
            let split = HashSplit::new(1, "mask");
            let has = |row: usize, col: usize| split.draw(row, col) < density * (row * col) as f64 / 2000.0;
            let counts = Pair {
                rows: Vec::from_iter((0..100).map(|row| (0..80).filter(|&col| has(row, col)).count())),
                cols: Vec::from_iter((0..80).map(|col| (0..100).filter(|&row| has(row, col)).count())),
            };
            let presence = Presence::new(&counts);
            for (row, &count) in (0..).zip(&counts.rows) {
                let expected = presence.expected(&Pair {
                    rows: vec![row],
                    cols: (0..80).collect(),
                });
                assert!((expected - count as f64).abs() < 0.3, "{expected} for {count}");
            }
        }
    }
}
