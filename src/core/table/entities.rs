//! The ways to fill a table of several entities, and the choice among them for each of its fields.

use super::order::Order;
use super::side_by_side::SideBySide;
use crate::holdout::Fold;
use crate::model::{Head, Model};
use crate::options::{Effort, Options, Ordered};
use crate::plan::Purpose;
use crate::plan::thresholds::CELLS_OF_A_SERIES;
use crate::schema::{Dataset, Schema};
use crate::stages::means::Mean;
use crate::stages::readings::Readings;
use crate::targeted::fit;
use mc_numeric::control::{Reservation, checkpoint, reserve};
use mc_numeric::matrix::Axis;
use mc_numeric::parallel;

/// A pilot has about this many cells. It has at least so many entities, so that they have peers, and so many of the
/// records of each, however wide they are.
const PILOT_CELLS: f64 = 20_000.0;
const PILOT_ENTITIES: usize = 6;
const PILOT_RECORDS: f64 = 64.0;
/// The share of its cells that it hides.
const HIDDEN: f64 = 0.15;
/// Another way must leave under this share of the squared error of the usual one.
const CLEARLY_BETTER: f64 = 0.9;

/// Where a fill comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Way {
    /// The model in which each entity's columns are series. It is the usual way for one that is long enough.
    Series,
    /// The straight line between the entity's own values. It is the usual way for a short series.
    Line,
    EntityMean,
    /// The model that takes the records for unrelated. It alone needs no value of the entity's own.
    Records,
}

const WAYS: [Way; 4] = [Way::Series, Way::Line, Way::EntityMean, Way::Records];

/// One entity's values in one column, and their mean.
type History = (Readings, Mean);

fn is_long(history: &History) -> bool {
    history.0.points().len() >= CELLS_OF_A_SERIES
}

/// The fit of a table of several entities.
pub struct Entities<'a> {
    order: &'a Order,
    /// For each record in order, the place of its entity. For each of those, and each column, its history.
    entities: Vec<u32>,
    histories: Vec<Vec<History>>,
    /// For each column, the way for a short series and that for a long one.
    ways: Vec<[Way; 2]>,
    series: Option<SideBySide>,
    records: Option<Model>,
    _memory: Reservation,
}

impl<'a> Entities<'a> {
    /// With no model yet.
    fn new(records: &Dataset, order: &'a Order) -> Self {
        let (width, count) = (records.cells.width(), order.entities().count());
        let _memory =
            reserve(records.cells.cells() * 44 + records.cells.len() * 64 + count * width * size_of::<History>());
        let (mut entities, mut histories) = (Vec::new(), Vec::new());
        for places in order.entities() {
            checkpoint();
            let mut points = vec![Vec::new(); width];
            for place in places {
                records
                    .cells
                    .entries(entities.len())
                    .for_each(|(col, value)| points[col].push((place.time, value)));
                entities.push(histories.len() as u32);
            }
            let history = |points: Vec<(f64, f64)>| {
                let mean = points.iter().fold(Mean::default(), |mean, point| mean.with(point.1));
                (Readings::new(points), mean)
            };
            histories.push(points.into_iter().map(history).collect());
        }
        Self {
            order,
            entities,
            histories,
            ways: vec![[Way::Line, Way::Series]; width],
            series: None,
            records: None,
            _memory,
        }
    }

    /// Of `records`, which are in this `order` but declare none.
    pub fn fit(records: &Dataset, order: &'a Order, options: &Options) -> Self {
        let mut options = options.clone();
        options.ordered = Ordered::Auto;
        let mut fitted = Self::new(records, order);
        fitted.ways = choose_ways(records, order, &options);
        let holes = |row: usize| (0..records.cells.width()).filter(move |&col| records.cells.get(row, col).is_none());
        let uses = |way: Way| {
            records
                .cells
                .per_line(|row| holes(row).any(|col| fitted.way(row, col) == way))
                .contains(&true)
        };
        let [series, unrelated] = [Way::Series, Way::Records].map(uses);
        fitted.series = series.then(|| SideBySide::fit(records, order, &options)).flatten();
        fitted.records = unrelated.then(|| fit(records, &options, Purpose::Estimates));
        fitted
    }

    fn history(&self, row: usize, col: usize) -> &History {
        &self.histories[self.entities[row] as usize][col]
    }

