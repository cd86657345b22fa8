//! Works out the schema: from what is declared and from the options first, and from the values last.

use super::{ColumnKind, Dataset, Domain, Finding, Schema, levels, order, per_line, spreads};
use crate::options::{Method, Options, Ordered, UnitsOption};
use crate::scale::sorted_sample;
use mc_numeric::matrix::{Axis, Pair};
use std::collections::BTreeMap;

/// About how many cells are enough to judge spreads and kinds by.
pub(super) const SAMPLED_CELLS: f64 = 60_000.0;
/// People rate few of the things that they could, while instruments fill most of a table.
const SPARSE: f64 = 0.25;
/// A long rating scale has at least this share of its values on one of its ends, where a rounded measure has a tail.
const ON_AN_END: f64 = 0.02;

/// A schema whose units may be in doubt.
pub struct Inferred {
    pub schema: Schema,
    /// Shared units are plausible too, and held-out cells must choose.
    pub may_share_units: bool,
    /// The values have more than a few steps, so that a power transform could help.
    pub may_be_skewed: bool,
    /// The call says what the units are.
    pub are_units_given: bool,
}

impl Inferred {
    /// Whether a model that has the `stored` schema suits this data.
    pub fn agrees_with(&self, stored: &Schema) -> bool {
        let Schema {
            events, units, order, ..
        } = &self.schema;
        (events.value, order.value) == (stored.events.value, stored.order.value)
            && (units.value == stored.units.value || (self.may_share_units && stored.units.value.is_none()))
    }
}

/// The order that needs no look at the values.
fn given_order(data: &Dataset, options: &Options) -> Option<Finding<Option<Axis>>> {
    let by_option = |axis: Option<Axis>| Some(Finding::new(axis, "the option ordered says so"));
    match options.ordered {
        Ordered::Rows => by_option(Some(Axis::Row)),
        Ordered::Cols => by_option(Some(Axis::Col)),
        Ordered::Neither => by_option(None),
        Ordered::Auto if data.declared.table.as_ref().is_some_and(|table| table.is_ordered) => {
            Some(Finding::new(Some(Axis::Row), "order_by says so"))
        }
        Ordered::Auto if options.symmetric || options.sharded => {
            Some(Finding::new(None, "a symmetric or sharded model has no order"))
        }
        Ordered::Auto => None,
    }
}

/// The most clearly ordered axis of those that are `allowed`. Dates and times come before numbers.
fn guessed_order(
    data: &Dataset,
    strengths: Pair<Option<f64>>,
    allowed: impl Fn(Axis) -> bool,
) -> Finding<Option<Axis>> {
    let is_timed = |axis: Axis| data.declared.has_timed_ids[axis];
    let best = Axis::BOTH
        .into_iter()
        .filter(|&axis| allowed(axis))
        .filter_map(|axis| Some((axis, strengths[axis]?)))
        .max_by(|a, b| is_timed(a.0).cmp(&is_timed(b.0)).then(a.1.total_cmp(&b.1)));
    match best {
        Some((axis, strength)) => Finding::new(
            Some(axis),
            format!("neighbouring ids have like values, with a mean correlation of {strength:.2}"),
        ),
        None if data.coordinates.rows.is_none() && data.coordinates.cols.is_none() => {
            Finding::new(None, "the ids are neither numbers nor times")
        }
        None => Finding::new(None, "neighbouring ids do not have like values"),
    }
}

/// Also says whether shared units are plausible too.
fn units(
    data: &Dataset,
    sample: &Dataset,
    whole: &Domain,
    moments: Option<Axis>,
    options: &Options,
) -> (Finding<Option<Axis>>, bool) {
    let sure = |axis: Option<Axis>, reason: &str| (Finding::new(axis, reason), false);
    match options.units {
        UnitsOption::Shared => sure(None, "the option units says so"),
        UnitsOption::Columns => sure(Some(Axis::Col), "the option units says so"),
        UnitsOption::Rows => sure(Some(Axis::Row), "the option units says so"),
        UnitsOption::Auto if data.declared.table.is_some() => sure(Some(Axis::Col), "they are a wide table's columns"),
        UnitsOption::Auto if options.symmetric => sure(None, "the matrix is symmetric"),
        UnitsOption::Auto => {
            // A sharded model sees only a sample of its rows.
            let allowed = |axis: Axis| moments != Some(axis) && !(options.sharded && axis == Axis::Row);
            let Some(found) = spreads::find(sample, whole, data.narrow_axis(), allowed) else {
                return sure(None, "neither rows nor columns differ much in their spreads");
            };
            let lines = found.axis.orient("rows", "columns").0;
            let reason = match found.ratio {
                Some(ratio @ ..1e4) => format!("the {lines} differ in spread or level by a factor of {ratio:.0}"),
                Some(_) => format!("the {lines} differ in spread or level by many orders of magnitude"),
                None => format!("some {lines} are flags or on a short scale, and others are not"),
            };
            (Finding::new(Some(found.axis), reason), found.is_doubtful)
        }
    }
}

