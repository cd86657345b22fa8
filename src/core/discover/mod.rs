//! Blocks that improve estimates: SVP as published, and the search that the default method adds. It runs while the
//! background grows, so as to cut blocks out before they are learned. [`crate::survey`] finds the others.
//!
//! The search takes [`seeds`], [`refine`]s each for as long as its [`score`] holds up, and puts the result to
//! the rule in [`support`]. [`search`] keeps it within a [`budget`], and [`parameters`] holds its numbers.

pub mod budget;
pub mod describe;
mod estimators;
pub mod groups;
pub mod parameters;
pub mod refine;
pub mod score;
pub mod search;
pub mod seeds;
mod split;
pub mod support;
pub mod svp;
mod two_means;
