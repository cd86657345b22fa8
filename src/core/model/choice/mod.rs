//! The chance that a row chooses a column. `crate::ranking` fits what is here.
//!
//! ```text
//! odds(j) = (max(0, Σ_k weight_k · link_kj) · gain_j + popularity · share_j) · affinity(j)     over the row's columns k
//! odds(j) ← again · odds(j) + repeats · count_j                                                if the row has j already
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
