//! How much work the stages of a wide table do.

use super::frame::Frame;
use super::order::Order;
use super::parts::MOST_COLUMNS;
use crate::options::{Effort, Options};

/// The examples of all the columns together, and the bounds on those of one.
const EXAMPLES: usize = 800_000;
const FEWEST_EXAMPLES: usize = 500;
const MOST_EXAMPLES: usize = 50_000;
/// A forest's trees times the cells of the table, and the bounds on its trees.
const TREE_CELLS: usize = 16_000_000;
const FEWEST_TREES: usize = 24;
const MOST_TREES: usize = 100;
/// With this many trees or more, the table is small enough for four starts of the local models.
const TREES_FOR_FOUR_STARTS: usize = 50;

pub struct Plan {
    /// The most rows that a column learns from.
    pub examples: usize,
    /// In each forest.
    pub trees: usize,
    /// Of the local models.
    pub starts: usize,
    /// Whether the table is also completed as a matrix.
    pub as_matrix: bool,
}

impl Plan {
    pub fn new(frame: &Frame, order: Option<&Order>, options: &Options) -> Self {
        let (less, more) = match options.effort {
            Effort::Fast => (2, 1),
            Effort::Normal => (1, 1),
            Effort::Thorough => (1, 2),
        };
        let trees = (TREE_CELLS / (frame.rows() * frame.cols())).clamp(FEWEST_TREES, MOST_TREES);
        let starts = if trees >= TREES_FOR_FOUR_STARTS { 4 } else { 2 };
        Self {
            examples: (EXAMPLES / frame.cols()).clamp(FEWEST_EXAMPLES, MOST_EXAMPLES) * more / less,
            trees: trees * more / less,
            starts: starts / less,
            as_matrix: order.is_some_and(Order::has_times)
                || frame.cols() > MOST_COLUMNS
                || options.steers_the_matrix(),
        }
    }
}
