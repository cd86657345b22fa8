//! What is stored of a row's choices, and how that is worked out from them.

use super::affinity::is_sound_entry;
use super::{Ranker, is_modest};
use crate::schema::Occasion;

/// The least that an old cell counts for, beside the row's latest.
const OLD: f32 = 0.1;

/// The columns that a row has, in rising order. A list that is said to be by column may also be empty.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Seen {
    pub cols: Vec<u32>,
    /// By column: how much it counts toward the row's chances, in 255ths. Empty if all count in full.
    pub weights: Vec<u8>,
    /// A bit by column, lowest first, for one whose value is not liked.
    pub disliked: Vec<u8>,
    /// By column, under `repeats`: how often the row had it, with each time decayed by its age.
    pub counts: Vec<f32>,
    /// The row's own categories, with its share in each.
    pub categories: Vec<(u32, f32)>,
}

/// How many of the `times` are later than each.
fn later(times: &[f64]) -> Vec<f32> {
    let mut sorted = times.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    let after = |&own: &f64| (sorted.len() - sorted.partition_point(|&time| time <= own)) as f32;
    times.iter().map(after).collect()
}

impl Seen {
    /// From a row's `occasions`, by rising column. `is_liked` gets the place of a column among the row's, and is `None`
    /// for events, which are the only cells whose weights count here.
    pub fn new(occasions: &[Occasion], is_liked: Option<&dyn Fn(usize) -> bool>, ranker: Option<&Ranker>) -> Self {
        let cells: Vec<&[Occasion]> = occasions.chunk_by(|a, b| a.col == b.col).collect();
        let mut seen = Self {
            cols: cells.iter().map(|cell| cell[0].col).collect(),
            ..Self::default()
        };
        if let Some(is_liked) = is_liked {
            seen.disliked = vec![0; cells.len().div_ceil(8)];
            (0..cells.len()).for_each(|place| seen.disliked[place / 8] |= u8::from(!is_liked(place)) << (place % 8));
        }
        let Some(ranker) = ranker else { return seen };
        let most = Occasion::heaviest(occasions);
        let strength = |some: &[Occasion]| {
            if is_liked.is_some() {
                1.0
            } else {
                (Occasion::heaviest(some) / most).sqrt() as f32
            }
        };
        let earliest = ranker.clock.map_or(f64::MIN, |clock| clock.earliest);
        let last_time = |cell: &&[Occasion]| {
            cell.iter()
                .filter_map(|each| Some(each.time?.max(earliest)))
                .reduce(f64::max)
        };
        let recency = ranker.settings.memory.and_then(|memory| {
            let later = later(&cells.iter().map(last_time).collect::<Option<Vec<f64>>>()?);
            Some(
                later
                    .into_iter()
                    .map(|later| OLD + (1.0 - OLD) * (-later / memory).exp2())
                    .collect::<Vec<_>>(),
            )
        });
        let weight = |place: usize| {
            let liking = if seen.dislikes(place) {
                ranker.settings.disliked
            } else {
                1.0
            };
            let recency = recency.as_ref().map_or(1.0, |all| all[place]);
            (255.0 * recency * liking * strength(cells[place])).round().max(1.0) as u8
        };
        let weights: Vec<u8> = (0..cells.len()).map(weight).collect();
        if weights.iter().any(|&weight| weight < u8::MAX) {
            seen.weights = weights;
        }
        if let Some(repeats) = ranker.settings.repeats {
            let count = |each: &Occasion| {
                let decay = ranker
                    .clock
                    .zip(each.time)
                    .map(|(clock, time)| clock.decay(time, repeats.half_life));
                let times = if ranker.counts_entries && decay.is_some() {
                    1.0
                } else {
                    each.value as f32
                };
                times.min(1e6) * decay.unwrap_or(1.0) * strength(std::slice::from_ref(each))
            };
            seen.counts = cells
                .iter()
                .map(|cell| cell.iter().map(count).sum::<f32>().min(1e6))
                .collect();
        }
        seen
    }

    /// Each column with its weight.
    pub fn entries(&self) -> impl Iterator<Item = (u32, f32)> {
        let weight = |place: usize| self.weights.get(place).map_or(1.0, |&weight| f32::from(weight) / 255.0);
        self.cols
            .iter()
            .enumerate()
            .map(move |(place, &col)| (col, weight(place)))
    }

    /// Whether the row has this column.
    pub fn holds(&self, col: u32) -> bool {
        self.cols.binary_search(&col).is_ok()
    }

    /// Whether the row is known not to like its column at this place.
    pub fn dislikes(&self, place: usize) -> bool {
        self.disliked
            .get(place / 8)
            .is_some_and(|bits| bits >> (place % 8) & 1 == 1)
    }

    /// Whether it holds nothing that could make a chance NaN.
    pub fn is_sound(&self) -> bool {
        self.counts.iter().copied().all(is_modest) && self.categories.iter().all(is_sound_entry)
    }
}
