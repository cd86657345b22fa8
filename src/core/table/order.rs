//! The order of a wide table's records: by entity, and within each by time.

use std::cmp::Ordering;

/// One record's place in the order.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Place {
    pub record: u32,
    /// The number of its entity.
    pub entity: u32,
    /// Its number or time. For any other type, the rank of its value.
    pub time: f64,
}

impl Place {
    fn ties_with(&self, other: &Self) -> bool {
        (self.entity, self.time) == (other.entity, other.time)
    }
}

/// The records from first to last.
pub struct Order {
    places: Vec<Place>,
    /// Whether the times are dates or timestamps.
    pub(super) is_timed: bool,
}

impl Order {
    /// Of places in any order.
    pub fn new(mut places: Vec<Place>, is_timed: bool) -> Self {
        places.sort_by(|a, b| a.entity.cmp(&b.entity).then(a.time.total_cmp(&b.time)));
        Self { places, is_timed }
    }

    /// Puts records that tie in the order of `compare`, so that the order in which they were read does not matter.
    pub(super) fn break_ties(&mut self, compare: impl Fn(usize, usize) -> Ordering) {
        for same in self.places.chunk_by_mut(Place::ties_with) {
            same.sort_by(|a, b| compare(a.record as usize, b.record as usize));
        }
    }

    pub(super) fn places(&self) -> &[Place] {
        &self.places
    }

    /// The places of each entity.
    pub fn entities(&self) -> impl Iterator<Item = &[Place]> {
        self.places.chunk_by(|a, b| a.entity == b.entity)
    }

    /// How many records share their time with another of their entity.
    pub fn tied(&self) -> usize {
        let same = self.places.chunk_by(Place::ties_with);
        same.map(<[_]>::len).filter(|&count| count > 1).sum()
    }

    /// The same records, as those of one entity.
    pub fn merged(mut self) -> Self {
        self.places.iter_mut().for_each(|place| place.entity = 0);
        Self::new(self.places, self.is_timed)
    }

    /// Those of its places that pass `keep`, which is given their numbers.
    pub(super) fn select(&self, keep: impl Fn(usize) -> bool) -> Self {
        let places = (0..self.places.len())
            .filter(|&row| keep(row))
            .map(|row| self.places[row])
            .collect();
        Self { places, ..*self }
    }

    /// The share of the whole time that an entity spans, on average.
    pub(super) fn overlap(&self) -> f64 {
        let (count, times) = (self.entities().count() as f64, || {
            self.places.iter().map(|place| place.time)
        });
        let span: f64 = self
            .entities()
            .map(|own| (own[own.len() - 1].time - own[0].time) / count)
            .sum();
        span / (times().fold(f64::MIN, f64::max) - times().fold(f64::MAX, f64::min))
    }
}
