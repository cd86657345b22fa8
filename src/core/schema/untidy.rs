//! What reading a source had to tidy up.

use serde::{Deserialize, Serialize};

/// Counts of rows and cells.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Untidy {
    pub null_ids: usize,
    pub not_numbers: usize,
    pub null_times: usize,
    pub null_weights: usize,
    pub duplicated: usize,
    pub not_events: usize,
}

impl Untidy {
    /// With those of another part of the source.
    pub fn plus(self, other: Self) -> Self {
        Self {
            null_ids: self.null_ids.saturating_add(other.null_ids),
            not_numbers: self.not_numbers.saturating_add(other.not_numbers),
            null_times: self.null_times.saturating_add(other.null_times),
            null_weights: self.null_weights.saturating_add(other.null_weights),
            duplicated: self.duplicated.saturating_add(other.duplicated),
            not_events: self.not_events.saturating_add(other.not_events),
        }
    }
}
