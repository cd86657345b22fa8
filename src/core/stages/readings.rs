//! The values of one series, and what they say of a place between them without any model.

use bytemuck::Pod;
use mc_numeric::matrix::Csr;
use serde::{Deserialize, Serialize};

/// A series with fewer values than this may rise or fall all along by chance.
pub const FEWEST_TO_BE_MONOTONE: usize = 5;
/// A gap is short, and a place is near an end, within this many of the series' mean steps.
const FEW_STEPS: f64 = 3.0;

/// Where a place lies among the readings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Position {
    InShortGap,
    InLongGap,
    NearAnEnd,
    FarPastAnEnd,
}

/// A value at the very place that is asked about is never used, so an estimate does not repeat one that was deleted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Readings {
    /// The (coordinate, value) pairs, in order.
    points: Box<[(f64, f64)]>,
    /// Whether they never fall, as a meter's totals, or never rise.
    pub is_monotone: bool,
}

impl Readings {
    /// From (coordinate, value) pairs, in order.
    pub fn new(points: Vec<(f64, f64)>) -> Self {
        let is_monotone = points.len() >= FEWEST_TO_BE_MONOTONE
            && points.is_sorted_by(|a, b| a.1 <= b.1) != points.is_sorted_by(|a, b| a.1 >= b.1);
        Self {
            points: points.into(),
            is_monotone,
        }
    }

    /// Of each line of `series`, whose moments lie at these `coordinates`.
    pub fn of_lines<T: Pod + Send + Sync + Into<f64>>(series: &Csr<T>, coordinates: &[f64]) -> Vec<Self> {
        let point = |(moment, value): (usize, T)| (coordinates[moment], value.into());
        series.per_line(|line| Self::new(series.entries(line).map(point).collect()))
    }

    /// Its (coordinate, value) pairs.
    pub fn points(&self) -> &[(f64, f64)] {
        &self.points
    }

    /// The last point before a coordinate, and the first after it.
    fn around(&self, at: f64) -> [Option<&(f64, f64)>; 2] {
        let before = self.points[..self.points.partition_point(|point| point.0 < at)].last();
        [
            before,
            self.points.get(self.points.partition_point(|point| point.0 <= at)),
        ]
    }

    /// The straight line between two points, or else the nearest value past an end of them.
    pub fn interpolate(&self, at: f64) -> Option<(f64, Position)> {
        let half_step = (self.points.last()?.0 / 2.0 - self.points[0].0 / 2.0) / self.points.len() as f64;
        match self.around(at) {
            [Some(a), Some(b)] => {
                let half_gap = b.0 / 2.0 - a.0 / 2.0;
                let share = (at / 2.0 - a.0 / 2.0) / half_gap;
                let is_short = half_gap <= (FEW_STEPS + 1.0) * half_step;
                Some((
                    a.1 * (1.0 - share) + b.1 * share,
                    if is_short {
                        Position::InShortGap
                    } else {
                        Position::InLongGap
                    },
                ))
            }
            [before, after] => before.or(after).map(|&(coordinate, value)| {
                let is_near = (at / 2.0 - coordinate / 2.0).abs() <= FEW_STEPS * half_step;
                (
                    value,
                    if is_near {
                        Position::NearAnEnd
                    } else {
                        Position::FarPastAnEnd
                    },
                )
            }),
        }
    }

    /// The least and the greatest value that a monotone series can have at a coordinate.
    pub fn bounds(&self, at: f64) -> Option<(f64, f64)> {
        let (first, last) = self
            .points
            .first()
            .zip(self.points.last())
            .filter(|_| self.is_monotone)?;
        let [before, after] = self.around(at).map(|point| point.map(|point| point.1));
        let (low, high) = if first.1 < last.1 {
            (before, after)
        } else {
            (after, before)
        };
        Some((low.unwrap_or(f64::MIN), high.unwrap_or(f64::MAX)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moments_own_value_is_left_out() {
        let readings = Readings::new(vec![(0.0, 10.0), (1.0, 99.0), (4.0, 30.0)]);
        let found = [1.0, 2.5, 9.0].map(|at| readings.interpolate(at).unwrap());
        assert_eq!(
            found,
            [
                (15.0, Position::InShortGap),
                (64.5, Position::InShortGap),
                (30.0, Position::FarPastAnEnd)
            ]
        );
        assert_eq!(readings.bounds(2.5), None);
    }

    #[test]
    fn a_series_that_never_rises_is_bounded_by_its_neighbours() {
        let readings = Readings::new(
            [0.0, 1.0, 2.0, 3.0, 40.0]
                .into_iter()
                .zip([9.0, 7.0, 7.0, 4.0, 1.0])
                .collect(),
        );
        let found = [-1.0, 1.5, 20.0].map(|at| readings.bounds(at).unwrap());
        assert_eq!(found, [(9.0, f64::MAX), (7.0, 7.0), (1.0, 4.0)]);
        assert_eq!(readings.interpolate(20.0).unwrap().1, Position::InLongGap);
    }
}
