//! The order of a wide table's records: by entity, and within each by time.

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

/// What the times of an order are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    /// All are the same: the records have entities, and no order within one.
    None,
    Numbers,
    /// Dates or timestamps, in seconds.
    Moments,
}

/// The records from first to last.
pub struct Order {
    places: Vec<Place>,
    pub clock: Clock,
}

impl Order {
    /// From each record's entity and time.
    pub fn new(entities: &[u32], time: impl Fn(usize) -> f64, clock: Clock) -> Self {
        let place = |(record, &entity): (u32, &u32)| Place {
            record,
            entity,
            time: time(record as usize),
        };
        let mut places: Vec<Place> = (0..).zip(entities).map(place).collect();
        places.sort_unstable_by(|a, b| a.entity.cmp(&b.entity).then(a.time.total_cmp(&b.time)));
        mc_numeric::control::checkpoint();
        Self { places, clock }
    }

    /// The same entities, each with its records in the order in which they were read.
    pub fn as_read(order: Option<&Self>, records: usize) -> Self {
        let mut entities = vec![0; records];
        order
            .iter()
            .flat_map(|order| &order.places)
            .for_each(|place| entities[place.record as usize] = place.entity);
        Self::new(&entities, |record| record as f64, Clock::Numbers)
    }

    /// Puts records that tie in the order of `key`, so that the order in which they were read does not matter.
    /// Gives the records in order.
    pub fn break_ties(&mut self, key: impl Fn(usize) -> u64) -> Vec<u32> {
        for same in self.places.chunk_by_mut(Place::ties_with) {
            same.sort_unstable_by_key(|place| key(place.record as usize));
        }
        self.places.iter().map(|place| place.record).collect()
    }

    pub fn places(&self) -> &[Place] {
        &self.places
    }

    /// The places of each entity.
    pub fn entities(&self) -> impl Iterator<Item = &[Place]> {
        self.places.chunk_by(|a, b| a.entity == b.entity)
    }

    /// Whether there is more than one entity.
    pub fn has_entities(&self) -> bool {
        self.entities().nth(1).is_some()
    }

    /// Whether an entity's records are in an order.
    pub fn has_times(&self) -> bool {
        self.clock != Clock::None
    }

    /// How many records share their time with another of their entity.
    pub fn tied(&self) -> usize {
        let same = self.places.chunk_by(Place::ties_with);
        same.map(<[_]>::len)
            .filter(|&count| count > 1 && self.has_times())
            .sum()
    }

    /// The share of the whole time that an entity spans, on average.
    pub fn overlap(&self) -> f64 {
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
