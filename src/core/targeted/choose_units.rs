//! Chooses the units. Where the values leave doubt, quick fits to a sample are judged on held-out cells.

use super::finish::exact_if_small;
use super::grow::grow;
use super::problem::Problem;
use super::trial::Trial;
use super::validate::{HeldOutCell, validate};
use crate::comparison::Comparison;
use crate::options::{Effort, Method, Options};
use crate::plan::Purpose;
use crate::plan::thresholds::{PILOT_CELLS, SMALL_TABLE};
use crate::schema::{Dataset, Inferred, Schema};
use crate::stages::Stages;
use crate::stages::means::Mean;
use crate::units::{Layout, Units};
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::Axis;
use mc_numeric::parallel;
use std::collections::HashMap;

/// The standard errors by which a power transform must do harm to be left out.
const HARM_SIGMAS: f64 = 1.0;

/// How far a held-out cell was missed, and how far it was expected to be. Both are shares of the range of all the values.
struct Miss {
    /// Those that were hidden with it, and then its own row and column.
    key: ((usize, usize), usize, usize),
    distance: f64,
    stddev: f64,
}

/// How a quick fit in some units did.
struct Pilot {
    layout: Layout,
    /// In the order of their keys.
    misses: Vec<Miss>,
}

/// What the pilots of one choice have in common.
struct UnitSearch<'a> {
    sample: &'a Dataset,
    schema: &'a Schema,
    options: &'a Options,
}

impl Pilot {
    /// The cells that both held out.
    fn pairs<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (&'a Miss, &'a Miss)> {
        self.misses.iter().filter_map(|ours| {
            let place = other.misses.binary_search_by_key(&ours.key, |theirs| theirs.key).ok()?;
            Some((ours, &other.misses[place]))
        })
    }

    /// Its squared errors beside those of `other`. Whether the user minds each line's error or only the total is not
    /// known, so two losses count alike: a cell's square over the mean one in its line of `axis`, and over that of all.
    fn errors_against(&self, other: &Self, axis: Option<Axis>) -> Comparison {
        let pairs: Vec<(&Miss, &Miss)> = self.pairs(other).collect();
        let square = |miss: &Miss| miss.distance.powi(2);
        let mut losses = vec![(0.0, 0.0); pairs.len()];
        for scale in [axis, None] {
            let line = |miss: &Miss| scale.map_or(0, |axis| axis.orient(miss.key.1, miss.key.2).0);
            let mut means = HashMap::<usize, Mean>::new();
            for (ours, theirs) in &pairs {
                let mean = means.entry(line(ours)).or_default();
                *mean = mean.with(square(ours)).with(square(theirs));
            }
            for (loss, (ours, theirs)) in losses.iter_mut().zip(&pairs) {
                let mean = means[&line(ours)].get().unwrap_or(0.0).max(f64::MIN_POSITIVE);
                *loss = (loss.0 + square(ours) / mean, loss.1 + square(theirs) / mean);
            }
        }
        Comparison::in_groups(pairs.iter().map(|pair| pair.0.key.0).zip(losses))
    }

    /// Gives a miss its negative log likelihood under a Laplace law, with the widths scaled to fit all the misses.
    fn surprise(&self) -> impl Fn(&Miss) -> f64 {
        let ratios = self.misses.iter().map(|miss| miss.distance / miss.stddev);
        let factor = ratios.sum::<f64>() / self.misses.len() as f64;
        move |miss| miss.distance / (factor * miss.stddev) + (factor * miss.stddev).ln()
    }

    /// Its surprises beside those of `other`. They show whether errors grow with the values as its units have it.
    fn surprises_against(&self, other: &Self) -> Comparison {
        let (of_ours, of_theirs) = (self.surprise(), other.surprise());
        Comparison::in_groups(
            self.pairs(other)
                .map(|(ours, theirs)| (ours.key.0, (of_ours(ours), of_theirs(theirs)))),
        )
    }
}

impl UnitSearch<'_> {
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
        let fold = whole.first_fold().reshuffled("pilot", whole.options);
        let problem = whole.on_fold(&fold);
        let mut trial = Trial::start(&problem, fold);
        grow(&mut trial, false);
        let validated = validate(
            whole,
            &mut trial,
            &mut Stages::candidates(whole.data, &whole.schema, &whole.plan),
        );
        let size = whole.units.shared.domain.half_width().max(f64::MIN_POSITIVE);
        let miss = |record: &HeldOutCell| {
            let transform = &validated.units[record.fold].at(record.row, record.col).transform;
            let (estimate, stddev) = validated.corrected(record);
            Miss {
                key: (record.group, record.row, record.col),
                distance: ((transform.clipped(estimate) / 2.0 - record.value / 2.0) / size)
                    .abs()
                    .min(1e50),
                stddev: (stddev / 2.0 / size).clamp(1e-50, 1e50),
            }
        };
        let mut misses: Vec<Miss> = validated.records.iter().map(miss).collect();
        misses.sort_unstable_by_key(|miss| miss.key);
        Pilot {
            layout: whole.units.layout,
            misses,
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
                misses: Vec::new(),
            };
            return if is_needed {
                Self::run(&self.problem(linear))
            } else {
                unrun()
            };
        };
        let (with_power, linear) = parallel::join(|| Self::run(&skewed), || Self::run(&self.problem(linear)));
        // A pilot has no local models, which gain from a transform. So that stays unless it seems to do harm.
        // Surprises judge only a shared one: among many measures, a few that are mostly zeros would decide them.
        let misjudges_errors = axis.is_none() && linear.surprises_against(&with_power).is_better_by(HARM_SIGMAS);
        if misjudges_errors || linear.errors_against(&with_power, axis).is_better_by(HARM_SIGMAS) {
            linear
        } else {
            with_power
        }
    }

    fn choose(&self, may_share_units: bool) -> Layout {
        let axis = self.schema.units.value;
        let own = self.best_on(axis, may_share_units);
        if !may_share_units {
            return own.layout;
        }
        let shared = self.best_on(None, true);
        if own.errors_against(&shared, axis).is_better() {
            own.layout
        } else {
            shared.layout
        }
    }
}

fn choose_layout(data: &Dataset, inferred: &Inferred, options: &Options) -> Layout {
    let schema = &inferred.schema;
    if schema.units.value.is_none() && !inferred.may_be_skewed {
        return Layout::default();
    }
    // Each series is standardised in any case, so pilots would take half of a fast fit's time to gain little.
    if schema.order.value.is_some() && options.effort == Effort::Fast {
        return Layout {
            axis: schema.units.value,
            power: false,
        };
    }
    let is_ordered = schema.order.value == Some(data.shape().longer_axis());
    let sampled = data
        .excerpt(PILOT_CELLS, is_ordered, options.seed)
        .filter(|_| !options.symmetric);
    let search = UnitSearch {
        sample: sampled.as_ref().unwrap_or(data),
        schema,
        options,
    };
    // A small table's exact completion is sought in its own numbers, so it needs no choice.
    let is_small = data.shape().area() <= SMALL_TABLE as f64;
    if is_small && !inferred.are_units_given && exact_if_small(&search.problem(Layout::default())).is_some() {
        return Layout::default();
    }
    search.choose(inferred.may_share_units)
}

/// The units for a fit from scratch.
pub fn choose_units(data: &Dataset, inferred: &Inferred, options: &Options) -> Units {
    enter_phase("choosing units");
    match options.method {
        Method::Targeted => Units::new(&data.cells, choose_layout(data, inferred, options), options.clip()),
        Method::Paper | Method::Lmafit => Units::uncentred(&data.cells, options.clip()),
    }
}
