//! What only a model of values has: units, stages, and what held-out cells showed.

use super::{Ranker, SearchLog};
use crate::stages::Stages;
use crate::units::{Layout, Transform};
use serde::{Deserialize, Serialize};

/// How the model did on cells that were held out while its choices were made.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Validation {
    pub cells: usize,
    /// In the user's units, and in standard ones.
    pub rmse: f64,
    pub standard_rmse: f64,
    /// The background fitted its own cells with no noise, yet missed most held-out ones.
    /// Columns that repeat each other do that.
    pub refutes_exactness: bool,
}

/// A model whose estimates are values.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Values {
    /// Every factor and variance is in standard units. A line with no transform of its own has this one.
    pub units: Transform,
    pub layout: Layout,
    /// The mean of the cells' weights, if they had any.
    pub mean_weight: Option<f64>,
    pub stages: Stages,
    /// `None` if recommendations follow the estimates.
    pub ranker: Option<Ranker>,
    /// The standardised value from which a cell is liked. `None` until the model is made ready to store.
    pub liked: Option<f64>,
    pub search: SearchLog,
    pub validation: Option<Validation>,
    /// The strength of the clearest pattern that the last fit from scratch left in its residuals, where noise has 1.
    pub leftover: Option<f64>,
}

impl Values {
    /// With these units for every cell, and nothing more.
    pub fn new(units: Transform) -> Self {
        Self {
            units,
            layout: Layout::default(),
            mean_weight: None,
            stages: Stages::default(),
            ranker: None,
            liked: None,
            search: SearchLog::default(),
            validation: None,
            leftover: None,
        }
    }
}
