//! A table of several entities as a matrix with a row for each time, in which each entity has columns of its own.
//! Each then has its own units, dynamics and peers.

use super::order::{Clock, Order};
use crate::model::Model;
use crate::options::Options;
use crate::plan::Purpose;
use crate::plan::thresholds::CELLS_OF_A_SERIES;
use crate::schema::{Dataset, WideTable};
use crate::targeted::fit;
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::matrix::Csr;

/// Entities that span less than this share of the whole time, on average, are each timed from their own start.
/// Their grid would else be mostly empty.
const LEAST_OVERLAP: f64 = 0.125;
/// A record's key, its moment and its place.
const BYTES_PER_RECORD: usize = 96;

/// One record's place in that matrix.
struct Key {
    time: f64,
    /// How many records of its entity have the same time and come before it. Those that tie get rows of their own.
    tie: usize,
    entity: usize,
    record: usize,
}

/// The model of that matrix, and where the cells of the records lie in it.
pub struct SideBySide {
    pub model: Model,
    /// For each record in order, its row and its entity.
    places: Vec<(u32, u32)>,
    /// For each entity, and each column of a record, its column. A short series has none.
    cols: Vec<Vec<Option<u32>>>,
}

impl SideBySide {
    /// Of the cells of `records`, which are in this `order`. `None` if every series is too short.
    pub fn fit(records: &Dataset, order: &Order, options: &Options) -> Option<Self> {
        let (mut width, shares_clock) = (0, order.overlap() >= LEAST_OVERLAP);
        let (mut cols, mut keys) = (Vec::new(), Vec::new());
        let _memory = reserve(BYTES_PER_RECORD * records.cells.len());
        for (entity, places) in order.entities().enumerate() {
            checkpoint();
            let (mut counts, start) = (
                vec![0; records.cells.width()],
                if shares_clock { 0.0 } else { places[0].time },
            );
            for (tie, place) in places
                .chunk_by(|a, b| a.time == b.time)
                .flat_map(|same| same.iter().enumerate())
            {
                records.cells.entries(keys.len()).for_each(|(col, _)| counts[col] += 1);
                keys.push(Key {
                    time: place.time - start,
                    tie,
                    entity,
                    record: keys.len(),
                });
            }
            let own = counts.into_iter().map(|count| {
                (count >= CELLS_OF_A_SERIES).then(|| {
                    width += 1;
                    width - 1
                })
            });
            cols.push(own.collect::<Vec<_>>());
        }
        if width == 0 {
            return None;
        }
        keys.sort_by(|a, b| a.time.total_cmp(&b.time).then(a.tie.cmp(&b.tie)));
        let moments: Vec<&[Key]> = keys
            .chunk_by(|a, b| (a.time, a.tie) == (b.time, b.tie) && a.entity < b.entity)
            .collect();
        let mut places = vec![(0, 0); keys.len()];
        for (row, moment) in (0..).zip(&moments) {
            moment
                .iter()
                .for_each(|key| places[key.record] = (row, key.entity as u32));
        }
        let of_record = |key: &Key| {
            let own = &cols[key.entity];
            records
                .cells
                .entries(key.record)
                .filter_map(|(col, value)| Some((own[col]? as usize, value)))
        };
        let mut data = Dataset::new(Csr::collect(moments.len(), width as usize, |row| {
            moments[row].iter().flat_map(of_record)
        }));
        data.coordinates.rows = Some(moments.iter().map(|moment| moment[0].time).collect());
        data.declared.has_timed_ids.rows = order.clock == Clock::Moments;
        data.declared.table = Some(WideTable { is_ordered: true });
        Some(Self {
            model: fit(&data, options, Purpose::Estimates),
            places,
            cols,
        })
    }

    /// For a cell of the records, unless its series is short.
    pub fn estimate(&self, row: usize, col: usize) -> Option<f64> {
        let (moment, entity) = self.places[row];
        Some(
            self.model
                .estimate(moment as usize, self.cols[entity as usize][col]? as usize)
                .value,
        )
    }
}
