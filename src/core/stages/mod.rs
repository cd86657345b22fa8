//! The stages that follow the background. Each proposes something for a cell, and held-out cells set its weight.
//!
//! [`Stage`] is what one must do. `ensemble.rs` runs them all, `stacking.rs` learns their weights, and `combine.rs`
//! applies those.

mod combine;
mod ensemble;
mod listed;
mod stacking;
mod stage;
mod training;
mod weighting;

pub mod features;
pub mod means;
pub mod mixture;
pub mod neighbours;
pub mod readings;
pub mod series;
pub mod straight_line;
pub mod time;

/// The list of the stages. A number is its stage's tag in a stored model, so none may change or be used again.
macro_rules! the_stages {
    ($macro:ident!($($arguments:tt)*)) => {
        $crate::stages::$macro! { ($($arguments)*)
            1 mixture: mixture::Mixture,
            2 series: series::Series,
            3 neighbours: neighbours::Neighbours,
            4 features: features::Features,
            5 time: time::Time,
            6 column_means: means::ColumnMeans,
            7 row_means: means::RowMeans,
            8 straight_line: straight_line::StraightLine,
        }
    };
}

pub use combine::{Proposed, blend, changes, correct, depth};
pub use ensemble::{AllLines, Stages};
pub use listed::{Lines, Listed, Proposals, TERMS, Terms};
pub(crate) use listed::{declare, each_stage, repeat};
pub use stacking::{Case, Level, stack_by_line};
pub use stage::{At, Fitted, Known, Proposal, Stage, WholeRow};
pub(crate) use the_stages;
#[cfg(test)]
use training::example_table;
pub use training::{Cells, Training};
pub use weighting::Weighting;
