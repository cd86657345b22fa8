//! The model of [`super`] solved plainly: in `f64`, with every covariance kept, one noise level and no features.

use super::{Features, Solver};
use crate::plan::StoppingRule;
use mc_numeric::linalg::{Small, Tall};
use mc_numeric::matrix::{Axis, Observed, Pair};
use mc_numeric::random::gaussian;
use mc_numeric::testing::{low_rank, relative_error, sparse};
use nalgebra::DVector;

#[derive(Clone)]
struct Gaussian {
    mean: DVector<f64>,
    covariance: Small,
}

impl Gaussian {
    fn second_moment(&self) -> Small {
        &self.covariance + &self.mean * self.mean.transpose()
    }

    /// For a cell of this line, `E[g gᵀ]`, `E[g (y − b)]` and `E[(y − b)²]`.
    fn statistics(&self, value: f64) -> (Small, DVector<f64>, f64) {
        let mut g = self.mean.clone();
        let mut gram = self.second_moment();
        let mut times_bias = gram.column(0).into_owned();
        let energy = value * value - 2.0 * value * self.mean[0] + times_bias[0];
        g[0] = 1.0;
        times_bias[0] = self.mean[0];
        gram.set_column(0, &g);
        gram.set_row(0, &g.transpose());
        (gram, g * value - times_bias, energy)
    }

    fn divergence_from(&self, prior: &Self) -> f64 {
        let precision = prior.covariance.clone().try_inverse().unwrap();
        let gap = &self.mean - &prior.mean;
        let volumes = (prior.covariance.determinant() / self.covariance.determinant()).ln();
        0.5 * (precision.dot(&self.covariance) + gap.dot(&(&precision * &gap)) - gap.len() as f64 + volumes)
    }
}

struct Reference<'a> {
    data: &'a Observed,
    posteriors: Pair<Vec<Gaussian>>,
    priors: Pair<Gaussian>,
    noise: f64,
}

impl<'a> Reference<'a> {
    fn start(data: &'a Observed, rank: usize) -> Self {
        let identity = Small::identity(rank + 1, rank + 1);
        let random = |seed: usize| Gaussian {
            mean: DVector::from_iterator(rank + 1, gaussian(1, rank + 1, seed as u64)),
            covariance: &identity * 0.01,
        };
        let priors = Pair::from_fn(|_| Gaussian {
            mean: DVector::zeros(rank + 1),
            covariance: identity.clone(),
        });
        Self {
            data,
            posteriors: data.map(|lines| (0..lines.len()).map(random).collect()),
            priors,
            noise: 0.1,
        }
    }

    fn expected_square_error(&self) -> f64 {
        let mut sum = 0.0;
        for (row, own) in self.posteriors.rows.iter().enumerate() {
            for (col, value) in self.data.rows.entries(row) {
                let (gram, rhs, energy) = self.posteriors.cols[col].statistics(value.into());
                sum += energy - 2.0 * rhs.dot(&own.mean) + gram.dot(&own.second_moment());
            }
        }
        sum
    }

    fn evidence_bound(&self) -> f64 {
        let divergence = |axis: Axis| {
            self.posteriors[axis]
                .iter()
                .map(|line| line.divergence_from(&self.priors[axis]))
                .sum::<f64>()
        };
        let likelihood =
            -0.5 * (self.data.cells() as f64 * self.noise.ln() + self.expected_square_error() / self.noise);
        likelihood - divergence(Axis::Row) - divergence(Axis::Col)
    }

    fn half_sweep(&mut self, axis: Axis) {
        let prior_precision = self.priors[axis].covariance.clone().try_inverse().unwrap();
        let (own, other) = self.posteriors.split_mut(axis);
        for (line, posterior) in own.iter_mut().enumerate() {
            let mut precision = prior_precision.clone();
            let mut shift = &prior_precision * &self.priors[axis].mean;
            for (position, value) in self.data[axis].entries(line) {
                let (gram, rhs, _) = other[position].statistics(value.into());
                precision += gram / self.noise;
                shift += rhs / self.noise;
            }
            let covariance = precision.try_inverse().unwrap();
            *posterior = Gaussian {
                mean: &covariance * shift,
                covariance,
            };
        }
        let count = own.len() as f64;
        let mean = own.iter().map(|line| line.mean.clone()).sum::<DVector<f64>>() / count;
        let covariance = own.iter().map(Gaussian::second_moment).sum::<Small>() / count - &mean * mean.transpose();
        self.priors[axis] = Gaussian { mean, covariance };
        self.noise = self.expected_square_error() / self.data.cells() as f64;
    }

    /// Sweeps, and checks that the bound never falls.
    fn climb(&mut self) {
        let mut bound = f64::NEG_INFINITY;
        for axis in Axis::BOTH.repeat(150) {
            self.half_sweep(axis);
            let before = std::mem::replace(&mut bound, self.evidence_bound());
            assert!(bound >= before - 1e-6, "{before} fell to {bound}");
        }
    }
}

#[test]
fn the_bound_never_falls_and_the_fast_solver_agrees_to_two_percent() {
    // With few cells every line keeps its own covariance, and with many they are pooled.
    for (share, seed) in [(0.16, 1), (0.16, 2), (0.6, 3), (0.6, 4)] {
        let values = low_rank(100, 90, 3, seed)
            + gaussian(100, 90, seed + 9) * 0.2
            + gaussian(100, 1, seed + 5)
            + gaussian(1, 90, seed + 7);
        let data = Observed::from_rows(
            sparse(100, 90, share, seed, |row, col| values[(row, col)]).map(|_, _, value| value as f32),
        );
        Reference::start(&data, 3).climb();
        let features = Features::constant(data.shape());
        let solver = Solver::new(&data, &features, 0.0);
        let mut factors = solver.biases();
        solver.grow(&mut factors, 3, crate::plan::LOW_START, seed);
        solver.iterate(&mut factors, StoppingRule::new(1e-6, 3, 150));
        // The bound has local optima, so the two are compared in the one that the fast solver reached.
        let mut reference = Reference::start(&data, factors.rank());
        for axis in Axis::BOTH {
            for (line, posterior) in reference.posteriors[axis].iter_mut().enumerate() {
                posterior.mean = DVector::from_column_slice(factors.sides[axis].vector(line));
            }
        }
        reference.climb();
        let means = reference
            .posteriors
            .map(|lines| lines.iter().map(|line| line.mean.as_slice()).collect::<Vec<_>>());
        let plain = Tall::from_shape_fn((100, 90), |(row, col)| {
            crate::model::estimate(means.rows[row], means.cols[col])
        });
        let gap = relative_error(
            &Tall::from_shape_fn((100, 90), |(row, col)| factors.estimate(row, col)),
            &plain,
        )
        .sqrt();
        assert!(
            gap < 0.02 && (factors.noise / reference.noise - 1.0).abs() < 0.1,
            "{share}: {gap}"
        );
    }
}
