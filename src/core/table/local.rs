//! The stage of local models: [mixtures of Gaussians](crate::gaussians) over a table's rows. It estimates a cell, and
//! fills the rest of that cell's row for the stages after it.

use super::encoding::Encoding;
use super::frame::Frame;
use super::sampling::Sampling;
use crate::gaussians::{CHUNK, Mixtures, Settings, moments};
use crate::schema::Field;
use mc_numeric::control::{Reservation, reserve};
use mc_numeric::kernels::{Gaussian, packed_len};
use mc_numeric::parallel;
use ndarray::{Array2, Axis};
use serde::{Deserialize, Serialize};

/// The rounds of EM that take a fold's rows out of a fit.
const ROUNDS_WITHOUT_A_FOLD: usize = 4;
/// The records that the identity counts as in the overall covariance, which a small table cannot give by itself.
const RIDGE: f64 = 3.0;

/// Some rows, with a row of each array for each.
pub struct Completed {
    /// Their coordinates, with the expected value for any that is missing or hidden.
    pub means: Array2<f32>,
    /// Zero for a coordinate that is given.
    pub variances: Array2<f32>,
}

impl Completed {
    /// Those of its rows that are at these places.
    pub fn select(&self, places: &[usize]) -> Self {
        Self {
            means: self.means.select(Axis(0), places),
            variances: self.variances.select(Axis(0), places),
        }
    }
}

/// Mixtures in one encoding.
#[derive(Serialize, Deserialize)]
pub struct Local {
    pub encoding: Encoding,
    starts: Vec<Vec<Gaussian>>,
    /// For each fold, the same without its rows.
    #[serde(skip)]
    without: Vec<Vec<Vec<Gaussian>>>,
    #[serde(skip)]
    _memory: Reservation,
}

impl Local {
    /// To these `rows`.
    pub fn fit(frame: &Frame, rows: &[u32], encoding: Encoding, sampling: &Sampling, settings: Settings) -> Self {
        let settings = Settings {
            ridge: RIDGE,
            ..settings
        };
        let size = encoding.size();
        let _memory = reserve(settings.bytes(size) + 8 * rows.len() * size);
        let records = encoding.records(frame, rows, |_, _| false);
        let mixtures = Mixtures::fit(&records, settings);
        let without = |fold: usize| {
            let is_in_fold = |record: usize| sampling.fold(rows[record]) == fold;
            mixtures
                .without(&records, is_in_fold, ROUNDS_WITHOUT_A_FOLD)
                .gaussians()
        };
        let (starts, without) = (mixtures.gaussians(), parallel::map(0..Sampling::FOLDS, without));
        let count = without.iter().chain([&starts]).flatten().flatten().count();
        Self {
            encoding,
            starts,
            without,
            _memory: reserve(count * size_of::<f32>() * packed_len(size + 1)),
        }
    }

    /// Whether it can complete rows that have these `fields`.
    pub fn is_sound(&self, fields: &[Field]) -> bool {
        let size = self.encoding.size();
        let has_size = |own: &Gaussian| own.mean.len() == size && own.precision.len() == packed_len(size);
        self.encoding.is_sound(fields)
            && !self.starts.is_empty()
            && self
                .starts
                .iter()
                .all(|start| !start.is_empty() && start.iter().all(has_size))
    }

    /// Of any rows, from all their cells.
    pub fn complete(&self, frame: &Frame, rows: &[u32]) -> Completed {
        self.complete_with(
            frame,
            rows,
            |_, _| false,
            vec![(&self.starts, (0..rows.len()).collect())],
        )
    }

    /// Of training rows, without the cells that `hides` picks by place in `rows` and column, and by mixtures that
    /// have not seen those rows.
    pub fn complete_held_out(
        &self,
        frame: &Frame,
        rows: &[u32],
        hides: impl Fn(usize, usize) -> bool + Sync,
        sampling: &Sampling,
    ) -> Completed {
        let mut jobs: Vec<_> = self.without.iter().map(|starts| (starts, Vec::new())).collect();
        rows.iter()
            .enumerate()
            .for_each(|(record, &row)| jobs[sampling.fold(row)].1.push(record));
        self.complete_with(frame, rows, hides, jobs)
    }

    /// Each job is some mixtures, and the places in `rows` that they complete.
    fn complete_with(
        &self,
        frame: &Frame,
        rows: &[u32],
        hides: impl Fn(usize, usize) -> bool + Sync,
        jobs: Vec<(&Vec<Vec<Gaussian>>, Vec<usize>)>,
    ) -> Completed {
        let (records, size) = (self.encoding.records(frame, rows, hides), self.encoding.size());
        let tasks = || {
            jobs.iter()
                .flat_map(|(starts, which)| which.chunks(CHUNK).map(move |chunk| (starts, chunk)))
        };
        let found = parallel::map(tasks(), |(starts, which)| moments(starts, &records, which));
        let [mut means, mut variances] = [(); 2].map(|()| Array2::zeros((rows.len(), size)));
        let each = tasks()
            .flat_map(|task| task.1)
            .zip(found.iter().flat_map(|chunk| chunk.chunks(size)));
        for (&record, moments) in each {
            for (at, &[mean, variance]) in moments.iter().enumerate() {
                (means[(record, at)], variances[(record, at)]) = (mean, variance);
            }
            records
                .entries(record)
                .for_each(|(at, value)| means[(record, at)] = value);
        }
        Completed { means, variances }
    }
}
