//! What a sharded fit needs from around it, and how it can fail.

use super::Unreadable;
use crate::options::InvalidOption;
use crate::schema::{Reading, Remark, Untidy};
use crate::targeted::Previous;
use mc_numeric::matrix::Axis;

/// Whatever carries requests to the shards.
pub trait Shards<Error> {
    /// Sends `request` to every shard at once, and calls `each` with the replies in any order. A shard that has no
    /// entries need give none.
    fn ask(&mut self, request: &[u8], each: &mut dyn FnMut(&[u8])) -> Result<(), Error>;
}

/// What a fit needs of the server that coordinates it.
pub trait Host {
    type Error;

    fn memory_limit(&self) -> usize;

    /// Runs `job`, which may use the memory limit less the `held` bytes that the caller has.
    fn compute<T: Send>(&self, held: usize, job: impl FnOnce() -> T + Send) -> Result<T, Self::Error>;

    /// Numbers `ids` from zero in their order, with one number for equal ones. They replace any earlier ids of `axis`.
    fn number<'a>(&mut self, axis: Axis, ids: impl Iterator<Item = &'a str>) -> Result<Vec<u32>, Self::Error>;

    /// Tells the user how the source was read, once the ids that were last numbered are those of the sample.
    fn report(&mut self, untidy: Untidy, reading: Reading, remarks: Vec<Remark>);

    /// Any model that is being fitted again, beside the ids that were last numbered, and the bytes that it takes.
    fn previous(&mut self, cells: usize) -> Result<Option<(Previous, usize)>, Self::Error>;
}

/// Why there is no model. Shards are known by the numbers in their replies.
#[derive(Debug)]
pub enum Failure<Error> {
    Host(Error),
    Option(InvalidOption),
    /// No shard has a cell.
    Empty,
    /// A reply from this shard, if that is known, does not answer its request.
    Unreadable(Option<i64>, Unreadable),
    /// A shard tells this id from another that the host holds equal to it.
    EqualIds(i64, Axis, String),
    /// The row with this id has cells in both these shards.
    SplitRow([i64; 2], String),
    /// The shards' replies, which grow with their columns, need these bytes. That is past the memory limit.
    TooManyColumns {
        need: usize,
    },
    /// Too many entries have come or gone since the first pass.
    Changed,
}

pub(super) type Outcome<T, H> = Result<T, Failure<<H as Host>::Error>>;

pub(super) fn malformed<Error>(shard: i64) -> Failure<Error> {
    Failure::Unreadable(Some(shard), Unreadable::Malformed)
}
