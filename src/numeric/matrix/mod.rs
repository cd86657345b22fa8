//! The observed cells, by row and by column, and parts of them.

mod along;
mod axis;
mod csr;
mod observed;
mod parts;
mod region;
mod triples;

pub use axis::{Axis, Pair};
pub use csr::{Csr, split_by_lengths};
pub use observed::Observed;
pub use parts::{Part, connected_parts};
pub use region::{Cover, Region};
pub use triples::{Assembled, Duplicates, Observation, Triple, Triples};
