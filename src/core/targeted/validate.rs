//! Puts trial models to their held-out cells, and learns from those the weights of the corrections.

use super::assemble;
use super::finish::fit_block;
use super::grow::grow;
use super::problem::Problem;
use super::trial::Trial;
use super::with_stages::on_training;
use crate::model::Model;
use crate::stages::means::Mean;
use crate::stages::series::{DEPTHS, Series};
use crate::stages::{
    AllLines, At, Case, Level, Lines, Listed, Proposals, Stages, Weighting, changes, correct, depth, stack_by_line,
};
use crate::units::Units;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::matrix::{Axis, Csr};
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;

/// In standard units, no cell counts as missed by more than this.
const FARTHEST_MISS: f64 = 30.0;

/// A held-out cell, with all that its fold's trial said of it.
pub struct HeldOutCell {
    pub row: usize,
    pub col: usize,
    pub fold: usize,
    /// Cells that were hidden together are not separate evidence.
    pub group: (usize, usize),
    /// In the user's units, and in the standard ones of its fold.
    pub value: f64,
    standard: f64,
    pub weight: f64,
    /// Those of the background and its blocks.
    mean: f64,
    variance: f64,
    pub proposals: Proposals,
}

/// The held-out cells of some folds, and the corrections that they call for.
pub struct Validated {
    pub records: Vec<HeldOutCell>,
    /// Those of each fold.
    pub units: Vec<Units>,
    pub weighting: Weighting,
}

impl Validated {
    /// A record's corrected estimate before any clipping, and its standard deviation, in the user's units.
    pub fn corrected(&self, record: &HeldOutCell) -> (f64, f64) {
        let weights = self.weighting.at(record.row, record.col);
        let (mean, variance) = correct(weights, &record.proposals, record.mean, record.variance);
        let (value, stddev) = self.units[record.fold]
            .at(record.row, record.col)
            .transform
            .restore(mean, variance);
        (value, stddev.unwrap_or(0.0))
    }
}

/// The memory for learning weights from this many held-out cells.
pub fn bytes_of_judges(cells: usize) -> usize {
    cells * (size_of::<HeldOutCell>() + 2 * size_of::<Case>())
}

/// The held-out cells that are asked for: all of a small table's, and a sample of a large one's.
fn judges(trial: &Trial) -> Csr {
    let (hidden, judging) = (&trial.held_out.cells, trial.problem.plan.judging);
    let split = HashSplit::new(trial.problem.options.seed, "validate");
    let share = judging.cells / (judging.columns * hidden.cells() as f64);
    hidden.filter(|row, col, _| split.draw(usize::MAX >> 32, col) < judging.columns && split.draw(row, col) < share)
}

fn ask(trial: &Trial, model: &Model, judges: &Csr, stages: &Stages, lines: &AllLines) -> Vec<HeldOutCell> {
    let at = |axis: Axis, line: usize| At {
        line: Lines::or_none(&lines[axis][line]),
        ..model.profiles[axis][line].at()
    };
    let data = trial.problem.data;
    let record = |row: usize, col: usize| {
        let base = model.uncorrected(row, col);
        let value = data.cells.get(row, col).expect("a held-out cell was observed");
        let time = data.times.as_ref().and_then(|times| times.get(row, col));
        HeldOutCell {
            row,
            col,
            fold: trial.fold.number,
            group: trial.fold.group(row, col),
            value,
            standard: trial.problem.units.standardise(row, col, value),
            weight: judges.weight(row, col).into(),
            mean: base.mean,
            variance: base.variance,
            proposals: stages.propose(at(Axis::Row, row), at(Axis::Col, col), time),
        }
    };
    parallel::concatenated(judges.per_line(|row| judges.entries(row).map(|(col, _)| record(row, col)).collect()))
}

