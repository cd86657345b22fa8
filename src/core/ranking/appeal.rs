//! How much each column is wanted, apart from who is asking: its popularity, its trend and its rarity.

use super::features::typical_counts;
use super::{Incoming, Interactions};
use crate::model::{Appeal, Clock, Predecessor, Ranker, Settings, Trend};
use mc_numeric::control::checkpoint;
use mc_numeric::control::reserve;
use mc_numeric::parallel;
use serde::{Deserialize, Serialize};

/// Recent counts are shrunk toward those of all time, as if by this many cells in all.
const PRIOR_CELLS: f64 = 20.0;
/// Added to a count before its rarity is taken.
const FEWEST: f32 = 2.0;

/// A fitted ranking.
pub struct Ranked {
    pub ranker: Ranker,
    /// By column. The links have just the one penalty.
    pub appeals: Vec<Appeal>,
    pub incoming: Vec<Incoming>,
}

/// For each column, its cells, each decayed by the age of its latest time. Without times they are not.
pub fn recent_counts(interactions: &Interactions, half_life: f32) -> Vec<f64> {
    let mut counts = vec![0.0; interactions.strengths.width()];
    let timed = interactions
        .clock
        .zip(interactions.data.times.as_ref())
        .filter(|_| half_life.is_finite());
    for row in 0..interactions.strengths.len() {
        checkpoint();
        for (place, (col, gain)) in interactions.gains(row).enumerate() {
            let decay = timed.map_or(1.0, |(clock, times)| clock.decay(times.line(row).1[place], half_life));
            counts[col] += f64::from(gain * decay);
        }
    }
    counts
}

/// For each column, its count of occasions: as it is, and decayed at four times the half-life, at it, and at a quarter.
fn decayed_occasions(interactions: &Interactions, clock: Clock, half_life: f32) -> Vec<[f64; 4]> {
    let mut counts = vec![[0.0f64; 4]; interactions.strengths.width()];
    for row in 0..interactions.strengths.len() {
        checkpoint();
        let occasions = interactions.data.occasions(row);
        for (cell, (col, gain)) in occasions.chunk_by(|a, b| a.col == b.col).zip(interactions.gains(row)) {
            for time in cell.iter().filter_map(|each| each.time) {
                let slow = f64::from(clock.decay(time, 4.0 * half_life));
                let decays = [1.0, slow, slow.powi(4), slow.powi(16)];
                counts[col]
                    .iter_mut()
                    .zip(decays)
                    .for_each(|(count, decay)| *count += f64::from(gain) * decay);
            }
        }
    }
    counts
}

/// For each column, its decayed count of occasions plus one, over the count that its share of all predicts, plus one.
/// This is the geometric mean of that at the three rates of [`decayed_occasions`].
fn momentum(counts: &[[f64; 4]]) -> Vec<f32> {
    let totals: [f64; 4] = std::array::from_fn(|k| counts.iter().map(|own| own[k]).sum());
    let ratio = |own: &[f64; 4], k: usize| (own[k] + 1.0) / (own[0] / totals[0] * totals[k] + 1.0);
    counts
        .iter()
        .map(|own| (ratio(own, 1) * ratio(own, 2) * ratio(own, 3)).cbrt() as f32)
        .collect()
}

/// How often each column was chosen. Those of different rows add up.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Popularity {
    rows: usize,
    counts: Vec<f64>,
    /// [`recent_counts`] and [`decayed_occasions`]. Both are empty without a trend.
    recent: Vec<f64>,
    occasions: Vec<[f64; 4]>,
}

impl Popularity {
    /// With the trend that has this half-life.
    pub fn of(interactions: &Interactions, half_life: Option<f32>) -> Self {
        let over_time = |(clock, half_life)| {
            (
                recent_counts(interactions, half_life),
                decayed_occasions(interactions, clock, half_life),
            )
        };
        let (recent, occasions) = interactions.clock.zip(half_life).map(over_time).unwrap_or_default();
        Self {
            rows: interactions.strengths.len(),
            counts: recent_counts(interactions, f32::INFINITY),
            recent,
            occasions,
        }
    }

    /// Of no row.
    pub fn nothing(cols: usize, has_trend: bool) -> Self {
        let timed = if has_trend { cols } else { 0 };
        Self {
            rows: 0,
            counts: vec![0.0; cols],
            recent: vec![0.0; timed],
            occasions: vec![[0.0; 4]; timed],
        }
    }

    /// Adds that of other rows, in the columns that this has. `None` if it is not sound.
    pub fn add(&mut self, other: &Self) -> Option<()> {
        self.rows = self.rows.checked_add(other.rows)?;
        let lists = [
            (&mut self.counts[..], &other.counts[..]),
            (&mut self.recent[..], &other.recent[..]),
            (self.occasions.as_flattened_mut(), other.occasions.as_flattened()),
        ];
        for (sums, parts) in lists {
            for (sum, part) in sums.iter_mut().enumerate().map(|(k, sum)| (sum, parts.get(k))) {
                *sum += part.filter(|part| (0.0..1e15).contains(*part))?;
            }
        }
        Some(())
    }

    /// Sets the share and the gain of each column, in a ranking whose links were learned from a `sample` of these rows.
    /// Rarity makes up for how links are shrunk, so it goes by the sample's counts.
    pub fn apply(&self, settings: &Settings, sample: &[usize], appeals: &mut [Appeal]) {
        let mut demand = Demand::from(self, settings.trend);
        demand.counts = sample.iter().map(|&count| count as f32).collect();
        demand.apply(settings, appeals);
    }
}

