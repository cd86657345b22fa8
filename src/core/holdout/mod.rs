//! Which cells are hidden from a fit, so that they can judge it. They are hidden in the shape of the question.

mod entries;
mod fold;
mod gaps;

pub use entries::{Split, latest_entries, random_cells, random_entries};
pub use fold::Fold;
