//! The naive answer along an order: the straight line between a series' nearest values before and after a moment.
//!
//! ```text
//! estimate(t) = y₀ + (y₁ − y₀) (t − t₀) / (t₁ − t₀)        t₀ < t < t₁
//! ```
//!
//! A series that never falls, such as a meter's total, or never rises, also keeps every estimate between those two values.
//!
//! Where the moments are rows, the series stay as they were fitted until the next refresh.

use super::readings::{Position, Readings};
use super::{At, Cells, Fitted, Known, Proposal, Stage, Training};
use crate::plan::{Plan, Skipped};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::matrix::{Axis, Pair};
use serde::{Deserialize, Serialize};

/// Linear interpolation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StraightLine {
    /// The ordered axis.
    axis: Axis,
    has_monotone_series: bool,
    /// The coordinates of the first and the last moment of the fit.
    span: (f64, f64),
}

/// A line of the ordered axis is a moment, and one across it is a series.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum Line {
    #[default]
    Unknown,
    /// Its coordinate.
    Moment(f64),
    /// In the user's units.
    Series(Readings),
}

impl Line {
    fn series(points: Vec<(f64, f64)>) -> Self {
        Self::Series(Readings::new(points))
    }

    fn is_monotone(&self) -> bool {
        matches!(self, Self::Series(readings) if readings.is_monotone)
    }

    fn coordinate(&self) -> Option<f64> {
        match *self {
            Self::Moment(coordinate) => Some(coordinate),
            _ => None,
        }
    }
}

impl Stage for StraightLine {
    const NAME: &'static str = "straight line";
    /// In a short gap, in a long one, and past an end. A model that follows cycles or a trend can lose only the first.
    const TERMS: usize = 3;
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
                span: (*coordinates.first()?, *coordinates.last()?),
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
        let (&Line::Moment(at), Line::Series(readings)) = (moment.line, series.line) else {
            return;
        };
        let Some((value, position)) = readings.interpolate(at) else {
            return;
        };
        let term = match position {
            Position::InShortGap => 0,
            Position::InLongGap => 1,
            // There the moment's other cells say more than an old value does.
            Position::FarPastAnEnd if moment.has_cells => return,
            Position::NearAnEnd | Position::FarPastAnEnd => 2,
        };
        proposals[term] = Proposal::Baseline(value);
    }

    fn has_bounds(&self) -> bool {
        self.has_monotone_series
    }

    fn bounds(&self, row: At<Line>, col: At<Line>) -> Option<(f64, f64)> {
        let (moment, series) = self.axis.orient(row, col);
        let (&Line::Moment(at), Line::Series(readings)) = (moment.line, series.line) else {
            return None;
        };
        // A moment that has been appended may come after a turn, or after a meter was reset.
        readings
            .bounds(at)
            .filter(|_| !moment.has_cells || (self.span.0..=self.span.1).contains(&at))
    }

    fn bytes(line: &Line) -> usize {
        match line {
            Line::Series(readings) => size_of_val(readings.points()),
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
