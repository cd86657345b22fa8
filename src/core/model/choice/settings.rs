//! The settings of a ranking. Held-out cells choose nearly all of them.

use super::is_modest;
use mc_numeric::matrix::Pair;
use serde::{Deserialize, Serialize};

/// How much a column gains from being chosen more of late.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Trend {
    /// The power to which its recent count, over the count that its share of all time predicts, is raised.
    pub strength: f32,
    /// What "recent" means, as a share of the history.
    pub half_life: f32,
}

/// How a row's own columns are scored.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Repeats {
    /// The odds that each earlier time adds, and the share of the history after which that is halved.
    pub weight: f32,
    pub half_life: f32,
    /// What their odds as new columns are multiplied by.
    pub again: f32,
}

/// All the settings.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// The ridge penalty on a link from a column: a constant, and a multiple of the column's count.
    pub penalty: (f32, f32),
    /// The share that popularity alone has beside the links.
    pub popularity: f32,
    /// What is added to that for a row with one cell, whose links say little. A row with n cells gets an nth of it.
    pub newcomer: f32,
    /// The links to a column are divided by its count to this power.
    pub rarity: f32,
    /// What a cell that is not liked counts for.
    pub disliked: f32,
    /// After how many later cells of its row a cell counts for half as much, if that helps.
    pub memory: Option<f32>,
    /// `None` without times.
    pub trend: Option<Trend>,
    /// `None` if a row's own columns are not offered.
    pub repeats: Option<Repeats>,
    /// The power of the affinity that comes from each axis' features, for a line with many cells. With none it is 1.
    pub features: Pair<f32>,
}

impl Settings {
    pub(super) fn is_sound(&self) -> bool {
        let is_length = |length: f32| length > 0.0 && is_modest(length);
        [
            self.popularity,
            self.newcomer,
            self.disliked,
            self.rarity,
            self.features.rows,
            self.features.cols,
        ]
        .iter()
        .all(|share| (0.0..=1e3).contains(share))
            && is_length(self.penalty.0)
            && is_modest(self.penalty.1)
            && self.memory.is_none_or(is_length)
            && self
                .trend
                .is_none_or(|trend| (0.0..=3.0).contains(&trend.strength) && is_length(trend.half_life))
            && self.repeats.is_none_or(|repeats| {
                is_modest(repeats.weight) && (0.0..=1.0).contains(&repeats.again) && is_length(repeats.half_life)
            })
    }
}
