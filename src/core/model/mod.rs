//! Fitted models, and all that is asked of them: estimates, recommendations, pictures and bytes to store.

mod choice;
pub mod codec;
mod continuity;
mod events;
mod explanation;
mod factors;
mod fit;
mod head;
pub mod plot;
mod predict;
mod profile;
mod recommend;
mod search_log;
mod segments;
mod similar;
mod values;
mod whole_rows;

pub use choice::{
    Affinity, Appeal, Category, Chooser, Clock, Leanings, Link, Ranker, Repeats, Seen, Settings, Trend, link_sums,
};
pub use continuity::{OldNumbers, best_matches};
pub use events::{EventLine, Events, Predecessor};
pub use explanation::{Explanation, Pattern};
pub use factors::{Factors, Latent, Population, Side, estimate, predictive_variance};
pub use fit::{Block, Fit, Layers, cover};
pub use head::{BlockHead, Component, Estimator, Head, Role, Sharding, Traits};
pub use predict::{Basis, Estimate, Raw};
pub use profile::{Membership, Model, Profile};
pub use recommend::{best, best_by_chance};
pub use search_log::{Rejection, SearchLog};
pub use segments::{Segment, Segments, Tag, Trait, known_by_count, square_distance};
pub use values::{Validation, Values};
pub use whole_rows::WholeRows;
