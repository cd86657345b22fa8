//! What a row's own residuals say of one of its cells: those in the column's neighbours, and those near its time.

use super::{Corrections, Neighbour, Profile, TIME_SCALES};

/// A mean of residuals is shrunk as if by this much weight on zero: for each kind of neighbour, and for times.
const NEIGHBOUR_SHRINKAGE: [f32; 2] = [0.1, 0.2];
const TIME_SHRINKAGE: f32 = 2.0;
/// How many of a row's cells count, on each side of a time.
const NEAREST_IN_TIME: usize = 48;

/// Weighted sums of the residuals near a cell.
#[derive(Debug, Clone, Copy)]
pub struct Nearby {
    /// Over the neighbours, by their weights `together` and `covarying`.
    pub(super) sums: [f32; 2],
    weights: [f32; 2],
    /// The mean at each time scale.
    pub(super) in_time: [f64; TIME_SCALES],
}

fn mean_in_time(timeline: &[(f64, f32)], time: f64, scale: f64) -> f64 {
    let (before, after) = timeline.split_at(timeline.partition_point(|cell| cell.0 < time));
    let distance = |cell: &&(f64, f32)| ((cell.0 - time).abs() / scale) as f32;
    let is_near = |cell: &&(f64, f32)| distance(cell) < 8.0;
    let earlier = before.iter().rev().take(NEAREST_IN_TIME).take_while(is_near);
    let (mut sum, mut total) = (0.0, TIME_SHRINKAGE);
    for cell in earlier.chain(after.iter().take(NEAREST_IN_TIME).take_while(is_near)) {
        let weight = (-distance(&cell)).exp();
        sum += weight * cell.1;
        total += weight;
    }
    f64::from(sum / total)
}

/// A row's residuals, by rising column.
pub(super) fn residuals_of(row: Option<&Profile>) -> &[(u32, f32)] {
    row.and_then(|row| row.context.as_ref())
        .map_or(&[], |context| &context.residuals)
}

/// A column's neighbours, by rising number.
pub(super) fn neighbours_of(col: Option<&Profile>) -> &[Neighbour] {
    col.and_then(|col| col.context.as_ref())
        .map_or(&[], |context| &context.neighbours)
}

impl Nearby {
    /// For one cell. Without a `time` it has the latest.
    pub fn of(corrections: &Corrections, row: Option<&Profile>, col: Option<&Profile>, time: Option<f64>) -> Self {
        let residuals = residuals_of(row);
        let mut nearby = Self::at_time(corrections, row, time);
        for near in neighbours_of(col) {
            if let Ok(place) = residuals.binary_search_by_key(&near.col, |cell| cell.0) {
                nearby.add(near, residuals[place].1);
            }
        }
        nearby
    }

    /// The part that is the same in every column.
    pub(super) fn at_time(corrections: &Corrections, row: Option<&Profile>, time: Option<f64>) -> Self {
        let time = time.unwrap_or(corrections.latest);
        let context = row.and_then(|row| row.context.as_ref());
        let timeline = context
            .map(|context| &context.timeline)
            .filter(|timeline| !timeline.is_empty());
        Self {
            sums: [0.0; 2],
            weights: NEIGHBOUR_SHRINKAGE,
            in_time: timeline.map_or([0.0; _], |timeline| {
                corrections.time_scales.map(|scale| mean_in_time(timeline, time, scale))
            }),
        }
    }

    /// Counts the row's residual in one neighbour.
    #[inline]
    pub(super) fn add(&mut self, near: &Neighbour, residual: f32) {
        for (k, weight) in [near.together, near.covarying].into_iter().enumerate() {
            self.sums[k] += weight * residual;
            self.weights[k] += weight.abs();
        }
    }

    /// The shrunk mean for each kind of neighbour.
    pub(super) fn in_neighbours(&self) -> [f64; 2] {
        [0, 1].map(|k| f64::from(self.sums[k] / self.weights[k]))
    }
}
