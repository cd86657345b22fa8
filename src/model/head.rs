//! What a finished model knows apart from its rows and columns.

use super::{Factors, Population};
use crate::matrix::{Pair, Scale};
use serde::{Deserialize, Serialize};

/// The shared part of one low-rank model.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Component {
    pub noise: f64,
    pub populations: Pair<Population>,
}

impl Component {
    pub fn of(factors: &Factors) -> Self {
        Self { noise: factors.noise, populations: factors.sides.map(|side| side.population.clone()) }
    }

    pub fn rank(&self) -> usize {
        self.populations.rows.unknown.vector.len() - 1
    }
}

/// What was decided and measured about a block.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Traits {
    /// The number that users see. A refresh keeps it.
    pub number: u32,
    /// The background was fitted without the block's cells.
    pub cut: bool,
    pub supported: bool,
    /// The block model's share of the estimate in its cells.
    pub weight: f64,
    pub cells: usize,
    pub pi: Option<f64>,
    pub gamma: Option<f64>,
    pub delta: Option<f64>,
}

impl Traits {
    /// Mixes the block's own (estimate, variance) for a cell with the background's.
    #[inline]
    pub fn blend(&self, own: (f64, f64), background: (f64, f64)) -> (f64, f64) {
        let mix = |own: f64, background: f64| self.weight * own + (1.0 - self.weight) * background;
        (mix(own.0, background.0), mix(own.1, background.1))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BlockHead {
    pub traits: Traits,
    pub size: Pair<usize>,
    pub component: Component,
}

/// How the model did on cells that were held out while its choices were made.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Validation {
    pub cells: usize,
    /// In standardised units.
    pub rmse: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub shape: Pair<usize>,
    pub cells: usize,
    /// How many parts the cells fall into that share no row or column.
    pub parts: usize,
    /// Every factor and variance is in standardised units.
    pub scale: Scale,
    pub clip: Option<(f64, f64)>,
    /// Calibrates standard deviations. `None` for the methods that give none.
    pub spread: Option<f64>,
    pub background: Component,
    pub blocks: Vec<BlockHead>,
    /// The highest number that a block of this model has ever had.
    pub last_block: u32,
    pub validation: Option<Validation>,
    pub converged: bool,
    /// The share of cells added or removed since the last fit from scratch. `None` if this is one.
    pub drift: Option<f64>,
    /// The strength of the clearest pattern that the last fit from scratch left in its residuals, where noise has 1.
    pub leftover: Option<f64>,
}
