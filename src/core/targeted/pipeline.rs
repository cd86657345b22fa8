//! The two ways to a model: from scratch, and by carrying an earlier one on to other cells.

use super::calibrate::calibrate;
use super::choose_units::choose_units;
use super::problem::Problem;
use super::trial::Trial;
use super::validate::validate;
use super::with_stages::attach;
use super::{assemble, blend, budget, events, finish, grow, published, review};
use crate::discover::groups::admit;
use crate::model::{Fit, Model, OldNumbers, SearchLog, Validation, Values};
use crate::options::{Method, Options};
use crate::plan::Purpose;
use crate::schema::{Dataset, Inferred, infer};
use crate::stages::mixture::Mixture;
use crate::stages::{Stages, Weighting};
use crate::units::Units;
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Axis, Cover, Pair};

/// Fits a model to at least one cell.
pub fn fit(data: &Dataset, options: &Options, purpose: Purpose) -> Model {
    fit_as(data, &infer(data, options), options, purpose)
}

/// The same, once the schema has been inferred.
pub fn fit_as(data: &Dataset, inferred: &Inferred, options: &Options, purpose: Purpose) -> Model {
    if inferred.schema.events.value {
        return events::fit(data, inferred.schema.clone(), options, None, purpose);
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
        let mut model = assemble::whole(&problem, &published::fit(&problem));
        let mut stages = Stages::default();
        stages.skip_all("the published methods have no stages");
        attach(&mut model, &problem, &Cover::default(), stages, Weighting::default());
        model
    } else if let Some((axis, share)) = problem.plan.sample {
        from_sample(problem, axis, share)
    } else {
        let (fit, choices) = from_scratch(&mut problem);
        complete(&problem, fit, choices)
    }
}

/// What held-out cells have decided, besides the fit itself.
pub struct Choices {
    /// With those ruled out that are not to be fitted.
    stages: Stages,
    weighting: Weighting,
    validation: Option<Validation>,
    search: SearchLog,
}

impl Choices {
    /// Those that were made for an earlier model, which has these `values`.
    pub fn of(old: &Model, values: &Values, problem: &Problem, old_numbers: &OldNumbers) -> Self {
        let mut stages = Stages::candidates(problem.data, &problem.schema, &problem.plan);
        stages.limit_to(&values.stages);
        let axis = values.stages.weighted_axis;
        let of_line =
            |axis: Axis, line: Option<u32>| old.profiles[axis][line? as usize].stages.as_ref()?.weights.clone();
        let own = axis.map(|axis| old_numbers[axis].iter().map(|&line| of_line(axis, line)).collect());
        Self {
            stages,
            weighting: Weighting {
                pooled: values.stages.weights,
                axis,
                own: own.unwrap_or_default(),
                spreads: values.stages.spreads,
            },
            validation: values.validation,
            search: values.search.clone(),
        }
    }

    fn may_be_exact(&self) -> bool {
        self.validation.is_none_or(|validation| !validation.refutes_exactness)
    }
}

/// Makes every choice on a trial, and carries its fit on to all the cells. The units are calibrated on the way.
fn from_scratch(problem: &mut Problem) -> (Fit, Choices) {
    let fold = problem.first_fold();
    let on_fold = problem.on_fold(&fold);
    let mut trial = Trial::start(&on_fold, fold);
    grow::grow(&mut trial, true);
    let is_outdone = trial.is_outdone;
    blend::blend_blocks(&mut trial);
    let mut stages = Stages::candidates(problem.data, &problem.schema, &problem.plan);
    let needs_no_stages = trial.needs_no_stages();
    if needs_no_stages {
        stages.skip_all("the background is exact");
    }
    // Behind the series stage, local models would be the slowest part of a fast fit, and add little.
    if let Some(reason) = problem.plan.slow_stages.err().filter(|_| is_outdone) {
        stages.skip::<Mixture>(reason);
    }
    let validated = validate(problem, &mut trial, &mut stages);
    let refutes_exactness = is_outdone || trial.refutes_exactness();
    let (mut fit, search) = trial.into_parts();

    // The trial's factors are in its units.
    let starts_afresh = problem.plan.starts_afresh && fit.cut_out().is_empty();
    if !starts_afresh {
        let mut units = problem.units.clone();
        let of_line = |line: usize| Some(&on_fold.units.lines[line].as_ref()?.transform);
        units.carry_on(&on_fold.units.shared.transform, of_line);
        problem.set_units(units);
    }
    if is_outdone && !problem.plan.background.grows_behind_series {
        problem.plan.background.fine = problem.plan.background.behind_series;
    }
    let calibration = calibrate(problem, &validated, needs_no_stages);
    drop(validated);
    problem.set_units(calibration.units);
    stages.skip_unused(&calibration.weighting, false);
    let choices = Choices {
        stages,
        weighting: calibration.weighting,
        validation: calibration.validation.map(|validation| Validation {
            refutes_exactness,
            ..validation
        }),
        search,
    };
    if starts_afresh {
        let mut afresh = Trial::on_all_cells(problem);
        grow::grow(&mut afresh, false);
        fit.background = afresh.into_parts().0.background;
    }
    finish::on_all_cells(problem, &mut fit, choices.may_be_exact(), |_| {});
    (fit, choices)
}

