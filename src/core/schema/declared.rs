//! What SQL types, the function called and a stored model say of the data. These win over any guess.

use super::{Finding, Schema};
use crate::options::{Feedback, Options};
use mc_numeric::matrix::Pair;

/// What is known of a dataset without a look at its values.
#[derive(Debug, Clone, Default)]
pub struct Declared {
    /// The source has no column of values.
    pub is_valueless: bool,
    /// The caller compares estimates with values.
    pub needs_values: bool,
    /// The ids of an axis are dates or times.
    pub has_timed_ids: Pair<bool>,
    /// The columns are those of a wide table.
    pub table: Option<WideTable>,
    /// That of the model which is being refreshed.
    pub stored: Option<Schema>,
}

/// How a wide table became a matrix.
#[derive(Debug, Clone)]
pub struct WideTable {
    /// The rows were sorted by a column that the user named, or by the time in the table's key.
    pub is_ordered: bool,
}

impl Declared {
    /// Whether the cells are events, given whether every value is 1.
    ///
    /// A reader needs this before the rest of the schema, since repeated events add up.
    pub fn events(&self, options: &Options, only_ones: bool) -> Finding<bool> {
        if self.is_valueless {
            return Finding::new(true, "the source has no column of values");
        } else if options.feedback != Feedback::Auto {
            return Finding::new(options.feedback == Feedback::Events, "the option feedback says so");
        } else if self.needs_values || self.table.is_some() || !options.may_be_events() {
            return Finding::new(false, "the call makes sense only for values");
        }
        let reason = if only_ones {
            "every value is 1"
        } else {
            "not every value is 1"
        };
        Finding::new(only_ones, reason).yield_to(self.stored.as_ref().map(|stored| &stored.events))
    }
}
