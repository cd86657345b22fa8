//! The values that options can take.

use serde::{Deserialize, Serialize};

/// The option `method`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    #[default]
    Targeted,
    Paper,
    Lmafit,
}

/// The option `effort`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Effort {
    #[default]
    Normal,
    Fast,
    /// As `Normal`, and then the survey seeks blocks by their evidence.
    Thorough,
}

/// The option `estimator`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Estimator {
    Incremental,
    ZeroFill,
    Power,
    Aggregate,
}

/// The option `rank_strategy`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RankStrategy {
    #[default]
    Increasing,
    Decreasing,
}

/// Which lines have units of their own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UnitsOption {
    #[default]
    Auto,
    Shared,
    Columns,
    Rows,
}

/// Which axis runs along a time or some other order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ordered {
    #[default]
    Auto,
    #[serde(rename = "false")]
    Neither,
    Rows,
    Cols,
}

/// Which cells an evaluation hides.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Holdout {
    #[default]
    Random,
    Latest,
}

/// What a cell says.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Feedback {
    #[default]
    Auto,
    /// How much: a rating or a measurement.
    Values,
    /// That something happened, and how often.
    Events,
}

/// What recommendations are sorted by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ranking {
    /// The chance of being chosen and liked.
    Likely,
    Estimate,
}

/// The range that estimates are held to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Clip {
    Auto,
    Off,
    Range(f64, f64),
}
