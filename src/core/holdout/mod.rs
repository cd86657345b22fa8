//! Which cells are hidden from a fit, so that they can judge it. They are hidden in the shape of the question.

mod by_time;
mod fold;
mod gaps;

pub use by_time::{after_one_time, latest_of_each_row};
pub use fold::Fold;
