//! What a coordinator and its shards say to each other. A shard numbers its own rows and columns, in their ids' order.

use crate::complete::bayes::{Partial, Round};
use crate::model::codec::encode_packed;
use crate::units::Transform;
use mc_numeric::matrix::{Duplicates, Pair};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const MAGIC: &[u8] = b"targeted_mc ";
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// How to read the cells, and what to do with them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    /// The codes for "no value".
    pub missing: Vec<f64>,
    pub duplicates: Duplicates,
    /// Only cells above zero count.
    pub events: bool,
    pub task: Task,
}

/// One pass over a shard's cells.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Task {
    /// Its ids, and how many cells each has.
    Survey,
    /// The cells of these rows.
    Sample(Vec<u32>),
    /// For each row, the sum over its columns of these vectors.
    Project(Vec<Vec<f32>>),
    /// With one transform for all the columns, or one for each.
    Sweep(Vec<Transform>, Box<Round>),
}

/// The answer to the [`Task`] of the same name.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Reply {
    Survey {
        ids: Pair<Vec<String>>,
        counts: Pair<Vec<u32>>,
        all_ones: bool,
    },
    Sample(Vec<Vec<(u32, f64)>>),
    Project(Vec<Vec<f32>>),
    Sweep(Partial),
}

/// Why a message was refused.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Unreadable {
    /// It is from this other version.
    Version(String),
    Malformed,
}

/// A line of text that names this version, and then the message.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    [MAGIC, VERSION.as_bytes(), b"\n", &encode_packed(message)].concat()
}

/// The inverse of [`encode`]. What a message holds must still be checked against the cells.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Unreadable> {
    let rest = bytes.strip_prefix(MAGIC).ok_or(Unreadable::Malformed)?;
    let end = rest
        .iter()
        .take(32)
        .position(|byte| !byte.is_ascii_graphic())
        .ok_or(Unreadable::Malformed)?;
    if rest[..end] != *VERSION.as_bytes() {
        return Err(Unreadable::Version(String::from_utf8_lossy(&rest[..end]).into()));
    }
    postcard::from_bytes(&rest[end + 1..]).map_err(|_| Unreadable::Malformed)
}
