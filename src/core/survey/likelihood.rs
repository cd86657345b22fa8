//! How likely each value is if the table has no further block.
//!
//! A value is the background's forecast plus [`noise`]. One on a step of a scale gets all the mass that rounds to it. And
//! no value is less likely than its share of its own row, or of its own column: agreement proves little where values
//! agree all the time. Each chance is divided by the width of its value, so that it compares with a block's density.

use super::crowding::{Crowding, crowding};
use super::noise::{self, Forecasts};
use super::null::Cell;
use super::parameters::{LEAST_VARIANCE, TOLL};
use super::steps::{Common, Steps};
use crate::units::Units;
use mc_numeric::matrix::{Axis, Csr, Pair};
use std::f64::consts::TAU;

/// Values further than this from the centre, in standard units, are moved in to it.
const FURTHEST: f64 = 20.0;
/// No cell's squared error counts for more than this in a mean.
pub const LARGEST_ERROR: f64 = 16.0;
/// A line with this many cells is a good guide to its own values.
const LONG_LINE: f32 = 100.0;
/// No value has less chance than this.
const LEAST_CHANCE: f64 = 1e-12;

/// The width of a value that nothing else is equal to.
fn least_width() -> f64 {
    (TAU * f64::from(LEAST_VARIANCE)).sqrt()
}

/// Applies `work` to the lines of `axis`. Both `cells` and the result are by row.
fn along(axis: Axis, cells: &Csr<f64>, work: impl Fn(&Csr<f64>) -> Csr<Crowding>) -> Csr<Crowding> {
    match axis {
        Axis::Row => work(cells),
        Axis::Col => work(&cells.transposed()).transposed(),
    }
}

/// How much each value differs from the one before it in its line.
fn changes(lines: &Csr<f64>) -> Csr<f64> {
    lines.map_lines(&|line, changes: &mut [f64]| {
        let values = lines.line(line).1;
        (1..values.len()).for_each(|slot| changes[slot] = values[slot] - values[slot - 1]);
    })
}

/// All that bears on one value's chance.
struct Reading {
    /// The value less its forecast, and the scale of the noise.
    residual: f64,
    scale: f64,
    /// From [`Steps::rounding`].
    rounding: Option<[f64; 2]>,
    /// In its row or its column, whichever has more of it.
    crowding: Crowding,
    /// Its share of the whole table.
    common: f32,
}

impl Reading {
    /// The part of the value's share of its line that the table as a whole accounts for.
    fn ordinary(&self) -> f32 {
        if self.common < self.crowding.share() {
            self.common / self.crowding.share()
        } else {
            1.0
        }
    }

    fn mass_within(&self, [below, above]: [f64; 2]) -> f64 {
        let up_to = |residual: f64| noise::distribution(residual / self.scale);
        up_to(self.residual + above) - up_to(self.residual - below)
    }

    fn width(&self) -> f64 {
        let of_step = |[below, above]: [f64; 2]| {
            Some(below + above)
                .filter(|sum| sum.is_finite())
                .unwrap_or(2.0 * below.min(above))
        };
        self.rounding
            .map_or(self.crowding.width.into(), of_step)
            .max(least_width())
    }

    fn chance(&self) -> f64 {
        // Only a value that is common everywhere, such as a floor of zero, draws in the mass around it.
        let reach = f64::from(self.ordinary()) * self.width();
        let by_forecast = match self.rounding {
            Some(rounding) => self.mass_within(rounding),
            None if reach > least_width() => self.mass_within([reach / 2.0; 2]).max(self.common.into()),
            None => (least_width() * noise::density(self.residual / self.scale) / self.scale).max(self.common.into()),
        };
        by_forecast.max(self.crowding.cautious_share().into())
    }
}

/// The `cells`, which are in the user's units, with all but the chance of their presence. `order` is the ordered axis.
pub fn weigh(cells: &Csr<f64>, units: &Units, order: Option<Axis>, forecasts: &Forecasts) -> Csr<Cell> {
    let standardise =
        |row: usize, col: usize, value: f64| units.standardise(row, col, value).clamp(-FURTHEST, FURTHEST);
    let values = cells.map(|row, col, value| standardise(row, col, value) as f32);
    let scales = noise::squared_scales(&values, forecasts);
    let (steps, common) = (Steps::new(cells, units), Common::among(cells.values()));
    let in_lines = Pair::from_fn(|axis| {
        along(axis, cells, |lines| {
            crowding(lines, order == Some(axis.other()), |line, position, value| {
                let (row, col) = axis.orient(line, position);
                standardise(row, col, value)
            })
        })
    });
    let of_changes = order.map(|order| {
        along(order.other(), &cells.map(standardise), |series| {
            crowding(&changes(series), true, |_, _, change| change)
        })
    });
    let cell = |row: usize, slot: usize| {
        let (col, given) = (cells.line(row).0[slot] as usize, cells.line(row).1[slot]);
        let value = values.line(row).1[slot];
        let [in_row, in_col] = Axis::BOTH.map(|axis| in_lines[axis].line(row).1[slot]);
        let reading = Reading {
            residual: f64::from(value - forecasts.cells.line(row).1[slot][0]),
            scale: f64::from(scales.line(row).1[slot]).sqrt(),
            rounding: steps.rounding(row, col, value.into()),
            crowding: if in_row.cautious_share() > in_col.cautious_share() {
                in_row
            } else {
                in_col
            },
            common: common.share(given),
        };
        // A short line is mostly the block itself, so it counts for less.
        let enough = in_row.others.max(in_col.others).clamp(1.0, LONG_LINE);
        let naive = [in_row, in_col]
            .into_iter()
            .chain(of_changes.as_ref().map(|changes| changes.line(row).1[slot]));
        let naive = naive
            .map(|line| line.chance() * (line.others / enough).min(1.0).powi(2))
            .fold(0.0, f32::max);
        let least_variance = (reading.width().powi(2) / TAU) as f32;
        let log_density = |chance: f64| ((chance.max(LEAST_CHANCE) as f32) / least_variance.sqrt()).ln() + TOLL;
        let error = if forecasts.cut_out.holds(row, col) {
            reading.scale
        } else {
            reading.residual
        };
        let equals = reading.crowding.equals;
        Cell {
            value,
            least_variance,
            log_density: log_density(reading.chance()),
            naive_log_density: log_density(naive.into()),
            chance: 1.0,
            residual: (reading.residual / reading.scale) as f32,
            squared_error: error.powi(2).min(LARGEST_ERROR) as f32,
            tied: ((1.0 + equals) / (1.0 + equals * reading.ordinary())).ln(),
        }
    };
    cells.map_lines(&|row, cells: &mut [Cell]| (0..).zip(cells).for_each(|(slot, to)| *to = cell(row, slot)))
}
