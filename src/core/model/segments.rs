//! A partition of one axis: what is kept of it, and the segment of a point.

use mc_numeric::kernels::softmax;
use serde::{Deserialize, Serialize};

/// The segment of one line.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tag {
    pub number: u32,
    /// The probability of that segment.
    pub score: f32,
    /// From 1 for the segment's best-known typical member. 0 for a line that came after the fit.
    pub place: u32,
    /// For a column: how far a unit residual in it moves a row's point.
    pub direction: Vec<f32>,
    /// And where having it at all draws a row, along the components of presence.
    pub presence: Vec<f32>,
}

impl Tag {
    pub(super) fn is_sound(&self) -> bool {
        (0.0..=1.0).contains(&self.score) && self.number < i32::MAX as u32 && self.place < i32::MAX as u32
    }
}

/// One part of the partition.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    /// The number that users see. A refresh keeps it.
    pub number: u32,
    pub size: usize,
    pub centre: Vec<f64>,
}

/// The partition of one axis, in the space of its leading principal components.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Segments {
    pub all: Vec<Segment>,
    /// The highest number that a segment of this axis has ever had.
    pub last: u32,
    /// The variance along one component: within a segment, and over all lines.
    pub within: f64,
    pub total: f64,
    /// For each component: the constant, and then the coefficients, that give it from a line's `[bias, factors]`.
    pub map: Vec<Vec<f64>>,
    /// Where further components follow which cells a line has: the count of cells that shrinks those by half.
    pub presence: Option<f64>,
    /// Whether those components count as much as the values.
    #[serde(default)]
    pub presence_counts_in_full: bool,
    /// A line with this many cells is at least half known, however unusual they are.
    pub half_known: Option<f64>,
}

/// An id on the other axis that sets a segment apart.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Trait {
    pub segment: u32,
    pub line: u32,
    /// Its mean value, or its share of events, in the segment and in the others.
    pub inside: f64,
    pub outside: f64,
    /// Its cells in the segment.
    pub cells: u32,
}

/// The squared distance between two points.
#[inline]
pub fn square_distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

/// How well a line with this many cells is known, from 0 to 1.
pub fn known_by_count(cells: u32, half_known: Option<f64>) -> f64 {
    half_known.map_or(0.0, |half| f64::from(cells) / (f64::from(cells) + half.max(1e-6)))
}

impl Segments {
    /// The position of the segment with the nearest centre, and its probability. There is at least one segment.
    ///
    /// The point of a line that is barely known could have come from any segment, so its odds tend to the sizes.
    pub fn classify(&self, point: &[f64], reliability: f64) -> (usize, f32) {
        let distance = |segment: &Segment| square_distance(point, &segment.centre);
        let nearest = (0..self.all.len())
            .min_by(|&a, &b| distance(&self.all[a]).total_cmp(&distance(&self.all[b])))
            .unwrap_or(0);
        let variance = (self.within + self.total * (1.0 - reliability) / reliability.max(1e-6)).max(1e-12);
        let prior = |segment: &Segment| (1.0 - reliability) * (segment.size.max(1) as f64).ln();
        let least = distance(&self.all[nearest]);
        let mut odds: Vec<f32> = self
            .all
            .iter()
            .map(|segment| (prior(segment) - (distance(segment) - least) / (2.0 * variance)) as f32)
            .collect();
        softmax(&mut odds);
        (
            nearest,
            if odds[nearest].is_nan() {
                0.0
            } else {
                odds[nearest].min(1.0)
            },
        )
    }
}
