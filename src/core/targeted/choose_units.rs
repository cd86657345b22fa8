//! Chooses the units. Where the values leave doubt, quick fits to a sample are judged on held-out cells.

use super::finish::exact_if_small;
use super::grow::grow;
use super::problem::Problem;
use super::trial::Trial;
use super::validate::{Record, validate};
use crate::comparison::Comparison;
use crate::holdout::Fold;
use crate::options::{Method, Options};
use crate::plan::Purpose;
use crate::plan::thresholds::{PILOT_CELLS, SMALL_TABLE};
use crate::schema::{Dataset, Inferred, Schema};
use crate::stages::Stages;
use crate::units::{Layout, Units};
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::Axis;
use mc_numeric::parallel;
use std::collections::HashMap;

/// How a quick fit in some units did.
struct Pilot {
    layout: Layout,
    /// The row, the column and the error of each held-out cell, as a share of the spread of all the values.
    errors: Vec<(usize, usize, f64)>,
}

/// What the pilots of one choice have in common.
struct Contest<'a> {
    sample: &'a Dataset,
    schema: &'a Schema,
    options: &'a Options,
}

impl Pilot {
    /// The squared errors of the two on each cell, over their mean in that cell's line of `axis`, or else in all cells.
    fn losses(&self, other: &Self, axis: Option<Axis>) -> Vec<(f64, f64)> {
        let paired = |&(row, col, ours): &(usize, usize, f64)| {
            let place = other.errors.binary_search_by_key(&(row, col), |cell| (cell.0, cell.1));
            let line = axis.map_or(0, |axis| axis.orient(row, col).0);
            Some((line, ours.powi(2), other.errors[place.ok()?].2.powi(2)))
        };
        let pairs: Vec<_> = self.errors.iter().filter_map(paired).collect();
        let mut sums = HashMap::<usize, (f64, f64)>::new();
        for &(line, ours, theirs) in &pairs {
            let sum = sums.entry(line).or_default();
            *sum = (sum.0 + ours + theirs, sum.1 + 2.0);
        }
        let relative = |&(line, ours, theirs): &(usize, f64, f64)| {
            let mean = (sums[&line].0 / sums[&line].1).max(f64::MIN_POSITIVE);
            (ours / mean, theirs / mean)
        };
        pairs.iter().map(relative).collect()
    }
}

impl Contest<'_> {
    fn problem(&self, layout: Layout) -> Problem<'_> {
        let units = Units::new(&self.sample.cells, layout, self.options.clip());
        Problem::new(
            self.sample,
            self.options,
            self.schema.with_units(layout.axis),
            units,
            Purpose::Pilot,
        )
    }

    fn run(whole: &Problem) -> Pilot {
        let fold = Fold::first(whole.data, &whole.schema, whole.plan.judging.share, whole.options);
        let problem = whole.on_fold(&fold);
        let mut trial = Trial::start(&problem, fold);
        grow(&mut trial, false);
        let validated = validate(
            whole,
            &trial,
            &mut Stages::candidates(whole.data, &whole.schema, &whole.plan),
        );
        let size = whole.units.shared.domain.half_width().max(f64::MIN_POSITIVE);
        let error = |record: &Record| {
            let transform = &problem.units.at(record.row, record.col).transform;
            let estimate = transform.clipped(validated.corrected(record).0);
            (
                record.row,
                record.col,
                ((estimate / 2.0 - record.value / 2.0) / size).clamp(-1e100, 1e100),
            )
        };
        Pilot {
            layout: whole.units.layout,
            errors: validated.records.iter().map(error).collect(),
        }
    }

    /// With a power transform or without. The pilot is left out where there is no choice, unless it `is_needed`.
    fn best_on(&self, axis: Option<Axis>, is_needed: bool) -> Pilot {
        let linear = Layout { axis, power: false };
        let skewed = self
            .options
            .transform()
            .then(|| self.problem(Layout { axis, power: true }));
        let Some(skewed) = skewed.filter(|own| own.units.all().any(|unit| unit.transform.power.is_some())) else {
            let unrun = || Pilot {
                layout: linear,
                errors: Vec::new(),
            };
            return if is_needed {
                Self::run(&self.problem(linear))
            } else {
                unrun()
            };
        };
        let (with_power, linear) = parallel::join(|| Self::run(&skewed), || Self::run(&self.problem(linear)));
        // A pilot has no local models, which gain from a transform. So that stays unless it does harm beyond chance.
        let is_linear_better = Comparison::of(linear.losses(&with_power, axis).into_iter()).is_better();
        if is_linear_better { linear } else { with_power }
    }

    fn choose(&self, may_share_units: bool) -> Layout {
        let axis = self.schema.units.value;
        let own = self.best_on(axis, may_share_units);
        if !may_share_units {
            return own.layout;
        }
        // Whether the user minds each line's error or only the total is not known, so the two count alike.
        let shared = self.best_on(None, true);
        let both = own.losses(&shared, axis).into_iter().zip(own.losses(&shared, None));
        let comparison = Comparison::of(both.map(|(in_line, overall)| (in_line.0 + overall.0, in_line.1 + overall.1)));
        let is_own_better = if self.sample.narrow_axis() == axis {
            comparison.gain > 0.0
        } else {
            comparison.is_better()
        };
        if is_own_better { own.layout } else { shared.layout }
    }
}

fn choose_layout(data: &Dataset, inferred: &Inferred, options: &Options) -> Layout {
    let schema = &inferred.schema;
    let is_ordered = schema.order.value == Some(data.shape().longer_axis());
    let sampled = data
        .excerpt(PILOT_CELLS, is_ordered, options.seed)
        .filter(|_| !options.symmetric);
    let contest = Contest {
        sample: sampled.as_ref().unwrap_or(data),
        schema,
        options,
    };
    // A small table's exact completion is sought in its own numbers, so it needs no choice.
    let is_small = data.shape().area() <= SMALL_TABLE as f64;
    if is_small && !inferred.are_units_given && exact_if_small(&contest.problem(Layout::default())).is_some() {
        return Layout::default();
    }
    contest.choose(inferred.may_share_units)
}

/// The units for a fit from scratch.
pub fn choose_units(data: &Dataset, inferred: &Inferred, options: &Options) -> Units {
    enter_phase("choosing units");
    match options.method {
        Method::Targeted => Units::new(&data.cells, choose_layout(data, inferred, options), options.clip()),
        Method::Paper | Method::Lmafit => Units::uncentred(&data.cells, options.clip()),
    }
}
