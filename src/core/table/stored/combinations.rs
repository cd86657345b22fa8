//! Which levels of a category go with those of others, so that no draw makes a pair that the table rules out, such as a
//! town in the wrong county.

use crate::table::estimate::Estimate;
use crate::table::frame::Frame;
use crate::table::target::Target;
use mc_numeric::control::checkpoint;
use serde::{Deserialize, Serialize};

/// The most other categories that limit one.
const MOST_PARTNERS: usize = 4;
/// The pairs that were seen count as all there are if at most this share of the rows has one that no other has. That
/// share is the chance that the next row has a new one (I. J. Good, Biometrika 40, 1953).
const NOVELTY: f64 = 0.02;
/// A partner is kept if unrelated columns would give an unseen pair this many times as often as that.
const SURPRISE: f64 = 4.0;

#[derive(Serialize, Deserialize)]
struct Partner {
    col: usize,
    /// (its level, the category's, their count), in rising order.
    pairs: Vec<(u32, u32, u32)>,
}

impl Partner {
    /// Also gives the share of the rows that would have an unseen pair, were the two columns unrelated.
    fn of(frame: &Frame, target: &Target, col: usize) -> Option<(f64, Self)> {
        checkpoint();
        let level = |row: u32, col: usize| Some(frame.get(row as usize, col)? as u32);
        let pair = |&row: &u32| Some((level(row, col)?, level(row, target.col)?));
        let mut all: Vec<(u32, u32)> = target.examples.iter().filter_map(pair).collect();
        all.sort_unstable();
        let pairs: Vec<_> = all
            .chunk_by(|a, b| a == b)
            .map(|same| (same[0].0, same[0].1, same.len() as u32))
            .collect();
        let mut shares = [col, target.col].map(|col| vec![0.0; frame.fields[col].levels().len()]);
        for &(other, own) in &all {
            shares[0][other as usize] += 1.0 / all.len() as f64;
            shares[1][own as usize] += 1.0 / all.len() as f64;
        }
        let unseen = 1.0
            - pairs
                .iter()
                .map(|pair| shares[0][pair.0 as usize] * shares[1][pair.1 as usize])
                .sum::<f64>();
        // A level of the partner that only one row has says nothing of how well the others are known.
        let with_several = pairs.chunk_by(|a, b| a.0 == b.0).filter(|same| same.len() > 1);
        let once = with_several.flatten().filter(|pair| pair.2 == 1).count() as f64;
        let rows = all.len() as f64;
        (once <= NOVELTY * rows && unseen * rows > SURPRISE * (once + 1.0)).then_some((unseen, Self { col, pairs }))
    }

    /// Those with this level of its own.
    fn with(&self, level: f64) -> &[(u32, u32, u32)] {
        let rest = &self.pairs[self.pairs.partition_point(|pair| f64::from(pair.0) < level)..];
        &rest[..rest.partition_point(|pair| f64::from(pair.0) == level)]
    }
}

/// The most telling partner comes first.
#[derive(Serialize, Deserialize)]
pub struct Combinations(Vec<Partner>);

impl Combinations {
    /// With those of the columns `related` that are categories, and make at most `most_pairs` with the target.
    pub fn new(frame: &Frame, target: &Target, related: &[usize], most_pairs: usize) -> Self {
        let categories = related
            .iter()
            .filter(|&&col| col != target.col && frame.fields[col].measure().is_none());
        let mut partners: Vec<_> = categories.filter_map(|&col| Partner::of(frame, target, col)).collect();
        partners.retain(|own| own.1.pairs.len() <= most_pairs);
        partners.sort_by(|a, b| b.0.total_cmp(&a.0));
        Self(partners.into_iter().take(MOST_PARTNERS).map(|own| own.1).collect())
    }

    /// Whether it suits a category of so many `levels`, in a table of so many columns.
    pub fn is_sound(&self, levels: usize, width: usize) -> bool {
        let is_sound = |own: &Partner| own.col < width && own.pairs.iter().all(|pair| (pair.1 as usize) < levels);
        self.0.iter().all(is_sound)
    }

    /// A weight for each of the category's `levels`, in the one row of `record`. The `estimate` has the likeliest, and
    /// what it leaves goes to the others by their counts.
    pub fn weights(&self, levels: &[(u32, u32)], estimate: &Estimate, record: &Frame) -> Vec<f64> {
        let mut counts: Vec<f64> = levels.iter().map(|level| level.1.into()).collect();
        let seen_with = self.0.iter().filter_map(|own| Some(own.with(record.get(0, own.col)?)));
        for (number, pairs) in seen_with.filter(|pairs| !pairs.is_empty()).enumerate() {
            let mut left = vec![0.0; levels.len()];
            for &(_, level, count) in pairs {
                left[level as usize] = if number == 0 {
                    count.into()
                } else {
                    counts[level as usize]
                };
            }
            // The record's own values may contradict each other.
            if left.iter().any(|&count| count > 0.0) {
                counts = left;
            }
        }
        let listed = || estimate.chances().iter().filter(|own| (own.0 as usize) < levels.len());
        let mut weights = counts.clone();
        listed().for_each(|own| weights[own.0 as usize] = 0.0);
        let (others, rest) = (
            weights.iter().sum::<f64>(),
            1.0 - listed().map(|own| own.1).sum::<f64>(),
        );
        weights
            .iter_mut()
            .for_each(|weight| *weight *= rest.max(0.0) / others.max(1.0));
        listed()
            .filter(|own| counts[own.0 as usize] > 0.0)
            .for_each(|own| weights[own.0 as usize] = own.1);
        if weights.iter().any(|&weight| weight > 0.0) {
            weights
        } else {
            counts
        }
    }
}
