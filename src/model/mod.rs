//! Fitted models, and all that is asked of them: estimates, recommendations, pictures and bytes to store.

pub mod codec;
mod continuity;
mod factors;
mod fit;
mod fold_in;
mod head;
pub mod plot;
mod predict;
mod profile;
mod recommend;

pub use continuity::Former;
pub use factors::{Factors, Latent, Population, Side, estimate};
pub use fit::{Block, Fit, Layers, cover};
pub use head::{BlockHead, Component, Head, Traits, Validation};
pub use predict::{Basis, Estimate};
pub use profile::{Membership, Model, Profile};
