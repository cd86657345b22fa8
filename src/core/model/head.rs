//! What a finished model knows apart from its rows and columns.

use super::{Events, Explanation, Factors, Pattern, Population, Ranker, Segments, Validation, Values};
use crate::schema::Schema;
use mc_numeric::matrix::Pair;
use serde::{Deserialize, Serialize};

/// The shared part of one low-rank model.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Component {
    pub noise: f64,
    pub populations: Pair<Population>,
}

impl Component {
    /// Without its lines.
    pub fn of(factors: &Factors) -> Self {
        Self {
            noise: factors.noise,
            populations: factors.sides.map(|side| side.population.clone()),
        }
    }

    /// The factors, besides the bias.
    pub fn rank(&self) -> usize {
        self.populations.rows.unknown.vector.len() - 1
    }
}

/// What a block does for the estimates in its cells.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// It gives them alone, and the background was fitted without its cells.
    Cut,
    /// As `Cut`, though the evidence falls short: the published method cuts as many blocks as are asked for.
    Forced,
    /// Held-out cells show that this share of its own model improves on the background.
    Blended(f64),
    /// It has this share, but held-out cells fall short of proof.
    Tentative(f64),
    /// Nothing: it only describes a pattern.
    #[default]
    Descriptive,
}

impl Role {
    /// Whether the background was fitted without the block's cells.
    pub fn is_cut(self) -> bool {
        matches!(self, Self::Cut | Self::Forced)
    }

    /// Whether the data supports the block.
    pub fn is_supported(self) -> bool {
        matches!(self, Self::Cut | Self::Blended(_))
    }

    /// The block model's share of the estimate in its cells.
    #[inline]
    pub fn weight(self) -> f64 {
        match self {
            Self::Cut | Self::Forced => 1.0,
            Self::Blended(weight) | Self::Tentative(weight) => weight,
            Self::Descriptive => 0.0,
        }
    }
}

/// What was decided and measured about a block.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Traits {
    /// The number that users see. A refresh keeps it.
    pub number: u32,
    pub role: Role,
    pub cells: usize,
    pub pi: Option<f64>,
    pub gamma: Option<f64>,
    pub delta: Option<f64>,
    /// The survey chose its members, by their evidence.
    #[serde(default)]
    pub is_from_survey: bool,
    /// The survey found that it has far more cells than its lines' counts predict.
    #[serde(default)]
    pub is_dense: bool,
    /// `None` for the published method, and in a model from before 0.3.0.
    pub explanation: Option<Explanation>,
}

impl Traits {
    /// Whether evidence or held-out cells speak for the block. Any other only makes up a number that was asked for.
    pub fn is_found(&self) -> bool {
        self.is_from_survey || self.role.is_supported()
    }

    /// Whether only a fit may give it new members. Beside a ring or a repeated value, a few cells agree by chance.
    pub fn is_closed(&self) -> bool {
        let repeats =
            |explanation: Explanation| matches!(explanation.pattern, Pattern::OneValue | Pattern::ValueFor(_));
        self.is_dense || (self.is_from_survey && self.explanation.is_some_and(repeats))
    }

    /// Mixes the block's own (estimate, variance) for a cell with the background's.
    #[inline]
    pub fn blend(&self, own: (f64, f64), background: (f64, f64)) -> (f64, f64) {
        let weight = self.role.weight();
        let mix = |own: f64, background: f64| weight * own + (1.0 - weight) * background;
        (mix(own.0, background.0), mix(own.1, background.1))
    }
}

/// A block, without its members.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BlockHead {
    pub traits: Traits,
    pub size: Pair<usize>,
    pub component: Component,
}

impl BlockHead {
    /// As the survey saw it, or else as its model has it.
    pub fn pattern(&self) -> Pattern {
        self.traits
            .explanation
            .map_or(Pattern::Rank(self.component.rank()), |explanation| explanation.pattern)
    }
}

/// How a sharded model was fitted. Its rows are stored without their columns.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Sharding {
    /// Those that had cells.
    pub shards: usize,
    pub sample_cells: usize,
    /// How many times each shard's cells were read.
    pub passes: usize,
    /// Of all the requests and replies.
    pub bytes: usize,
}

/// What gives a model's estimates. Both kinds have factors, which serve segments and likeness too.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Estimator {
    Values(Box<Values>),
    Events(Box<Events>),
}

/// All that is the same for every cell.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub shape: Pair<usize>,
    pub cells: usize,
    /// How many parts the cells fall into that share no row or column.
    pub parts: usize,
    pub schema: Schema,
    pub estimator: Estimator,
    /// A cell and its mirror have the same estimate.
    pub symmetric: bool,
    pub segments: Pair<Option<Segments>>,
    pub sharding: Option<Sharding>,
    /// What all the lines of each axis take in memory besides their vectors, about.
    pub extra_bytes: Pair<usize>,
    pub background: Component,
    pub blocks: Vec<BlockHead>,
    /// The highest number that a block of this model has ever had.
    pub last_block: u32,
    pub converged: bool,
    /// The share of cells added or removed since the last fit from scratch. `None` if this is one.
    pub drift: Option<f64>,
    /// How much has changed since every column's neighbours and links were learned, as `targeted::refresh` counts it.
    /// `None` if an earlier release learned them.
    pub staleness: Option<f64>,
}

impl Head {
    /// Of a model that has a background and nothing more.
    pub fn new(shape: Pair<usize>, cells: usize, schema: Schema, estimator: Estimator, background: Component) -> Self {
        Self {
            shape,
            cells,
            parts: 1,
            schema,
            estimator,
            symmetric: false,
            sharding: None,
            segments: Pair::default(),
            extra_bytes: Pair::default(),
            background,
            blocks: Vec::new(),
            last_block: 0,
            converged: true,
            drift: None,
            staleness: Some(0.0),
        }
    }

    /// Whether its last refresh kept most columns' neighbours and links, and the number of segments.
    pub fn kept_links(&self) -> bool {
        self.staleness > Some(0.0)
    }

    /// `None` for a model of events.
    #[inline]
    pub fn values(&self) -> Option<&Values> {
        if let Estimator::Values(values) = &self.estimator {
            Some(values)
        } else {
            None
        }
    }

    /// The same, to change.
    pub fn values_mut(&mut self) -> Option<&mut Values> {
        if let Estimator::Values(values) = &mut self.estimator {
            Some(values)
        } else {
            None
        }
    }

    /// Whether an estimate is the chance of an event.
    #[inline]
    pub fn is_events(&self) -> bool {
        self.values().is_none()
    }

    /// `None` if recommendations follow the estimates.
    #[inline]
    pub fn ranker(&self) -> Option<&Ranker> {
        match &self.estimator {
            Estimator::Values(values) => values.ranker.as_ref(),
            Estimator::Events(events) => Some(&events.ranker),
        }
    }

    /// Whether a row's own columns may be listed and scored.
    pub fn repeats(&self) -> bool {
        self.ranker().is_some_and(Ranker::repeats)
    }

    /// How the model did on held-out values.
    pub fn validation(&self) -> Option<Validation> {
        self.values()?.validation
    }

    /// Whether estimates need a row's events, which a sharded model leaves in its source.
    pub fn lacks_events(&self) -> bool {
        self.is_events() && self.sharding.is_some()
    }
}
