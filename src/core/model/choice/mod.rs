//! The chance that a row chooses a column. `crate::ranking` fits what is here.
//!
//! ```text
//! links(j) = max(0, Σ_k weight_k · link_kj)                            over the row's n columns k
//! odds(j)  = (links(j) · gain_j + (popularity + newcomer / n) · share_j) · affinity(j)
//! odds(j)  ← again · odds(j) + repeats · count_j · min(1, 4 gain_j)    if the row has j already
//! chance   = scale · odds / (1 + scale · odds)
//! ```

mod affinity;
mod clock;
mod ranker;
mod seen;
mod settings;

pub use affinity::{Affinity, Category, Leanings};
pub use clock::Clock;
pub use ranker::{Appeal, Chooser, Link, Ranker, link_sums};
pub use seen::Seen;
pub use settings::{Repeats, Settings, Trend};

/// Whether a number is zero or more, and small enough that products of a few such stay finite.
fn is_modest(number: f32) -> bool {
    (0.0..1e12).contains(&number)
}
