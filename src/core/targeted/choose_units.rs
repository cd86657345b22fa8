//! Chooses the units. Where the values leave doubt, quick fits to a sample are judged on held-out cells.

use super::correct::Stages;
use super::finish::exact_if_small;
use super::grow::grow;
use super::problem::Problem;
use super::trial::Trial;
use super::validate::{Record, Validated, validate};
use crate::complete::bayes::is_exact;
use crate::options::{Method, Options, UnitsOption};
use crate::plan::Purpose;
use crate::plan::thresholds::PILOT_CELLS;
use crate::schema::{Dataset, Inferred, Schema};
use crate::stages::Comparison;
use crate::units::{Layout, Units};
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::Axis;
use mc_numeric::parallel;

/// Units of their own are plainly better for some lines if they leave this share of the squared error.
const PLAINLY_BETTER: f64 = 0.6;

/// Nor may their totals be off by more than this share.
const TOTALS: f64 = 0.1;

/// How a quick fit in some units did.
struct Pilot {
    layout: Layout,
    exact: bool,
    /// The row, the column and the error in the user's units, of each held-out cell.
    errors: Vec<(usize, usize, f64)>,
    /// How far the mean of its estimates is from that of the values, as a share of the latter.
    bias: f64,
}

impl Pilot {
    fn run(sample: &Dataset, schema: &Schema, options: &Options, layout: Layout) -> Self {
        let problem = Problem::new(
            sample,
            options,
            schema.with_units(layout.axis),
            Units::new(&sample.cells, layout, options.clip()),
            Purpose::Pilot,
        );
        if exact_if_small(&problem).is_some() {
            return Self {
                layout,
                exact: true,
                errors: Vec::new(),
                bias: 0.0,
            };
        }
        let mut trial = Trial::start(&problem, 0);
        grow(&mut trial, false);
        // A series changes which errors are left, and so which units suit them.
        let mut plan = Stages {
            series: schema.order.value,
            ..Stages::default()
        };
        let Validated { records, corrections } = validate(&trial, &mut plan);
        let of_record = |record: &Record| {
            let (mean, variance) = corrections.apply(&record.evidence, record.base.mean, record.base.variance);
            let transform = &problem.units.at(record.row, record.col).transform;
            (
                record.row,
                record.col,
                transform.clipped(transform.restore(mean, variance).0) - record.value,
            )
        };
        let errors: Vec<_> = records.iter().map(of_record).collect();
        let level: f64 = records
            .iter()
            .zip(&errors)
            .map(|(record, error)| (record.value + error.2) / records.len() as f64)
            .sum();
        let shared = &problem.units.shared;
        Self {
            layout,
            exact: trial.is_exact(),
            errors,
            bias: if shared.domain.low >= 0.0 {
                (level / shared.mean - 1.0).abs()
            } else {
                0.0
            },
        }
    }

    /// Whether its errors are negligible in the units of `judge`, or it is a small table's exact completion.
    fn is_exact_in(&self, judge: &Units) -> bool {
        let square =
            |&(row, col, error): &(usize, usize, f64)| (error / judge.at(row, col).transform.scale.unit).powi(2);
        is_exact(
            self.errors.iter().map(square).sum::<f64>() / self.errors.len().max(1) as f64,
            1.0,
        )
    }

    /// Its squared errors beside those of `other`, in the spreads of `judge`.
    fn against(&self, other: &Self, judge: &Units) -> Comparison {
        let losses = self.errors.iter().filter_map(|&(row, col, ours)| {
            let theirs = other.errors[other
                .errors
                .binary_search_by_key(&(row, col), |cell| (cell.0, cell.1))
                .ok()?]
            .2;
            let loss = |error: f64| judge.at(row, col).relative(error, 0.0).powi(2);
            Some((loss(ours), loss(theirs)))
        });
        Comparison::of(losses)
    }
}

fn choose_layout(data: &Dataset, inferred: &Inferred, options: &Options) -> Layout {
    let schema = &inferred.schema;
    let axis = schema.units.value;
    let ordered = schema.order.value.filter(|&axis| axis == data.shape().longer_axis());
    if axis.is_none() && !options.transform() {
        return Layout::default();
    }
    let sampled = data
        .excerpt(PILOT_CELLS, ordered.is_some(), options.seed)
        .filter(|_| !options.symmetric);
    let sample = sampled.as_ref().unwrap_or(data);
    let units = |axis: Option<Axis>, power: bool| Units::new(&sample.cells, Layout { axis, power }, options.clip());
    let is_skewed =
        |axis: Option<Axis>| options.transform() && units(axis, true).all().any(|unit| unit.transform.power.is_some());
    if axis.is_none() && !is_skewed(None) {
        return Layout::default();
    }
    let pilot = |axis: Option<Axis>, power: bool| Pilot::run(sample, schema, options, Layout { axis, power });
    let best_on = |axis: Option<Axis>| {
        if !is_skewed(axis) {
            return pilot(axis, false);
        }
        let (with_power, linear) = parallel::join(|| pilot(axis, true), || pilot(axis, false));
        // Local models gain from a power transform, so measures keep theirs unless it plainly hurts.
        let comparison = linear.against(&with_power, &units(axis, false));
        let is_better = if axis.is_some() {
            comparison.is_better()
        } else {
            comparison.gain > 0.0 && ordered.is_some() || comparison.is_better()
        };
        if linear.exact || is_better { linear } else { with_power }
    };
    // Hundreds of lines whose spreads differ are one skewed measure more often than they are as many measures.
    let is_table = axis.is_some_and(|axis| data.shape()[axis] < data.shape()[axis.other()]);
    let chosen = match inferred.may_share_units {
        false if axis.is_none() => best_on(axis),
        false => {
            let own = best_on(axis);
            if options.units != UnitsOption::Auto || data.declared.table.is_some() {
                return own.layout;
            }
            let shared = pilot(None, false);
            // Small measures are lost under the noise floor of large ones, so a shared fit must be exact in them too.
            if shared.exact && shared.is_exact_in(&units(axis, false)) {
                shared
            } else {
                own
            }
        }
        true => {
            let own = best_on(axis);
            let shared = best_on(None);
            let in_own_units = own.against(&shared, &units(axis, false));
            let loses_overall = shared.against(&own, &units(None, false)).is_better();
            let is_plain = in_own_units.ratio < PLAINLY_BETTER;
            // Each line alone has too few of a heavy tail's largest values to get the totals right.
            // Calibration mends the totals of shared units, so their bias excuses only a plain gain.
            let loses_totals = own.bias > TOTALS + if is_plain { shared.bias } else { 0.0 };
            let is_better = in_own_units.is_better() && !loses_totals && (is_plain || (is_table && !loses_overall));
            if is_better && !(shared.exact && shared.is_exact_in(&units(axis, false))) {
                own
            } else {
                shared
            }
        }
    };
    chosen.layout
}

/// The units for a fit from scratch.
pub fn choose_units(data: &Dataset, inferred: &Inferred, options: &Options) -> Units {
    enter_phase("choosing units");
    match options.method {
        Method::Targeted => Units::new(&data.cells, choose_layout(data, inferred, options), options.clip()),
        Method::Paper | Method::Lmafit => Units::uncentred(&data.cells, options.clip()),
    }
}
