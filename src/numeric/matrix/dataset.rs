//! All that a fit is given.

use super::{Axis, Csr, Pair, Region};
use crate::random::HashSplit;
use ndarray::Array2;

/// The observed cells, and whatever else is known of them and of their rows and columns.
#[derive(Debug, Clone)]
pub struct Dataset {
    /// By row, in the user's units, with their weights.
    pub cells: Csr<f64>,
    /// A cell says that something happened, and its value how often.
    pub events: bool,
    /// When each of those cells was observed.
    pub times: Option<Csr<f64>>,
    /// Where each line lies along its axis, in rising order, if the ids are numbers or times.
    pub coordinates: Pair<Option<Vec<f64>>>,
    /// A row of centred features for each line.
    pub features: Pair<Option<Array2<f64>>>,
}

impl Dataset {
    /// Of cells alone.
    pub fn new(cells: Csr<f64>) -> Self {
        Self {
            cells,
            events: false,
            times: None,
            coordinates: Pair::default(),
            features: Pair::default(),
        }
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> Pair<usize> {
        Pair {
            rows: self.cells.len(),
            cols: self.cells.width(),
        }
    }

    /// The same rows and columns, with the cells that pass `keep`.
    pub fn filter(&self, keep: impl Fn(usize, usize) -> bool + Sync) -> Self {
        let filter = |cells: &Csr<f64>| cells.filter(|row, col, _| keep(row, col));
        Self {
            cells: filter(&self.cells),
            events: self.events,
            times: self.times.as_ref().map(filter),
            coordinates: self.coordinates.clone(),
            features: self.features.clone(),
        }
    }

    /// A random `share` of the lines of `axis`, whole, and where they came from.
    pub fn sample(&self, axis: Axis, share: f64, seed: u64) -> (Self, Region) {
        let split = HashSplit::new(seed, "sample");
        self.select(axis, |line| split.draw(line, 0) < share)
    }

    /// The lines of `axis` that pass `keep`, whole, and where they came from.
    pub fn select(&self, axis: Axis, keep: impl Fn(usize) -> bool) -> (Self, Region) {
        let region: Region = Pair::from_fn(|side| {
            (0..self.shape()[side] as u32)
                .filter(|&line| side != axis || keep(line as usize))
                .collect()
        });
        let within = |cells: &Csr<f64>| cells.within(&region, &Default::default());
        let lines = region.map(|lines| lines.iter().map(|&line| line as usize).collect::<Vec<_>>());
        let sample = Self {
            cells: within(&self.cells),
            events: self.events,
            times: self.times.as_ref().map(within),
            coordinates: Pair::from_fn(|axis| {
                self.coordinates[axis]
                    .as_ref()
                    .map(|all| lines[axis].iter().map(|&line| all[line]).collect())
            }),
            features: Pair::from_fn(|axis| {
                self.features[axis]
                    .as_ref()
                    .map(|all| all.select(ndarray::Axis(0), &lines[axis]))
            }),
        };
        (sample, region)
    }
}
