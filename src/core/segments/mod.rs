//! Segments: a partition of the rows, and of the columns, by k-means on their leading principal components.

mod count;
mod embedding;
mod kmeans;
mod mixture;
mod partition;
mod presence;
mod traits;

pub use embedding::Completed;
pub use partition::{Earlier, Evidence, attach, checkerboard};
pub use presence::Presence;
pub use traits::{MOST_TRAITS, traits};
