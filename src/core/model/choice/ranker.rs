//! Puts a row and a column together, by the equations at the head of this module's parent.

use super::{Affinity, Clock, Leanings, Seen, Settings, is_modest};
use mc_numeric::matrix::{Axis, Pair};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;

/// A column that another leads to, and how strongly.
pub type Link = (u32, f32);

/// The most that features may change the odds, as a logarithm.
const MOST_AFFINITY: f32 = 8.0;
/// The power of a row's features goes from 1 toward its usual value as the row gains cells. With this many it is halfway.
const FEW_CELLS: f32 = 3.0;
/// A column whose gain is under this is going out of sale, and the habits of those who bought it fade in proportion.
const DYING: f32 = 0.25;

/// What a ranking keeps of a column, besides its links.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Appeal {
    /// The share of the rows that have it. With times, that is at its recent rate.
    pub share: f32,
    /// What its links are multiplied by, for its trend and its rarity.
    pub gain: f32,
    /// For a column that has features and no cells: the link that every other is taken to have to it.
    pub stand_in: Option<f32>,
    pub leanings: Option<Arc<Leanings>>,
}

impl Appeal {
    /// Of a column of which nothing is known but that `count` of the `rows` have it.
    pub fn of_count(count: u32, rows: usize) -> Self {
        Self {
            share: (count as f32 + 0.5) / (rows as f32 + 1.0),
            gain: 1.0,
            stand_in: None,
            leanings: None,
        }
    }

    /// With their shares.
    pub fn categories(&self) -> &[(u32, f32)] {
        self.leanings.as_ref().map_or(&[], |leanings| &leanings.own)
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.leanings.as_deref().map_or(0, Leanings::bytes)
    }

    /// Whether it holds nothing that could make a chance NaN.
    pub fn is_sound(&self) -> bool {
        [self.share, self.gain, self.stand_in.unwrap_or(0.0)]
            .into_iter()
            .all(is_modest)
            && self.leanings.as_deref().is_none_or(Leanings::is_sound)
    }
}

/// A row, ready to be scored.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Chooser {
    /// Its columns, rising, and how much each counts.
    pub chosen: Vec<(u32, f32)>,
    /// As in [`Seen`].
    pub counts: Vec<f32>,
    pub leanings: Option<Box<Leanings>>,
}

impl Chooser {
    /// The place of a column among the row's.
    #[inline]
    pub fn place_of(&self, col: u32) -> Option<usize> {
        self.chosen.binary_search_by_key(&col, |cell| cell.0).ok()
    }

    /// The memory that its lists take.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.chosen[..])
            + size_of_val(&self.counts[..])
            + self.leanings.as_deref().map_or(0, Leanings::bytes)
    }

    /// Whether it holds nothing that could make a chance NaN.
    pub fn is_sound(&self) -> bool {
        self.chosen
            .iter()
            .map(|cell| cell.1.abs())
            .chain(self.counts.iter().copied())
            .all(is_modest)
            && self.leanings.as_deref().is_none_or(Leanings::is_sound)
    }
}

/// For each of `width` columns, the sum of the links that lead to it from a row's.
pub fn link_sums<'a>(row: &Chooser, links: impl Fn(u32) -> &'a [Link], width: usize) -> Vec<f32> {
    let mut sums = vec![0.0; width];
    for &(col, weight) in &row.chosen {
        links(col)
            .iter()
            .for_each(|&(other, strength)| sums[other as usize] += weight * strength);
    }
    sums
}

/// All that a ranking has apart from its rows and columns.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ranker {
    pub settings: Settings,
    /// What all the odds of a row that has cells are multiplied by. It changes their size and not their order.
    pub scale: f32,
    /// `None` without times.
    pub clock: Option<Clock>,
    /// Whether a repeat is one of the source's entries, whatever its quantity. Otherwise a cell's value counts them.
    pub counts_entries: bool,
    /// For each axis that has features.
    pub affinities: Pair<Option<Affinity>>,
}

