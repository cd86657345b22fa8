//! The whole pipeline, from observed cells to a model.
//!
//! ```text
//! schema → units → plan → background and blocks → corrections → back to the units → baselines → calibration
//! ```
//!
//! Every choice is made by a trial on most of the cells, which the others judge. Then all the cells are fitted.

mod adopt;
mod anneal;
mod assemble;
mod blend;
pub mod budget;
mod calibrate;
mod checkerboard;
mod choose_units;
mod cut;
pub mod evaluate;
pub mod evaluate_ranking;
mod event_factors;
mod events;
mod finish;
mod fold_in;
mod forecast;
mod grow;
mod naive_series;
mod outdone;
mod pipeline;
mod problem;
mod published;
mod rank;
mod refine_cuts;
mod refresh;
mod review;
mod revise;
mod storable;
mod tagging;
mod trial;
mod validate;
mod with_stages;

pub use event_factors::latent as event_latent;
pub use fold_in::{NewCell, NewRow, fold_in};
pub use pipeline::fit;
pub use refresh::{Previous, refresh};
pub use review::MOST_UNASKED;
pub use storable::{Storable, make_storable};
pub use tagging::segment;

#[cfg(test)]
mod stage_tests;
#[cfg(test)]
mod tests;
