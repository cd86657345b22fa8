//! A fit whose cells stay on the shards that hold them. Each row lies whole on one shard.
//!
//! ```text
//! survey → sample → a local fit of the sample makes every choice → project → sweep, sweep, … → model
//! ```
//!
//! Each step but the local fit is one [`Request`] to every shard. Nothing here knows how requests travel.

mod coordinator;
mod protocol;
mod shard;

pub use coordinator::{Census, Pilot};
pub use protocol::{Reply, Request, Task, Unreadable, decode, encode};
pub use shard::perform;