impl Ranker {
    /// With no times and no features.
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            scale: 1.0,
            clock: None,
            counts_entries: false,
            affinities: Pair::default(),
        }
    }

    /// Whether a row's own columns may be listed and scored.
    pub fn repeats(&self) -> bool {
        self.settings.repeats.is_some()
    }

    /// The row that has `seen`, given the categories of each of its columns.
    pub fn chooser<'a>(&self, seen: &Seen, categories: impl Fn(u32) -> &'a [(u32, f32)]) -> Chooser {
        let cells = seen.entries().map(|(col, weight)| (weight, categories(col)));
        let has_features = self.affinities.cols.is_some() || !seen.categories.is_empty();
        Chooser {
            chosen: seen.entries().collect(),
            counts: seen.counts.clone(),
            leanings: has_features.then(|| Leanings::new(seen.categories.clone(), cells).into()),
        }
    }

    /// `log_lift` gives the row's in a category of the columns.
    fn affinity(&self, row: &Chooser, col: &Appeal, log_lift: impl Fn(&Affinity, &Leanings, u32) -> f32) -> f32 {
        let (Some(of_row), Some(of_col)) = (&row.leanings, &col.leanings) else {
            return 1.0;
        };
        let Pair { rows, cols } = &self.affinities;
        let power = |axis: Axis, newness: f32| newness + (1.0 - newness) * self.settings.features[axis];
        let by_rows = rows
            .as_ref()
            .map_or(0.0, |all| all.toward(of_row, |category| all.log_lift(of_col, category)));
        let by_cols = cols.as_ref().map_or(0.0, |all| {
            all.toward(of_col, |category| log_lift(all, of_row, category))
        });
        let log = power(Axis::Row, FEW_CELLS / (FEW_CELLS + row.chosen.len() as f32)) * by_rows
            + power(Axis::Col, col.stand_in.is_some().into()) * by_cols;
        log.clamp(-MOST_AFFINITY, MOST_AFFINITY).exp()
    }

    /// The odds before features and repeats. A row with no cells has only popularity to go on.
    #[inline]
    pub fn plain_odds(&self, row: &Chooser, col: &Appeal, links: f32) -> f32 {
        if row.chosen.is_empty() {
            return col.share / (1.0 - col.share).max(1e-6);
        }
        let stand_in = col
            .stand_in
            .zip(row.leanings.as_ref())
            .map_or(0.0, |(link, row)| link * row.total);
        let popularity = self.settings.popularity + self.settings.newcomer / row.chosen.len() as f32;
        (links.max(0.0) + stand_in) * col.gain + popularity * col.share
    }

    /// The odds of the row's own column at this place, from those that it would have as a new one.
    fn repeated(&self, row: &Chooser, col: &Appeal, place: usize, odds: f32) -> f32 {
        let repeats = self.settings.repeats.zip(row.counts.get(place));
        repeats.map_or(odds, |(repeats, count)| {
            repeats.again * odds + repeats.weight * count * (col.gain / DYING).min(1.0)
        })
    }

    #[inline]
    fn chance_of(&self, row: &Chooser, odds: f32) -> f32 {
        let scale = if row.chosen.is_empty() { 1.0 } else { self.scale };
        // Unlike `clamp`, these also turn NaN into a number.
        let odds = f32::max(scale * odds, 0.0).min(1e30);
        odds / (1.0 + odds)
    }

    /// The chance of one column, from the sum of the `links` to it. `place` is its place among the row's own.
    #[inline]
    pub fn chance(&self, row: &Chooser, col: &Appeal, links: f32, place: Option<usize>) -> f32 {
        let odds = self.plain_odds(row, col, links) * self.affinity(row, col, Affinity::log_lift);
        self.chance_of(row, place.map_or(odds, |place| self.repeated(row, col, place, odds)))
    }

    /// The same for every column, given the links from each of the row's.
    pub fn chances<'a>(&self, row: &Chooser, links: impl Fn(u32) -> &'a [Link], cols: &[Appeal]) -> Vec<f32> {
        let mut odds = link_sums(row, links, cols.len());
        odds.iter_mut()
            .zip(cols)
            .for_each(|(odds, col)| *odds = self.plain_odds(row, col, *odds));
        if let Some(leanings) = &row.leanings {
            let of_all = |all: &Affinity| {
                (0..all.categories.len() as u32)
                    .map(|k| all.log_lift(leanings, k))
                    .collect()
            };
            let lifts: Vec<f32> = self.affinities.cols.as_ref().map(of_all).unwrap_or_default();
            let log_lift = |_: &Affinity, _: &Leanings, k: u32| lifts.get(k as usize).copied().unwrap_or(0.0);
            odds.iter_mut()
                .zip(cols)
                .for_each(|(odds, col)| *odds *= self.affinity(row, col, log_lift));
        }
        for (place, &(col, _)) in row.chosen.iter().enumerate() {
            odds[col as usize] = self.repeated(row, &cols[col as usize], place, odds[col as usize]);
        }
        odds.into_iter().map(|odds| self.chance_of(row, odds)).collect()
    }

    /// How much each of the row's columns raises its odds for `target`. `link` gives the link from one to that.
    pub fn pushes(&self, row: &Chooser, target: u32, link: impl Fn(u32) -> f32, cols: &[Appeal]) -> Vec<f32> {
        let col = &cols[target as usize];
        // A new column has no links. It is offered for the categories that it shares with the row's.
        let by_categories = |cause: &Appeal| {
            let (all, leanings) = self.affinities.cols.as_ref().zip(row.leanings.as_ref())?;
            let is_shared = |category: u32| cause.categories().iter().any(|own| own.0 == category);
            let shared = |category: u32| {
                if is_shared(category) {
                    all.log_lift(leanings, category)
                } else {
                    0.0
                }
            };
            Some(all.toward(col.leanings.as_ref()?, shared))
        };
        let again = self
            .settings
            .repeats
            .filter(|_| row.place_of(target).is_some())
            .map_or(1.0, |repeats| repeats.again);
        let push = |(place, &(cause, weight)): (usize, &(u32, f32))| match col.stand_in {
            _ if cause == target => self.repeated(row, col, place, 0.0),
            Some(_) => weight * by_categories(&cols[cause as usize]).unwrap_or(0.0),
            None => weight * link(cause) * col.gain * again,
        };
        row.chosen.iter().enumerate().map(push).collect()
    }

    /// As `targeted_info` gives it, with half-lives in the source's units of time.
    pub fn to_json(&self) -> Value {
        let Settings {
            penalty,
            popularity,
            rarity,
            disliked,
            memory,
            trend,
            repeats,
            features,
            ..
        } = self.settings;
        // A single-precision number would otherwise show sixteen digits.
        let short = |number: f32| (f64::from(number) * 1e4).round() / 1e4;
        let length = |share: f32| self.clock.map(|clock| f64::from(share) * clock.span);
        let of_features = |axis: Axis| self.affinities[axis].as_ref().map(|_| short(features[axis]));
        json!({
            "penalty": [short(penalty.0), short(penalty.1)],
            "popularity": short(popularity),
            "rarity": short(rarity),
            "disliked": short(disliked),
            "memory": memory,
            "trend": trend.map(|trend| json!({"strength": short(trend.strength), "half_life": length(trend.half_life)})),
            "repeats": repeats.map(|own| {
                json!({"weight": short(own.weight), "half_life": length(own.half_life), "again": short(own.again)})
            }),
            "row_features": of_features(Axis::Row),
            "col_features": of_features(Axis::Col),
        })
    }

    /// Whether it holds nothing that could make a chance NaN.
    pub fn is_sound(&self) -> bool {
        self.settings.is_sound()
            && is_modest(self.scale)
            && self.clock.is_none_or(|clock| clock.is_sound())
            && [&self.affinities.rows, &self.affinities.cols]
                .into_iter()
                .flatten()
                .all(Affinity::is_sound)
    }
}
