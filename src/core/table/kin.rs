//! What the rows that are akin to a row say of its cell in one column. The row's own value is never used.

use super::estimate::{Estimate, MOST_LEVELS};
use super::order::Place;
use super::target::SITUATIONS;
use mc_numeric::control::checkpoint;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;

/// Stands for no row, or no group.
const NONE: u32 = u32::MAX;
/// A value is near if at most this many rows lie between.
const NEAR: usize = 2;

/// How many rows before a cell, and after it, are hidden with it.
pub type Gap = [u32; 2];

/// Rows that have something in common.
pub struct Groups {
    /// For each row, its group.
    of_row: Vec<u32>,
    count: usize,
    /// How many groups have more than one row.
    pub shared: usize,
}

impl Groups {
    /// Rows with the same value are a group. NaN is in none.
    pub fn by_value(values: impl Iterator<Item = f64>) -> Self {
        let (mut numbers, mut sizes) = (HashMap::new(), Vec::new());
        let group = |(row, value): (usize, f64)| {
            if row % 4096 == 0 {
                checkpoint();
            }
            if value.is_nan() {
                return NONE;
            }
            let number = *numbers.entry((value + 0.0).to_bits()).or_insert(sizes.len() as u32);
            sizes.resize(numbers.len(), 0_u32);
            sizes[number as usize] += 1;
            number
        };
        let of_row = values.enumerate().map(group).collect();
        Self {
            of_row,
            count: sizes.len(),
            shared: sizes.iter().filter(|&&size| size > 1).count(),
        }
    }

    /// With only the `most` largest groups.
    pub fn largest(mut self, most: usize) -> Self {
        let (sizes, mut kept) = (self.sizes(), Vec::from_iter(0..self.count));
        kept.sort_by_key(|&group| std::cmp::Reverse(sizes[group]));
        kept.truncate(most);
        let mut numbers = vec![NONE; self.count];
        (0..).zip(&kept).for_each(|(number, &group)| numbers[group] = number);
        for group in self.of_row.iter_mut().filter(|group| **group != NONE) {
            *group = numbers[*group as usize];
        }
        Self {
            count: kept.len(),
            shared: kept.iter().filter(|&&group| sizes[group] > 1).count(),
            ..self
        }
    }

    /// Adds a row to each group, after the table's own and in the order of the groups. Also gives an earlier row of
    /// each.
    pub fn with_blank_rows(mut self) -> (Self, Vec<usize>) {
        let members = self.one_row_each();
        self.of_row.extend(0..self.count as u32);
        (self, members)
    }

    /// The sum and the count of each group's `values`.
    fn sums(&self, values: &[f64]) -> Vec<(f64, u32)> {
        let mut sums = vec![(0.0, 0); self.count];
        self.members(values)
            .for_each(|(group, value)| sums[group] = (sums[group].0 + value, sums[group].1 + 1));
        sums
    }

    /// For each group that has any of the `values`: one of its rows, and their mean.
    pub fn means(&self, values: &[f64]) -> impl Iterator<Item = (usize, f64)> {
        let each = self.one_row_each().into_iter().zip(self.sums(values));
        each.filter(|own| own.1.1 > 0)
            .map(|(row, (sum, count))| (row, sum / f64::from(count)))
    }

    fn one_row_each(&self) -> Vec<usize> {
        let mut rows = vec![0; self.count];
        for (row, &group) in self.of_row.iter().enumerate().filter(|own| *own.1 != NONE) {
            rows[group as usize] = row;
        }
        rows
    }

    fn sizes(&self) -> Vec<u32> {
        let mut sizes = vec![0; self.count];
        self.of_row
            .iter()
            .filter(|&&group| group != NONE)
            .for_each(|&group| sizes[group as usize] += 1);
        sizes
    }

    /// Tells whether a row is in a group that has none of the `values`, though it has `fewest` rows or more.
    pub fn lacking(&self, values: &[f64], fewest: u32) -> impl Fn(usize) -> bool {
        let mut sizes = self.sizes();
        self.members(values).for_each(|(group, _)| sizes[group] = 0);
        move |row| sizes.get(self.of_row[row] as usize).is_some_and(|&size| size >= fewest)
    }

    /// Each row that is in a group and has a value: its group, and that value.
    fn members<'a>(&'a self, values: &'a [f64]) -> impl Iterator<Item = (usize, f64)> {
        let all = self
            .of_row
            .iter()
            .zip(values)
            .filter(|(group, value)| **group != NONE && !value.is_nan());
        all.map(|(&group, &value)| (group as usize, value))
    }
}

