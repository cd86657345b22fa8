//! The two ways to fit a table of several entities, and the choice between them.
//!
//! *End to end*, a row is a record and each column is one long series. All that is learned is shared, which suits many
//! short histories. *Side by side*, a row is a time and each entity has columns of its own. Each then has its own units,
//! dynamics and peers, which suits sensors.

use super::order::Order;
use crate::comparison::Comparison;
use crate::holdout::Fold;
use crate::model::Model;
use crate::options::{Effort, Options};
use crate::plan::Purpose;
use crate::plan::thresholds::{CELLS_OF_A_SERIES, ENTITY_PILOT_CELLS};
use crate::schema::{Dataset, WideTable, infer};
use crate::stages::readings::Readings;
use crate::targeted::fit;
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::matrix::{Axis, Csr};
use mc_numeric::parallel;
use std::collections::HashMap;

/// Entities lie side by side only if they span this share of the whole time, on average. Else the grid would be coarse.
const LEAST_OVERLAP: f64 = 0.125;
/// A pilot has at least this many entities, so that they have peers.
const PILOT_ENTITIES: usize = 6;
/// It has at least this many of the records of each, however wide they are.
const PILOT_RECORDS: f64 = 4.0 * CELLS_OF_A_SERIES as f64;
/// The share of its cells that it hides.
const HIDDEN: f64 = 0.15;

/// Where the cells of the records lie, side by side.
struct Sides {
    /// For each record in order, its row there and the number of its entity.
    places: Vec<(u32, u32)>,
    /// For each entity, and each column of a record, its column there. A short series has none.
    cols: Vec<Vec<Option<u32>>>,
}

impl Sides {
    /// Of the cells of `records`, which are in this `order`. `None` if that leaves nothing to fit.
    fn new(records: &Dataset, order: &Order) -> Option<(Self, Dataset)> {
        let table = records.declared.table.as_ref()?;
        let (mut cols, mut fields, mut keys) = (Vec::new(), Vec::new(), Vec::new());
        for (entity, places) in (0..).zip(order.entities()) {
            checkpoint();
            let mut counts = vec![0; table.fields.len()];
            for same in places.chunk_by(|a, b| a.time == b.time) {
                // Records that tie get rows of their own.
                for (tie, place) in same.iter().enumerate() {
                    records.cells.entries(keys.len()).for_each(|(col, _)| counts[col] += 1);
                    keys.push((place.time, tie, entity, keys.len()));
                }
            }
            let own = table.fields.iter().enumerate().map(|(col, &first)| {
                (counts[col] >= CELLS_OF_A_SERIES).then(|| {
                    fields.push(fields.len() - (col - first));
                    fields.len() as u32 - 1
                })
            });
            cols.push(own.collect::<Vec<_>>());
        }
        if fields.is_empty() {
            return None;
        }
        keys.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        let moments: Vec<_> = keys.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)).collect();
        let mut places = vec![(0, 0); keys.len()];
        for (row, moment) in (0..).zip(&moments) {
            moment
                .iter()
                .for_each(|&(.., entity, record)| places[record] = (row, entity));
        }
        let of_record = |&(.., entity, record): &(f64, usize, u32, usize)| {
            let own = &cols[entity as usize];
            records
                .cells
                .entries(record)
                .filter_map(|(col, value)| Some((own[col]? as usize, value)))
        };
        let mut data = Dataset::new(Csr::collect(moments.len(), fields.len(), |row| {
            moments[row].iter().flat_map(of_record)
        }));
        data.coordinates.rows = Some(moments.iter().map(|moment| moment[0].0).collect());
        data.declared = records.declared.clone();
        data.declared.table = Some(WideTable { fields, ..*table });
        Some((Self { places, cols }, data))
    }

    fn cell(&self, row: usize, col: usize) -> Option<(usize, usize)> {
        let (moment, entity) = self.places[row];
        Some((moment as usize, self.cols[entity as usize][col]? as usize))
    }
}

/// The models of a table. At least one is there.
pub struct Models {
    side_by_side: Option<(Sides, Model)>,
    end_to_end: Option<Model>,
    /// For cells that are missing there, the bounds of a series that never falls or never rises within its entity.
    bounds: HashMap<(usize, usize), (f64, f64)>,
}

impl Models {
    /// Of `records`, which are in this `order` if they have one.
    pub fn fit(records: &Dataset, order: Option<&Order>, options: &Options) -> Self {
        let entities = order.filter(|order| order.entities().nth(1).is_some());
        let _memory = entities.map(|_| reserve(records.cells.cells() * 12 + records.cells.len() * 64));
        let order = entities
            .filter(|order| order.overlap() >= LEAST_OVERLAP && is_better_side_by_side(records, order, options));
        let side_by_side = order.and_then(|order| fit_side_by_side(records, order, options));
        let has_all = side_by_side
            .as_ref()
            .is_some_and(|own| own.0.cols.iter().flatten().all(Option::is_some));
        Self {
            side_by_side,
            bounds: entities
                .filter(|_| !has_all)
                .map(|order| bounds(records, order))
                .unwrap_or_default(),
            end_to_end: (!has_all).then(|| fit(records, options, Purpose::Estimates)),
        }
    }

