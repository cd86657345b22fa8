//! Reads a table's key: which of its parts name an entity, and which put that entity's records in order.
//!
//! The call or a part's type may say so. In a key of numbers, such as (person, year), the values decide.

use super::frame::Frame;
use super::order::{Clock, Order};
use crate::schema::FieldType;
use mc_numeric::control::checkpoint;
use mc_numeric::parallel;

/// The columns that judge an order.
const JUDGING_COLUMNS: usize = 32;
/// The standard errors by which neighbours in an order must be more alike than other records of their entity.
const SIGMAS: f64 = 3.5;
/// Mean squared differences below this, in standard units, are all as good.
const FLOOR: f64 = 1e-3;

/// What a part of a key is known to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The call names it as the order.
    GivenTime,
    /// The primary key's one date or time.
    Time,
    /// The call names it as the entity, or as part of that.
    GivenEntity,
    /// Text, or an id.
    Label,
    /// It may be a label or an order.
    Number,
}

/// One column of a key.
pub struct KeyPart {
    pub role: Role,
    /// For each record, the rank of its value among the distinct ones.
    pub ranks: Vec<u32>,
    /// For each rank, its number or time. For another type, the rank itself.
    pub coordinates: Vec<f64>,
    /// Whether those are dates or timestamps.
    pub is_moment: bool,
}

impl KeyPart {
    fn at(&self, record: usize) -> f64 {
        self.coordinates[self.ranks[record] as usize]
    }

    /// As a column that helps to fill the others. A label is a category, so that its own order says nothing.
    /// A date or a fraction, such as a latitude, is no label.
    pub fn as_column(&self, is_time: bool) -> (Vec<f64>, FieldType) {
        let records = 0..self.ranks.len();
        let is_measured =
            self.role == Role::Number && (self.is_moment || self.coordinates.iter().any(|at| at.fract() != 0.0));
        match (is_time || is_measured || self.role == Role::Time, self.is_moment) {
            (true, true) => (records.map(|record| self.at(record)).collect(), FieldType::Moment),
            (true, false) => (records.map(|record| self.at(record)).collect(), FieldType::Number),
            (false, _) => (
                self.ranks.iter().map(|&rank| rank.into()).collect(),
                FieldType::Category(self.coordinates.len()),
            ),
        }
    }
}

/// How a key was read.
pub struct Reading {
    pub order: Order,
    /// The parts that make up the time, the slowest first.
    pub times: Vec<usize>,
    /// Those that name the entity.
    pub entity: Vec<usize>,
}

/// For each record, the number of its combination of the `chosen` parts. They rise with the parts' values.
fn entities(parts: &[KeyPart], chosen: &[usize]) -> Vec<u32> {
    let records = parts.first().map_or(0, |part| part.ranks.len());
    chosen
        .iter()
        .map(|&part| &parts[part])
        .fold(vec![0; records], |entities, part| {
            checkpoint();
            let pair = |record: usize| (entities[record], part.ranks[record]);
            let mut distinct: Vec<(u32, u32)> = (0..records).map(pair).collect();
            distinct.sort_unstable();
            distinct.dedup();
            parallel::tabulate(records, 1 << 14, |record| {
                distinct.partition_point(|&own| own < pair(record)) as u32
            })
        })
}

/// With the parts `times` as the time, and the others as the entity. A later part counts up within each step of an
/// earlier one.
fn with_times(parts: &[KeyPart], times: Vec<usize>) -> Reading {
    let entity: Vec<usize> = (0..parts.len()).filter(|part| !times.contains(part)).collect();
    let time = |record: usize| match times[..] {
        [only] => parts[only].at(record),
        _ => times.iter().map(|&part| &parts[part]).fold(0.0, |slower, part| {
            slower * part.coordinates.len() as f64 + f64::from(part.ranks[record])
        }),
    };
    let clock = match times[..] {
        [] => Clock::None,
        [only] if parts[only].is_moment => Clock::Moments,
        _ => Clock::Numbers,
    };
    Reading {
        order: Order::new(&entities(parts, &entity), time, clock),
        times,
        entity,
    }
}

/// In one column, the mean squared differences between two records of an entity.
struct Differences {
    /// Of neighbours in the order.
    near: f64,
    /// Of neighbours that differ in the slowest part of a time that has several, as December and January do.
    across: f64,
    /// Of any two.
    any: f64,
    /// The standard error of `near / any`, if the order means nothing.
    error: f64,
}

