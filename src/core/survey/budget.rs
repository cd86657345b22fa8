//! How much work a survey may do.

use super::parameters::{LEAST_WORK, WORK_PER_CELL};

/// The work that a survey has left. It is counted, not timed, so that results repeat.
pub struct Budget(usize);

impl Budget {
    /// For a table of this many cells.
    pub fn new(cells: usize) -> Self {
        Self(WORK_PER_CELL * cells + LEAST_WORK)
    }

    /// Takes `work` off.
    pub fn spend(&mut self, work: usize) {
        self.0 = self.0.saturating_sub(work);
    }

    /// The work that is left.
    pub fn left(&self) -> usize {
        self.0
    }
}
