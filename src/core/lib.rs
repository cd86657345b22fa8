//! The models, and how they are fitted, asked and stored. `docs/code.md` has the order in which modules import.

pub mod comparison;
pub mod complete;
pub mod cooccurrence;
pub mod discover;
pub mod features;
pub mod gaussians;
pub mod holdout;
pub mod model;
pub mod number;
pub mod options;
pub mod plan;
pub mod ranking;
pub mod scale;
pub mod schema;
pub mod segments;
pub mod sharded;
pub mod stages;
pub mod survey;
pub mod table;
pub mod targeted;
pub mod units;
