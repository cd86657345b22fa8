//! The stages after the background. Each is judged on held-out cells, and is left out where it does not help.

mod means;
pub mod mixture;
pub mod neighbours;
pub mod residuals;
pub mod series;
mod spectral;
mod stacking;

pub use means::LineMeans;
pub use stacking::{Comparison, mean_and_error, stack};
