//! A dataset as ranking sees it: who chose what, how strongly, and when.

use super::features::Described;
use super::links::{Incoming, regress};
use crate::model::{Clock, Ranker, Seen, Settings};
use crate::schema::{Dataset, Occasion};
use mc_numeric::control::{Reservation, reserve};
use mc_numeric::matrix::Csr;

/// While links are learned, a cell's weight halves with each such share of the history, down to the least.
const HALF_LIFE: f32 = 0.125;
const LEAST_WEIGHT: f32 = 0.1;
/// No event counts as more than this many of the mean weight.
const HEAVIEST: f64 = 100.0;

/// Says from a cell's row, column and value whether it is liked. `None` for events.
pub type IsLiked<'a> = Option<&'a (dyn Fn(usize, usize, f64) -> bool + Sync)>;

/// A row's columns in `data`, as `ranker` weighs them.
pub fn seen_in(data: &Dataset, row: usize, is_liked: IsLiked, ranker: Option<&Ranker>) -> Seen {
    let (cols, values) = data.cells.line(row);
    let at_place = is_liked.map(|is_liked| move |place: usize| is_liked(row, cols[place] as usize, values[place]));
    let categories = data
        .categories
        .rows
        .iter()
        .filter(|_| ranker.is_some())
        .flat_map(|all| all.shares.entries(row));
    Seen {
        categories: categories.map(|(category, share)| (category as u32, share)).collect(),
        ..Seen::new(
            &data.occasions(row),
            at_place.as_ref().map(|at_place| at_place as _),
            ranker,
        )
    }
}

/// The `hidden` cells that pass `keep`, each with what it gains for a list that has it.
pub fn hits(hidden: &Dataset, is_events: bool, keep: impl Fn(usize, usize) -> bool + Sync) -> Csr {
    let mut hits = strengths(hidden, is_events).filter(|row, col, _| keep(row, col));
    hits.update(|strength| strength * strength);
    hits
}

/// All of a ranking that no setting changes.
pub struct Interactions<'a> {
    pub data: &'a Dataset,
    /// For each cell, the root of its greatest weight. Their squares have a mean of about 1. Values all have 1.
    pub strengths: Csr,
    pub(super) described: Described,
    pub clock: Option<Clock>,
    _memory: Reservation,
}

impl<'a> Interactions<'a> {
    /// Only a `data` that has a cell can be fitted.
    pub fn new(data: &'a Dataset, is_events: bool) -> Self {
        let memory = reserve(data.cells.cells() * size_of::<f32>());
        let strengths = strengths(data, is_events);
        Self {
            data,
            described: Described::new(data, &strengths),
            strengths,
            clock: data.with_times(Clock::of),
            _memory: memory,
        }
    }

    /// With these settings.
    pub fn ranker(&self, settings: Settings) -> Ranker {
        Ranker {
            settings,
            // The links and the shares each add up to about a row's cells, so the odds are their weighted mean.
            scale: 1.0 / (1.0 + settings.popularity),
            clock: self.clock,
            counts_entries: self.data.listed_repeats().is_some(),
            affinities: self.described.affinities.clone(),
        }
    }

    /// What each of a row's cells gains for a list that has it.
    pub fn gains(&self, row: usize) -> impl Iterator<Item = (usize, f32)> {
        self.strengths
            .entries(row)
            .map(|(col, strength)| (col, strength * strength))
    }

    /// The links to each column that is `wanted`, under each of the `penalties`. Recent cells count for more.
    pub fn links(&self, penalties: &[(f32, f32)], wanted: impl Fn(usize) -> bool + Sync, seed: u64) -> Vec<Incoming> {
        let _memory = reserve(self.strengths.cells() * size_of::<f32>());
        let strengths = match self.clock.zip(self.data.times.as_ref()) {
            None => self.strengths.clone(),
            Some((clock, times)) => {
                let weight = |time: f64| LEAST_WEIGHT + (1.0 - LEAST_WEIGHT) * clock.decay(time, HALF_LIFE);
                let total: f64 = times.values().iter().map(|&time| f64::from(weight(time))).sum();
                let mean = (total / times.cells() as f64) as f32;
                self.strengths.map_lines(&|row, faded| {
                    let cells = self.strengths.line(row).1.iter().zip(times.line(row).1);
                    for (faded, (strength, &time)) in faded.iter_mut().zip(cells) {
                        *faded = strength * (weight(time) / mean).sqrt();
                    }
                })
            }
        };
        regress(strengths, penalties, wanted, seed)
    }
}

fn strengths(data: &Dataset, is_events: bool) -> Csr {
    if !is_events || data.mean_weight.is_none() {
        return data.cells.map(|_, _, _| 1.0);
    }
    let _memory = reserve(data.cells.cells() * size_of::<f64>());
    let weights: Csr<f64> = data.cells.map_lines(&|row, weights| {
        let occasions = data.occasions(row);
        let cells = occasions.chunk_by(|a, b| a.col == b.col);
        weights
            .iter_mut()
            .zip(cells)
            .for_each(|(weight, cell)| *weight = Occasion::heaviest(cell));
    });
    let mean_up_to = |most: f64| {
        weights
            .values()
            .iter()
            .map(|weight| weight.min(most) / weights.cells() as f64)
            .sum::<f64>()
    };
    // One huge weight would otherwise make all the others nothing.
    let most = HEAVIEST * (0..8).fold(f64::MAX, |mean, _| mean_up_to(HEAVIEST * mean));
    let mean = mean_up_to(most).max(f64::MIN_POSITIVE);
    weights.map(|_, _, weight| (weight.min(most) / mean).sqrt().max(1e-3) as f32)
}
