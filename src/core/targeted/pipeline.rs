//! The two ways to a model: from scratch, and by carrying an earlier one on to other cells.

use super::calibrate::calibrate;
use super::choose_units::choose_units;
use super::correct::{Stages, attach};
use super::problem::Problem;
use super::trial::Trial;
use super::validate::validate;
use super::{assemble, blend, events, finish, grow, published};
use crate::discover::groups::admit;
use crate::model::{Fallback, Fit, Model, OldNumbers, SearchLog, Terms, Validation};
use crate::options::{Method, Options};
use crate::plan::Purpose;
use crate::schema::{Dataset, Inferred, infer};
use crate::stages::LineMeans;
use crate::units::{Transform, Units};
use mc_numeric::matrix::{Axis, Pair};

/// Fits a model to at least one cell.
pub fn fit(data: &Dataset, options: &Options, purpose: Purpose) -> Model {
    fit_as(data, &infer(data, options), options, purpose)
}

/// The same, once the schema has been inferred.
pub fn fit_as(data: &Dataset, inferred: &Inferred, options: &Options, purpose: Purpose) -> Model {
    if inferred.schema.events.value {
        return events::fit(data, inferred.schema.clone(), options, None);
    }
    let units = choose_units(data, inferred, options);
    let mut problem = Problem::new(
        data,
        options,
        inferred.schema.with_units(units.layout.axis),
        units,
        purpose,
    );
    if options.method != Method::Targeted {
        assemble::whole(&problem, &published::fit(&problem))
    } else if let Some((axis, share)) = problem.plan.sample {
        from_sample(problem, axis, share)
    } else {
        let (fit, choices) = from_scratch(&mut problem);
        complete(&problem, &fit, choices)
    }
}

/// What held-out cells have decided, besides the fit itself.
pub struct Choices {
    plan: Stages,
    weights: Terms,
    fallback: Option<Fallback>,
    validation: Option<Validation>,
    search: SearchLog,
}

impl Choices {
    /// Those that were made for an earlier model.
    pub fn of(old: &Model) -> Self {
        Self {
            plan: Stages::of(&old.head.corrections),
            weights: old.head.corrections.weights,
            fallback: old.head.fallback,
            validation: old.head.validation,
            search: old.head.search.clone(),
        }
    }
}

/// Makes every choice on a trial, and carries its fit on to all the cells. The units are calibrated on the way.
fn from_scratch(problem: &mut Problem) -> (Fit, Choices) {
    let mut trial = Trial::start(problem, 0);
    grow::grow(&mut trial, true);
    blend::blend_blocks(&mut trial);
    let mut plan = if trial.is_exact() {
        Stages::default()
    } else {
        Stages::candidates(problem)
    };
    let validated = validate(&trial, &mut plan);
    let calibration = calibrate(problem, &validated, trial.is_exact());
    let weights = validated.corrections.weights;
    drop(validated);
    let (mut fit, search) = trial.into_parts();
    problem.units = calibration.units;
    finish::on_all_cells(problem, &mut fit, |_| {});
    let choices = Choices {
        plan,
        weights,
        fallback: calibration.fallback,
        validation: calibration.validation,
        search,
    };
    (fit, choices)
}

fn from_sample(mut problem: Problem, axis: Axis, share: f64) -> Model {
    let data = problem.data;
    let options = problem.options;
    let (sample, region) = data.sample(axis, share, options.seed);
    let units = Units::new(&sample.cells, problem.units.layout, options.clip());
    let (old, choices) = {
        let mut sampled = Problem::new(&sample, options, problem.schema.clone(), units, problem.plan.purpose);
        sampled.plan = sampled.plan.on_sample(&sampled.schema);
        let (fit, choices) = from_scratch(&mut sampled);
        (assemble::whole(&sampled, &fit), choices)
    };
    let old_numbers = Pair::from_fn(|axis| region.places(axis, data.shape()[axis]));
    adopt_units(&mut problem, &old, &old_numbers);
    problem.plan = problem.plan.after_sample();
    let mut fit = carry_on(&problem, &old, &old_numbers);
    fit.converged = old.head.converged;
    complete(&problem, &fit, choices)
}

/// Takes over an earlier model's transforms, in which its factors are, but keeps the ranges of the present values.
pub fn adopt_units(problem: &mut Problem, old: &Model, old_numbers: &OldNumbers) {
    let adopt = |ours: &mut Transform, theirs: &Transform| {
        *ours = Transform {
            clip: ours.clip,
            ..theirs.clone()
        }
    };
    let units = &mut problem.units;
    adopt(&mut units.shared.transform, &old.head.units);
    if let Some(axis) = units.layout.axis {
        for (unit, line) in units.lines.iter_mut().zip(&old_numbers[axis]) {
            match (
                unit,
                line.and_then(|line| old.profiles[axis][line as usize].units.as_deref()),
            ) {
                (Some(unit), Some(theirs)) => adopt(&mut unit.transform, theirs),
                (Some(unit), None) => unit.transform.spread = old.head.units.spread,
                (None, _) => {}
            }
        }
    }
    problem.scale_width = units.scale_width();
}

/// Fits all the cells, starting from an earlier model. New lines may join its blocks.
pub fn carry_on(problem: &Problem, old: &Model, old_numbers: &OldNumbers) -> Fit {
    let mut fit = old.to_fit(old_numbers);
    fit.blocks.retain(|block| block.region.size().shorter() >= 2);
    fit.blocks.iter_mut().for_each(|block| block.traits.delta = None);
    finish::on_all_cells(problem, &mut fit, |fit| {
        for position in 0..fit.blocks.len() {
            let barred = problem.barred(&fit.blocks);
            let is_new = |axis: Axis, line: usize| old_numbers[axis][line].is_none() && !barred.touches(axis, line);
            if !fit.blocks[position].traits.role.is_cut() {
                admit(&mut fit.blocks[position], &fit.background, is_new);
            }
        }
    });
    fit
}

/// The model of a fit to all the cells, with its later stages.
pub fn complete(problem: &Problem, fit: &Fit, choices: Choices) -> Model {
    let mut model = assemble::whole(problem, fit);
    model.head.validation = choices.validation;
    model.head.search = choices.search;
    // A small table can turn out to be exact only now, and then there is nothing to correct.
    if fit.exact {
        model.head.units.gain = None;
        return model;
    }
    attach(&mut model, problem, &choices.plan, |_, _| true, |_| true);
    model.head.corrections.weights = choices.weights;
    model.head.fallback = choices.fallback;
    if let Some(Fallback { axis, .. }) = choices.fallback {
        let means = LineMeans::of(&problem.data.cells, |row, col, value| {
            problem.units.holds(row, col, value)
        });
        for (line, profile) in model.profiles[axis].iter_mut().enumerate() {
            profile.mean = means.get(axis, line).unwrap_or(problem.units.shared.mean);
        }
    }
    model
}