/// What a column's appeal is made from, under one half-life.
pub(super) struct Demand {
    pub half_life: Option<f32>,
    counts: Vec<f32>,
    shares: Vec<f32>,
    momentum: Vec<f32>,
}

impl Demand {
    pub fn new(interactions: &Interactions, trend: Option<Trend>) -> Self {
        Self::from(&Popularity::of(interactions, trend.map(|trend| trend.half_life)), trend)
    }

    fn from(popularity: &Popularity, trend: Option<Trend>) -> Self {
        let Popularity { counts, recent, .. } = popularity;
        let (rows, cells) = (popularity.rows as f64, counts.iter().sum::<f64>());
        let (shares, momentum) = if recent.is_empty() {
            // Weights can give a column more than one for each row.
            let most = counts.iter().copied().fold(rows, f64::max);
            let shares = counts.iter().map(|count| ((count + 0.5) / (most + 1.0)) as f32);
            (shares.collect(), vec![1.0; counts.len()])
        } else {
            let scale = cells / (recent.iter().sum::<f64>() + PRIOR_CELLS) / rows;
            let odds = recent
                .iter()
                .zip(counts)
                .map(|(recent, all)| (recent + PRIOR_CELLS * all / cells) * scale);
            let shares = odds.map(|odds| (odds / (1.0 + odds)) as f32);
            (shares.collect(), momentum(&popularity.occasions))
        };
        Self {
            half_life: trend.map(|trend| trend.half_life),
            counts: counts.iter().map(|&count| count as f32).collect(),
            shares,
            momentum,
        }
    }

    /// Sets the share and the gain of each column.
    pub fn apply(&self, settings: &Settings, appeals: &mut [Appeal]) {
        let strength = settings.trend.map_or(0.0, |trend| trend.strength);
        let total = |power: i32| {
            self.counts
                .iter()
                .map(|&count| f64::from(count).powi(power))
                .sum::<f64>()
        };
        // That of the column of a typical cell.
        let usual_count = (total(2) / total(1)) as f32;
        for (col, appeal) in appeals.iter_mut().enumerate() {
            let rarity = (usual_count + FEWEST) / (self.counts[col] + FEWEST);
            appeal.share = self.shares[col];
            appeal.gain = self.momentum[col].powf(strength) * rarity.powf(settings.rarity);
        }
    }
}

impl Interactions<'_> {
    /// With their features, and as yet nothing of their demand.
    pub(super) fn blank_appeals(&self) -> Vec<Appeal> {
        let of_col = |col: usize| Appeal {
            leanings: self.described.cols.get(col).cloned(),
            ..Appeal::of_count(0, self.strengths.len())
        };
        (0..self.strengths.width()).map(of_col).collect()
    }

    /// The ranking that has these settings. Links are learned for the columns that have `kept` none.
    pub fn fit(&self, settings: Settings, kept: impl Fn(usize) -> Option<Incoming> + Sync, seed: u64) -> Ranked {
        let kept = parallel::tabulate(self.strengths.width(), 256, kept);
        let _memory =
            reserve(kept.iter().flatten().map(|list| list.links(0).count()).sum::<usize>() * size_of::<Predecessor>());
        let learned = self.links(&[settings.penalty], |col| kept[col].is_none(), seed);
        let incoming: Vec<Incoming> = kept
            .into_iter()
            .zip(learned)
            .map(|(kept, new)| kept.unwrap_or(new))
            .collect();
        let demand = Demand::new(self, settings.trend);
        let mut appeals = self.blank_appeals();
        demand.apply(&settings, &mut appeals);
        self.stand_in_for_new_columns(&demand, &incoming, &mut appeals);
        Ranked {
            ranker: self.ranker(settings),
            appeals,
            incoming,
        }
    }

    /// A column with only features gets the part of all the links, and of all the shares, that its like have.
    fn stand_in_for_new_columns(&self, demand: &Demand, incoming: &[Incoming], appeals: &mut [Appeal]) {
        let Some(categories) = &self.data.categories.cols else {
            return;
        };
        let current: Vec<f32> = demand
            .counts
            .iter()
            .zip(appeals.iter())
            .map(|(count, col)| count * col.gain)
            .collect();
        let total = |numbers: &[f32]| numbers.iter().map(|&number| f64::from(number)).sum::<f64>();
        let drawn = |(links, col): (&Incoming, &Appeal)| {
            let from_all: f32 = links
                .links(0)
                .map(|(from, link)| link * demand.counts[from as usize])
                .sum();
            f64::from(from_all.max(0.0) * col.gain)
        };
        let links_per_cell = incoming.iter().zip(appeals.iter()).map(drawn).sum::<f64>() / total(&demand.counts);
        let (all_current, all_shares) = (total(&current), total(&demand.shares));
        for (col, count) in typical_counts(categories, &current, |col| demand.counts[col] > 0.0) {
            let part = f64::from(count) / all_current;
            let appeal = &mut appeals[col];
            (appeal.share, appeal.gain) = ((part * all_shares).min(0.99) as f32, 1.0);
            appeal.stand_in = Some((part * links_per_cell) as f32);
        }
    }
}
