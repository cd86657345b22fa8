//! How much work the stages of a wide table do. A larger table gets less for each of its cells.

use super::forest::IN_BAG;
use super::frame::Frame;
use super::order::Order;
use super::parts::MOST_UNPARTED;
use crate::gaussians::Settings;
use crate::options::{Effort, Options};
use crate::plan::work_per_record;

/// The examples of all the columns together, and the bounds on those of one.
const EXAMPLES: usize = 600_000;
const FEWEST_EXAMPLES: usize = 500;
const MOST_EXAMPLES: usize = 50_000;
/// A forest's trees times the cells of the table, and the bounds on its trees.
const TREE_CELLS: usize = 16_000_000;
const FEWEST_TREES: usize = 16;
const MOST_TREES: usize = 100;
/// The coordinates that indicators may bring a Gaussian up to, beside the fewest trees and beside the most.
const COORDINATES: [usize; 2] = [32, 80];
/// Fewer trees average out less noise, so a leaf holds one more example for each so many trees short of the most.
const TREES_PER_EXAMPLE: usize = 40;
/// But at most one more for each so many of the column's examples, so that a sparse column keeps small leaves.
const EXAMPLES_PER_STEP: usize = 4000;
/// The multiplications that the local models of one view may cost, and the bounds on the components of all their
/// starts.
const LOCAL_WORK: usize = 60_000_000_000;
const FEWEST_COMPONENTS: usize = 8;
const MOST_COMPONENTS: usize = 128;
/// In a stored model: the most trees in a column's larger forest, the leaves of those forests together, and the bounds
/// on the leaves of one.
const STORED_TREES: usize = 32;
const STORED_LEAVES: usize = 600_000;
const LEAVES_OF_A_COLUMN: [usize; 2] = [2000, 30_000];

pub struct Plan {
    /// The most rows that a column learns from.
    pub examples: usize,
    /// In a column's larger forest.
    pub trees: usize,
    pub coordinates: usize,
    /// Whether the table is also completed as a matrix.
    pub as_matrix: bool,
    /// The size of its leaves, in a column that has examples to spare.
    leaf: usize,
    /// Of one tree.
    most_leaves: usize,
    /// Of the work of a normal effort.
    share: f64,
    /// How many times the local models complete a row.
    completions: usize,
    seed: u64,
}

impl Plan {
    pub fn new(frame: &Frame, order: Option<&Order>, options: &Options) -> Self {
        let share = match options.effort {
            Effort::Fast => 0.4,
            Effort::Normal => 1.0,
            Effort::Thorough => 2.0,
        };
        let scaled = |count: usize| (count as f64 * share) as usize;
        let examples = scaled((EXAMPLES / frame.cols()).clamp(FEWEST_EXAMPLES, MOST_EXAMPLES));
        let trees = (TREE_CELLS / (frame.rows() * frame.cols())).clamp(FEWEST_TREES, MOST_TREES);
        Self {
            examples,
            trees: scaled(trees),
            coordinates: COORDINATES[0]
                + (COORDINATES[1] - COORDINATES[0]) * scaled(trees).saturating_sub(FEWEST_TREES)
                    / (MOST_TREES - FEWEST_TREES),
            leaf: 1 + (MOST_TREES - trees) / TREES_PER_EXAMPLE,
            as_matrix: order.is_some_and(Order::has_times)
                || frame.cols() > MOST_UNPARTED
                || options.steers_the_matrix(),
            most_leaves: usize::MAX,
            share,
            completions: frame.rows() + frame.counts.iter().map(|&count| count.min(examples)).sum::<usize>(),
            seed: options.seed,
        }
    }

    /// For a model that is stored, whose size must not follow the rows.
    pub fn for_storing(frame: &Frame, options: &Options) -> Self {
        let plan = Self::new(frame, None, options);
        let leaves = (STORED_LEAVES / frame.cols()).clamp(LEAVES_OF_A_COLUMN[0], LEAVES_OF_A_COLUMN[1]);
        let trees = plan.trees.min(plan.scaled(STORED_TREES));
        Self {
            trees,
            most_leaves: plan.scaled(leaves) / trees,
            ..plan
        }
    }

    /// A count at normal effort, as it is at this one.
    pub fn scaled(&self, count: usize) -> usize {
        (count as f64 * self.share) as usize
    }

    /// The fewest examples in a leaf, for a forest that has leaves `times` as large as the plan's.
    pub fn leaf(&self, examples: usize, times: usize) -> usize {
        let to_stay_small = ((examples as f32 * IN_BAG) as usize).div_ceil(self.most_leaves);
        (times * self.leaf.min(1 + examples / EXAMPLES_PER_STEP)).max(times.min(2) * to_stay_small)
    }

    /// For local models of this many coordinates. A `minor` view gets one small mixture, since a full one gains little.
    pub fn local(&self, size: usize, is_minor: bool) -> Settings {
        let affordable = LOCAL_WORK / (self.completions * work_per_record(size, size / 4));
        let wanted = if is_minor {
            0
        } else {
            (affordable.min(MOST_COMPONENTS) as f64 * self.share) as usize
        };
        // The processor takes components eight at a time.
        let components = wanted.max(FEWEST_COMPONENTS) / FEWEST_COMPONENTS * FEWEST_COMPONENTS;
        let full = Settings::new(1, self.seed);
        Settings {
            starts: (components / full.most_components).max(1),
            most_components: components.min(full.most_components),
            ..full
        }
    }
}