    fn way(&self, row: usize, col: usize) -> Way {
        let history = self.history(row, col);
        if history.0.points().is_empty() {
            Way::Records
        } else {
            self.ways[col][usize::from(is_long(history))]
        }
    }

    fn estimate_by(&self, way: Way, row: usize, col: usize) -> Option<f64> {
        let ((readings, mean), time) = (self.history(row, col), self.order.places()[row].time);
        let value = match way {
            Way::Series => self.series.as_ref()?.estimate(row, col)?,
            // There is no line if all of the entity's values tie with this record.
            Way::Line => readings.interpolate(time).map(|line| line.0).or(mean.get())?,
            Way::EntityMean => mean.get()?,
            Way::Records => self.records.as_ref()?.estimate(row, col).value,
        };
        Some(
            readings
                .bounds(time)
                .map_or(value, |(low, high)| value.max(low).min(high)),
        )
    }

    /// For a cell that the records lack.
    pub fn estimate(&self, row: usize, col: usize) -> f64 {
        self.estimate_by(self.way(row, col), row, col)
            .expect("each way that a hole has was fitted")
    }

    /// That of the model which was chosen for some field, if one was.
    pub fn into_head(self) -> Option<Head> {
        let records = self
            .records
            .filter(|_| self.ways.as_flattened().contains(&Way::Records));
        self.series
            .map(|series| series.model)
            .or(records)
            .map(|model| model.head)
    }
}

/// Few enough records for a pilot: the first ones of entities from all through the table.
fn excerpt(records: &Dataset, order: &Order) -> (Dataset, Order) {
    let (share, count) = (PILOT_CELLS / records.cells.cells() as f64, order.entities().count());
    let stride = (share.recip() as usize).min(count / PILOT_ENTITIES).max(1);
    let of_entity = |(entity, places): (usize, &[_])| {
        let kept = (places.len() as f64 * share * stride as f64).max(PILOT_RECORDS);
        (0..places.len()).map(move |place| entity.is_multiple_of(stride) && (place as f64) < kept)
    };
    let is_kept: Vec<bool> = order.entities().enumerate().flat_map(of_entity).collect();
    (
        records.select(Axis::Row, |row| is_kept[row]).0,
        order.select(|row| is_kept[row]),
    )
}

/// By quick fits, on held-out cells. The indicators of one category get the same ways.
fn choose_ways(records: &Dataset, order: &Order, options: &Options) -> Vec<[Way; 2]> {
    let (sample, order) = excerpt(records, order);
    let mut options = options.clone();
    options.effort = Effort::Fast;
    let mut schema = Schema::of_values("cells are hidden in runs of records");
    schema.order.value = Some(Axis::Row);
    let fold = Fold::first(&sample, &schema, HIDDEN, &options);
    let training = sample.filter(|row, col| !fold.hides(row, col));
    let mut pilot = Entities::new(&training, &order);
    pilot.series = SideBySide::fit(&training, &order, &options);
    pilot.records = (training.cells.cells() > 0).then(|| fit(&training, &options, Purpose::Estimates));
    let hidden = sample.cells.filter(|row, col, _| fold.hides(row, col)).transposed();
    let fields = records.declared.table.as_ref().map_or(&[][..], |table| &table.fields);
    let choose = |field: usize, long: bool| {
        let mut errors = [0.0_f64; WAYS.len()];
        for col in (field..fields.len()).take_while(|&col| fields[col] == field) {
            for (row, value) in hidden.entries(col) {
                let history = pilot.history(row, col);
                if is_long(history) == long && !history.0.points().is_empty() {
                    let miss = |way| {
                        pilot
                            .estimate_by(way, row, col)
                            .map_or(f64::INFINITY, |own| own / 2.0 - value / 2.0)
                    };
                    errors
                        .iter_mut()
                        .zip(WAYS)
                        .for_each(|(error, way)| *error = error.hypot(miss(way)));
                }
            }
        }
        let usual = usize::from(!long);
        errors[usual] *= CLEARLY_BETTER.sqrt();
        WAYS[(usual..WAYS.len())
            .min_by(|&a, &b| errors[a].total_cmp(&errors[b]))
            .unwrap_or(usual)]
    };
    let chosen = parallel::tabulate(fields.len(), 1, |field| [false, true].map(|long| choose(field, long)));
    fields.iter().map(|&field| chosen[field]).collect()
}