fn ratings(data: &Dataset, sample: &Dataset, whole: &Domain) -> Finding<bool> {
    let Some(steps) = whole.steps else {
        return Finding::new(false, "the values are not a few repeated steps");
    };
    let values = sorted_sample(sample.cells.values());
    let share_at = |end: f64| values.iter().filter(|&&value| value == end).count() as f64 / values.len() as f64;
    let is_bounded = share_at(whole.low).max(share_at(whole.high)) > ON_AN_END;
    if !(whole.has_few_steps() || is_bounded || data.cells.density() < SPARSE) {
        Finding::new(false, "the values thin out at both ends, as a rounded measure's do")
    } else if levels::form_groups(&sample.cells, whole) {
        Finding::new(false, "the rows fall into distinct groups by their levels")
    } else {
        Finding::new(
            true,
            format!("nearly all the values are on one scale, whose count of steps is {steps}"),
        )
    }
}

fn column_kinds(data: &Dataset, sample: &Dataset, whole: &Domain) -> BTreeMap<ColumnKind, usize> {
    if data.narrow_axis() != Some(Axis::Col) {
        let kind = ColumnKind::of(&sorted_sample(sample.cells.values()), whole);
        return BTreeMap::from([(kind, data.shape().cols)]);
    }
    let kind_of = |values: &[f64]| Some(ColumnKind::of(values, &Domain::of(values)?));
    let mut counts = BTreeMap::new();
    for kind in per_line(&sample.cells, Axis::Col, kind_of).into_iter().flatten() {
        *counts.entry(kind).or_default() += 1;
    }
    counts
}

/// The schema of at least one cell.
///
/// A refresh keeps what the cells mean: events or values, ratings or not, and any order. It may gain an order or
/// change its units, since those change only how good the estimates are.
pub fn infer(data: &Dataset, options: &Options) -> Inferred {
    let stored = data.declared.stored.as_ref();
    let events = data.declared.events(options, data.has_only_ones);
    let only_events = |events: Finding<bool>, reason: &str| Inferred {
        schema: Schema {
            events,
            ..Schema::of_values(reason)
        },
        may_share_units: false,
        may_be_skewed: false,
        are_units_given: false,
    };
    if events.value {
        return only_events(events, "the cells are events");
    }
    let whole = Domain::of(data.cells.values()).expect("there are cells");
    if options.method != Method::Targeted {
        let mut published = only_events(events, "the published methods take values as they are");
        published.schema.ratings = ratings(data, data, &whole);
        return published;
    }
    let given = given_order(data, options);
    let strengths = Pair::side_by_side(|axis| given.is_none().then(|| order::strength(data, &whole, axis)).flatten());
    let order_among = |allowed: &dyn Fn(Axis) -> bool| {
        given.clone().unwrap_or_else(|| {
            let guess = guessed_order(data, strengths, allowed);
            let kept = stored.map(|stored| &stored.order);
            guess.yield_to(kept.filter(|order| order.value.is_some_and(allowed)))
        })
    };
    // The time points of a long series are not different measures, however their levels differ.
    let moments = order_among(&|_| true)
        .value
        .filter(|&axis| axis == data.shape().longer_axis() || data.declared.has_timed_ids[axis]);
    let sampled = data.excerpt(SAMPLED_CELLS, moments.is_some(), options.seed);
    let sample = sampled.as_ref().unwrap_or(data);
    // Releases that stored no kinds of column took any rounded measure for ratings.
    let with_kinds = stored.filter(|stored| !stored.column_kinds.is_empty());
    let (units, may_share_units) = units(data, sample, &whole, moments, options);
    Inferred {
        schema: Schema {
            events,
            ratings: ratings(data, sample, &whole).yield_to(with_kinds.map(|stored| &stored.ratings)),
            order: order_among(&|axis| units.value != Some(axis)),
            units,
            column_kinds: column_kinds(data, sample, &whole),
        },
        may_share_units,
        may_be_skewed: !whole.has_few_steps(),
        are_units_given: data.declared.table.is_some()
            || matches!(options.units, UnitsOption::Rows | UnitsOption::Columns),
    }
}
