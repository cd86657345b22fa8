//! One conclusion about the data, with its reason.

use serde::{Deserialize, Deserializer, Serialize};

/// What the data was taken for in one respect, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(bound(deserialize = "T: Deserialize<'de>"))]
pub struct Finding<T> {
    pub value: T,
    /// In words for the user.
    pub reason: String,
    /// What the data looks like now, if a refresh has kept the value against that.
    #[serde(
        default = "Option::default",
        skip_serializing_if = "Option::is_none",
        deserialize_with = "present"
    )]
    pub looks_like: Option<T>,
}

/// JSON's `null` is a value here, since a finding may itself be "no axis".
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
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
