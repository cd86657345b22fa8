//! Sharded fits: the partitions of a source, the aggregate that each runs, and the passes that a coordinator asks for.

pub mod aggregate;
mod partitions;
mod passes;

pub use passes::fit;
