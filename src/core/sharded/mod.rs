//! A fit whose cells stay on the shards that hold them. Each row lies whole on one shard.
//!
//! ```text
//! survey → sample → a local fit of the sample makes every choice → sweep, sweep, … → rows, a page at a time → model
//! ```
//!
//! Each step but the local fit is a *pass*: one [`Request`], the same for every shard. Nothing is kept of a row from
//! one pass to the next, so the passes need not see the very same cells, and only the last ones grow with the rows.
//! [`Shards`] carries the requests, and [`Host`] is the coordinator's server.

mod census;
mod exchange;
mod host;
mod passes;
mod pilot;
mod protocol;
mod rows;
mod shard;
mod sketch;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;

pub use host::{Failure, Host, Shards};
pub use passes::{Fitted, fit};
pub use protocol::{LONG_AGO, Reply, Request, Unreadable, decode, encode};
pub use rows::Rows;
pub use shard::{Holding, perform};
pub use sketch::Sketch;
