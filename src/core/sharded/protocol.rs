//! What a coordinator and its shards say to each other. Ids travel as text, in a form that any server reads back.

use super::Sketch;
use crate::complete::bayes::{Partial, Round};
use crate::model::Clock;
use crate::model::codec::encode_packed;
use crate::ranking::Popularity;
use crate::schema::{NO_TIME, Reading, Tally, Untidy};
use crate::units::Transform;
use mc_numeric::random::HashSplit;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ops::Range;

/// A shard takes an unknown time for this, which is earlier than any. A `Dataset` would replace `NO_TIME` itself by the
/// earliest time that it has, and that depends on the sharding.
pub const LONG_AGO: f64 = NO_TIME.next_up();

const MAGIC: &[u8] = b"targeted_mc ";
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// How to read the cells, and what to do with them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    /// The codes for "no value".
    pub missing: Vec<f64>,
    pub reading: Reading,
    /// Whether the task needs the entries behind the cells, with their times.
    pub keeps_entries: bool,
    /// Each form of a column's id that the survey met, with that column's number.
    pub(super) columns: Vec<(String, u32)>,
    /// The task is for the rows whose draws from this seed lie in this range.
    pub(super) seed: u64,
    pub(super) draws: Range<f64>,
    pub(super) task: Task,
}

impl Request {
    /// Gives the draw of a row from the hash of its id. It does not depend on how the rows are sharded.
    pub(super) fn draw(&self) -> impl Fn(u32) -> f64 + use<> {
        let split = HashSplit::new(self.seed, "shards");
        move |hash| split.draw(hash as usize, 0)
    }

    /// Says from the hash of a row's id whether the task is for that row.
    pub fn row_filter(&self) -> impl Fn(u32) -> bool + use<> {
        let (draw, wanted) = (self.draw(), self.draws.clone());
        move |hash| wanted.contains(&draw(hash))
    }

    /// Whether the answer names its rows.
    pub fn needs_row_ids(&self) -> bool {
        matches!(self.task, Task::Sample | Task::Rows(..))
    }

    /// How many columns the survey found.
    pub(super) fn known_columns(&self) -> usize {
        let highest = self.columns.iter().map(|column| column.1 as usize).max();
        highest.map_or(0, |highest| (highest + 1).min(self.columns.len()))
    }

    /// The numbers of a shard's columns, each of which has these equal forms of its id, and how many numbers there are.
    /// Those that the survey did not meet come last.
    pub fn number_columns(&self, forms: &[Vec<String>]) -> (Vec<u32>, usize) {
        let mut width = self.known_columns() as u32;
        let known = self.columns.iter().filter(|column| column.1 < width);
        let numbers: HashMap<&str, u32> = known.map(|(id, number)| (id.as_str(), *number)).collect();
        let number = |forms: &Vec<String>| {
            let known = forms.iter().find_map(|form| numbers.get(form.as_str()));
            known.copied().unwrap_or_else(|| {
                width += 1;
                width - 1
            })
        };
        (forms.iter().map(number).collect(), width as usize)
    }
}

/// One pass over a shard's cells.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Task {
    Survey,
    Sample,
    Sweep(Box<Solving>),
    /// With the clock and the half-life of the ranking's trend, if it has one.
    Rows(Summarising, Option<(Clock, f32)>),
}

/// What solves rows of values.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Solving {
    /// One for all the columns, or one for each.
    pub transforms: Vec<Transform>,
    pub round: Round,
}

/// How a row gets its *summary*: the numbers from which its profile is made.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Summarising {
    /// For values, they are its vector, its precision and its posterior variance.
    Solve(Box<Solving>),
    /// For events, they are the sum over its columns of these vectors.
    Sum(Vec<Vec<f32>>),
}

impl Summarising {
    /// [`Self::width`], in a model of this rank.
    pub fn width_at(rank: usize, is_events: bool) -> usize {
        if is_events { rank } else { rank + 3 }
    }

    /// How many numbers a summary has.
    pub fn width(&self) -> usize {
        match self {
            Self::Solve(solving) => Self::width_at(solving.round.rank(), false),
            Self::Sum(vectors) => vectors.first().map_or(0, Vec::len),
        }
    }
}

/// What one shard says to a request.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reply {
    pub(super) shard: i64,
    /// Of all its entries, whichever rows the task is for.
    pub(super) sketch: Sketch,
    pub(super) answer: Answer,
}

/// To the [`Task`] of the same name.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Answer {
    Survey(Survey),
    /// Each row's id, and its entries as (column, value, time).
    Sample(Vec<(String, Vec<Entry>)>),
    Sweep(Partial),
    Rows(Page, Popularity),
}

pub(super) type Entry = (u32, f64, Option<f64>);

/// What a shard holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Survey {
    /// The forms of each one's id, as in [`super::Holding`], and its count of cells.
    pub cols: Vec<(Vec<String>, u32)>,
    pub rows: u32,
    pub entries: u32,
    /// The lowest draw of a row that has cells.
    pub least_draw: f64,
    pub only_ones: bool,
    pub untidy: Untidy,
    pub tally: Tally,
}

/// Some of one shard's rows.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Page {
    /// Each ends with NUL, which no id's text can hold.
    pub ids: String,
    pub counts: Vec<u32>,
    pub summaries: Vec<f32>,
    /// The cells that were left out, since their columns have come since the survey.
    pub left_out: u32,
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
