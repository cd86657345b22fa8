//! Checks estimates against held-out cells in the user's units: their totals, their intervals, and the naive answers.

use super::problem::Problem;
use super::validate::{Record, Validated};
use crate::model::{Fallback, Validation, term};
use crate::options::Clip;
use crate::stages::{Comparison, mean_and_error};
use crate::units::{Gain, Unit, Units};
use mc_numeric::matrix::{Axis, Pair};
use mc_numeric::parallel;

/// The half-width of a normal distribution's central 90%, in standard deviations.
pub const NINETY_PERCENT: f64 = 1.645;
const FEWEST_CELLS: usize = 10;
/// The cells that a worker takes at a time.
const RUN: usize = 1024;
/// A line's own calibration is pulled toward that of all the lines, as if by this many cells.
const PRIOR_CELLS: f64 = 30.0;
/// Totals are corrected if they are off by this share, and by this many standard errors.
const LEAST_BIAS: (f64, f64) = (0.02, 3.0);

/// What held-out cells have shown.
pub struct Calibration {
    /// With their gains and spreads.
    pub units: Units,
    pub fallback: Option<Fallback>,
    pub validation: Option<Validation>,
}

/// A held-out cell with its corrected mean and variance, in standard units.
struct Case<'a> {
    record: &'a Record,
    mean: f64,
    variance: f64,
}

impl Case<'_> {
    fn unit<'a>(&self, units: &'a Units) -> &'a Unit {
        units.at(self.record.row, self.record.col)
    }

    /// The estimate and its standard deviation.
    fn estimate(&self, units: &Units, fallback: Option<Fallback>) -> (f64, f64) {
        let transform = &self.unit(units).transform;
        let (value, stddev) = transform.restore(self.mean, self.variance);
        let drawn = fallback
            .and_then(|Fallback { axis, weight }| Some(value * (1.0 - weight) + self.record.means[axis]? * weight));
        (transform.clipped(drawn.unwrap_or(value)), stddev.unwrap_or(0.0))
    }

    /// An error as a share of the spread of the cell's values, where its square cannot overflow.
    fn miss(&self, units: &Units, estimate: f64) -> f64 {
        self.unit(units).relative(self.record.value, estimate)
    }
}

/// The gain that makes estimates add up as the values do, if they plainly do not.
///
/// Heavy tails and down-weighted outliers both pull estimates toward the end of the scale where most values lie.
fn gain(unit: &Unit, cases: &[&Case], units: &Units) -> Option<Gain> {
    let low = unit.domain.low;
    let high = unit.domain.high;
    let median = unit.domain.median;
    let anchor = if median / 2.0 - low / 2.0 <= high / 2.0 - median / 2.0 {
        low
    } else {
        high
    };
    let estimates: Vec<f64> = cases.iter().map(|case| case.estimate(units, None).0).collect();
    let (level, error) = mean_and_error(estimates.iter().map(|&estimate| unit.relative(estimate, anchor)));
    // The bias shows in the held-out cells' own errors, and also beside the mean of all cells. The surer one is used.
    let paired = mean_and_error(
        cases
            .iter()
            .zip(&estimates)
            .map(|(case, &estimate)| case.miss(units, estimate)),
    );
    let (bias, error) = if paired.1 < error {
        paired
    } else {
        (unit.relative(unit.mean, anchor) - level, error)
    };
    let factor = 1.0 + bias / level;
    let is_plain =
        (factor - 1.0).abs() > LEAST_BIAS.0 && bias.abs() > LEAST_BIAS.1 * error && cases.len() >= 5 * FEWEST_CELLS;
    (is_plain && factor > 0.0).then(|| Gain {
        anchor,
        factor: factor.clamp(0.25, 4.0),
    })
}

/// The share that the means of rows or of columns should have, if they do better than the model.
fn fallback(cases: &[Case], units: &Units) -> Option<Fallback> {
    let of_model = parallel::tabulate(cases.len(), RUN, |k| {
        cases[k].miss(units, cases[k].estimate(units, None).0)
    });
    let on_axis = |axis: Axis| {
        let misses = cases
            .iter()
            .zip(&of_model)
            .filter_map(|(case, &model)| Some((case.miss(units, case.record.means[axis]?), model)));
        let comparison = Comparison::of(misses.clone().map(|(naive, model)| (naive * naive, model * model)));
        let (shared, apart) = misses.fold((0.0, 0.0), |sums, (naive, model)| {
            (sums.0 + model * (model - naive), sums.1 + (model - naive).powi(2))
        });
        let weight = if comparison.is_better() {
            1.0
        } else {
            f64::min(shared / apart, 1.0)
        };
        (comparison.gain > 0.0 && weight > 0.0).then_some((comparison.gain, Fallback { axis, weight }))
    };
    let Pair { rows, cols } = Pair::side_by_side(on_axis);
    rows.into_iter()
        .chain(cols)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|best| best.1)
}