/// With `may_probe`, a stage that has a probe is tried by that first, and is ruled out if it does not help.
fn records(trial: &mut Trial, stages: &mut Stages, may_probe: bool) -> Vec<HeldOutCell> {
    let (problem, judges) = (trial.problem, judges(trial));
    let model = assemble::of_fit(problem, &trial.fit, &trial.training.rows, None);
    trial.free_training();
    let trial = &*trial;
    if !stages.wants_any(false) {
        return ask(
            trial,
            &model,
            &judges,
            stages,
            &problem.shape().map(|&len| vec![None; len]),
        );
    }
    let counts = judges.counts_across();
    let is_training = |row: usize, col: usize| !trial.fold.hides(row, col);
    on_training(
        &model,
        problem,
        is_training,
        &|col| counts[col] > 0,
        |mut training, mut lines| {
            training.is_probe = may_probe;
            stages.fit(&training, &mut lines, false);
            if may_probe && stages.wants_any(true) {
                stages.skip_unused(&learn(problem, &ask(trial, &model, &judges, stages, &lines)), true);
                training.is_probe = false;
                stages.fit(&training, &mut lines, true);
            }
            ask(trial, &model, &judges, stages, &lines)
        },
    )
}

/// Makes each depth in the gaps of series count alike. Else the large errors of long gaps would set the weights that all
/// depths share, and spoil the short ones.
fn even_out_depths(records: &mut [HeldOutCell]) {
    let (mut logarithms, mut overall) = ([Mean::default(); DEPTHS], Mean::default());
    for record in &*records {
        let Some(depth) = depth(&record.proposals) else {
            continue;
        };
        let variance = record.proposals[Series::SPAN.start + depth]
            .variance()
            .unwrap_or(1.0)
            .max(1e-30);
        (logarithms[depth], overall) = (logarithms[depth].with(variance.ln()), overall.with(variance.ln()));
    }
    for record in records {
        let own = depth(&record.proposals).and_then(|depth| logarithms[depth].get());
        record.weight *= own
            .zip(overall.get())
            .map_or(1.0, |(own, overall)| (overall - own).exp());
    }
}

fn learn(problem: &Problem, records: &[HeldOutCell]) -> Weighting {
    let axis = problem.weighted_axis();
    let case = |record: &HeldOutCell| {
        let (start, changes) = changes(&record.proposals, record.mean);
        Case {
            line: axis.orient(record.row, record.col).0,
            group: record.group,
            changes,
            missed: (record.standard - start).clamp(-FARTHEST_MISS, FARTHEST_MISS),
            weight: record.weight,
        }
    };
    let mut weighting = Weighting::default();
    stack_by_line(
        records.iter().map(case).collect(),
        axis,
        Level::Corrections,
        &mut weighting,
    );
    weighting
}

/// A further fold of `whole`. It keeps the cut blocks of the `first`: a new search would cost as much again, and judge
/// blocks that the model will not have.
fn further_fold(whole: &Problem, first: &Trial, number: usize, mut stages: Stages) -> (Vec<HeldOutCell>, Units) {
    let fold = first.fold.numbered(number);
    let problem = whole.on_fold(&fold);
    let mut trial = Trial::start(&problem, fold);
    trial.is_outdone = first.is_outdone;
    let cuts = first.fit.blocks.iter().filter(|block| block.traits.role.is_cut());
    trial.set_cuts(cuts.cloned().collect());
    for position in 0..trial.fit.blocks.len() {
        fit_block(&problem, &trial.training, &mut trial.fit, position);
    }
    grow(&mut trial, false);
    (records(&mut trial, &mut stages, false), problem.units.clone())
}

/// Tries those of `stages` that are not ruled out. `trial` is on the first fold of `whole`, and can be fitted no further.
pub fn validate(whole: &Problem, trial: &mut Trial, stages: &mut Stages) -> Validated {
    enter_phase("calibrating");
    let judging = whole.plan.judging;
    let held_out = (judging.folds as f64 * trial.held_out.cells.cells() as f64).min(judging.cells);
    let _memory = reserve(bytes_of_judges(held_out as usize));
    let mut all = records(trial, stages, true);
    let mut units = vec![trial.problem.units.clone()];
    let folds = if trial.needs_no_stages() { 1 } else { judging.folds };
    let trial = &*trial;
    all.reserve((folds - 1) * all.len());
    for (records, own) in parallel::map(1..folds, |number| further_fold(whole, trial, number, stages.clone())) {
        all.extend(records);
        units.push(own);
    }
    even_out_depths(&mut all);
    Validated {
        weighting: learn(whole, &all),
        records: all,
        units,
    }
}
