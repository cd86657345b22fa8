//! The rows of a table's entities, kept so that they can inform a new row of the same entity.
//!
//! An entity is known by a hash of its key. Its rows are cut into *stretches*, and a [`Page`] holds a few of those. A
//! stretch also has each column's nearest value beyond either end, so one page answers for any new row.

use super::decode;
use crate::model::codec::{Fault, encode_packed};
use crate::stages::readings::Readings;
use crate::table::entities::Relation;
use crate::table::frame::Frame;
use crate::table::key::KeyPart;
use crate::table::kin::{Answers, Groups, Horizon, Kin};
use crate::table::order::{Order, Place};
use mc_numeric::control::checkpoint;
use mc_numeric::random::mix;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The most rows in a stretch, and the fewest in a page but the last. An entity with more has no mean of its own here.
pub const STRETCH: usize = 32;

/// Where a row lies among the table's.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Address {
    entity: u64,
    time: f64,
}

/// From the hashes of the values that name it.
pub fn entity_hash(parts: impl Iterator<Item = u64>) -> u64 {
    parts.fold(0, |hash, part| mix(hash.wrapping_add(1)) ^ part)
}

/// The values of one column in a stretch.
#[derive(Default, Serialize, Deserialize)]
struct Cells {
    /// Each with its place among the stretch's times.
    values: Vec<(u32, f64)>,
    /// Whether the entity's never fall, or never rise.
    is_monotone: bool,
}

#[derive(Serialize, Deserialize)]
struct Stretch {
    /// An entity's first stretch starts before all times.
    start: Address,
    /// Whether it has all the rows of its entity.
    is_whole: bool,
    times: Vec<f64>,
    /// For each of the directory's `cols`.
    cells: Vec<Cells>,
}

/// Stretches, in the order of their starts.
#[derive(Serialize, Deserialize)]
pub struct Page(Vec<Stretch>);

/// Says which page a row falls in.
#[derive(Serialize, Deserialize)]
pub struct Directory {
    /// The columns whose values are kept, in rising order.
    pub cols: Vec<usize>,
    /// For each part of a time such as (year, month), its values in order. Empty for a time of one part, or none.
    calendar: Vec<Vec<f64>>,
    horizon: Option<Horizon>,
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
        (Readings::new(points.collect()).is_monotone && order.has_times(), given)
    };
    let columns: Vec<(bool, Vec<usize>)> = cols.iter().map(of_column).collect();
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
        let cells = |(&col, (is_monotone, given)): (&usize, &(bool, Vec<usize>))| {
            let cell = |&row: &usize| (kept.partition_point(|&own| own < row) as u32, frame.values[col][row]);
            Cells {
                values: given[with_edges(given)].iter().map(cell).collect(),
                is_monotone: *is_monotone,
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
        entities.retain(|own| order.has_times() || own.1.len() <= STRETCH);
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

    pub fn pages(&self) -> usize {
        self.starts.len()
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

/// A new row, put among the rows of its stretch.
pub struct Relatives<'a> {
    directory: &'a Directory,
    stretch: &'a Stretch,
    /// Of those rows, with the new one at `row`.
    places: Vec<Place>,
    row: usize,
    entity: Groups,
    /// The stretch's row that is the new one itself, if that comes from the table.
    itself: Option<usize>,
}

impl<'a> Relatives<'a> {
    /// `None` if the page lacks the entity. `values` are the new row's.
    pub fn new(directory: &'a Directory, page: &'a Page, address: Address, values: &[f64]) -> Option<Self> {
        let stretch = page.0.iter().rfind(|stretch| stretch.start <= address);
        let stretch = stretch.filter(|stretch| stretch.start.entity == address.entity)?;
        let (count, row) = (
            stretch.times.len(),
            stretch.times.partition_point(|&time| time <= address.time),
        );
        let is_copy = |&other: &usize| {
            directory.cols.iter().zip(&stretch.cells).all(|(&col, cells)| {
                let stored = cells
                    .values
                    .iter()
                    .find(|cell| cell.0 as usize == other)
                    .map(|cell| cell.1);
                stored == values.get(col).copied().filter(|value| !value.is_nan())
            })
        };
        let at_its_time: Vec<usize> = (0..count)
            .filter(|&other| stretch.times[other] == address.time)
            .collect();
        let mut times = stretch.times.clone();
        times.insert(row, address.time);
        let place = |time| Place {
            record: 0,
            entity: 0,
            time,
        };
        Some(Self {
            directory,
            stretch,
            entity: Groups::by_value(std::iter::repeat_n(0.0, count + 1)),
            places: times.into_iter().map(place).collect(),
            row,
            itself: match at_its_time[..] {
                [only] if directory.horizon.is_some() => Some(only),
                _ => at_its_time.into_iter().find(is_copy),
            },
        })
    }

    pub fn time(&self) -> f64 {
        self.places[self.row].time
    }

    fn cells(&self, col: usize) -> Option<&Cells> {
        Some(&self.stretch.cells[self.directory.cols.binary_search(&col).ok()?])
    }

    /// The other rows' values in a column, each changed by `number`. NaN where there is none.
    pub fn column(&self, col: usize, number: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut values = vec![f64::NAN; self.stretch.times.len()];
        for &(other, value) in self.cells(col).iter().flat_map(|cells| &cells.values) {
            if Some(other as usize) != self.itself {
                values[other as usize] = number(value);
            }
        }
        values.insert(self.row, f64::NAN);
        values
    }

    /// What they say of the new row. `ask` puts the question about a [column](Self::column).
    pub fn answer<'b, T>(
        &'b self,
        relation: Relation,
        ask: impl FnOnce(Kin<'b>) -> Answers<'b, T>,
    ) -> Option<(T, usize)> {
        let kin = match relation {
            Relation::Neighbours => Kin::Neighbours(&self.places, self.directory.horizon),
            _ => self.stretch.is_whole.then_some(Kin::Group(&self.entity))?,
        };
        ask(kin)(self.row, [0; 2])
    }

    /// The least and the greatest value that the new row can have, if the entity is monotone in this column.
    pub fn bounds(&self, col: usize) -> Option<(f64, f64)> {
        let cells = self.cells(col).filter(|cells| cells.is_monotone)?;
        let points = cells
            .values
            .iter()
            .map(|&(other, value)| (self.stretch.times[other as usize], value));
        Readings::new(points.collect()).bounds(self.time())
    }
}
