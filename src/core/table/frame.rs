//! A wide table as the stages see it: described, and with its rows in an order that depends on their content alone.

use super::estimate::{Estimate, MOST_LEVELS};
use super::order::Order;
use crate::schema::Field;
use mc_numeric::control::checkpoint;
use mc_numeric::parallel;
use mc_numeric::random::mix;
use std::sync::Arc;

/// The columns, which are all as long.
pub struct Frame {
    pub fields: Arc<Vec<Field>>,
    /// For each column, each row's number or level. NaN if it has none.
    pub values: Vec<Vec<f64>>,
    /// For each column, how many rows have a value.
    pub counts: Vec<usize>,
}

impl Frame {
    pub fn new(fields: impl Into<Arc<Vec<Field>>>, values: Vec<Vec<f64>>) -> Self {
        let counts = parallel::map(&values, |own| own.iter().filter(|value| !value.is_nan()).count());
        Self {
            fields: fields.into(),
            values,
            counts,
        }
    }

    /// Adds the columns of `more`.
    pub fn extend(&mut self, more: Self) {
        Arc::make_mut(&mut self.fields).extend_from_slice(&more.fields);
        self.values.extend(more.values);
        self.counts.extend(more.counts);
    }

    /// Forgets all but the `most` commonest levels of each category. Gives the columns that lose any.
    pub fn limit_levels(&mut self, most: usize) -> Vec<usize> {
        let mut limited = Vec::new();
        for (col, field) in Arc::make_mut(&mut self.fields).iter_mut().enumerate() {
            if let Field::Category(levels) = field
                && levels.len() > most
            {
                self.counts[col] -= levels.drain(most..).map(|level| level.1 as usize).sum::<usize>();
                let rare = self.values[col].iter_mut().filter(|level| **level >= most as f64);
                rare.for_each(|level| *level = f64::NAN);
                limited.push(col);
            }
        }
        limited
    }

    pub fn rows(&self) -> usize {
        self.values[0].len()
    }

    pub fn cols(&self) -> usize {
        self.values.len()
    }

    /// Puts the rows in `order`, and those that it leaves open in that of a hash of their values.
    /// Gives each record's row.
    pub fn sort(&mut self, order: Option<&mut Order>) -> Vec<u32> {
        let hash = |record: usize| {
            self.values
                .iter()
                .fold(0, |hash, own| mix(hash ^ (own[record] + 0.0).to_bits()))
        };
        let hashes = parallel::tabulate(self.rows(), 1 << 14, hash);
        let records = match order {
            Some(order) => order.break_ties(|record| hashes[record]),
            None => {
                let mut records: Vec<u32> = (0..self.rows() as u32).collect();
                records.sort_unstable_by_key(|&record| hashes[record as usize]);
                records
            }
        };
        checkpoint();
        parallel::for_each(&mut self.values, |own| {
            *own = records.iter().map(|&record| own[record as usize]).collect()
        });
        let mut rows = vec![0; records.len()];
        (0..).zip(records).for_each(|(row, record)| rows[record as usize] = row);
        rows
    }

    #[inline]
    pub fn get(&self, row: usize, col: usize) -> Option<f64> {
        Some(self.values[col][row]).filter(|value| !value.is_nan())
    }

    /// A column with each value changed by `number`, and NaN where it has none.
    pub fn numbers(&self, col: usize, number: impl Fn(f64) -> f64) -> Vec<f64> {
        self.values[col]
            .iter()
            .map(|&value| if value.is_nan() { value } else { number(value) })
            .collect()
    }

    /// The estimate that is sure of `value`.
    pub fn certain(&self, col: usize, value: f64) -> Estimate {
        match self.fields[col].measure() {
            Some(measure) => Estimate::number(measure.standard(value)),
            None => Estimate::of_chances([(value as u32, 1.0)]),
        }
    }

    /// A measure's value in standard units, or a category's level.
    pub fn standard(&self, col: usize, value: f64) -> f64 {
        self.fields[col]
            .measure()
            .map_or(value, |measure| measure.standard(value))
    }

    /// The column's mean, or the shares of its commonest levels.
    pub fn centre(&self, col: usize) -> Estimate {
        let count = self.counts[col] as f64;
        match &self.fields[col] {
            Field::Measure(measure) => {
                let observed = self.values[col].iter().filter(|value| !value.is_nan());
                Estimate::number(observed.map(|&value| measure.standard(value)).sum::<f64>() / count)
            }
            Field::Category(levels) => {
                Estimate::of_chances((0..).zip(levels.iter().take(MOST_LEVELS).map(|level| f64::from(level.1) / count)))
            }
        }
    }

    /// Whether the column has two different values.
    pub fn varies(&self, col: usize) -> bool {
        let mut observed = self.values[col].iter().filter(|value| !value.is_nan());
        observed
            .next()
            .is_some_and(|first| observed.any(|value| value != first))
    }

    /// A measure's value on its power scale, if it has one, or a category's indicator of not being the commonest level.
    /// It is about 1 in size.
    pub fn as_number(&self, col: usize, value: f64) -> f64 {
        match self.fields[col].measure() {
            Some(measure) => measure.to_scale(value, true),
            None => f64::from(value > 0.0),
        }
    }
}
