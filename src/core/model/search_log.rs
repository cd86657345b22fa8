//! How the search for blocks went.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Why a seed did not become a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rejection {
    /// It explains too little for the cost of naming its members.
    LowScore,
    /// It dwindled to nothing.
    TooSmall,
    /// It spread over most of the matrix.
    TooLarge,
    /// Too few held-out cells lie in it, or it agrees with the background in all of them.
    Untested,
    /// Held-out cells show too little gain from it.
    NoGain,
    /// Cutting it out made the whole fit no better.
    CutFailed,
    /// The search had used up its share of the work.
    OutOfBudget,
}

/// Work is counted as the solver's `sweep_work` counts it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SearchLog {
    /// The work of fitting the background.
    pub background_work: u64,
    /// The work of searching since a block was last cut.
    pub work: u64,
    pub rejected: BTreeMap<Rejection, u32>,
}

impl SearchLog {
    /// Counts a seed that came to nothing.
    pub fn reject(&mut self, reason: Rejection) {
        *self.rejected.entry(reason).or_default() += 1;
    }
}
