//! Puts trial models to their held-out cells, and learns from those the weights of the later stages.

use super::assemble;
use super::correct::{Stages, attach};
use super::finish::fit_block;
use super::grow::grow;
use super::trial::Trial;
use crate::model::{Corrections, Evidence, Nearby, Raw, term};
use crate::stages::{LineMeans, stack};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::matrix::{Axis, Pair};
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;

/// Whether neighbours help is judged from the columns that hold about this many.
const CELLS_FOR_NEIGHBOURS: f64 = 12_000.0;

/// A held-out cell, with all that a trial said of it.
pub struct Record {
    pub row: usize,
    pub col: usize,
    /// In the user's units.
    pub value: f64,
    pub weight: f64,
    pub base: Raw,
    pub evidence: Evidence,
    /// Whether its column was given neighbours, if any was.
    pub has_neighbours: bool,
    /// The means of the training cells in its row and its column, if those have any.
    pub means: Pair<Option<f64>>,
}

/// The held-out cells of some folds, and the corrections that they call for.
#[derive(Default)]
pub struct Validated {
    pub records: Vec<Record>,
    pub corrections: Corrections,
}

fn records(trial: &Trial, plan: &Stages) -> Vec<Record> {
    let problem = trial.problem;
    let hidden = &trial.held_out.cells;
    let split = HashSplit::new(problem.options.seed, "validate");
    let has_neighbours = |col: usize| split.draw(usize::MAX >> 32, col) < CELLS_FOR_NEIGHBOURS / hidden.cells() as f64;
    let is_training = |row: usize, col: usize| !trial.fold.hides(row, col);
    let corrected = || {
        let mut model = assemble::of_fit(problem, &trial.fit, &trial.training.rows, None);
        let counts = plan.neighbours.then(|| hidden.counts_across());
        attach(&mut model, problem, plan, is_training, |col| {
            counts.as_ref().is_some_and(|counts| counts[col] > 0) && has_neighbours(col)
        });
        model
    };
    let is_tame = |row, col, value| is_training(row, col) && problem.units.holds(row, col, value);
    let (model, means) = parallel::join(corrected, || LineMeans::of(&problem.data.cells, is_tame));
    let record = |row: usize, col: usize| {
        let base = model.uncorrected(row, col);
        let time = problem.data.times.as_ref().and_then(|times| times.get(row, col));
        let (of_row, of_col) = (&model.profiles.rows[row], &model.profiles.cols[col]);
        let nearby = Nearby::of(&model.head.corrections, Some(of_row), Some(of_col), time);
        let evidence = model.head.corrections.evidence(of_row, of_col, &nearby, base.mean);
        Record {
            row,
            col,
            value: problem.data.cells.get(row, col).expect("a held-out cell was observed"),
            weight: hidden.weight(row, col).into(),
            base,
            evidence: evidence.unwrap_or_default(),
            has_neighbours: !plan.neighbours || has_neighbours(col),
            means: Pair {
                rows: means.get(Axis::Row, row),
                cols: means.get(Axis::Col, col),
            },
        }
    };
    let share = problem.plan.judging.cells / hidden.cells() as f64;
    let of_row = |row: usize| {
        hidden
            .entries(row)
            .filter(|&(col, _)| (plan.neighbours && has_neighbours(col)) || split.draw(row, col) < share)
            .map(|(col, _)| record(row, col))
            .collect::<Vec<_>>()
    };
    parallel::concatenated(hidden.per_line(of_row))
}

fn learn(trial: &Trial, records: &[Record]) -> Corrections {
    let miss =
        |record: &Record| trial.problem.units.standardise(record.row, record.col, record.value) - record.base.mean;
    let usable = || records.iter().filter(|record| !record.evidence.only_series);
    let from = |all: bool| {
        let chosen = usable().filter(|record| all || record.has_neighbours);
        stack(
            &chosen
                .map(|record| (record.evidence.terms, miss(record), record.weight))
                .collect::<Vec<_>>(),
        )
    };
    let corrections = Corrections {
        weights: from(false),
        ..Corrections::default()
    };
    let partial = records.iter().any(|record| !record.has_neighbours);
    if partial && !corrections.uses(term::NEIGHBOURS) {
        let mut weights = from(true);
        weights[term::NEIGHBOURS].fill(0.0);
        return Corrections { weights, ..corrections };
    }
    corrections
}

/// Tries each stage that `plan` has, and leaves it with those that help.
/// A small table is split several times.
pub fn validate(trial: &Trial, plan: &mut Stages) -> Validated {
    enter_phase("calibrating");
    let held_out = (trial.held_out.cells.cells() as f64).min(trial.problem.plan.judging.cells + CELLS_FOR_NEIGHBOURS);
    let _memory = reserve(3 * held_out as usize * size_of::<Record>());
    let mut all = records(trial, plan);
    if all.is_empty() {
        *plan = Stages::default();
        return Validated::default();
    }
    // A quick mixture shows whether a thorough one is worth its time.
    if plan.mixture.is_some() && !learn(trial, &all).uses([term::MIXTURE]) {
        plan.mixture = None;
        all.iter_mut()
            .for_each(|record| record.evidence.terms[term::MIXTURE] = 0.0);
    } else if plan.mixture.is_some() {
        plan.thorough = true;
        all.clear();
        all.extend(records(trial, plan));
    }
    let folds = if trial.is_exact() {
        1
    } else {
        trial.problem.plan.judging.folds
    };
    for fold in 1..folds {
        let mut other = Trial::start(trial.problem, fold);
        // Searching again would cost as much for every fold, and judge blocks that the model will not have.
        other.set_cuts(
            trial
                .fit
                .blocks
                .iter()
                .filter(|block| block.traits.role.is_cut())
                .cloned()
                .collect(),
        );
        for position in 0..other.fit.blocks.len() {
            fit_block(trial.problem, &other.training, &mut other.fit, position);
        }
        grow(&mut other, false);
        all.extend(records(&other, plan));
    }
    let corrections = learn(trial, &all);
    plan.keep_used(&corrections);
    Validated {
        records: all,
        corrections,
    }
}
