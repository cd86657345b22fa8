//! Sweeps until a fit converges. Only the compact [`Factors`] outlive a run; the lines' covariances do not.

use super::half_sweep::HalfSweep;
use super::prior::{self, Prior};
use super::statistics::{Accumulator, Source, working_bytes};
use super::{Features, noise, pools, rank};
use crate::model::{Factors, Side};
use crate::plan::{LOW_START, StoppingRule};
use mc_numeric::control::{finish_iteration, reserve};
use mc_numeric::kernels::{Moments, OUTLIER_SIGMAS};
use mc_numeric::linalg::{Search, zero_filled_singular};
use mc_numeric::matrix::{Axis, Csr, Observed, Pair};
use mc_numeric::parallel;
use ndarray::s;
use std::sync::atomic::{AtomicU64, Ordering};

/// Noise below this share of the data's energy is lost in `f32` rounding.
pub const NOISE_FLOOR: f64 = 1e-6;
/// The least energy that standardised data is taken to have, so that constant data has a floor too.
const LEAST_ENERGY: f64 = 1e-3;
const SWEEPS_PER_PRUNING: usize = 3;

/// Whether a mean squared error is only rounding and unfinished sweeps, for standardised data of this mean square.
pub fn is_exact(mean_square_error: f64, energy: f64) -> bool {
    mean_square_error < 100.0 * NOISE_FLOOR * energy.max(1.0)
}

/// The cost of a half sweep, in about the time of one multiplication. Budgets count this, so as to be repeatable.
pub fn sweep_work(cells: usize, lines: usize, rank: usize) -> u64 {
    (cells * (150 + (rank + 2).pow(2)) + lines * (4000 + 3 * (rank + 1).pow(3)) + 1_000_000) as u64
}

/// Whether a sweep that took the mean squared error from `before` to `after` leaves no reason for another.
pub fn has_converged(stopping: StoppingRule, before: f64, after: f64) -> bool {
    (before - after).abs() <= stopping.tolerance * after || is_exact(after, 1.0)
}

/// Why the sweeps stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The noise is down to [`NOISE_FLOOR`].
    AtFloor,
    Converged,
    OutOfSweeps,
}

/// Fits [`Factors`] to some cells.
pub struct Solver<'a> {
    pub data: &'a Observed,
    features: &'a Pair<Features>,
    energy: f64,
    /// No residual up to this size makes its cell an outlier.
    scale_width: f64,
    /// Every value is on the rating scale, so no cell is an outlier at all.
    is_on_scale: bool,
    /// Each half sweep leaves at most this share of the noise.
    cooling: f64,
    work: AtomicU64,
}

/// What a run keeps for one axis, besides its [`Side`].
struct Working {
    moments: Moments,
    prior: Prior,
}

impl<'a> Solver<'a> {
    /// `scale_width` is the width of the rating scale that the values are on, or else zero.
    pub fn new(data: &'a Observed, features: &'a Pair<Features>, scale_width: f64) -> Self {
        // Outliers must not raise the floor, so no cell counts for more than a few times the typical one.
        let energy = data
            .rows
            .capped_mean_square(100.0 * data.rows.capped_mean_square(100.0).max(1.0));
        Self {
            data,
            features,
            energy: energy.max(LEAST_ENERGY),
            scale_width,
            is_on_scale: scale_width > 0.0 && data.rows.spans_at_most(1.001 * scale_width),
            cooling: f64::INFINITY,
            work: AtomicU64::new(0),
        }
    }

    /// Forces the noise down, to at most this `share` of itself in each half sweep, so that weak factors cannot fade.
    pub fn cooled(self, share: f64) -> Self {
        Self { cooling: share, ..self }
    }

    /// The least noise that a fit can have.
    pub fn floor(&self) -> f64 {
        NOISE_FLOOR * self.energy
    }

    /// The [`sweep_work`] done so far.
    pub fn work(&self) -> u64 {
        self.work.load(Ordering::Relaxed)
    }

    fn working_bytes(&self, rank: usize) -> usize {
        let singles = self.data.map(|lines| pools::singles(lines.counts(), rank + 1));
        working_bytes(self.data.shape(), singles.sum(), rank)
    }

    /// Row and column biases alone.
    pub fn biases(&self) -> Factors {
        let mut factors = Factors::blank(self.data.shape(), self.energy);
        self.iterate(&mut factors, StoppingRule::new(1e-2, 1, 2));
        factors
    }