fn from_sample(mut problem: Problem, axis: Axis, share: f64) -> Model {
    let (old, mut choices, old_numbers) = problem.lending_memory(|whole| {
        let Problem { data, options, .. } = *whole;
        let _memory = reserve((share * budget::of_dataset(data) as f64) as usize);
        let (sample, region) = data.sample(axis, share, options.seed);
        let units = Units::new(&sample.cells, whole.units.layout, options.clip());
        let mut sampled = Problem::new(&sample, options, whole.schema.clone(), units, whole.plan.purpose);
        sampled.plan = sampled.plan.on_sample(&sampled.schema);
        let (fit, choices) = from_scratch(&mut sampled);
        let old_numbers = Pair::from_fn(|axis| region.places(axis, data.shape()[axis]));
        (assemble::whole(&sampled, &fit), choices, old_numbers)
    });
    if let Some(axis) = choices.weighting.axis {
        let own = |line: &Option<u32>| choices.weighting.own.get((*line)? as usize)?.clone();
        choices.weighting.own = old_numbers[axis].iter().map(own).collect();
    }
    adopt_units(&mut problem, &old, &old_numbers);
    problem.plan = problem.plan.after_sample();
    let mut fit = carry_on(&problem, &old, &old_numbers, &choices);
    fit.converged = old.head.converged;
    drop(old);
    complete(&problem, fit, choices)
}

/// Takes over an earlier model's transforms, in which its factors are, but keeps the ranges of the present values.
pub fn adopt_units(problem: &mut Problem, old: &Model, old_numbers: &OldNumbers) {
    let mut units = problem.units.clone();
    let axis = units.layout.axis;
    let of_line = |line: usize| old.profiles[axis?][old_numbers[axis?][line]? as usize].units.as_deref();
    units.carry_on(old.head.transform(None, None), of_line);
    problem.set_units(units);
}

/// Fits all the cells, starting from an earlier model. New lines may join its blocks.
pub fn carry_on(problem: &Problem, old: &Model, old_numbers: &OldNumbers, choices: &Choices) -> Fit {
    let mut fit = old.to_fit(old_numbers);
    fit.blocks
        .retain(|block| block.region.size().shorter() >= if block.traits.is_from_survey { 1 } else { 2 });
    fit.blocks
        .iter_mut()
        .for_each(|block| (block.traits.delta, block.traits.explanation) = (None, None));
    finish::on_all_cells(problem, &mut fit, choices.may_be_exact(), |fit| {
        for position in 0..fit.blocks.len() {
            let barred = problem.barred(&fit.blocks);
            let is_new = |axis: Axis, line: usize| old_numbers[axis][line].is_none() && !barred.touches(axis, line);
            let traits = &fit.blocks[position].traits;
            if !traits.role.is_cut() && !traits.is_from_survey {
                admit(&mut fit.blocks[position], &fit.background, is_new);
            }
        }
    });
    fit
}

/// The model of a fit to all the cells, with the blocks that it is to report, and its later stages.
pub fn complete(problem: &Problem, mut fit: Fit, choices: Choices) -> Model {
    review::of_values(problem, &mut fit, choices.may_be_exact());
    let mut model = assemble::whole(problem, &fit);
    let values = model.head.values_mut().expect("a problem is one of values");
    values.validation = choices.validation;
    values.search = choices.search;
    // A small table can turn out to be exact only now, and then its totals need no mending.
    if fit.exact {
        values.units.gain = None;
        let lines = model.profiles.rows.iter_mut().chain(&mut model.profiles.cols);
        lines
            .filter_map(|line| line.units.as_mut())
            .for_each(|units| units.gain = None);
    }
    attach(&mut model, problem, &fit.set_apart(), choices.stages, choices.weighting);
    model
}
