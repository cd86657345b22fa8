//! Which rows each column learns from, and which of them are held out together.

use super::frame::Frame;
use mc_numeric::random::HashSplit;

/// The same for every stage.
pub struct Sampling {
    /// A column with more values than this learns from about this many. So a sparse one keeps all of its own.
    most_examples: usize,
    /// This many consecutive rows are held out together. It is the length of a gap if they are in order, and else 1.
    run: usize,
    /// Each row's unit, in place of those runs.
    units: Option<Vec<u32>>,
    pub seed: u64,
    draws: HashSplit,
}

impl Sampling {
    pub const FOLDS: usize = 5;

    pub fn new(most_examples: usize, run: usize, seed: u64) -> Self {
        Self {
            most_examples,
            run,
            units: None,
            seed,
            draws: HashSplit::new(seed, "examples"),
        }
    }

    /// Holds out together the rows that have the same of these `units`, which rise.
    pub fn with_units(self, units: Option<Vec<u32>>) -> Self {
        Self { units, ..self }
    }

    /// The rows that a column learns from, in rising order.
    pub fn examples(&self, frame: &Frame, col: usize) -> Vec<u32> {
        let share = self.most_examples as f64 / frame.counts[col] as f64;
        let is_example =
            |&row: &u32| frame.get(row as usize, col).is_some() && self.draws.draw(row as usize, 0) < share;
        (0..frame.rows() as u32).filter(is_example).collect()
    }

    /// The same for rows that are held out together.
    pub fn unit(&self, row: u32) -> usize {
        let listed = |units: &Vec<u32>| units[row as usize] as usize;
        self.units.as_ref().map_or(row as usize / self.run, listed)
    }

    pub fn fold(&self, row: u32) -> usize {
        (self.draws.draw(self.unit(row), 1) * Self::FOLDS as f64) as usize
    }
}