    /// Raises the rank to `rank` with the residual's leading singular vectors.
    /// The noise starts again from this `share` of what it was.
    pub fn grow(&self, factors: &mut Factors, rank: usize, share: f64, seed: u64) {
        let old = factors.rank();
        let rank = rank.min(self.data.shape().shorter());
        if rank <= old {
            return;
        }
        let _memory = reserve(self.working_bytes(rank));
        self.work.fetch_add(
            4 * sweep_work(self.data.cells(), self.data.shape().sum(), 0),
            Ordering::Relaxed,
        );
        let limit = self.scale_width.max(f64::from(OUTLIER_SIGMAS) * factors.noise.sqrt());
        let singular = zero_filled_singular(&factors.residuals(self.data, limit), Search::rough(rank - old, 2, seed));
        // The new factors begin by claiming the residual between them; the sweeps shrink what they cannot keep.
        let variance = (factors.noise / (rank - old) as f64).sqrt();
        factors.pad_to(rank);
        let first = self.data.shape().longer_axis();
        let (learner, guide) = factors.sides.split_mut(first);
        let start = &singular.vectors[first.other()] * (variance * guide.lines() as f64).sqrt();
        guide.vectors.slice_mut(s![.., old + 1..]).assign(&start);
        (old + 1..=rank).for_each(|k| learner.population.uncertainty[(k, k)] = variance);
        learner
            .posterior_variance
            .iter_mut()
            .for_each(|own| *own += factors.noise as f32);
        // What looked like noise may be these factors, so lines start again with a low and equal share of it.
        factors.noise *= share;
        if old == 0 {
            Axis::BOTH
                .into_iter()
                .for_each(|axis| factors.sides[axis].precision.fill(1.0));
        }
    }

    /// Sweeps until the fit stops changing, dropping the factors that fade.
    pub fn iterate(&self, factors: &mut Factors, stopping: StoppingRule) -> Outcome {
        let _memory = reserve(self.working_bytes(factors.rank()));
        let mut state = self.resume(factors);
        let mut previous = f64::INFINITY;
        let (mut streak, mut rises) = (0, 0);
        let is_hasty = stopping.hasty_rises.is_some();
        let mut outcome = Outcome::OutOfSweeps;
        for sweep in 1..=stopping.sweeps {
            let first = self.data.shape().longer_axis();
            self.update(first, factors, &mut state, is_hasty);
            let misfit = self.update(first.other(), factors, &mut state, is_hasty);
            finish_iteration((misfit / self.energy).sqrt());

            streak = if (misfit - previous).abs() < stopping.tolerance * misfit {
                streak + 1
            } else {
                0
            };
            rises += usize::from(misfit > previous);
            previous = misfit;
            if misfit < self.floor() && factors.noise < 10.0 * self.floor() {
                outcome = Outcome::AtFloor;
                break;
            } else if streak == stopping.streak || Some(rises) == stopping.hasty_rises {
                outcome = Outcome::Converged;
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

    fn resume(&self, factors: &mut Factors) -> Pair<Working> {
        factors.noise = factors.noise.max(self.floor());
        let resume = |axis: Axis, side: &mut Side| {
            let lines = &self.data[axis];
            let prior = Prior::resume(&self.features[axis], lines.counts(), side);
            let singles = pools::singles(lines.counts(), side.vectors.ncols());
            Working {
                moments: pools::approximate_moments(side, singles),
                prior,
            }
        };
        let Pair { rows, cols } = &mut factors.sides;
        let (rows, cols) = parallel::join(|| resume(Axis::Row, rows), || resume(Axis::Col, cols));
        Pair { rows, cols }
    }

    /// Updates one axis, its prior and the noise. Gives the mean squared residual from before.
    fn update(&self, axis: Axis, factors: &mut Factors, state: &mut Pair<Working>, is_hasty: bool) -> f64 {
        let lines = &self.data[axis];
        let features = &self.features[axis];
        self.work.fetch_add(
            sweep_work(lines.cells(), lines.len(), factors.rank()),
            Ordering::Relaxed,
        );
        let (Working { moments, prior }, opposite) = state.split_mut(axis);
        let (side, other) = factors.sides.split_mut(axis);
        let sweep = HalfSweep {
            source: Source::Cells(Accumulator {
                lines,
                other: &opposite.moments,
                scale_width: if self.is_on_scale {
                    f64::INFINITY
                } else {
                    self.scale_width
                },
            }),
            other: &other.population,
            noise: factors.noise,
            prior_means: &prior.means(features),
            prior_precision: &prior.precision,
        };
        let totals = sweep.run(side, moments);
        side.population.uncertainty = &totals.covariance_sum / prior.occupied.max(1.0);
        let learn_noise = || noise::learn(&totals.errors(lines.counts()), self.floor(), self.scale_width > 0.0);
        let learn_prior = || {
            if is_hasty {
                prior.learn_hastily(features, side);
            } else {
                prior.learn(features, side, 1);
            }
        };
        let ((noise, precisions), ()) = parallel::join(learn_noise, learn_prior);
        factors.noise = noise.min((self.cooling * factors.noise).max(self.floor()));
        side.precision = precisions;
        side.population.unknown.posterior_variance = prior::prior_variance(&side.population, &other.population);
        moments
            .notes
            .iter_mut()
            .zip(&side.precision)
            .for_each(|(note, own)| note.root_precision = own.sqrt());
        totals.misfit / lines.cells().max(1) as f64
    }
}

/// A model of some cells, by row, with up to `rank` factors and no features, from a few sweeps.
pub fn quick_fit(cells: Csr, rank: usize, scale_width: f64, seed: u64) -> Factors {
    const STOPPING: StoppingRule = StoppingRule::new(3e-3, 1, 12);
    let _memory = reserve(cells.cells() * Observed::BYTES_PER_CELL);
    let cells = Observed::from_rows(cells);
    let features = Features::constant(cells.shape());
    let solver = Solver::new(&cells, &features, scale_width);
    let mut factors = solver.biases();
    solver.grow(&mut factors, rank, LOW_START, seed);
    solver.iterate(&mut factors, STOPPING);
    factors
}