/// Which rows are akin.
#[derive(Clone, Copy)]
pub enum Kin<'a> {
    /// Those of a group. They give their mean, or the shares of their levels.
    Group(&'a Groups),
    /// An entity's nearest rows with a value, before and after. They give the straight line between them.
    Neighbours(&'a [Place], Option<Horizon>),
}

/// Tells apart how far a row lies past an end of its series, as a new row may. Each distance is a situation, and is
/// three times the one before.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Horizon {
    /// The usual time from one row to the next.
    pub step: f64,
    /// The farthest that held-out rows can lie. Any more counts as that.
    pub farthest: f64,
}

impl Horizon {
    fn situation(self, distance: f64) -> usize {
        let steps = (distance.min(self.farthest) / self.step).round() as u64;
        (SITUATIONS / 2 + steps.max(1).ilog(3) as usize).min(SITUATIONS - 1)
    }
}

/// Answers for a row and a gap around it, along with the number of the situation that the answer is made in.
pub type Answers<'a, T> = Box<dyn Fn(usize, Gap) -> Option<(T, usize)> + Sync + 'a>;

/// The number of a situation, from whether each of three things holds.
fn situation(facts: [bool; 3]) -> usize {
    facts.into_iter().fold(0, |number, fact| 2 * number + usize::from(fact))
}

/// That of an answer from this many `others` in a group. One says less than several do.
fn in_group(others: u32, all_agree: bool) -> usize {
    situation([others > 1, others > 4, all_agree])
}

/// An entity's nearest values before a row and after it. Past an end, both are the nearest one.
pub struct Around {
    pub values: [f64; 2],
    /// In time.
    pub distances: [f64; 2],
    pub is_past_end: bool,
    is_far: bool,
}

impl Around {
    /// How far the row lies along the way from the first to the second.
    pub fn share(&self) -> f64 {
        let [a, b] = self.distances.map(|distance| distance / 2.0);
        Some(a / (a + b)).filter(|share| share.is_finite()).unwrap_or(0.5)
    }

    fn situation(&self, horizon: Option<Horizon>, do_agree: bool) -> usize {
        match horizon.filter(|_| self.is_past_end) {
            Some(horizon) => horizon.situation(self.distances[0]),
            None => situation([self.is_past_end, self.is_far, do_agree]),
        }
    }
}

/// Finds those of a row, beyond a gap around it.
pub fn neighbours<'a>(places: &'a [Place], values: &'a [f64]) -> impl Fn(usize, Gap) -> Option<Around> + Sync + 'a {
    let latest = |last: &mut u32, row: usize| {
        *last = if values[row].is_nan() { *last } else { row as u32 };
        Some(*last)
    };
    let before: Vec<u32> = (0..values.len()).scan(NONE, latest).collect();
    let mut after: Vec<u32> = (0..values.len()).rev().scan(NONE, latest).collect();
    after.reverse();
    move |row, gap| {
        let is_kin = |&other: &usize| {
            places
                .get(other)
                .is_some_and(|place| place.entity == places[row].entity)
        };
        let first = row
            .checked_sub(1 + gap[0] as usize)
            .map(|from| before[from] as usize)
            .filter(is_kin);
        let second = after
            .get(row + 1 + gap[1] as usize)
            .map(|&other| other as usize)
            .filter(is_kin);
        let both = [first.or(second)?, second.or(first)?];
        Some(Around {
            values: both.map(|other| values[other]),
            distances: both.map(|other| (places[other].time - places[row].time).abs()),
            is_past_end: both[0] == both[1],
            is_far: both.iter().all(|&other| row.abs_diff(other) > NEAR + 1),
        })
    }
}

