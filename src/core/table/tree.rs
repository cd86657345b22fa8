//! One extremely randomised tree (P. Geurts, D. Ernst and L. Wehenkel, Machine Learning 63, 2006).
//!
//! A node draws one threshold for each of some features, and keeps the split that takes most off the squared error.
//! For a category, each node draws a number for each level and splits on those. On average that gain is Gini's.

use super::estimate::MOST_LEVELS;
use mc_numeric::control::checkpoint;
use mc_numeric::kernels::{FEATURE_BLOCK, Node, Split};
use mc_numeric::random::mix;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use std::ops::Range;

/// The chance that a node tries a feature.
const FEATURE_SHARE: f32 = 0.8;
/// Nodes take their draws from random places in a list of this many, which is quicker than drawing afresh.
const DRAWS: usize = 1024;
/// A node that no feature splits draws again, up to this many times in all.
const ATTEMPTS: usize = 3;
/// Stands for the feature of a leaf.
const LEAF: u32 = u32::MAX;
/// This many rows go down their trees at a time, so that the processor can overlap their steps.
const TOGETHER: usize = 16;

/// What a tree estimates, for each example.
#[derive(Clone, Copy)]
pub enum Targets<'a> {
    Numbers(&'a [f32]),
    Levels(&'a [u32]),
}

/// Those of some rows, each padded to whole blocks.
pub struct Features {
    values: Vec<f32>,
    width: usize,
}

impl Features {
    /// Of `rows` rows. `of_row` appends one's features, and gives as many for each.
    pub fn collect(rows: usize, mut of_row: impl FnMut(usize, &mut Vec<f32>)) -> Self {
        let mut values = Vec::new();
        for row in 0..rows {
            of_row(row, &mut values);
            values.resize(values.len().next_multiple_of(FEATURE_BLOCK), 0.0);
            if row == 0 {
                values.reserve_exact((rows - 1) * values.len());
            }
        }
        Self {
            width: values.len().checked_div(rows).unwrap_or(FEATURE_BLOCK),
            values,
        }
    }

    pub fn rows(&self) -> usize {
        self.values.len() / self.width
    }

    #[inline]
    fn get(&self, row: u32, feature: usize) -> f32 {
        self.values[row as usize * self.width + feature]
    }
}

/// A row goes to the node `next` if its feature is at most `value`, and else to the one after.
/// In a leaf of numbers, `value` is their mean. In one of levels, `next` is its number among the leaves.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Branch {
    feature: u32,
    value: f32,
    next: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Tree {
    branches: Vec<Branch>,
    /// The (level, share) pairs of each leaf of levels, end to end, and where each leaf's start.
    shares: Vec<(u32, f32)>,
    starts: Vec<u32>,
}

/// A number from 0 to 1 that depends on the bits alone.
pub fn uniform(bits: u64) -> f32 {
    (mix(bits) >> 40) as f32 / (1 << 24) as f32
}

impl Targets<'_> {
    /// An example's number, or the number from −1 to 1 that `key` draws for its level.
    fn score(self, example: u32, key: u64) -> f32 {
        match self {
            Self::Numbers(numbers) => numbers[example as usize],
            Self::Levels(levels) => 2.0 * uniform(key.wrapping_add(levels[example as usize].into())) - 1.0,
        }
    }
}

/// Moves the members that pass `is_below` to the front, and counts them. It does not branch on them.
fn partition(members: &mut [(u32, f32)], is_below: impl Fn(u32) -> bool) -> usize {
    let mut count = 0;
    for place in 0..members.len() {
        let goes_first = is_below(members[place].0);
        members.swap(count, place);
        count += usize::from(goes_first);
    }
    count
}

