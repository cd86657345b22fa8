//! Matrix completion and low-rank block discovery for PostgreSQL. `docs/code.md` is the tour.
//!
//! Imports run one way, from `pg` down to `matrix`. `docs/code.md` has the order.
//! Only `pg` knows PostgreSQL, and the rest builds and tests without it.

#![warn(clippy::undocumented_unsafe_blocks)]

pub mod complete;
pub mod control;
pub mod discover;
pub mod features;
pub mod kernels;
pub mod linalg;
pub mod matrix;
pub mod model;
pub mod number;
pub mod options;
pub mod parallel;
pub mod random;
pub mod ranking;
pub mod segments;
pub mod sharded;
pub mod stages;
pub mod targeted;
pub mod units;

#[cfg(feature = "postgres")]
mod pg;

#[cfg(test)]
mod testing;
