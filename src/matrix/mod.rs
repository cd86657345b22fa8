//! The observed cells, by row and by column, and parts of them.

mod axis;
mod lines;
mod observed;
mod parts;
mod region;
mod scale;
mod triples;

pub use axis::{Axis, Pair};
pub use lines::{Lines, split_by_lengths};
pub use observed::Observed;
pub use parts::{Part, connected_parts};
pub use region::{Cover, Region};
pub use scale::{Scale, sorted_sample};
pub use triples::{Assembled, Duplicates, Triple, Triples};
