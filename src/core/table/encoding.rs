//! Columns as the coordinates of a Gaussian: a measure is one, and a category has an indicator for each common level.

use super::estimate::Estimate;
use super::frame::Frame;
use crate::schema::Field;
use mc_numeric::matrix::Csr;
use ndarray::ArrayView1;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The most indicators of one category.
const MOST_INDICATORS: usize = 16;
/// A level needs this many rows for an indicator.
const FEWEST_ROWS: u32 = 3;
/// The value of an indicator, which gives an even one a variance of 1. A rare one has less, and so little leverage.
const ON: f64 = 2.0;

/// Of some of a frame's columns, each of which has a *slot*.
#[derive(Clone, Serialize, Deserialize)]
pub struct Encoding {
    pub cols: Vec<usize>,
    /// Whether skewed measures are on their power scales.
    pub is_powered: bool,
    /// For each slot, its coordinates.
    pub spans: Vec<Range<usize>>,
}

impl Encoding {
    /// Categories get fewer indicators, down to one each, where there would be more than this many `coordinates`.
    pub fn new(frame: &Frame, cols: &[usize], is_powered: bool, coordinates: usize) -> Self {
        let width = |col: usize, most: usize| match &frame.fields[col] {
            Field::Measure(_) => 1,
            Field::Category(levels) => {
                let common = levels
                    .iter()
                    .take(most + 1)
                    .filter(|level| level.1 >= FEWEST_ROWS)
                    .count();
                common.min(levels.len() - 1).clamp(1, most)
            }
        };
        let fits = |&most: &usize| cols.iter().map(|&col| width(col, most)).sum::<usize>() <= coordinates;
        let most = (1..=MOST_INDICATORS).rev().find(fits).unwrap_or(1);
        let span = |end: &mut usize, &col: &usize| Some(std::mem::replace(end, *end + width(col, most))..*end);
        Self {
            cols: cols.to_vec(),
            is_powered,
            spans: cols.iter().scan(0, span).collect(),
        }
    }

    /// The number of coordinates.
    pub fn size(&self) -> usize {
        self.spans.last().map_or(0, |span| span.end)
    }

    /// That of one of the frame's columns.
    pub fn slot(&self, col: usize) -> Option<usize> {
        self.cols.iter().position(|&own| own == col)
    }

    /// Whether it is one of some of these `fields`.
    pub fn is_sound(&self, fields: &[Field]) -> bool {
        let mut end = 0;
        let mut is_next = |col: usize, span: &Range<usize>| {
            let most = fields.get(col).map_or(0, |field| field.levels().len().max(1));
            std::mem::replace(&mut end, span.end) == span.start && (1..=most).contains(&span.len())
        };
        self.cols.len() == self.spans.len()
            && self.cols.len() > 1
            && self
                .cols
                .iter()
                .enumerate()
                .all(|(slot, col)| !self.cols[..slot].contains(col))
            && self.cols.iter().zip(&self.spans).all(|(&col, span)| is_next(col, span))
    }

    /// The (coordinate, value) pairs that stand for a value.
    pub fn encode<'a>(
        &self,
        frame: &'a Frame,
        slot: usize,
        value: f64,
    ) -> impl Iterator<Item = (usize, f32)> + use<'a> {
        let (span, measure) = (self.spans[slot].clone(), frame.fields[self.cols[slot]].measure());
        let number = measure.map(|measure| measure.to_scale(measure.as_input(value), self.is_powered));
        let of_level = move |(level, coordinate)| {
            (
                coordinate,
                number.unwrap_or(ON * f64::from(level as f64 == value)) as f32,
            )
        };
        span.enumerate().map(of_level)
    }

    /// The `rows` as records, without the cells that `hides` picks by place in `rows` and column.
    pub fn records(&self, frame: &Frame, rows: &[u32], hides: impl Fn(usize, usize) -> bool + Sync) -> Csr {
        let hides = &hides;
        Csr::collect(rows.len(), self.size(), |record| {
            let row = rows[record] as usize;
            let shown = self
                .cols
                .iter()
                .enumerate()
                .filter(move |&(_, &col)| !hides(record, col));
            let given = shown.filter_map(move |(slot, &col)| Some((slot, frame.get(row, col)?)));
            given.flat_map(|(slot, value)| self.encode(frame, slot, value))
        })
    }

    /// From the expected values of a slot's coordinates, and the variance of the first.
    pub fn decode(&self, frame: &Frame, slot: usize, means: ArrayView1<f32>, variance: f32) -> Estimate {
        match &frame.fields[self.cols[slot]] {
            Field::Measure(measure) => {
                Estimate::number(measure.expected(means[0].into(), variance.into(), self.is_powered))
            }
            Field::Category(levels) => {
                let chances = || means.iter().map(|&mean| (f64::from(mean) / ON).clamp(0.0, 1.0));
                let total: f64 = chances().sum();
                // What the indicators leave belongs to the other levels, which it tells apart only if there is one.
                let last = (levels.len() == means.len() + 1).then_some((1.0 - total).max(0.0));
                Estimate::of_chances((0..).zip(chances().chain(last).map(|chance| chance / total.max(1.0))))
            }
        }
    }
}
