//! One conclusion about the data, with its reason.

use serde::{Deserialize, Serialize};

/// What the data was taken for in one respect, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Finding<T> {
    pub value: T,
    /// In words for the user.
    pub reason: String,
    /// What the data looks like now, if a refresh has kept the value against that.
    pub looks_like: Option<T>,
}

impl<T: Copy + PartialEq> Finding<T> {
    /// `value`, because of `reason`.
    pub fn new(value: T, reason: impl Into<String>) -> Self {
        Self {
            value,
            reason: reason.into(),
            looks_like: None,
        }
    }

    /// A stored model's finding in place of this new one, with a note of any disagreement.
    pub(super) fn yield_to(self, stored: Option<&Self>) -> Self {
        match stored.filter(|stored| stored.value != self.value) {
            Some(stored) => Self {
                looks_like: Some(self.value),
                ..Self::new(
                    stored.value,
                    format!("kept from an earlier fit, though {}", self.reason),
                )
            },
            None => self,
        }
    }
}