impl<'a> Kin<'a> {
    /// For a column of numbers.
    pub fn numbers(self, values: &'a [f64]) -> Answers<'a, f64> {
        match self {
            Self::Group(groups) => {
                let sums = groups.sums(values);
                Box::new(move |row, _| {
                    let (sum, count) = *sums.get(groups.of_row[row] as usize)?;
                    let (sum, others) = if values[row].is_nan() {
                        (sum, count)
                    } else {
                        (sum - values[row], count - 1)
                    };
                    (others > 0).then(|| (sum / f64::from(others), in_group(others, false)))
                })
            }
            Self::Neighbours(places, horizon) => {
                let around = neighbours(places, values);
                Box::new(move |row, gap| {
                    let around @ Around { values: [a, b], .. } = around(row, gap)?;
                    Some((a + around.share() * (b - a), around.situation(horizon, false)))
                })
            }
        }
    }

    /// For a column of either kind, whose `values` are in the units of its estimates.
    pub fn estimates(self, is_measure: bool, values: &'a [f64]) -> Answers<'a, Estimate> {
        if !is_measure {
            return self.levels(values);
        }
        let answers = self.numbers(values);
        Box::new(move |row, gap| answers(row, gap).map(|own| (Estimate::number(own.0), own.1)))
    }

    /// For a column of levels. Kin that all agree are a situation of their own.
    fn levels(self, values: &'a [f64]) -> Answers<'a, Estimate> {
        match self {
            Self::Group(groups) => {
                let mut pairs: Vec<(u32, u32)> = groups
                    .members(values)
                    .map(|(group, level)| (group as u32, level as u32))
                    .collect();
                pairs.sort_unstable();
                checkpoint();
                // For each group, its rows with a value, and where its commonest (level, count) pairs lie in `tops`.
                let (mut summaries, mut tops) = (vec![(0, 0..0); groups.count], Vec::new());
                for own in pairs.chunk_by(|a, b| a.0 == b.0) {
                    let first = tops.len();
                    tops.extend(own.chunk_by(|a, b| a == b).map(|same| (same[0].1, same.len() as u32)));
                    tops[first..].sort_by_key(|top| std::cmp::Reverse(top.1));
                    tops.truncate(first + MOST_LEVELS);
                    summaries[own[0].0 as usize] = (own.len() as u32, first..tops.len());
                }
                Box::new(move |row, _| {
                    let (count, span) = summaries.get(groups.of_row[row] as usize)?.clone();
                    let others = Some(count - u32::from(!values[row].is_nan())).filter(|&others| others > 0)?;
                    let counts = || {
                        tops[span.clone()]
                            .iter()
                            .map(|&(level, count)| (level, count - u32::from(f64::from(level) == values[row])))
                    };
                    let shares = counts()
                        .filter(|own| own.1 > 0)
                        .map(|(level, count)| (level, f64::from(count) / f64::from(others)));
                    let all_agree = counts().any(|own| own.1 == others);
                    Some((Estimate::of_chances(shares), in_group(others, all_agree)))
                })
            }
            Self::Neighbours(places, horizon) => {
                let around = neighbours(places, values);
                Box::new(move |row, gap| {
                    let around @ Around { values: [a, b], .. } = around(row, gap)?;
                    let estimate = Estimate::of_chances([(a as u32, 1.0 - around.share()), (b as u32, around.share())]);
                    Some((estimate, around.situation(horizon, a == b)))
                })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAN: f64 = f64::NAN;

    #[test]
    fn a_group_answers_without_the_row_itself() {
        let groups = Groups::by_value([7.0, 7.0, 7.0, 7.0, 3.0, NAN].into_iter());
        let values = [1.0, 1.0, 4.0, NAN, 2.0, 2.0];
        let (numbers, levels) = (
            Kin::Group(&groups).numbers(&values),
            Kin::Group(&groups).levels(&values),
        );
        let means = [0, 2, 3, 4, 5].map(|row| numbers(row, [0; 2]).map(|answer| answer.0));
        assert_eq!(means, [Some(2.5), Some(1.0), Some(2.0), None, None]);
        assert_eq!(levels(0, [0; 2]).unwrap().0, Estimate::of_chances([(1, 0.5), (4, 0.5)]));
        assert_eq!(levels(2, [0; 2]).unwrap().0, Estimate::of_chances([(1, 1.0)]));
    }

    #[test]
    fn a_line_spans_the_gap_and_stays_within_its_entity() {
        let place = |(entity, time)| Place {
            record: 0,
            entity,
            time,
        };
        let places = [(0, 0.0), (0, 1.0), (0, 2.0), (0, 5.0), (1, 0.0)].map(place);
        let values = [10.0, 99.0, 30.0, 60.0, 7.0];
        let line = Kin::Neighbours(&places, None).numbers(&values);
        let found = [(1, [0, 0]), (2, [1, 0]), (3, [0, 0]), (4, [0, 0])]
            .map(|(row, gap)| line(row, gap).map(|answer| answer.0));
        assert_eq!(found, [Some(20.0), Some(30.0), Some(30.0), None]);
    }
}
