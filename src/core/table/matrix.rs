//! The stage that completes a table's measures and flags as a matrix, by the [pipeline](crate::targeted) that triples
//! get. It brings the series of an ordered table, and the low rank of a very wide one.

use super::estimate::Estimate;
use super::frame::Frame;
use super::order::{Clock, Order};
use super::parts::MOST_UNPARTED;
use super::side_by_side::SideBySide;
use super::target::{MixingScale, Proposal, Target, Weights};
use super::weights::Evidence;
use crate::holdout::Fold;
use crate::model::Model;
use crate::options::{Effort, Method, Options};
use crate::plan::Purpose;
use crate::schema::{Dataset, Schema, WideTable};
use crate::targeted::budget::INPUT_PER_CELL;
use crate::targeted::fit;
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Axis, Csr};
use mc_numeric::parallel;

/// The share of the cells that is hidden from the quick fit which decides the stage's weights.
const HIDDEN: f64 = 0.15;
/// The evidence that a weight needs to depart from the usual one, in standard errors.
const SIGMAS: f64 = 1.0;

/// What came of the stage.
pub enum Outcome {
    Used,
    /// It was used, but its fit has not converged.
    StoppedEarly,
    /// It changed no fill.
    Unused,
}

enum Fitted {
    Whole(Model),
    SideBySide(SideBySide),
}

impl Fitted {
    /// `None` if there are no cells, or no series that is long enough.
    fn of(data: &Dataset, order: Option<&Order>, options: &Options) -> Option<Self> {
        match order.filter(|order| order.has_entities()) {
            Some(order) => SideBySide::fit(data, order, options).map(Self::SideBySide),
            None => (data.cells.cells() > 0).then(|| Self::Whole(fit(data, options, Purpose::Estimates))),
        }
    }

    /// For the cell of the frame's column `col`, which is at `place` in the matrix.
    fn propose(&self, frame: &Frame, row: u32, col: usize, place: usize) -> Option<Proposal> {
        let value = match self {
            Self::Whole(model) => model.estimate(row as usize, place).value,
            Self::SideBySide(series) => series.estimate(row as usize, place)?,
        };
        let estimate = match frame.fields[col].measure() {
            Some(measure) => Estimate::number(measure.standard(value)),
            None => Estimate::of_chances([(0, 1.0 - value.clamp(0.0, 1.0)), (1, value.clamp(0.0, 1.0))]),
        };
        Some(Proposal { estimate, situation: 0 })
    }
}

fn dataset(frame: &Frame, cols: &[usize], order: Option<&Order>) -> Dataset {
    let mut data = Dataset::new(Csr::collect(frame.rows(), cols.len(), |row| {
        cols.iter()
            .enumerate()
            .filter_map(move |(place, &col)| Some((place, frame.get(row, col)?)))
    }));
    let series = order.filter(|order| !order.has_entities());
    data.declared.table = Some(WideTable {
        is_ordered: series.is_some(),
    });
    data.declared.has_timed_ids.rows = series.is_some_and(|order| order.clock == Clock::Moments);
    data.coordinates.rows = series.map(|order| order.places().iter().map(|place| place.time).collect());
    data
}

/// For each target, which is at that place in the matrix. They come from a quick fit without some cells.
fn weigh(
    frame: &Frame,
    data: &Dataset,
    order: Option<&Order>,
    targets: &[(usize, &mut Target)],
    options: &Options,
) -> Vec<Weights> {
    let (mut options, mut schema) = (options.clone(), Schema::of_values("cells are hidden as the holes lie"));
    options.effort = Effort::Fast;
    schema.order.value = order.map(|_| Axis::Row);
    let fold = Fold::first(data, &schema, HIDDEN, &options).reshuffled("table", &options);
    let pilot = Fitted::of(&data.filter(|row, col| !fold.hides(row, col)), order, &options);
    let usual = match order {
        // The series of one entity have a straight line and a mean among their own stages.
        Some(order) if !order.has_entities() => 1.0,
        None if frame.cols() <= MOST_UNPARTED => 0.0,
        _ => 0.5,
    };
    let verdicts = parallel::map(targets, |(place, target)| {
        let propose = |&row: &u32| {
            pilot
                .as_ref()
                .filter(|_| fold.hides(row as usize, *place))?
                .propose(frame, row, target.col, *place)
        };
        let proposals: Vec<_> = target.examples.iter().map(propose).collect();
        target.judge(&proposals, MixingScale::powered(frame, target.col), |row| {
            fold.group(row as usize, *place).0
        })
    });
    // In a table of few rows, a column has too few held-out cells to go by alone.
    let usual = Evidence::pooled(verdicts.iter().map(|verdict| &verdict.overall)).weight(usual, SIGMAS);
    verdicts.iter().map(|verdict| verdict.weights(usual, SIGMAS)).collect()
}

/// Moves the targets' fills toward those of the matrix of the frame's first `width` columns. A published method
/// replaces them.
pub fn estimate(
    frame: &Frame,
    width: usize,
    order: Option<&Order>,
    targets: &mut [Target],
    options: &Options,
) -> Outcome {
    let (is_published, order) = (
        options.method != Method::Targeted,
        order.filter(|order| order.has_times()),
    );
    // The published methods take all values in one unit, which a date has no place in.
    let suits = |&col: &usize| {
        frame.fields[col]
            .measure()
            .map_or(frame.fields[col].levels().len() == 2, |measure| {
                !(is_published && measure.is_moment)
            })
    };
    let cols: Vec<usize> = (0..width).filter(suits).collect();
    let mut targets: Vec<_> = targets
        .iter_mut()
        .filter_map(|target| Some((cols.binary_search(&target.col).ok()?, target)))
        .collect();
    if targets.is_empty() {
        return Outcome::Unused;
    }
    // The matrix has flags and dates too. A range is for numbers, which are held to it as they are filled.
    let options = options.without_range();
    let _memory = reserve(3 * INPUT_PER_CELL * cols.iter().map(|&col| frame.counts[col]).sum::<usize>());
    let data = dataset(frame, &cols, order);
    let weights = if is_published {
        vec![Weights::even(1.0); targets.len()]
    } else {
        weigh(frame, &data, order, &targets, &options)
    };
    let has_weight = !weights.iter().all(Weights::is_zero);
    let Some(fitted) = has_weight.then(|| Fitted::of(&data, order, &options)).flatten() else {
        return Outcome::Unused;
    };
    for ((place, target), weights) in targets.iter_mut().zip(weights) {
        let proposals = parallel::tabulate(target.holes.len(), 256, |hole| {
            fitted.propose(frame, target.holes[hole], target.col, *place)
        });
        MixingScale::powered(frame, target.col).blend(&weights, &mut target.fills, proposals);
    }
    let (Fitted::Whole(model) | Fitted::SideBySide(SideBySide { model, .. })) = fitted;
    if model.head.converged {
        Outcome::Used
    } else {
        Outcome::StoppedEarly
    }
}
