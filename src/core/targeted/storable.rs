//! What a stored model has beyond its estimates: segments with their traits, and a ranking.

use super::budget::{self, COPY_PER_CELL};
use super::refresh::Previous;
use super::tagging::segment;
use crate::cooccurrence::inverted;
use crate::model::{Link, Model, Seen, Trait};
use crate::options::{Options, Ranking};
use crate::ranking::{regress, seen_in, tune};
use crate::schema::{Dataset, Domain};
use crate::segments;
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Axis, Pair};

/// A value is liked from this many standard deviations above the mean, or from halfway to the greatest if that is less.
const LIKED: f64 = 0.25;

/// A model, with what is stored beside its head and its profiles.
pub struct Storable {
    pub model: Model,
    /// For each column, the links that lead from it. Empty if recommendations follow the estimates.
    pub links: Vec<Vec<Link>>,
    pub traits: Pair<Vec<Trait>>,
}

impl Model {
    /// A cell's value in standard units.
    pub(super) fn standardise(&self, row: usize, col: usize, value: f64) -> f64 {
        self.head
            .transform(self.profiles.rows.get(row), self.profiles.cols.get(col))
            .standardise(value)
    }

    /// The columns that a row has in `data`, as the model's ranking weighs them.
    pub fn seen(&self, data: &Dataset, row: usize) -> Seen {
        seen_in(data, row, self.head.ranker().as_ref(), |row, col, value| {
            self.standardise(row, col, value)
        })
    }

    /// The standardised value from which a cell of `data` counts as liked.
    pub(super) fn liked(&self, data: &Dataset) -> f64 {
        let stride = 1 + data.cells.cells() / 200_000;
        let of_row = |row: usize| {
            data.cells
                .entries(row)
                .map(move |(col, value)| self.standardise(row, col, value))
        };
        let mut values: Vec<f64> = (0..data.cells.len())
            .step_by(stride.min(data.cells.len() / 100 + 1))
            .flat_map(of_row)
            .collect();
        let Some(domain) = Domain::of(&values) else { return 0.0 };
        values.retain(|&value| domain.holds(value));
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64;
        (mean + LIKED * variance.sqrt()).min(mean.midpoint(domain.high))
    }
}

/// Sets the model's ranker, and gives its links. A warm refresh keeps the `previous` model's settings.
pub(super) fn rank(
    model: &mut Model,
    data: &Dataset,
    options: &Options,
    ranking: Ranking,
    previous: Option<&Previous>,
) -> Vec<Vec<Link>> {
    let cols = model.head.shape.cols;
    if model.head.is_events() {
        let incoming = |col: usize| {
            model.profiles.cols[col]
                .events
                .iter()
                .flat_map(|line| line.predecessors())
        };
        return inverted(cols, |col| incoming(col).map(|from| (from.col, from.link)));
    } else if ranking == Ranking::Estimate {
        return Vec::new();
    }
    let _memory = reserve(data.cells.cells() * COPY_PER_CELL);
    let ranker = match previous.filter(|_| model.head.drift.is_some()) {
        Some(previous) => previous.model.head.ranker(),
        None => {
            let (ranker, is_foreseeable) = tune(data, options, Some(model.liked(data)), |row, col, value| {
                model.standardise(row, col, value)
            });
            is_foreseeable.then_some(ranker)
        }
    };
    let Some((ranker, values)) = ranker.zip(model.head.values_mut()) else {
        return Vec::new();
    };
    values.ranker = Some(ranker);
    let incoming = regress(&data.cells, &[ranker.penalty], options.seed);
    inverted(cols, |col| incoming[col].links(0))
}

/// Makes a model that has just been fitted to `data` ready to store.
pub fn make_storable(mut model: Model, data: &Dataset, options: &Options, previous: Option<&Previous>) -> Storable {
    model.head.extra_bytes = model
        .profiles
        .map(|lines| lines.iter().map(|line| line.extra_bytes()).sum());
    let _memory = reserve(budget::of_lines(data.shape()) + model.head.extra_bytes.sum());
    segment(&mut model, data, &Axis::BOTH, options, previous);
    let traits = Pair::from_fn(|axis| segments::traits(&model, data, axis));
    let links = rank(&mut model, data, options, options.ranking(), previous);
    model.head.extra_bytes.cols += links.iter().map(|links| size_of_val(&links[..])).sum::<usize>();
    Storable { model, links, traits }
}
