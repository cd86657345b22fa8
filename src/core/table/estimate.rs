//! What a stage says of one cell, in a form that serves numbers and categories alike.

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

/// A category's estimate keeps this many of its likeliest levels.
pub const MOST_LEVELS: usize = 8;

/// A sparse vector, in rising order of its places. A number, in standard units, is at place 0. A category has the
/// chance of each level. So the squared distance to the truth is the squared error of one, and the Brier score of the
/// other.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Estimate(SmallVec<[(u32, f64); 2]>);

impl Estimate {
    /// The most memory that one takes.
    pub const fn bytes(levels: usize) -> usize {
        let on_heap = if levels > 2 { 2 * MOST_LEVELS } else { 0 };
        size_of::<Self>() + on_heap * size_of::<(u32, f64)>()
    }

    pub fn number(value: f64) -> Self {
        Self(smallvec![(0, value)])
    }

    /// From (level, chance) pairs in any order. Those of one level are added up.
    pub fn of_chances(chances: impl IntoIterator<Item = (u32, f64)>) -> Self {
        let mut all: SmallVec<[(u32, f64); 32]> = chances.into_iter().collect();
        all.sort_by_key(|entry| entry.0);
        all.dedup_by(|next, kept| {
            let is_same = next.0 == kept.0;
            kept.1 += if is_same { next.1 } else { 0.0 };
            is_same
        });
        if all.len() > MOST_LEVELS {
            all.sort_by(|a, b| b.1.total_cmp(&a.1));
            all.truncate(MOST_LEVELS);
            all.sort_by_key(|entry| entry.0);
        }
        Self(SmallVec::from_slice(&all))
    }

    /// The weighted sum.
    pub fn mix<'a>(terms: impl IntoIterator<Item = (f64, &'a Self)>) -> Self {
        let scaled =
            |(weight, term): (f64, &'a Self)| term.0.iter().map(move |&(place, value)| (place, weight * value));
        Self::of_chances(terms.into_iter().filter(|term| term.0 > 0.0).flat_map(scaled))
    }

    /// The number itself, if it is one.
    pub fn value(&self) -> f64 {
        self.at(0)
    }

    /// The (level, chance) pairs of a category.
    pub fn chances(&self) -> &[(u32, f64)] {
        &self.0
    }

    /// The chance of a level.
    pub fn at(&self, place: u32) -> f64 {
        self.0
            .iter()
            .find(|entry| entry.0 == place)
            .map_or(0.0, |entry| entry.1)
    }

    fn dot(&self, other: &Self) -> f64 {
        self.0.iter().map(|&(place, value)| value * other.at(place)).sum()
    }

    /// `(a − self) · (b − self)`.
    pub fn product_of_changes(&self, a: &Self, b: &Self) -> f64 {
        match (&self.0[..], &a.0[..], &b.0[..]) {
            // Multiplying out would lose the digits of small changes.
            (&[(0, own)], &[(0, a)], &[(0, b)]) => (a - own) * (b - own),
            _ => a.dot(b) - a.dot(self) - b.dot(self) + self.dot(self),
        }
    }

    /// The likeliest level.
    pub fn level(&self) -> u32 {
        self.ranked(1.0)[0]
    }

    /// The levels that have a chance, from the likeliest. That of the commonest counts `favour` times.
    pub fn ranked(&self, favour: f64) -> SmallVec<[u32; MOST_LEVELS]> {
        let mut all: SmallVec<[(u32, f64); MOST_LEVELS]> = SmallVec::from_slice(&self.0);
        all.iter_mut()
            .filter(|entry| entry.0 == 0)
            .for_each(|entry| entry.1 *= favour);
        all.sort_by(|a, b| b.1.total_cmp(&a.1));
        all.iter().map(|entry| entry.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mix_of_categories_has_their_brier_score() {
        let [a, b] = [[(7, 0.5), (2, 0.5)], [(2, 0.9), (40, 0.1)]].map(Estimate::of_chances);
        let mixed = Estimate::mix([(0.5, &a), (0.5, &b)]);
        assert_eq!(mixed.ranked(1.0)[..], [2, 7, 40]);
        let score = Estimate::of_chances([(7, 1.0)]).product_of_changes(&mixed, &mixed);
        assert!((score - (0.7_f64.powi(2) + 0.75_f64.powi(2) + 0.05_f64.powi(2))).abs() < 1e-12);
    }
}
