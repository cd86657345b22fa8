//! The regularised solver: alternating least squares as variational Bayes.
//!
//! Each line has a Gaussian posterior over its bias and factors. The priors, the noise level and each line's own
//! noise are learned along with them, so there is nothing to tune, and factors that explain nothing fade to zero.
//! Between calls only the compact [`Factors`] are kept; the lines' covariances live for one [`Solver::settle`].

mod features;
mod half_sweep;
mod noise;
mod pools;
mod prior;
mod rank;

pub use features::Features;
pub use half_sweep::project;
pub use rank::{drop_fading, leftover_pattern, principal_components, weakest_signal};

use crate::control::{finish_iteration, reserve};
use crate::kernels::{Moments, Table, packed_len};
use crate::matrix::{Axis, Observed, Pair};
use crate::model::{Factors, Side};
use half_sweep::{BATCH_LINES, HalfSweep};
use prior::Prior;

/// Noise below this share of the data's energy is lost in `f32` rounding. A fit that gets there counts as exact.
pub const NOISE_FLOOR: f64 = 1e-6;
/// The least energy that standardised data is taken to have, so that constant data has a floor too.
const LEAST_ENERGY: f64 = 1e-3;
const SWEEPS_PER_PRUNING: usize = 3;

#[derive(Debug, Clone, Copy)]
pub struct Patience {
    /// Settled when `calm` sweeps in a row each change the squared error by less than `tolerance` of it.
    pub tolerance: f64,
    pub calm: usize,
    pub sweeps: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Exact,
    Settled,
    OutOfSweeps,
}

pub struct Solver<'a> {
    pub data: &'a Observed,
    features: &'a Pair<Features>,
    energy: f64,
}

/// The bytes that [`Solver::settle`] and the calls around it need for factors of this shape, if `singles` lines are
/// short enough to keep their own covariances.
pub fn working_bytes(shape: Pair<usize>, singles: usize, rank: usize) -> usize {
    let [mean, covariance] = [rank + 2, packed_len(rank + 2)].map(|width| Table::stride_for(width) * size_of::<f32>());
    // Workers hold sums of a covariance's size for the lines that they are at.
    (singles + shape.sum().min(8 * BATCH_LINES)) * covariance + shape.sum() * (mean + 5 * (rank + 2) * size_of::<f64>())
}

impl<'a> Solver<'a> {
    pub fn new(data: &'a Observed, features: &'a Pair<Features>) -> Self {
        // Outliers must not raise the floor, so no cell counts for more than a few times the typical one.
        let energy = data.rows.capped_mean_square(100.0 * data.rows.capped_mean_square(100.0).max(1.0));
        Self { data, features, energy: energy.max(LEAST_ENERGY) }
    }

    pub fn floor(&self) -> f64 {
        NOISE_FLOOR * self.energy
    }

    fn working_bytes(&self, rank: usize) -> usize {
        let singles = self.data.map(|lines| pools::singles(lines, 0..lines.len(), rank + 1));
        working_bytes(self.data.shape(), singles.sum(), rank)
    }

    /// Row and column biases alone.
    pub fn biases(&self) -> Factors {
        let mut factors = Factors::blank(self.data.shape(), self.energy);
        self.settle(&mut factors, Patience { tolerance: 1e-2, calm: 1, sweeps: 4 });
        factors
    }

    /// Sweeps until the fit stops changing, dropping the factors that fade.
    pub fn settle(&self, factors: &mut Factors, patience: Patience) -> Outcome {
        let _memory = reserve(self.working_bytes(factors.rank()));
        let mut state = self.resume(factors);
        let (mut previous, mut calm, mut outcome) = (f64::INFINITY, 0, Outcome::OutOfSweeps);
        for sweep in 1..=patience.sweeps {
            let first = self.data.shape().longer_axis();
            self.update(first, factors, &mut state);
            let misfit = self.update(first.other(), factors, &mut state);
            finish_iteration((misfit / self.energy).sqrt());
            calm = if (misfit - previous).abs() < patience.tolerance * misfit { calm + 1 } else { 0 };
            previous = misfit;
            if misfit < self.floor() && factors.noise < 10.0 * self.floor() {
                outcome = Outcome::Exact;
                break;
            } else if calm == patience.calm {
                outcome = Outcome::Settled;
                break;
            }
            // Restarting loses the lines' covariances, which is worth it only for a good saving.
            if sweep % SWEEPS_PER_PRUNING == 0 && rank::prune(self.data, factors, 1 + factors.rank() / 8) {
                drop(state);
                state = self.resume(factors);
            }
        }
        drop(state);
        rank::prune(self.data, factors, 1);
        outcome
    }

    fn resume(&self, factors: &mut Factors) -> Pair<(Moments, Prior)> {
        factors.noise = factors.noise.max(self.floor());
        let resume = |axis: Axis, side: &mut Side| {
            let lines = &self.data[axis];
            let prior = Prior::resume(&self.features[axis], lines, side);
            (pools::approximate_moments(side, pools::singles(lines, 0..lines.len(), side.vectors.ncols())), prior)
        };
        let Pair { rows, cols } = &mut factors.sides;
        let (rows, cols) = rayon::join(|| resume(Axis::Row, rows), || resume(Axis::Col, cols));
        Pair { rows, cols }
    }

    /// Updates one axis, its prior and the noise. Gives the mean squared residual from before.
    fn update(&self, axis: Axis, factors: &mut Factors, state: &mut Pair<(Moments, Prior)>) -> f64 {
        let ((moments, prior), (other_moments, _)) = state.split_mut(axis);
        let (side, other) = factors.sides.split_mut(axis);
        let (lines, features) = (&self.data[axis], &self.features[axis]);
        let sweep = HalfSweep {
            lines,
            other,
            other_moments,
            noise: factors.noise,
            prior_means: &prior.means(features),
            prior_precision: &prior.precision,
        };
        let totals = sweep.run(side, moments);
        side.population.uncertainty = totals.covariance_sum / prior.occupied.max(1.0);
        let learn_noise = || {
            let errors = lines.counts().zip(&totals.lines).map(|(count, line)| (count as f64, f64::from(line.error)));
            noise::learn(&errors.collect::<Vec<_>>(), self.floor())
        };
        (factors.noise, side.precision) = rayon::join(learn_noise, || prior.learn(features, side, 1)).0;
        side.population.unknown.doubt = prior::unknown_doubt(side, other);
        moments.notes.iter_mut().zip(&side.precision).for_each(|(note, own)| note.root_precision = own.sqrt());
        totals.misfit / lines.cells().max(1) as f64
    }
}
