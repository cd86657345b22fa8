//! Fitted models, and all that is asked of them: estimates, recommendations, pictures and bytes to store.

pub mod codec;
mod continuity;
mod corrections;
mod factors;
mod fit;
mod head;
mod nearby;
pub mod plot;
mod predict;
mod profile;
mod ranker;
mod recommend;
mod search_log;
mod segments;
mod similar;
mod whole_rows;

pub use continuity::{OldNumbers, best_matches};
pub use corrections::{Context, Corrections, Evidence, Neighbour, TIME_SCALES, Terms, term};
pub use factors::{Factors, Latent, Population, Side, estimate, predictive_variance};
pub use fit::{Block, Fit, Layers, cover};
pub use head::{BlockHead, Component, Fallback, Head, Role, Sharding, Traits, Validation};
pub use nearby::Nearby;
pub use predict::{Basis, Estimate, Raw};
pub use profile::{Membership, Model, Profile};
pub use ranker::{Link, Ranker, Seen};
pub use recommend::{best, best_by_chance};
pub use search_log::{Rejection, SearchLog};
pub use segments::{Segment, Segments, Tag, Trait, square_distance};
pub use whole_rows::WholeRows;
