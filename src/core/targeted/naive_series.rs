//! The answers that a user would give along an order without a model, for `targeted_evaluate` to compare.

use crate::schema::{Dataset, Grid};
use crate::stages::means::Mean;
use crate::stages::readings::Readings;
use mc_numeric::control::{Reservation, reserve};
use mc_numeric::matrix::Axis;
use mc_numeric::parallel;
use std::collections::HashMap;

/// In seconds, which are the units of a time's coordinate.
const DAY: f64 = 86_400.0;

/// The series of a matrix.
pub struct NaiveSeries {
    /// The ordered axis, where its lines lie, and whether they are times.
    axis: Axis,
    coordinates: Vec<f64>,
    is_timed: bool,
    readings: Vec<Readings>,
    _memory: Reservation,
}

impl NaiveSeries {
    /// Along `axis`.
    pub fn new(data: &Dataset, axis: Axis) -> Self {
        let _memory = reserve(data.cells.cells() * 4 * size_of::<(f64, f64)>());
        let coordinates = data.coordinates_or_places(axis).into_owned();
        let series = &data.cells.along(axis.other());
        let readings = Readings::of_lines(series, &coordinates);
        Self {
            axis,
            coordinates,
            is_timed: data.declared.has_timed_ids[axis],
            readings,
            _memory,
        }
    }

    /// Gives a cell the straight line between its series' values around it, or the nearest value past an end.
    pub fn straight_lines(&self) -> impl Fn(usize, usize) -> Option<f64> + Sync {
        |row, col| {
            let (moment, line) = self.axis.orient(row, col);
            Some(self.readings[line].interpolate(self.coordinates[moment])?.0)
        }
    }

    /// Gives a cell the mean of its series at the same time of day. Where the ids are not times of day, it is at the same
    /// place in a cycle of this `period`.
    pub fn time_of_day_means(&self, period: Option<f64>) -> impl Fn(usize, usize) -> Option<f64> + Sync {
        let most_nodes = 8 * self.readings.iter().map(|own| own.points().len()).max().unwrap_or(0);
        let step = Grid::new(self.axis, &self.coordinates, most_nodes).map_or(DAY, |grid| grid.step);
        let period = (self.is_timed && step <= DAY / 2.0).then_some(DAY).or(period);
        let slot = move |coordinate: f64| {
            let (period, slots) = period.map(|period| (period, (period / step).round()))?;
            Some((((coordinate - self.coordinates[0]) / period * slots).round() % slots) as u64)
        };
        let means = parallel::tabulate(self.readings.len(), 16, |line| {
            let mut means = HashMap::<Option<u64>, Mean>::new();
            for &(coordinate, value) in self.readings[line].points() {
                let mean = means.entry(slot(coordinate)).or_default();
                *mean = mean.with(value);
            }
            means
        });
        move |row, col| {
            let (moment, line) = self.axis.orient(row, col);
            means[line].get(&slot(self.coordinates[moment]))?.get()
        }
    }
}
