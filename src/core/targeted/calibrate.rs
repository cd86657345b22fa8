//! Checks estimates against held-out cells in the user's units: their totals, the naive answers, and their intervals.

use super::problem::Problem;
use super::validate::{HeldOutCell, Validated};
use crate::comparison::mean_and_error;
use crate::model::Validation;
use crate::options::Clip;
use crate::stages::series::DEPTHS;
use crate::stages::{Case, Level, Weighting, blend, depth, stack_by_line};
use crate::units::{Gain, Transform, Unit, Units};
use mc_numeric::matrix::Axis;
use mc_numeric::parallel;
use std::collections::BTreeMap;

/// The half-width of a normal distribution's central 90%, in standard deviations.
pub const NINETY_PERCENT: f64 = 1.645;
/// The fewest held-out cells that calibrate intervals, and totals.
const FEWEST_CELLS: usize = 10;
const FEWEST_FOR_TOTALS: usize = 50;
/// The cells that a worker takes at a time.
const RUN: usize = 1024;
/// A line's own calibration is pulled toward that of all the lines, as if by this many cells.
const PRIOR_CELLS: f64 = 30.0;
/// So is that of a depth in the gaps of series, as if by this many gaps.
const PRIOR_GAPS: f64 = 10.0;
/// Totals are corrected if they are off by this share, and by this many standard errors.
const LEAST_BIAS: f64 = 0.02;
const BIAS_SIGMAS: f64 = 3.0;
/// They are left alone if one line has this share of the bias, since the other lines would only be harmed.
const MOST_IN_ONE_LINE: f64 = 0.75;

/// What held-out cells have shown.
pub struct Calibration {
    /// With their gains and spreads.
    pub units: Units,
    /// Of the corrections and the baselines.
    pub weighting: Weighting,
    pub validation: Option<Validation>,
}

/// A held-out cell with its estimate so far.
struct Judged<'a> {
    record: &'a HeldOutCell,
    /// That of all the cells, in which errors are measured.
    unit: &'a Unit,
    /// That of its fold, unless the user chose the range, which says nothing about the model.
    clipping: Option<&'a Transform>,
    unclipped: f64,
    stddev: f64,
}

impl Judged<'_> {
    fn estimate(&self) -> f64 {
        self.clipping.map_or(self.unclipped, |own| own.clipped(self.unclipped))
    }

    /// The error as a share of the spread of the cell's values, where its square cannot overflow.
    fn miss(&self) -> f64 {
        self.unit.relative(self.record.value, self.estimate())
    }
}

/// Whether one line of `axis`, among others, holds nearly all of what the estimates' total misses.
fn is_one_lines_bias(cells: &[Judged], axis: Axis) -> bool {
    let mut missed = BTreeMap::<usize, f64>::new();
    for cell in cells {
        *missed
            .entry(axis.orient(cell.record.row, cell.record.col).0)
            .or_default() += cell.miss();
    }
    let total: f64 = missed.values().sum();
    missed.len() > 1 && missed.values().any(|own| own / total > MOST_IN_ONE_LINE)
}

/// The gain that makes estimates add up as the values do, if they clearly do not.
///
/// Heavy tails and down-weighted outliers both pull estimates toward the end of the scale where most values lie.
fn gain(cells: &[Judged], axis: Axis) -> Option<Gain> {
    let unit = cells[0].unit;
    let (low, high, median) = (unit.domain.low, unit.domain.high, unit.domain.median);
    let anchor = if median / 2.0 - low / 2.0 <= high / 2.0 - median / 2.0 {
        low
    } else {
        high
    };
    let (level, error) = mean_and_error(
        cells
            .iter()
            .map(|cell| (cell.record.group, unit.relative(cell.estimate(), anchor))),
    );
    // The bias shows in the held-out cells' own errors, and also beside the mean of all cells. The surer one is used.
    let paired = mean_and_error(cells.iter().map(|cell| (cell.record.group, cell.miss())));
    let (bias, error) = if paired.1 < error {
        paired
    } else {
        (unit.relative(unit.mean, anchor) - level, error)
    };
    let factor = 1.0 + bias / level;
    let is_clear = (factor - 1.0).abs() > LEAST_BIAS && bias.abs() > BIAS_SIGMAS * error;
    (is_clear && cells.len() >= FEWEST_FOR_TOTALS && factor > 0.0 && !is_one_lines_bias(cells, axis)).then(|| Gain {
        anchor,
        factor: factor.clamp(0.25, 4.0),
    })
}

fn weigh_baselines(problem: &Problem, cells: &mut [Judged], weighting: &mut Weighting) {
    let axis = problem.weighted_axis();
    let case = |cell: &Judged| {
        let (record, estimate) = (cell.record, cell.estimate());
        let change = |value: f64| cell.unit.relative(value, estimate);
        Case {
            line: axis.orient(record.row, record.col).0,
            group: record.group,
            changes: record.proposals.map(|proposal| proposal.baseline().map_or(0.0, change)),
            missed: cell.miss(),
            weight: record.weight,
        }
    };
    let cases = parallel::tabulate(cells.len(), RUN, |k| case(&cells[k]));
    stack_by_line(cases, axis, Level::Baselines, weighting);
    for cell in cells {
        let HeldOutCell {
            row, col, proposals, ..
        } = cell.record;
        cell.unclipped = blend(weighting.at(*row, *col), proposals, cell.unclipped);
    }
}

