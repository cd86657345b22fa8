//! The rows of a table's entities, kept so that they can inform a new row of the same entity.
//!
//! An entity is known by a hash of its key. Its rows are cut into *stretches*, and a [`Page`] holds a few of those. A
//! stretch also has each column's nearest value beyond either end, so one page answers for any new row.

use super::decode;
use crate::model::codec::{Fault, encode_packed};
use crate::stages::readings::Readings;
use crate::table::frame::Frame;
use crate::table::key::KeyPart;
use crate::table::kin::{Groups, Horizon};
use crate::table::order::{Order, Place};
use mc_numeric::control::checkpoint;
use mc_numeric::random::mix;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The most rows in a stretch, and the fewest in a page but the last. A longer series has no mean of its own here, and
/// with no order, that of an entity comes from this many of its rows.
pub const STRETCH: usize = 32;

/// Where a row lies among the table's.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Address {
    pub(super) entity: u64,
    pub(super) time: f64,
}

/// From the hashes of the values that name it.
pub fn entity_hash(parts: impl Iterator<Item = u64>) -> u64 {
    parts.fold(0, |hash, part| mix(hash.wrapping_add(1)) ^ part)
}

/// The values of one column in a stretch.
#[derive(Serialize, Deserialize)]
pub struct Cells {
    /// Each with its place among the stretch's times.
    pub values: Vec<(u32, f64)>,
    /// `None` unless the entity's never fall, or never rise.
    pub is_rising: Option<bool>,
}

#[derive(Serialize, Deserialize)]
pub struct Stretch {
    /// An entity's first stretch starts before all times.
    pub start: Address,
    /// Whether its rows stand for the whole entity.
    pub is_whole: bool,
    pub times: Vec<f64>,
    /// For each of the directory's `cols`.
    pub cells: Vec<Cells>,
}

/// Stretches, in the order of their starts.
#[derive(Serialize, Deserialize)]
pub struct Page(pub(super) Vec<Stretch>);

/// Says which page a row falls in.
#[derive(Serialize, Deserialize)]
pub struct Directory {
    /// The columns whose values are kept, in rising order.
    pub cols: Vec<usize>,
    /// For each part of a time such as (year, month), its values in order. Empty for a time of one part, or none.
    calendar: Vec<Vec<f64>>,
    pub(super) horizon: Option<Horizon>,
    /// Of each page.
    starts: Vec<Address>,
}

/// The rank that a value would have among the `sorted` ones. Between and beyond them it is on a straight line.
fn rank(sorted: &[f64], value: f64) -> f64 {
    let above = sorted
        .partition_point(|&own| own < value)
        .min(sorted.len().saturating_sub(1))
        .max(1);
    sorted
        .get(above - 1..=above)
        .map_or(0.0, |ends| above as f64 - (ends[1] - value) / (ends[1] - ends[0]))
}

/// The rows that are kept of each entity whose stretch stands for all of it.
pub fn whole_entities(order: &Order) -> Groups {
    let of_entity = |places: &[Place]| {
        let (entity, rows) = (f64::from(places[0].entity), places.len());
        let kept = if order.has_times() && rows > STRETCH {
            0
        } else {
            STRETCH
        };
        (0..rows).map(move |row| if row < kept { entity } else { f64::NAN })
    };
    Groups::by_value(order.entities().flat_map(of_entity))
}

