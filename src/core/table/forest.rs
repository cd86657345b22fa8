//! The stage of trees, for what no Gaussian can follow: steps, lookups, and columns that are mostly zero.
//!
//! Each [tree](super::tree) grows on part of the examples. The trees that have not seen one give its held-out estimate.

use super::estimate::Estimate;
use super::tree::{Features, Targets, Tree, uniform};
use mc_numeric::control::{Reservation, checkpoint, reserve};
use mc_numeric::parallel;
use mc_numeric::random::mix;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The share of the examples that a tree grows on.
pub const IN_BAG: f32 = 0.8;
/// The rows that go through the trees in one task.
const CHUNK: usize = 2048;
/// What a growing tree takes for each example, at most.
const BYTES_PER_EXAMPLE: usize = 96;

/// How a forest is grown.
#[derive(Clone, Copy)]
pub struct Growth {
    pub trees: usize,
    /// The fewest examples in a leaf.
    pub fewest: usize,
    pub seed: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Forest {
    trees: Vec<Tree>,
    has_levels: bool,
    /// For each tree, what picks the units that it grows on.
    #[serde(skip)]
    bags: Vec<u64>,
    #[serde(skip)]
    _memory: Vec<Reservation>,
}

fn is_in_bag(bag: u64, unit: usize) -> bool {
    uniform(bag ^ mix(unit as u64)) < IN_BAG
}

impl Forest {
    /// Also gives each example's held-out estimate, if some tree has not seen it. Those of one unit are left out
    /// together.
    pub fn grow(
        features: &Features,
        targets: Targets,
        units: &[usize],
        growth: Growth,
    ) -> (Self, Vec<Option<Estimate>>) {
        let seed = |tree: usize| mix(mix(growth.seed) ^ tree as u64);
        let bags: Vec<u64> = (0..growth.trees).map(|tree| mix(seed(tree))).collect();
        let grown = parallel::map(0..growth.trees, |tree| {
            let _working = reserve(units.len() * BYTES_PER_EXAMPLE);
            let mut examples: Vec<u32> = (0..units.len() as u32)
                .filter(|&example| is_in_bag(bags[tree], units[example as usize]))
                .collect();
            if examples.is_empty() {
                examples.extend(0..units.len() as u32);
            }
            let tree = Tree::grow(features, &examples, targets, growth.fewest, seed(tree));
            let memory = reserve(tree.bytes());
            (tree, memory)
        });
        let (trees, _memory) = grown.into_iter().unzip();
        let forest = Self {
            trees,
            bags,
            _memory,
            has_levels: matches!(targets, Targets::Levels(_)),
        };
        let held_out = forest.held_out(features, units);
        (forest, held_out)
    }

    /// For each row of the features, by the trees that have not seen its unit.
    pub fn held_out(&self, features: &Features, units: &[usize]) -> Vec<Option<Estimate>> {
        self.average(features, |tree, row| !is_in_bag(self.bags[tree], units[row as usize]))
    }

    pub fn is_sound(&self) -> bool {
        !self.trees.is_empty() && self.trees.iter().all(Tree::is_sound)
    }

    /// For each row of the features.
    pub fn predict(&self, features: &Features) -> Vec<Estimate> {
        self.average(features, |_, _| true).into_iter().flatten().collect()
    }

    /// For each row, the mean of the trees that `votes` picks.
    fn average(&self, features: &Features, votes: impl Fn(usize, u32) -> bool + Sync) -> Vec<Option<Estimate>> {
        let of_chunk = |chunk: Range<usize>| {
            let (mut tallies, votes) = (vec![Tally::default(); chunk.len()], &votes);
            let pairs = self.trees.iter().enumerate().flat_map(|(number, tree)| {
                checkpoint();
                let rows = (chunk.start as u32..chunk.end as u32).filter(move |&row| votes(number, row));
                rows.map(move |row| (tree, row))
            });
            Tree::descend(features, pairs, |row, mean, shares| {
                tallies[row - chunk.start].add(mean, shares)
            });
            tallies
                .into_iter()
                .map(|tally| tally.estimate(self.has_levels))
                .collect()
        };
        parallel::concatenated(parallel::map(parallel::runs_of(features.rows(), CHUNK), of_chunk))
    }
}

/// The sums of one row's leaves.
#[derive(Clone, Default)]
struct Tally {
    trees: f64,
    sum: f64,
    /// In rising order of the levels.
    shares: Vec<(u32, f32)>,
}

impl Tally {
    fn add(&mut self, mean: f32, shares: &[(u32, f32)]) {
        (self.trees, self.sum) = (self.trees + 1.0, self.sum + f64::from(mean));
        for &(level, share) in shares {
            match self.shares.binary_search_by_key(&level, |entry| entry.0) {
                Ok(place) => self.shares[place].1 += share,
                Err(place) => self.shares.insert(place, (level, share)),
            }
        }
    }

    fn estimate(self, has_levels: bool) -> Option<Estimate> {
        let chances = self
            .shares
            .iter()
            .map(|&(level, sum)| (level, f64::from(sum) / self.trees));
        (self.trees > 0.0).then(|| {
            if has_levels {
                Estimate::of_chances(chances)
            } else {
                Estimate::number(self.sum / self.trees)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    const GROWTH: Growth = Growth {
        trees: 60,
        fewest: 1,
        seed: 0,
    };

    fn features(seed: u64) -> (Features, Vec<[f64; 2]>) {
        let table = gaussian(1500, 5, seed);
        let features = Features::collect(1500, |row, own| {
            own.extend(table.row(row).iter().map(|&value| value as f32))
        });
        (features, table.rows().into_iter().map(|row| [row[0], row[1]]).collect())
    }

    #[test]
    fn a_checkerboard_of_many_levels_is_learned() {
        let level = |point: &[f64; 2]| {
            point
                .iter()
                .fold(0, |level, at| 5 * level + (at + 2.5).clamp(0.0, 4.0) as u32)
        };
        let [(training, points), (new, new_points)] = [1, 2].map(features);
        let levels: Vec<u32> = points.iter().map(level).collect();
        let (forest, _) = Forest::grow(&training, Targets::Levels(&levels), &Vec::from_iter(0..1500), GROWTH);
        let found = forest.predict(&new).into_iter().zip(&new_points);
        assert!(
            found
                .filter(|(estimate, point)| estimate.level() == level(point))
                .count()
                > 1400
        );
    }

    #[test]
    fn held_out_estimates_know_nothing_of_noise_that_only_their_unit_has() {
        let (noise, units) = (
            gaussian(500, 1, 3),
            Vec::from_iter((0..1500).map(|example| example / 3)),
        );
        let targets: Vec<f32> = units.iter().map(|&unit| noise[(unit, 0)] as f32).collect();
        let features = Features::collect(1500, |row, own| own.push(units[row] as f32));
        let (forest, held_out) = Forest::grow(&features, Targets::Numbers(&targets), &units, GROWTH);
        let error = |estimates: Vec<Estimate>| {
            let squares = estimates
                .iter()
                .zip(&targets)
                .map(|(own, &target)| (own.value() - f64::from(target)).powi(2));
            squares.sum::<f64>() / estimates.len() as f64
        };
        assert!(error(forest.predict(&features)) < 0.15);
        assert!(error(held_out.into_iter().map(Option::unwrap).collect()) > 1.0);
    }
}