impl Tree {
    /// On the `examples`, which are rows of the `features` and places among the `targets`. A leaf has at least
    /// `fewest`.
    pub fn grow(features: &Features, examples: &[u32], targets: Targets, fewest: usize, seed: u64) -> Self {
        let draw = |place: usize| {
            let share = uniform(seed.wrapping_add(place as u64)) / FEATURE_SHARE;
            if share < 1.0 { share } else { -1.0 }
        };
        let draws: Vec<f32> = (0..DRAWS + features.width).map(draw).collect();
        let mut members: Vec<(u32, f32)> = examples.iter().map(|&row| (row, targets.score(row, seed))).collect();
        let mut tree = Self {
            branches: vec![Branch::default()],
            shares: Vec::new(),
            starts: vec![0],
        };
        let mut pending: Vec<(usize, Range<usize>)> = vec![(0, 0..members.len())];
        let mut key = seed;
        while let Some((number, range)) = pending.pop() {
            if number % 256 == 0 || range.len() > 1024 {
                checkpoint();
            }
            let own = &mut members[range.clone()];
            let is_split = own.len() >= 2 * fewest && own.iter().any(|member| member.1 != own[0].1);
            if is_split && matches!(targets, Targets::Levels(_)) {
                own.iter_mut()
                    .for_each(|member| member.1 = targets.score(member.0, key));
            }
            let mean = (own.iter().map(|member| f64::from(member.1)).sum::<f64>() / own.len() as f64) as f32;
            let node = Node {
                features: features.values.as_chunks().0,
                blocks: features.width / FEATURE_BLOCK,
                members: own,
                fewest,
            };
            let attempt = |_| {
                key = mix(key.wrapping_add(1));
                node.best_split(&draws[key as usize % DRAWS..], mean)
            };
            tree.branches[number] = match (0..if is_split { ATTEMPTS } else { 0 }).find_map(attempt) {
                Some(Split { feature, threshold, .. }) => {
                    let middle = range.start + partition(own, |row| features.get(row, feature) <= threshold);
                    let next = tree.branches.len();
                    tree.branches.extend([Branch::default(); 2]);
                    pending.extend([(next + 1, middle..range.end), (next, range.start..middle)]);
                    Branch {
                        feature: feature as u32,
                        value: threshold,
                        next: next as u32,
                    }
                }
                None => {
                    let next = tree.starts.len() as u32 - 1;
                    if let Targets::Levels(levels) = targets {
                        tree.add_leaf(own, levels);
                    }
                    Branch {
                        feature: LEAF,
                        value: mean,
                        next,
                    }
                }
            };
        }
        tree.branches.shrink_to_fit();
        tree
    }

    fn add_leaf(&mut self, members: &mut [(u32, f32)], levels: &[u32]) {
        let (level, count) = (|member: &(u32, f32)| levels[member.0 as usize], members.len() as f32);
        members.sort_unstable_by_key(level);
        let (first, same) = (self.shares.len(), members.chunk_by(|a, b| level(a) == level(b)));
        self.shares
            .extend(same.map(|same| (level(&same[0]), same.len() as f32 / count)));
        // A leaf that no feature could split may hold thousands of levels.
        self.shares[first..].sort_by(|a, b| b.1.total_cmp(&a.1));
        self.shares.truncate(first + MOST_LEVELS);
        self.starts.push(self.shares.len() as u32);
    }

    /// Takes each row down its tree, and calls `found` with the row, and its leaf's mean and shares.
    pub fn descend<'a>(
        features: &Features,
        mut pairs: impl Iterator<Item = (&'a Self, u32)>,
        mut found: impl FnMut(usize, f32, &[(u32, f32)]),
    ) {
        let mut walks: SmallVec<[(&Self, u32, u32); TOGETHER]> = SmallVec::new();
        loop {
            walks.extend(pairs.by_ref().take(TOGETHER).map(|(tree, row)| (tree, row, 0)));
            if walks.is_empty() {
                return;
            }
            let mut is_moving = true;
            while std::mem::take(&mut is_moving) {
                for (tree, row, node) in walks.iter_mut() {
                    let Branch { feature, value, next } = tree.branches[*node as usize];
                    let is_above = features.get(*row, (feature as usize).min(features.width - 1)) > value;
                    *node = std::hint::select_unpredictable(feature == LEAF, *node, next.wrapping_add(is_above.into()));
                    is_moving |= feature != LEAF;
                }
            }
            for (tree, row, node) in walks.drain(..) {
                let Branch { value, next, .. } = tree.branches[node as usize];
                let ends = tree.starts.get(next as usize..next as usize + 2);
                found(
                    row as usize,
                    value,
                    ends.map_or(&[], |ends| &tree.shares[ends[0] as usize..ends[1] as usize]),
                );
            }
        }
    }

    /// Whether every row comes to a leaf.
    pub fn is_sound(&self) -> bool {
        let leads_on = |(number, branch): (usize, &Branch)| {
            branch.feature == LEAF || (number + 1..self.branches.len() - 1).contains(&(branch.next as usize))
        };
        !self.branches.is_empty()
            && self.branches.iter().enumerate().all(leads_on)
            && self.starts.is_sorted()
            && self.starts.last() == Some(&(self.shares.len() as u32))
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.branches[..]) + 8 * self.shares.capacity() + 4 * self.starts.capacity()
    }
}
