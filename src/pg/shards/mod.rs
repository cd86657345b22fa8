//! Sharded fits: the partitions of a source, the aggregate that each runs, and the passes that a coordinator asks for.

pub mod aggregate;
mod partitions;
mod passes;
mod pushdown;

pub use passes::fit;
pub use pushdown::install_planner_hook;