    /// For a cell of the records.
    pub fn estimate(&self, row: usize, col: usize) -> f64 {
        let (low, high) = self.bounds.get(&(row, col)).copied().unwrap_or((f64::MIN, f64::MAX));
        let own = self
            .side_by_side
            .as_ref()
            .and_then(|(sides, model)| Some((model, sides.cell(row, col)?)));
        let (model, (row, col)) = own
            .or_else(|| Some((self.end_to_end.as_ref()?, (row, col))))
            .expect("a model has the cell");
        model.estimate(row, col).value.max(low).min(high)
    }

    /// The one that gives most of the estimates.
    pub fn into_main(self) -> Option<Model> {
        self.side_by_side.map(|own| own.1).or(self.end_to_end)
    }
}

fn bounds(records: &Dataset, order: &Order) -> HashMap<(usize, usize), (f64, f64)> {
    let (mut bounds, mut first) = (HashMap::new(), 0);
    for places in order.entities() {
        checkpoint();
        for col in 0..records.cells.width() {
            let cells = || {
                (first..)
                    .zip(places)
                    .map(|(row, place)| (row, place.time, records.cells.get(row, col)))
            };
            let readings = Readings::new(cells().filter_map(|(_, time, value)| Some((time, value?))).collect());
            let holes = cells().filter(|cell| readings.is_monotone && cell.2.is_none());
            bounds.extend(holes.filter_map(|(row, time, _)| Some(((row, col), readings.bounds(time)?))));
        }
        first += places.len();
    }
    bounds
}

fn fit_side_by_side(records: &Dataset, order: &Order, options: &Options) -> Option<(Sides, Model)> {
    Sides::new(records, order).map(|(sides, data)| (sides, fit(&data, options, Purpose::Estimates)))
}

/// Few enough records for a pilot: the first ones of entities from all through the table.
fn excerpt(records: &Dataset, order: &Order) -> (Dataset, Order) {
    let (share, count) = (
        ENTITY_PILOT_CELLS / records.cells.cells() as f64,
        order.entities().count(),
    );
    let stride = (share.recip() as usize).min(count / PILOT_ENTITIES).max(1);
    let of_entity = |(entity, places): (usize, &[_])| {
        let kept = if entity.is_multiple_of(stride) {
            (places.len() as f64 * share * stride as f64).max(PILOT_RECORDS)
        } else {
            0.0
        };
        (0..places.len()).map(move |place| (place as f64) < kept)
    };
    let is_kept: Vec<bool> = order.entities().enumerate().flat_map(of_entity).collect();
    (
        records.select(Axis::Row, |row| is_kept[row]).0,
        order.select(|row| is_kept[row]),
    )
}

/// By quick fits of both kinds, on held-out cells. Each column counts alike, and the burden of proof is on end to end.
fn is_better_side_by_side(records: &Dataset, order: &Order, options: &Options) -> bool {
    let (mut sample, order) = excerpt(records, order);
    let mut options = options.clone();
    options.effort = Effort::Fast;
    // With no coordinates, the pauses between entities are not taken for gaps.
    sample.coordinates.rows = None;
    let fold = Fold::first(&sample, &infer(&sample, &options).schema, HIDDEN, &options);
    let mut training = sample.filter(|row, col| !fold.hides(row, col));
    training.coordinates.rows = Some(order.end_to_end());
    let Some((sides, own)) = fit_side_by_side(&training, &order, &options) else {
        return false;
    };
    let shared = fit(&training, &options, Purpose::Estimates);
    let hidden = sample.cells.filter(|row, col, _| fold.hides(row, col)).transposed();
    let of_column = |col: usize| {
        let misses = |(row, value): (usize, f64)| {
            let (moment, series) = sides.cell(row, col)?;
            let estimates = [shared.estimate(row, col), own.estimate(moment, series)];
            Some((
                fold.group(row, col),
                estimates.map(|estimate| estimate.value / 2.0 - value / 2.0),
            ))
        };
        let misses: Vec<_> = hidden.entries(col).filter_map(misses).collect();
        let size = misses.iter().flat_map(|miss| miss.1).fold(0.0, f64::hypot) / (misses.len() as f64).sqrt();
        let losses = |(group, [a, b]): (_, [f64; 2])| (group, ((a / size).powi(2), (b / size).powi(2)));
        misses
            .into_iter()
            .filter(|_| size > 0.0)
            .map(losses)
            .collect::<Vec<_>>()
    };
    let mut losses = parallel::concatenated(parallel::tabulate(hidden.len(), 1, of_column));
    losses.sort_by_key(|loss| loss.0);
    !Comparison::in_groups(losses.into_iter()).is_better_by(1.0)
}
