//! Gives a fitted model its ranking, and says which of its values are liked.

use super::budget::COPY_PER_CELL;
use super::refresh::Previous;
use crate::cooccurrence::inverted;
use crate::model::{Appeal, Link, Model, Seen};
use crate::options::{self, Options};
use crate::ranking::{Incoming, Interactions, Ranked, seen_in, tune};
use crate::schema::{Dataset, Domain};
use mc_numeric::control::reserve;

/// A value is liked from this many standard deviations above the mean, or from halfway to the greatest if that is less.
const LIKED: f64 = 0.25;

/// What is stored of a ranking beside the head, by column. Both are empty if recommendations follow the estimates.
#[derive(Debug, Default, PartialEq)]
pub struct RankedColumns {
    /// The links that lead from each.
    pub links: Vec<Vec<Link>>,
    pub appeals: Vec<Appeal>,
}

impl Model {
    /// Whether a cell with this value is liked.
    pub(super) fn is_liked(&self, row: usize, col: usize, value: f64) -> bool {
        self.head
            .is_liked(self.profiles.rows.get(row), self.profiles.cols.get(col), value)
    }

    /// The columns that a row has in `data`, as the model's ranking weighs them.
    pub fn seen(&self, data: &Dataset, row: usize) -> Seen {
        let is_liked = |row, col, value| self.is_liked(row, col, value);
        seen_in(
            data,
            row,
            self.head.values().map(|_| &is_liked as _),
            self.head.ranker(),
        )
    }

    /// The standardised value from which a cell of `data` counts as liked.
    fn liked(&self, data: &Dataset) -> f64 {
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

/// Gives a model of values its ranker, if `order` and the data allow one. A warm refresh keeps the `previous` settings.
pub(super) fn rank(
    model: &mut Model,
    data: &Dataset,
    options: &Options,
    order: options::Ranking,
    previous: Option<&Previous>,
) -> RankedColumns {
    if model.head.is_events() {
        let appeals = model.profiles.cols.iter().filter_map(|col| col.appeal().cloned());
        return RankedColumns {
            links: model.links_of_events(),
            appeals: appeals.collect(),
        };
    }
    let liked = model.liked(data);
    model
        .head
        .values_mut()
        .into_iter()
        .for_each(|values| values.liked = Some(liked));
    if order == options::Ranking::Estimate {
        return RankedColumns::default();
    }
    let _memory = reserve(data.cells.cells() * COPY_PER_CELL);
    let settings = match previous.filter(|previous| model.head.drift.is_some() && previous.is_tuned_for(data)) {
        Some(previous) => previous.model.head.ranker().map(|ranker| ranker.settings),
        None => {
            let tuned = tune(data, Some(&|row, col, value| model.is_liked(row, col, value)), options);
            tuned.is_foreseeable.then_some(tuned.settings)
        }
    };
    let earlier = previous.and_then(|previous| {
        let links = Some(&previous.links).filter(|links| links.len() == previous.model.head.shape.cols)?;
        let unchanged = previous.unchanged(data, model.head.staleness)?;
        let memory = reserve(links.iter().map(|list| size_of_val(&list[..])).sum());
        Some((
            unchanged,
            inverted(links.len(), |col| links[col].iter().copied()),
            memory,
        ))
    });
    // A model of values neither stores nor uses the cosines.
    let kept = |col: usize| {
        let (unchanged, incoming, _) = earlier.as_ref()?;
        let list = unchanged.kept(col, |col| incoming[col].iter().map(|&(from, link)| (from, (0.0, link))));
        list.map(Incoming::of)
    };
    let Some((settings, values)) = settings.zip(model.head.values_mut()) else {
        return RankedColumns::default();
    };
    let Ranked {
        ranker,
        appeals,
        incoming,
    } = Interactions::new(data, false).fit(settings, kept, options.seed);
    values.ranker = Some(ranker);
    RankedColumns {
        links: inverted(incoming.len(), |col| incoming[col].links(0)),
        appeals,
    }
}
