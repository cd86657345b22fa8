//! The values that a column has, for a fill to move to when the column's domain refuses it.

use crate::pg::error::Result;
use pgrx::pg_sys::Datum;
use std::collections::HashMap;

/// Roughly what a value takes besides its text.
const OVERHEAD: usize = 100;

#[derive(Default)]
pub struct Observed {
    /// While they are read: the text of each, by its bits as a number.
    unsorted: HashMap<u64, String>,
    sorted: Vec<(f64, String)>,
    pub bytes: usize,
}

impl Observed {
    pub fn add(&mut self, number: f64, form: impl FnOnce() -> String) {
        self.unsorted.entry(number.to_bits()).or_insert_with(|| {
            let form = form();
            self.bytes += OVERHEAD + form.len();
            form
        });
    }

    pub fn sort(&mut self) {
        let unsorted = std::mem::take(&mut self.unsorted).into_iter();
        self.sorted = unsorted.map(|(bits, form)| (f64::from_bits(bits), form)).collect();
        self.sorted.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    }

    /// The value nearest to `estimate` that `accept` takes. One that it refuses is forgotten, and so is tried only once.
    pub fn nearest(&mut self, estimate: f64, accept: impl Fn(&str) -> Result<Option<Datum>>) -> Result<Option<Datum>> {
        while !self.sorted.is_empty() {
            let above = self.sorted.partition_point(|value| value.0 < estimate);
            let distance = |place: usize| {
                self.sorted
                    .get(place)
                    .map_or(f64::INFINITY, |value| (value.0 - estimate).abs())
            };
            let below = above.saturating_sub(1);
            let place = if distance(below) <= distance(above) {
                below
            } else {
                above
            };
            if let Some(datum) = accept(&self.sorted[place].1)? {
                return Ok(Some(datum));
            }
            self.sorted.remove(place);
        }
        Ok(None)
    }
}