/// The factor on standard deviations with which 90% intervals would hold 90% of these cells.
fn spread<'a>(cells: impl IntoIterator<Item = &'a Judged<'a>>) -> f64 {
    let in_sigmas = |cell: &Judged| (cell.miss() / cell.unit.relative(cell.stddev, 0.0).max(f64::MIN_POSITIVE)).abs();
    let mut sigmas: Vec<f64> = cells.into_iter().map(in_sigmas).collect();
    let place = (((sigmas.len() + 1) * 9).div_ceil(10) - 1).min(sigmas.len() - 1);
    (*sigmas.select_nth_unstable_by(place, f64::total_cmp).1 / NINETY_PERCENT).clamp(0.01, 20.0)
}

/// For each depth in a gap, the factor on standard deviations beside the pooled one. `None` if no cell is in a series.
/// Cells that were hidden together count as one in drawing it toward that.
fn spreads_by_depth(cells: &[Judged]) -> Option<[f64; DEPTHS]> {
    cells.iter().find_map(|cell| depth(&cell.record.proposals))?;
    let pooled = spread(cells);
    let at = |wanted: usize| {
        let own: Vec<&Judged> = cells
            .iter()
            .filter(|cell| depth(&cell.record.proposals) == Some(wanted))
            .collect();
        let groups = own.chunk_by(|a, b| a.record.group == b.record.group).count() as f64;
        (groups > 0.0).then(|| (spread(own) / pooled).powf(groups / (groups + PRIOR_GAPS)))
    };
    Some(std::array::from_fn(|depth| at(depth).unwrap_or(1.0)))
}

fn validation(cells: &[Judged], units: &Units) -> Option<Validation> {
    let mut squares = 0.0;
    let mut standard_squares = 0.0;
    let size = units.all().map(Unit::size).fold(f64::MIN_POSITIVE, f64::max);
    for cell in cells {
        let transform = &cell.unit.transform;
        squares += (cell.miss() * (cell.unit.size() / size)).powi(2);
        standard_squares += (transform.standardise(cell.record.value) - transform.standardise(cell.estimate())).powi(2);
    }
    let root_mean = |squares: f64| (squares / cells.len() as f64).sqrt();
    (cells.len() >= FEWEST_CELLS).then(|| Validation {
        cells: cells.len(),
        rmse: (root_mean(squares) * size).min(f64::MAX),
        standard_rmse: root_mean(standard_squares),
        refutes_exactness: false,
    })
}

/// The errors of an `exact` fit are rounding, and say nothing about the lines that have too few cells.
pub fn calibrate(problem: &Problem, validated: &Validated, exact: bool) -> Calibration {
    let is_clip_chosen = matches!(problem.options.clip(), Clip::Range(..));
    let mut cells = parallel::tabulate(validated.records.len(), RUN, |k| {
        let record = &validated.records[k];
        let (unclipped, stddev) = validated.corrected(record);
        Judged {
            record,
            unit: problem.units.at(record.row, record.col),
            clipping: (!is_clip_chosen).then(|| &validated.units[record.fold].at(record.row, record.col).transform),
            unclipped,
            stddev,
        }
    });
    let (mut units, mut weighting) = (problem.units.clone(), validated.weighting.clone());
    let line_of = |cell: &Judged| problem.units.line_of(cell.record.row, cell.record.col).unwrap_or(0);
    cells.sort_by_key(|cell| (line_of(cell), cell.record.group));
    if !exact {
        for own in cells.chunk_by_mut(|a, b| line_of(a) == line_of(b)) {
            let Some(gain) = gain(own, problem.weighted_axis()) else {
                continue;
            };
            units.line_mut(line_of(&own[0])).transform.gain = Some(gain);
            own.iter_mut()
                .for_each(|cell| cell.unclipped = gain.apply(cell.unclipped));
        }
        weigh_baselines(problem, &mut cells, &mut weighting);
    }
    if !exact && cells.len() >= FEWEST_CELLS {
        weighting.spreads = spreads_by_depth(&cells);
        for cell in &mut cells {
            cell.stddev *= weighting
                .spreads
                .zip(depth(&cell.record.proposals))
                .map_or(1.0, |(all, depth)| all[depth]);
        }
        // A few cells can put the factor far off, so it is drawn toward one.
        let pooled = spread(&cells).powf(1.0 - 0.5 * (FEWEST_CELLS as f64 / cells.len() as f64).powi(2));
        let all = units.lines.iter_mut().flatten().chain([&mut units.shared]);
        all.for_each(|unit| unit.transform.spread = Some(pooled));
        for own in cells.chunk_by(|a, b| line_of(a) == line_of(b)) {
            let share = own.len() as f64 / (own.len() as f64 + PRIOR_CELLS);
            units.line_mut(line_of(&own[0])).transform.spread = Some(pooled * (spread(own) / pooled).powf(share));
        }
    }
    Calibration {
        validation: validation(&cells, &units),
        units,
        weighting,
    }
}
