//! The values of a column of categories, and the choice of one for a fill.

use super::template::Attribute;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use pgrx::pg_sys::Datum;
use std::collections::HashSet;

pub struct Levels {
    pub ids: Ids,
    /// The levels that the column has refused. Each is tried only once.
    refused: HashSet<u32>,
    /// How many of the commonest levels are among those.
    passed: usize,
}

impl Levels {
    pub fn new(ids: Ids) -> Self {
        Self {
            ids,
            refused: HashSet::new(),
            passed: 0,
        }
    }

    /// Numbers the levels in their type's order, and the `values` with them, so that the order of the rows does not
    /// matter.
    pub fn sort(&mut self, values: &mut [f64]) {
        let numbers;
        (self.ids, numbers) = self.ids.sorted();
        for value in values.iter_mut().filter(|value| !value.is_nan()) {
            *value = numbers[*value as usize].into();
        }
    }

    fn accept(&mut self, attribute: &Attribute, level: u32) -> Result<Option<Datum>> {
        if self.refused.contains(&level) {
            return Ok(None);
        }
        let accepted = attribute.accept(self.ids.get(level as usize).datum)?;
        if accepted.is_none() {
            self.refused.insert(level);
        }
        Ok(accepted)
    }

    /// The first of the `likeliest` levels that the column accepts, or else the first such of the `commonest`.
    pub fn choose(&mut self, attribute: &Attribute, likeliest: &[u32], commonest: &[u32]) -> Result<Option<Datum>> {
        for &level in likeliest {
            if let Some(datum) = self.accept(attribute, level)? {
                return Ok(Some(datum));
            }
        }
        while let Some(&level) = commonest.get(self.passed) {
            if let Some(datum) = self.accept(attribute, level)? {
                return Ok(Some(datum));
            }
            self.passed += 1;
        }
        Ok(None)
    }
}
