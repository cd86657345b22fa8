//! The chance that a row chooses a column, from the links of the columns that it has.

use serde::{Deserialize, Serialize};

/// A column that another leads to, and how strongly.
pub type Link = (u32, f32);

/// The least that an old cell counts for, beside the row's latest.
const OLD: f32 = 0.1;

/// The columns that a row has, in rising order.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Seen {
    pub cols: Vec<u32>,
    /// How much each counts toward the row's chances, in 255ths. Empty if all count in full.
    pub weights: Vec<u8>,
}

impl Seen {
    /// Each column with its weight.
    pub fn entries(&self) -> impl Iterator<Item = (u32, f32)> {
        self.cols.iter().enumerate().map(|(place, &col)| {
            (
                col,
                self.weights.get(place).map_or(1.0, |&weight| f32::from(weight) / 255.0),
            )
        })
    }

    /// Whether the row has this column.
    pub fn holds(&self, col: u32) -> bool {
        self.cols.binary_search(&col).is_ok()
    }
}

/// The settings of a ranking, which held-out cells chose.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Ranker {
    /// The ridge penalty on a link from a column: a constant, and a multiple of the column's count.
    pub penalty: (f32, f32),
    /// The share that popularity alone has beside the links.
    pub popularity: f32,
    /// The standardised value from which a cell is liked. `None` for events.
    pub threshold: Option<f64>,
    /// What a cell that is not liked counts for.
    pub disliked: f32,
    /// After how many later cells of its row a cell counts for half as much, if that helps.
    pub half_life: Option<f32>,
}

impl Ranker {
    /// From a row's columns, with the standardised value of each and, if there are any, its time.
    pub fn weigh(&self, cols: Vec<u32>, value: impl Fn(usize) -> f64, times: Option<&[f64]>) -> Seen {
        let recency = self.half_life.zip(times);
        let mut sorted = recency.map_or(Vec::new(), |(_, times)| times.to_vec());
        sorted.sort_unstable_by(f64::total_cmp);
        let weight = |place: usize| {
            let later = |times: &[f64]| (sorted.len() - sorted.partition_point(|&time| time <= times[place])) as f32;
            let recency = recency.map_or(1.0, |(half_life, times)| {
                OLD + (1.0 - OLD) * (-later(times) / half_life).exp2()
            });
            let is_disliked = self.threshold.is_some_and(|threshold| value(place) < threshold);
            (255.0 * recency * if is_disliked { self.disliked } else { 1.0 }).round() as u8
        };
        let is_uniform = recency.is_none() && self.disliked == 1.0;
        Seen {
            weights: if is_uniform {
                Vec::new()
            } else {
                (0..cols.len()).map(weight).collect()
            },
            cols,
        }
    }

    /// The chance of a column that `count` of the model's `rows` have, from the sum of the links that lead to it.
    /// A row with no cells has only popularity to go on.
    #[inline]
    pub fn chance(&self, linked: Option<f32>, count: u32, rows: usize) -> f32 {
        let popular = (count as f32 + 0.5) / (rows as f32 + 1.0);
        let odds = linked.map_or(popular / (1.0 - popular).max(1e-6), |sum| {
            sum.max(0.0) + self.popularity * popular
        });
        (odds / (1.0 + odds)).clamp(0.0, 1.0)
    }

    /// The chance of every column for a row that has `seen`, given each column's count and the links from those seen.
    pub fn chances<'a>(&self, seen: &Seen, links: impl Fn(u32) -> &'a [Link], counts: &[u32], rows: usize) -> Vec<f32> {
        let mut sums = vec![0.0; counts.len()];
        for (col, weight) in seen.entries() {
            links(col)
                .iter()
                .for_each(|&(other, strength)| sums[other as usize] += weight * strength);
        }
        let is_known = !seen.cols.is_empty();
        sums.iter_mut()
            .zip(counts)
            .for_each(|(sum, &count)| *sum = self.chance(is_known.then_some(*sum), count, rows));
        sums
    }

    pub(super) fn is_sound(&self) -> bool {
        [self.popularity, self.disliked]
            .iter()
            .all(|share| (0.0..=1e3).contains(share))
            && self.penalty.0 > 0.0
            && (0.0..1e9).contains(&(self.penalty.0 + self.penalty.1))
            && self.half_life.is_none_or(|half_life| half_life > 0.0)
    }
}
