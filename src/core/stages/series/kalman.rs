//! A Gaussian process for one series alone: a damped oscillator, a level that wanders, and noise.
//!
//! ```text
//! k(τ) = e^(−λτ) (cos ωτ + λ/ω · sin ωτ) + u · e^(−ρτ) + r · [τ = 0]
//! ```
//!
//! A small `ω` gives a smooth curve or a trend, and a small `ρ` a random walk. The state is the oscillator's value and
//! slope and the level, so a Kalman filter takes the same time for each point however far apart they are.

use super::points::Points;
use mc_numeric::control::checkpoint;
use mc_numeric::random::gaussian;
use nalgebra::{Matrix3, RowVector3, Vector3, Vector5};

/// The nodes between two checkpoints.
const RUN: usize = 1 << 14;

/// The logarithms of `λ`, `ω`, `ρ`, `u` and `r`, with time in nodes. The scale of the whole is found apart.
#[derive(Debug, Clone, Copy)]
pub struct Kernel(pub Vector5<f64>);

/// What some time does to the state: `x ← A x + w`, where `w` has the covariance `Q`.
struct Transition {
    a: Matrix3<f64>,
    q: Matrix3<f64>,
}

/// How a value differs from its forecast, and the variance of that.
#[derive(Debug, Clone, Copy)]
pub struct Innovation {
    pub error: f64,
    pub variance: f64,
}

/// What is known of the state from the points so far.
struct Filter {
    mean: Vector3<f64>,
    covariance: Matrix3<f64>,
    noise: f64,
}

/// A value is the oscillator's and the level together.
fn measured(state: &Vector3<f64>) -> f64 {
    state[0] + state[2]
}

impl Filter {
    #[inline]
    fn advance(&mut self, Transition { a, q }: &Transition) {
        self.mean = a * self.mean;
        self.covariance = a * self.covariance * a.transpose() + q;
    }

    /// The covariance of the state with the value.
    #[inline]
    fn cross(&self) -> Vector3<f64> {
        self.covariance.column(0) + self.covariance.column(2)
    }

    #[inline]
    fn observe(&mut self, value: f64) -> Innovation {
        let cross = self.cross();
        let (error, variance) = (value - measured(&self.mean), measured(&cross).max(0.0) + self.noise);
        let gain = cross * variance.recip();
        self.mean += gain * error;
        self.covariance -= gain * cross.transpose();
        Innovation { error, variance }
    }
}

/// The steps between some points. Few lengths occur, so each one's transition is found once.
pub struct Steps {
    lengths: Vec<u32>,
    /// For each point, the place among those of the step that leads to it.
    kinds: Vec<usize>,
}

impl Steps {
    /// Between rising nodes.
    pub fn between(nodes: &[u32]) -> Self {
        let steps = || std::iter::once(0).chain(nodes.windows(2).map(|pair| pair[1] - pair[0]));
        let mut lengths: Vec<u32> = steps().collect();
        lengths.sort_unstable();
        lengths.dedup();
        let kinds = steps().map(|step| lengths.partition_point(|&own| own < step)).collect();
        Self { lengths, kinds }
    }
}

/// A matrix that gives standard normal numbers this covariance.
fn root(covariance: Matrix3<f64>) -> Matrix3<f64> {
    let eigen = covariance.symmetric_eigen();
    eigen.eigenvectors * Matrix3::from_diagonal(&eigen.eigenvalues.map(|value| value.max(0.0).sqrt()))
}

impl Kernel {
    /// Before any point.
    fn filter(&self) -> Filter {
        let [damping, frequency, _, level, noise] = self.0.map(f64::exp).into();
        Filter {
            mean: Vector3::zeros(),
            covariance: Matrix3::from_diagonal(&Vector3::new(1.0, damping.powi(2) + frequency.powi(2), level)),
            noise,
        }
    }

    fn transitions(&self, lengths: &[u32]) -> Vec<Transition> {
        let [damping, frequency, decay, ..]: [f64; 5] = self.0.map(f64::exp).into();
        let stationary = self.filter().covariance;
        let over = |&length: &u32| {
            let time = f64::from(length);
            let ((sin, cos), fade) = ((frequency * time).sin_cos(), (-damping * time).exp());
            let (sin, cos) = (fade * sin / frequency, fade * cos);
            let a = Matrix3::from_rows(&[
                [cos + damping * sin, sin, 0.0].into(),
                [-stationary[(1, 1)] * sin, cos - damping * sin, 0.0].into(),
                [0.0, 0.0, (-decay * time).exp()].into(),
            ]);
            Transition {
                a,
                q: stationary - a * stationary * a.transpose(),
            }
        };
        lengths.iter().map(over).collect()
    }

    /// Of each value, given those before it.
    pub fn innovations(&self, steps: &Steps, values: &[f64]) -> Vec<Innovation> {
        checkpoint();
        let (transitions, mut filter) = (self.transitions(&steps.lengths), self.filter());
        let next = |(&kind, &value): (&usize, &f64)| {
            filter.advance(&transitions[kind]);
            filter.observe(value)
        };
        steps.kinds.iter().zip(values).map(next).collect()
    }

