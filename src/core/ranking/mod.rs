//! Ranks columns by the chance that a row chooses them.
//!
//! Each column's 0/1 mask is regressed on its neighbours' masks. A row's odds for a column are then the sum of the
//! weights, or *links*, that lead to it from the columns that the row has.

mod links;
mod metrics;
mod tune;

pub use links::{Incoming, regress};
pub use metrics::{ndcg, sample_rows};
pub use tune::{seen_in, tune};