fn differences(frame: &Frame, parts: &[KeyPart], reading: &Reading) -> Vec<Differences> {
    let slowest = &parts[reading.times[0]].ranks;
    let of_column = |col: usize| {
        let (mut sums, mut any, mut variance) = ([(0.0, 0.0); 2], 0.0, 0.0);
        for places in reading.order.entities() {
            checkpoint();
            let point = |record: usize| Some((slowest[record], frame.as_number(col, frame.get(record, col)?)));
            let points: Vec<(u32, f64)> = places.iter().filter_map(|place| point(place.record as usize)).collect();
            let mean = points.iter().map(|point| point.1).sum::<f64>() / points.len() as f64;
            let (own, count) = (
                2.0 * points.iter().map(|point| (point.1 - mean).powi(2)).sum::<f64>(),
                points.len() as f64,
            );
            any += own;
            variance += own * own * (count - 2.0).max(0.0) / (count * count - 1.0).max(1.0);
            for [a, b] in points.array_windows() {
                let sum = &mut sums[usize::from(reading.times.len() > 1 && a.0 != b.0)];
                *sum = (sum.0 + (a.1 - b.1).powi(2), sum.1 + 1.0);
            }
        }
        let [near, across] = sums.map(|(sum, count)| sum / f64::max(count, 1.0) + FLOOR);
        Differences {
            near,
            error: variance.sqrt() / any,
            across,
            any: any / f64::max(sums[0].1 + sums[1].1, 1.0) + FLOOR,
        }
    };
    parallel::map(
        (0..frame.cols()).step_by(frame.cols().div_ceil(JUDGING_COLUMNS)),
        of_column,
    )
}

/// In a key such as (id, at), each record has an id of its own, and the time is there for partitioning the table.
fn has_repeats(order: &Order) -> bool {
    2 * order.entities().count() <= order.places().len()
}

/// The number along which neighbours are most alike, if they are so beyond chance. It takes in a number next to it if
/// the values carry on across that: (year, month) is one time, and (person, year) is not.
fn guess_order(frame: &Frame, parts: &[KeyPart]) -> Option<Reading> {
    let is_number = |&part: &usize| parts.get(part).is_some_and(|part| part.role == Role::Number);
    let judged = |times: Vec<usize>| {
        let reading = with_times(parts, times);
        (differences(frame, parts, &reading), reading)
    };
    let roughness = |all: &[Differences]| all.iter().map(|own| own.near.ln()).sum::<f64>();
    let alone = (0..parts.len()).rev().filter(is_number).map(|part| judged(vec![part]));
    let best = alone
        .filter(|own| has_repeats(&own.1.order))
        .min_by(|a, b| roughness(&a.0).total_cmp(&roughness(&b.0)))?;
    // It may be the slower part of a time or the faster one: a year is smoother than its months if the seasons are
    // strong.
    let found = best.1.times[0];
    let slower_parts = [Some(found), found.checked_sub(1)].into_iter().flatten();
    let mut pairs = slower_parts
        .map(|slower| vec![slower, slower + 1])
        .filter(|pair| pair.iter().all(is_number))
        .map(judged);
    // On a log scale, the step from December to January is nearer to that between months than to that between any two.
    let carries_on = |all: &[Differences]| {
        all.iter()
            .map(|own| (own.near * own.any / own.across.powi(2)).ln())
            .sum::<f64>()
            > 0.0
    };
    let best = pairs
        .find(|pair| carries_on(&pair.0) && pair.0.iter().any(is_beyond_chance))
        .unwrap_or(best);
    best.0.iter().any(is_beyond_chance).then_some(best.1)
}

/// Von Neumann's test: for `n` records in no order, `near / any` is 1 with a variance of `(n − 2) / (n² − 1)`.
fn is_beyond_chance(own: &Differences) -> bool {
    own.error > 0.0 && 1.0 - own.near / own.any > SIGMAS * own.error
}

/// Of a key whose `parts` are in the order of their declaration. `None` if it gives neither entities nor an order.
pub fn read(frame: &Frame, parts: &[KeyPart]) -> Option<Reading> {
    let with_role = |role: Role| parts.iter().position(|part| part.role == role);
    let (records, is_entity_given) = (frame.rows(), with_role(Role::GivenEntity).is_some());
    let Some(time) = with_role(Role::GivenTime).or(with_role(Role::Time)) else {
        // With no order, the last part of a primary key tells an entity's records apart.
        let is_entity = |&number: &usize| {
            if is_entity_given {
                parts[number].role == Role::GivenEntity
            } else {
                number + 1 < parts.len()
            }
        };
        return guess_order(frame, parts).or_else(|| {
            let entity: Vec<usize> = (0..parts.len()).filter(is_entity).collect();
            let order = Order::new(&entities(parts, &entity), |_| 0.0, Clock::None);
            order.has_entities().then_some(Reading {
                order,
                times: Vec::new(),
                entity,
            })
        });
    };
    let reading = with_times(parts, vec![time]);
    if is_entity_given || parts.len() == 1 || has_repeats(&reading.order) {
        return Some(reading);
    }
    let order = Order::new(&vec![0; records], |record| parts[time].at(record), reading.order.clock);
    (parts[time].role == Role::GivenTime).then_some(Reading {
        order,
        entity: Vec::new(),
        ..reading
    })
}
