//! What features say of a row and a column: how much more than others each has gone for the other's categories.
//!
//! A line with `n` of its `total` cells in a category has a gamma-Poisson *lift* there:
//!
//! ```text
//! lift = (n + prior) / (total · share + prior)
//! ```

use super::is_modest;
use crate::features::MOST_CATEGORIES;
use serde::{Deserialize, Serialize};

/// What all the cells show of one category.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Category {
    /// Of all the cells.
    pub share: f32,
    /// In cells. It is large where lines differ no more than by chance, so a useless feature changes nothing.
    pub prior: f32,
}

/// The categories of one axis.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Affinity {
    pub categories: Vec<Category>,
    /// One over the number of features that tell something, since those mostly tell the same.
    pub power: f32,
}

/// A line's own categories, and its cells in those of the other axis. Both lists are by rising category.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Leanings {
    pub own: Vec<(u32, f32)>,
    pub tallies: Vec<(u32, f32)>,
    pub total: f32,
}

/// Whether a category's number is in range, and a line's share or tally there could make no chance NaN.
pub(super) fn is_sound_entry(&(category, number): &(u32, f32)) -> bool {
    (category as usize) < MOST_CATEGORIES.cols && is_modest(number)
}

impl Leanings {
    /// From a line's categories, and from the weight and the categories of the line across from each of its cells.
    pub fn new<'a>(own: Vec<(u32, f32)>, cells: impl Iterator<Item = (f32, &'a [(u32, f32)])>) -> Self {
        let (mut sums, mut total) = (Vec::<Option<f32>>::new(), 0.0);
        for (weight, categories) in cells {
            total += weight;
            for &(category, _) in categories {
                sums.resize(sums.len().max(category as usize + 1), None);
                *sums[category as usize].get_or_insert(0.0) += weight;
            }
        }
        let mut tallies: Vec<_> = (0..)
            .zip(sums)
            .filter_map(|(category, sum)| Some((category, sum?)))
            .collect();
        tallies.shrink_to_fit();
        Self { own, tallies, total }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.own[..]) + size_of_val(&self.tallies[..])
    }

    pub(super) fn is_sound(&self) -> bool {
        is_modest(self.total) && self.own.iter().chain(&self.tallies).all(is_sound_entry)
    }
}

impl Affinity {
    /// The log of the lift that a `line` of the other axis has in a category.
    pub fn log_lift(&self, line: &Leanings, category: u32) -> f32 {
        let place = line.tallies.binary_search_by_key(&category, |tally| tally.0);
        let cells = place.map_or(0.0, |place| line.tallies[place].1);
        let lift = |&Category { share, prior }: &Category| (cells + prior) / (line.total * share + prior);
        self.categories.get(category as usize).map_or(1.0, lift).ln()
    }

    /// The log of the affinity for a `member` of this axis, given the log lift in each category.
    #[inline]
    pub fn toward(&self, member: &Leanings, log_lift: impl Fn(u32) -> f32) -> f32 {
        self.power
            * member
                .own
                .iter()
                .map(|&(category, share)| share * log_lift(category))
                .sum::<f32>()
    }

    pub(super) fn is_sound(&self) -> bool {
        let is_sound =
            |category: &Category| (0.0..=1.0).contains(&category.share) && (1e-3..1e9).contains(&category.prior);
        (0.0..=1.0).contains(&self.power) && self.categories.iter().all(is_sound)
    }
}
