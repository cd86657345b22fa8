//! Fits a ranking of the columns by the chance that a row chooses them. `model::choice` has the equations.
//!
//! Each column's mask is regressed on its neighbours' masks. A row's odds for a column are then the sum of the
//! weights, or *links*, that lead to it from the columns that the row has. Trend, features and repeats move those odds.

mod appeal;
mod features;
mod grams;
mod interactions;
mod links;
mod metrics;
mod trial;
mod tune;

pub use appeal::{Popularity, Ranked, recent_counts};
pub use interactions::{Interactions, IsLiked, hits, seen_in};
pub use links::Incoming;
pub use metrics::{ndcg, sample_rows};
pub use tune::{Tuned, tune, usual_settings};