    /// `Xᵀ K⁻¹ X`, where `X` has these rows, one for each point. Its columns share the work on the covariances.
    pub fn whitened_products(&self, steps: &Steps, rows: impl Iterator<Item = [f64; 3]>) -> Matrix3<f64> {
        let (transitions, mut filter) = (self.transitions(&steps.lengths), self.filter());
        let (mut states, mut products) = (Matrix3::zeros(), Matrix3::zeros());
        for (&kind, row) in steps.kinds.iter().zip(rows) {
            filter.advance(&transitions[kind]);
            states = transitions[kind].a * states;
            let errors = RowVector3::from(row) - states.row(0) - states.row(2);
            let (cross, precision) = (filter.cross(), filter.observe(0.0).variance.recip());
            states += cross * errors * precision;
            products += errors.transpose() * errors * precision;
        }
        products
    }

    /// The mean at each of `nodes`, given all the `points`, by the disturbance smoother of Durbin and Koopman.
    pub fn smooth(&self, points: &Points, nodes: usize) -> Vec<f64> {
        let (step, mut filter) = (&self.transitions(&[1])[0], self.filter());
        let (mut means, mut passed) = (Vec::with_capacity(nodes), Vec::with_capacity(nodes));
        let mut coming = points.iter().peekable();
        for node in 0..nodes {
            if node.is_multiple_of(RUN) {
                checkpoint();
            }
            let (forecast, cross) = (measured(&filter.mean), filter.cross());
            let value = coming.next_if(|point| point.0 == node).map(|point| point.1);
            means.push(value.unwrap_or(forecast));
            passed.push((cross, value.map(|value| filter.observe(value))));
            filter.advance(step);
        }
        let mut pull = Vector3::zeros();
        for (mean, (cross, innovation)) in means.iter_mut().zip(passed).rev() {
            pull = step.a.tr_mul(&pull);
            match innovation {
                Some(own) => pull += Vector3::new(1.0, 0.0, 1.0) * ((own.error - cross.dot(&pull)) / own.variance),
                None => *mean += cross.dot(&pull),
            }
        }
        means
    }

    /// A random draw of what [`Self::smooth`] misses: a path of the process, less its own smoothed `points`.
    pub fn draw_error(&self, points: &Points, nodes: usize, seed: u64) -> Vec<f64> {
        let (step, start) = (&self.transitions(&[1])[0], self.filter());
        let (draws, shock) = (gaussian(nodes + 1, 4, seed), root(step.q));
        let three = |row: usize| Vector3::from_fn(|k, _| draws[(row, k)]);
        let mut state = root(start.covariance) * three(nodes);
        let next = |node: usize| {
            state = step.a * state + shock * three(node);
            measured(&state) + start.noise.sqrt() * draws[(node, 3)]
        };
        let path: Vec<f64> = (0..nodes).map(next).collect();
        let smoothed = self.smooth(&points.map(|node, _| path[node]), nodes);
        path.iter().zip(smoothed).map(|(value, mean)| value - mean).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::points::sampled;
    use super::*;
    use mc_numeric::linalg::Small;
    use nalgebra::DVector;

    #[test]
    fn it_agrees_with_the_dense_process() {
        let [damping, frequency, decay, level, noise] = [0.05, 0.4, 0.2, 0.5, 0.1];
        let kernel = Kernel(Vector5::new(damping, frequency, decay, level, noise).map(f64::ln));
        let covariance = |a: u32, b: u32| {
            let lag = f64::from(a.abs_diff(b));
            let (sin, cos) = (frequency * lag).sin_cos();
            (-damping * lag).exp() * (cos + damping / frequency * sin)
                + level * (-decay * lag).exp()
                + noise * f64::from(a == b)
        };
        let points = sampled(40, |node| (node % 7 < 3 && node > 1).then(|| (node as f64).sin()));
        let (nodes, values) = (&points.nodes, DVector::from_vec(points.values.clone()));
        let dense = Small::from_fn(nodes.len(), nodes.len(), |i, j| covariance(nodes[i], nodes[j]));
        let dense = dense.cholesky().unwrap();
        let cross = |node: u32| DVector::from_fn(nodes.len(), |k, _| covariance(node, nodes[k]));

        let whitened = dense.l().solve_lower_triangular(&values).unwrap();
        for (own, expected) in kernel
            .innovations(&Steps::between(nodes), &points.values)
            .iter()
            .zip(&whitened)
        {
            assert!((own.error / own.variance.sqrt() - expected).abs() < 1e-9);
        }
        let rows = points.values.iter().map(|&value| [value, 0.0, 1.0]);
        let products = kernel.whitened_products(&Steps::between(nodes), rows);
        assert!((products[(0, 2)] - dense.solve(&values).sum()).abs() < 1e-9);
        let draws: Vec<Vec<f64>> = (0..2000).map(|seed| kernel.draw_error(&points, 45, seed)).collect();
        for (node, mean) in (0..).zip(kernel.smooth(&points, 45)) {
            assert!((mean - cross(node).dot(&dense.solve(&values))).abs() < 1e-9);
            let variance = covariance(0, 0) - cross(node).dot(&dense.solve(&cross(node)));
            let drawn = draws.iter().map(|draw| draw[node as usize].powi(2)).sum::<f64>() / 2000.0;
            assert!((drawn - variance).abs() < 0.12 * variance + 1e-9, "{node}");
        }
    }
}
