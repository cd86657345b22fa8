//! All that a fit is given.

use super::{Declared, History};
use crate::features::Categories;
use mc_numeric::matrix::{Axis, Csr, Pair, Region};
use mc_numeric::random::HashSplit;
use ndarray::Array2;
use std::borrow::Cow;

/// The most lines that the shorter axis of a narrow table has.
pub(super) const MOST_MEASURES: usize = 200;

/// Stands for a time that is not known.
pub const NO_TIME: f64 = f64::MIN;

/// A weight as a fit takes it. Weights count only relative to each other.
pub fn relative_weight(weight: f64, mean: f64) -> f32 {
    (weight / mean).clamp(1e-6, 1e6) as f32
}

/// The observed cells, and whatever else is known of them and of their rows and columns.
#[derive(Debug, Clone)]
pub struct Dataset {
    /// By row, in the user's units, with their weights.
    pub cells: Csr<f64>,
    /// The mean of the weights as they were given. Those of `cells` are shares of it.
    pub mean_weight: Option<f64>,
    pub declared: Declared,
    /// Every value was 1, before any duplicates were merged.
    pub has_only_ones: bool,
    /// When each of those cells was observed.
    pub times: Option<Csr<f64>>,
    /// The entries behind the cells, if there are more of them, under the options `time`, `weight` or `repeats`.
    pub history: Option<History>,
    /// Where each line lies along its axis, in rising order, if the ids are numbers or times.
    pub coordinates: Pair<Option<Vec<f64>>>,
    /// A row of centred features for each line.
    pub features: Pair<Option<Array2<f64>>>,
    /// The same features, as ranking takes them.
    pub categories: Pair<Option<Categories>>,
}

impl Dataset {
    /// Of cells alone.
    pub fn new(cells: Csr<f64>) -> Self {
        Self {
            cells,
            mean_weight: None,
            declared: Declared::default(),
            has_only_ones: false,
            times: None,
            history: None,
            coordinates: Pair::default(),
            features: Pair::default(),
            categories: Pair::default(),
        }
    }

    /// From each cell's value, weight and time. A cell with [`NO_TIME`] gets the earliest of the others.
    pub fn from_observations(cells: &Csr<[f64; 3]>, has_weights: bool, has_times: bool) -> Self {
        let mut data = Self::new(cells.map(|_, _, cell| cell[0]));
        if has_weights {
            let mean: f64 = cells.values().iter().map(|cell| cell[1] / cells.cells() as f64).sum();
            data.cells = data
                .cells
                .weighted_by(cells.map(|_, _, cell| relative_weight(cell[1], mean)));
            data.mean_weight = Some(mean.clamp(f64::MIN_POSITIVE, f64::MAX));
        }
        let known = cells
            .values()
            .iter()
            .map(|cell| cell[2])
            .filter(|&time| time != NO_TIME);
        let earliest = known.reduce(f64::min).filter(|_| has_times);
        data.times = earliest.map(|earliest| cells.map(|_, _, cell| cell[2].max(earliest)));
        data
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> Pair<usize> {
        Pair {
            rows: self.cells.len(),
            cols: self.cells.width(),
        }
    }

    /// Where the lines of an ordered axis lie. Ids that are neither numbers nor times are evenly spaced.
    pub fn coordinates_or_places(&self, axis: Axis) -> Cow<'_, [f64]> {
        let places = || (0..self.shape()[axis]).map(|line| line as f64).collect();
        self.coordinates[axis].as_deref().map_or_else(places, Cow::Borrowed)
    }

    /// The shorter axis, if its lines are few enough to be different measures.
    pub fn narrow_axis(&self) -> Option<Axis> {
        let shape = self.shape();
        (shape.shorter() <= MOST_MEASURES && shape.rows != shape.cols).then(|| shape.longer_axis().other())
    }

    /// About this many cells, in whole lines of the longer axis: the first ones if it `is_ordered`, or else any.
    /// `None` if there are no more than that.
    pub fn excerpt(&self, cells: f64, is_ordered: bool, seed: u64) -> Option<Self> {
        let share = Some(cells / self.cells.cells() as f64).filter(|&share| share < 1.0)?;
        let axis = self.shape().longer_axis();
        let (sample, _) = if is_ordered {
            self.select(axis, |line| (line as f64) < share * self.shape()[axis] as f64)
        } else {
            self.sample(axis, share, seed)
        };
        (sample.cells.cells() > 0).then_some(sample)
    }

    /// The same rows and columns, with the cells that pass `keep`, and no history.
    pub fn filter(&self, keep: impl Fn(usize, usize) -> bool + Sync) -> Self {
        let filter = |cells: &Csr<f64>| cells.filter(|row, col, _| keep(row, col));
        self.with_cells_of(Self {
            mean_weight: self.mean_weight,
            times: self.times.as_ref().map(filter),
            ..Self::new(filter(&self.cells))
        })
    }

    /// All that is known of these rows and columns, beside the cells of `other`.
    pub(super) fn with_cells_of(&self, other: Self) -> Self {
        Self {
            declared: self.declared.clone(),
            has_only_ones: self.has_only_ones,
            coordinates: self.coordinates.clone(),
            features: self.features.clone(),
            categories: self.categories.clone(),
            ..other
        }
    }

    /// A random `share` of the lines of `axis`, whole, and where they came from.
    pub fn sample(&self, axis: Axis, share: f64, seed: u64) -> (Self, Region) {
        let split = HashSplit::new(seed, "sample");
        self.select(axis, |line| split.draw(line, 0) < share)
    }

    /// A random `share` of the rows, with their history too, and the rows that they were.
    pub fn sample_with_history(&self, share: f64, seed: u64) -> (Self, Vec<u32>) {
        let (mut sample, region) = self.sample(Axis::Row, share, seed);
        sample.history = self.history.as_ref().map(|history| history.of_rows(&region.rows));
        (sample, region.rows)
    }

    /// The lines of `axis` that pass `keep`, whole but with no history, and where they came from.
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
            mean_weight: self.mean_weight,
            declared: self.declared.clone(),
            has_only_ones: self.has_only_ones,
            times: self.times.as_ref().map(within),
            history: None,
            categories: Pair::from_fn(|axis| self.categories[axis].as_ref().map(|all| all.of_lines(&region[axis]))),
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

/// Computes something from the values of each line of `axis`, given the cells by row.
pub fn per_line<T: Send>(cells: &Csr<f64>, axis: Axis, compute: impl Fn(&[f64]) -> T + Sync) -> Vec<T> {
    let lines = cells.along(axis);
    lines.per_line(|line| compute(lines.line(line).1))
}
