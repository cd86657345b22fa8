//! What sets a block apart, in terms that an analyst can act on.

use mc_numeric::matrix::Axis;
use serde::{Deserialize, Serialize};
use std::fmt;

/// The simplest account of a block's cells. A *value* is repeated exactly, and a *level* has noise about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pattern {
    OneValue,
    /// Each line of this axis has its own.
    ValueFor(Axis),
    OneLevel,
    LevelFor(Axis),
    /// Each row's and each column's add up.
    Levels,
    /// This many factors, besides the levels.
    Rank(usize),
    /// Events, which have no values.
    Dense,
}

impl fmt::Display for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::OneValue => "one value",
            Self::ValueFor(Axis::Row) => "the same in every column",
            Self::ValueFor(Axis::Col) => "the same in every row",
            Self::OneLevel => "about one value",
            Self::LevelFor(Axis::Row) => "about the same in every column",
            Self::LevelFor(Axis::Col) => "about the same in every row",
            Self::Levels => "row level plus column level",
            Self::Rank(rank) => return write!(formatter, "rank {rank}"),
            Self::Dense => "dense",
        })
    }
}

/// What the survey measured of a block.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Explanation {
    pub pattern: Pattern,
    /// In nats.
    pub evidence: f64,
    /// Its own error, over the background's usual error in its lines. `None` for events.
    pub noise: Option<f64>,
    /// Its count of cells, over the count that those of its lines predict.
    pub lift: f64,
}
