//! The naive answer along an order: the straight line between a series' nearest values before and after a moment.
//!
//! ```text
//! estimate(t) = y₀ + (y₁ − y₀) (t − t₀) / (t₁ − t₀)        t₀ < t < t₁
//! ```
//!
//! A series that never falls, such as a meter's total, or never rises, also keeps every estimate between those two values.
//!
//! A value at `t` itself is never used, so a moment's own estimate does not repeat it once it has been deleted.
//! Where the moments are rows, the series stay as they were fitted until the next refresh.

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training};
use crate::plan::{Plan, Skipped};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::matrix::{Axis, Pair};
use serde::{Deserialize, Serialize};

/// A series with fewer values than this may rise or fall all along by chance.
const FEWEST_TO_BE_MONOTONE: usize = 5;

/// Linear interpolation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StraightLine {
    /// The ordered axis.
    axis: Axis,
    has_monotone_series: bool,
}

/// A line of the ordered axis is a moment, and one across it is a series.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum Line {
    #[default]
    Unknown,
    /// Its coordinate.
    Moment(f64),
    /// Its (coordinate, value) points, in order and in the user's units, and whether they never fall or never rise.
    Series(Box<[(f64, f64)]>, bool),
}

impl Line {
    fn series(points: Vec<(f64, f64)>) -> Self {
        let is_monotone = points.len() >= FEWEST_TO_BE_MONOTONE
            && points.is_sorted_by(|a, b| a.1 <= b.1) != points.is_sorted_by(|a, b| a.1 >= b.1);
        Self::Series(points.into(), is_monotone)
    }

    fn is_monotone(&self) -> bool {
        matches!(self, Self::Series(_, true))
    }

    fn coordinate(&self) -> Option<f64> {
        match *self {
            Self::Moment(coordinate) => Some(coordinate),
            _ => None,
        }
    }
}

/// The last of the `points` before a coordinate, and the first after it.
fn around(points: &[(f64, f64)], at: f64) -> (Option<&(f64, f64)>, Option<&(f64, f64)>) {
    let before = points[..points.partition_point(|point| point.0 < at)].last();
    (before, points.get(points.partition_point(|point| point.0 <= at)))
}

/// The line between two of the `points`, or else the nearest value past an end of them.
pub fn interpolate(points: &[(f64, f64)], at: f64) -> [Option<f64>; 2] {
    let (before, after) = around(points, at);
    match (before, after) {
        (Some(a), Some(b)) => {
            let share = (at / 2.0 - a.0 / 2.0) / (b.0 / 2.0 - a.0 / 2.0);
            [Some(a.1 * (1.0 - share) + b.1 * share), None]
        }
        _ => [None, before.or(after).map(|nearest| nearest.1)],
    }
}

/// Whether `at`, which is outside the `points`, is within a few of their mean steps of them.
fn is_near_an_end(points: &[(f64, f64)], at: f64) -> bool {
    const STEPS: f64 = 3.0;
    let (first, last) = (points[0].0, points[points.len() - 1].0);
    (first - at).max(at - last) <= STEPS * (last - first) / points.len() as f64
}

impl Stage for StraightLine {
    const NAME: &'static str = "straight line";
    /// Between two values, and past the last. A model that follows a trend can win the second and lose the first.
    const TERMS: usize = 2;
    const IS_BASELINE: bool = true;
    type Line = Line;

    fn applies(_: &Dataset, schema: &Schema, _: &Plan) -> Result<(), Skipped> {
        schema.order.value.map(drop).ok_or("no axis is ordered")
    }

    fn fit(training: &Training) -> Option<Fitted<Self>> {
        let (axis, cells) = (training.schema.order.value?, &training.cells);
        let _memory = reserve(2 * cells.standard.cells() * size_of::<(f64, f64)>());
        let coordinates = cells.data.coordinates_or_places(axis);
        let mut series = vec![Vec::new(); axis.orient(cells.standard.width(), 0).0];
        if axis == Axis::Row {
            for (row, &coordinate) in coordinates.iter().enumerate() {
                checkpoint();
                cells
                    .given(row)
                    .for_each(|(col, value)| series[col].push((coordinate, value)));
            }
        }
        let moments = coordinates.iter().copied().map(Line::Moment).collect();
        let series: Vec<Line> = series.into_iter().map(Line::series).collect();
        let has_monotone_series = match axis {
            Axis::Row => series.iter().any(Line::is_monotone),
            Axis::Col => {
                let of_row =
                    |row| Line::series(cells.given(row).map(|(col, value)| (coordinates[col], value)).collect());
                cells.standard.per_line(|row| of_row(row).is_monotone()).contains(&true)
            }
        };
        Some(Fitted {
            stage: Self {
                axis,
                has_monotone_series,
            },
            lines: Pair::oriented(axis, moments, series),
        })
    }

    fn rows(&self, cells: &Cells, known: &Known<Line>) -> Vec<Line> {
        let _memory = reserve(cells.standard.cells() * size_of::<(f64, f64)>());
        cells
            .standard
            .per_line(|row| match (self.axis, &cells.data.coordinates.rows) {
                (Axis::Row, Some(coordinates)) => Line::Moment(coordinates[row]),
                (Axis::Row, None) => (known.row)(row).clone(),
                (Axis::Col, _) => {
                    let point = |(col, value)| Some(((known.col)(col).coordinate()?, value));
                    Line::series(cells.given(row).filter_map(point).collect())
                }
            })
    }

    fn unseen(&self, axis: Axis, coordinate: f64) -> Line {
        if axis == self.axis {
            Line::Moment(coordinate)
        } else {
            Line::Unknown
        }
    }

    fn predict(&self, row: At<Line>, col: At<Line>, _: Option<f64>, proposals: &mut [Proposal]) {
        let (moment, series) = self.axis.orient(row, col);
        if let (&Line::Moment(at), Line::Series(points, _)) = (moment.line, series.line) {
            let [between, past] = interpolate(points, at);
            proposals[0] = between.map_or(Proposal::None, Proposal::Baseline);
            // Far past an end, the moment's other cells say more than an old value does.
            proposals[1] = past
                .filter(|_| !moment.has_cells || is_near_an_end(points, at))
                .map_or(Proposal::None, Proposal::Baseline);
        }
    }

    fn has_bounds(&self) -> bool {
        self.has_monotone_series
    }

    fn bounds(&self, row: At<Line>, col: At<Line>) -> Option<(f64, f64)> {
        let (moment, series) = self.axis.orient(row, col);
        let (&Line::Moment(at), Line::Series(points, true)) = (moment.line, series.line) else {
            return None;
        };
        let ((before, after), rises) = (around(points, at), points.first()?.1 < points.last()?.1);
        let (low, high) = if rises { (before, after) } else { (after, before) };
        Some((
            low.map_or(f64::MIN, |point| point.1),
            high.map_or(f64::MAX, |point| point.1),
        ))
    }

    fn bytes(line: &Line) -> usize {
        match line {
            Line::Series(points, _) => size_of_val(&points[..]),
            _ => 0,
        }
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        super::example_table(400, 4, seed, |row, col, effects| {
            (0..row).map(|step| effects[(step, col)]).sum()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::interpolate;

    #[test]
    fn a_moments_own_value_is_left_out() {
        let points = [(0.0, 10.0), (1.0, 99.0), (4.0, 30.0)];
        let found = [1.0, 2.5, 9.0].map(|at| interpolate(&points, at));
        assert_eq!(found, [[Some(15.0), None], [Some(64.5), None], [None, Some(30.0)]]);
    }
}