/// The factor on standard deviations with which 90% intervals would hold 90% of these cases.
fn spread<'a>(cases: impl Iterator<Item = &'a Case<'a>>, units: &Units, fallback: Option<Fallback>) -> f64 {
    let in_sigmas = |case: &Case| {
        let (estimate, stddev) = case.estimate(units, fallback);
        (case.miss(units, estimate) / case.unit(units).relative(stddev, 0.0).max(f64::MIN_POSITIVE)).abs()
    };
    let mut sigmas: Vec<f64> = cases.map(in_sigmas).collect();
    let place = (((sigmas.len() + 1) * 9).div_ceil(10) - 1).min(sigmas.len() - 1);
    (*sigmas.select_nth_unstable_by(place, f64::total_cmp).1 / NINETY_PERCENT).clamp(0.05, 20.0)
}

fn validation(cases: &[Case], units: &Units, fallback: Option<Fallback>) -> Validation {
    let mut squares = 0.0;
    let mut standard_squares = 0.0;
    let size = units.all().map(Unit::size).fold(f64::MIN_POSITIVE, f64::max);
    for case in cases {
        let estimate = case.estimate(units, fallback).0;
        let transform = &case.unit(units).transform;
        squares += (case.miss(units, estimate) * (case.unit(units).size() / size)).powi(2);
        standard_squares += (transform.standardise(case.record.value) - transform.standardise(estimate)).powi(2);
    }
    let root_mean = |squares: f64| (squares / cases.len() as f64).sqrt();
    Validation {
        cells: cases.len(),
        rmse: (root_mean(squares) * size).min(f64::MAX),
        standard_rmse: root_mean(standard_squares),
    }
}

/// The errors of an `exact` fit are rounding, and say nothing about the lines that have too few cells.
pub fn calibrate(problem: &Problem, validated: &Validated, exact: bool) -> Calibration {
    let mut units = problem.units.clone();
    let corrections = &validated.corrections;
    let complete = validated
        .records
        .iter()
        .filter(|record| record.has_neighbours || !corrections.uses(term::NEIGHBOURS));
    let complete: Vec<&Record> = complete.collect();
    let cases = parallel::tabulate(complete.len(), RUN, |k| {
        let record = complete[k];
        let (mean, variance) = corrections.apply(&record.evidence, record.base.mean, record.base.variance);
        Case { record, mean, variance }
    });
    if cases.len() < FEWEST_CELLS || exact {
        let validation = (cases.len() >= FEWEST_CELLS).then(|| validation(&cases, &units, None));
        return Calibration {
            units,
            fallback: None,
            validation,
        };
    }
    // A range that the user chose says nothing about the model.
    let chosen = match problem.options.clip() {
        Clip::Range(low, high) => Some((low, high)),
        _ => None,
    };
    let set_clip = |units: &mut Units, clip| {
        let all = units.lines.iter_mut().flatten().chain([&mut units.shared]);
        all.filter(|_| chosen.is_some())
            .for_each(|unit| unit.transform.clip = clip);
    };
    set_clip(&mut units, None);
    let plain = units.clone();
    let mut by_unit: Vec<Vec<&Case>> = vec![Vec::new(); units.lines.len().max(1)];
    cases
        .iter()
        .for_each(|case| by_unit[units.line_of(case.record.row, case.record.col).unwrap_or(0)].push(case));
    for (line, cases) in by_unit.iter().enumerate().filter(|(_, cases)| !cases.is_empty()) {
        let unit = cases[0].unit(&plain);
        units.line_mut(line).transform.gain = gain(unit, cases, &plain);
    }
    let fallback = fallback(&cases, &units).filter(|_| problem.plan.stages.is_ok());
    let (validation, pooled) = parallel::join(
        || Some(validation(&cases, &units, fallback)),
        || spread(cases.iter(), &units, fallback),
    );
    let uncalibrated = units.clone();
    units.shared.transform.spread = Some(pooled);
    for (unit, cases) in units.lines.iter_mut().zip(&by_unit) {
        let own = if cases.is_empty() {
            pooled
        } else {
            spread(cases.iter().copied(), &uncalibrated, fallback)
        };
        let share = cases.len() as f64 / (cases.len() as f64 + PRIOR_CELLS);
        unit.iter_mut()
            .for_each(|unit| unit.transform.spread = Some(pooled * (own / pooled).powf(share)));
    }
    set_clip(&mut units, chosen);
    Calibration {
        units,
        fallback,
        validation,
    }
}