/// The stretches of the entity that has these `rows`.
fn stretches(
    frame: &Frame,
    order: &Order,
    cols: &[usize],
    entity: u64,
    rows: Range<usize>,
) -> impl Iterator<Item = Stretch> {
    let time = |row: usize| order.places()[row].time;
    let of_column = |&col: &usize| {
        let given: Vec<usize> = rows.clone().filter(|&row| frame.get(row, col).is_some()).collect();
        let points = given.iter().map(|&row| (time(row), frame.values[col][row]));
        let readings = Readings::new(points.collect());
        let is_rising = || readings.points()[0].1 < readings.points()[given.len() - 1].1;
        ((readings.is_monotone && order.has_times()).then(is_rising), given)
    };
    let columns: Vec<(Option<bool>, Vec<usize>)> = cols.iter().map(of_column).collect();
    rows.clone().step_by(STRETCH).map(move |first| {
        checkpoint();
        let with_edges = |given: &[usize]| {
            let [start, end] = [first, first + STRETCH].map(|end| given.partition_point(|&row| row < end));
            start.saturating_sub(1)..given.len().min(end + 1)
        };
        let mut kept = Vec::from_iter(first..rows.end.min(first + STRETCH));
        kept.extend(columns.iter().flat_map(|(_, given)| &given[with_edges(given)]));
        kept.sort_unstable();
        kept.dedup();
        let cells = |(&col, (is_rising, given)): (&usize, &(Option<bool>, Vec<usize>))| {
            let cell = |&row: &usize| (kept.partition_point(|&own| own < row) as u32, frame.values[col][row]);
            Cells {
                values: given[with_edges(given)].iter().map(cell).collect(),
                is_rising: *is_rising,
            }
        };
        Stretch {
            start: Address {
                entity,
                time: if first == rows.start { f64::MIN } else { time(first) },
            },
            is_whole: rows.len() <= STRETCH,
            cells: cols.iter().zip(&columns).map(cells).collect(),
            times: kept.into_iter().map(time).collect(),
        }
    })
}

impl Directory {
    /// Keeps the columns `cols` of a sorted frame, and gives the bytes of each page. `entity` is the
    /// [hash](entity_hash) for a record, and `times` are the parts of the key that give the order.
    pub(super) fn new(
        frame: &Frame,
        order: &Order,
        cols: Vec<usize>,
        entity: impl Fn(usize) -> u64,
        times: &[&KeyPart],
    ) -> (Self, Vec<Vec<u8>>) {
        let span = |end: &mut usize, own: &[Place]| {
            Some((
                entity(own[0].record as usize),
                std::mem::replace(end, *end + own.len())..*end,
            ))
        };
        let mut entities: Vec<(u64, Range<usize>)> = order.entities().scan(0, span).collect();
        for (_, rows) in entities.iter_mut().filter(|_| !order.has_times()) {
            rows.end = rows.end.min(rows.start + STRETCH);
        }
        entities.sort_unstable_by_key(|own| (own.0, own.1.start));
        let mut all = entities
            .into_iter()
            .flat_map(|(entity, rows)| stretches(frame, order, &cols, entity, rows));
        let next_page = || {
            let (mut page, mut rows) = (Vec::new(), 0);
            while rows < STRETCH
                && let Some(stretch) = all.next()
            {
                rows += stretch.times.len();
                page.push(stretch);
            }
            Some((page.first()?.start, encode_packed(&Page(page))))
        };
        let (starts, pages) = std::iter::from_fn(next_page).unzip();
        drop(all);
        let calendar = times
            .iter()
            .filter(|_| times.len() > 1)
            .map(|part| part.coordinates.clone());
        let directory = Self {
            cols,
            calendar: calendar.collect(),
            horizon: super::holdout::horizon(order),
            starts,
        };
        (directory, pages)
    }

    /// A row's address, and the page that it falls in, from the hashes of its entity's parts and the parts of its time.
    pub fn locate(&self, entity: &[u64], time: &[f64]) -> Option<(Address, usize)> {
        let count_up =
            |slower: f64, (sorted, &value): (&Vec<f64>, &f64)| slower * sorted.len() as f64 + rank(sorted, value);
        let address = Address {
            entity: entity_hash(entity.iter().copied()),
            time: match *time {
                [only] => only,
                _ => self.calendar.iter().zip(time).fold(0.0, count_up),
            },
        };
        Some((
            address,
            self.starts.partition_point(|start| *start <= address).checked_sub(1)?,
        ))
    }
}

impl Page {
    pub fn decode(payload: &[u8], directory: &Directory) -> Result<Self, Fault> {
        let is_sound = |own: &Stretch| {
            own.cells.len() == directory.cols.len()
                && own
                    .cells
                    .iter()
                    .flat_map(|cells| &cells.values)
                    .all(|cell| (cell.0 as usize) < own.times.len())
        };
        decode(payload, |page: &Self| page.0.iter().all(is_sound))
    }
}
