//! Fits the curve of one series alone: a level, a share of its profile, and a [`Kernel`] by maximum likelihood.

use super::kalman::{Innovation, Kernel, Steps};
use super::points::Points;
use nalgebra::{Matrix5, Vector5};
use std::f64::consts::TAU;

/// The kernel of a long series is fitted to this many windows of its points.
const WINDOWS: usize = 4;
/// The search stops at a step that gains under this much log likelihood, or after so many steps.
const LEAST_GAIN: f64 = 0.3;
const MOST_STEPS: usize = 8;
/// The change in a parameter from which its derivatives are taken.
const NUDGE: f64 = 1e-3;
/// The log likelihood that a start which oscillates must gain, since its frequency was picked from the same points.
const OSCILLATION_COST: f64 = 4.0;

/// The fit of one series.
pub struct Curve<'a> {
    points: &'a Points,
    kernel: Kernel,
    scale: f64,
    /// The posterior mean at every node. Where there is a point, it is the point's value.
    pub mean: Vec<f64>,
}

/// The points that a kernel is fitted to.
struct Sample {
    steps: Steps,
    values: Vec<f64>,
    /// Their mean step, and the length of the whole series, in nodes.
    step: f64,
    span: f64,
}

/// The variance by which a kernel is best multiplied.
fn scale(innovations: &[Innovation]) -> f64 {
    let squares: f64 = innovations.iter().map(|own| own.error.powi(2) / own.variance).sum();
    (squares / innovations.len() as f64).max(1e-30)
}

/// A kernel with its innovations, and its negative log likelihood at its best scale.
struct Tried {
    kernel: Kernel,
    innovations: Vec<Innovation>,
    loss: f64,
}

impl Sample {
    fn new(points: &Points, most: usize) -> Self {
        let (count, stride) = (points.len(), points.len().div_ceil(WINDOWS));
        let kept = points.nodes.iter().zip(&points.values).enumerate();
        let (nodes, values): (Vec<u32>, Vec<f64>) = kept
            .filter(|(k, _)| k % stride < most / WINDOWS)
            .map(|(_, (&node, &value))| (node, value))
            .unzip();
        let span = f64::from(points.nodes[count - 1] - points.nodes[0] + 1);
        Self {
            steps: Steps::between(&nodes),
            values,
            step: span / count as f64,
            span,
        }
    }

    /// The kernel is first held to where the points can tell its parameters apart, and doubles can hold its covariances.
    fn attempt(&self, parameters: Vector5<f64>) -> Tried {
        let slowest = (0.1 / self.span).ln();
        let lowest = Vector5::new(slowest, slowest, slowest, -14.0, -22.0);
        let kernel = Kernel(parameters.sup(&lowest).inf(&Vector5::new(1.0, 1.1, 1.0, 8.0, 8.0)));
        let innovations = kernel.innovations(&self.steps, &self.values);
        let logarithm = |some: &[Innovation]| some.iter().map(|own| own.variance).product::<f64>().ln();
        let volume: f64 = innovations.chunks(16).map(logarithm).sum();
        let loss = (innovations.len() as f64 * scale(&innovations).ln() + volume) / 2.0;
        Tried {
            kernel,
            innovations,
            loss: if loss.is_finite() { loss } else { f64::MAX },
        }
    }

    fn best_of(&self, starts: impl IntoIterator<Item = [f64; 5]>) -> Tried {
        let tried = starts
            .into_iter()
            .map(|start| self.attempt(Vector5::from(start).map(f64::ln)));
        tried
            .min_by(|a, b| a.loss.total_cmp(&b.loss))
            .expect("there is a start")
    }

    /// The gradient of the loss, and Fisher's information.
    fn derivatives(&self, at: &Tried) -> (Vector5<f64>, Matrix5<f64>) {
        let nudged: [Vec<Innovation>; 5] = std::array::from_fn(|k| {
            Kernel(at.kernel.0 + Vector5::ith(k, NUDGE)).innovations(&self.steps, &self.values)
        });
        let (scale, count) = (scale(&at.innovations), self.values.len() as f64);
        let (mut gradient, mut information, mut total) = (Vector5::zeros(), Matrix5::zeros(), Vector5::zeros());
        for (point, own) in at.innovations.iter().enumerate() {
            let (unit, precision) = ((scale * own.variance).sqrt().recip(), own.variance.recip());
            let of_error = Vector5::from_fn(|k, _| nudged[k][point].error - own.error) * (unit / NUDGE);
            let of_variance = Vector5::from_fn(|k, _| nudged[k][point].variance - own.variance) * (precision / NUDGE);
            gradient += of_error * (own.error * unit) + of_variance * ((1.0 - (own.error * unit).powi(2)) / 2.0);
            information += of_error * of_error.transpose() + of_variance * (of_variance / 2.0).transpose();
            total += of_variance;
        }
        // What changes every variance alike is made up for by the scale.
        (gradient, information - total * total.transpose() / (2.0 * count))
    }

    /// Fisher scoring, damped as by Levenberg and Marquardt.
    fn improve(&self, mut best: Tried) -> Tried {
        let mut damping = 1.0;
        for _ in 0..MOST_STEPS {
            let (gradient, information) = self.derivatives(&best);
            let better = (0..3).find_map(|_| {
                let step = (information + Matrix5::identity() * damping)
                    .cholesky()?
                    .solve(&gradient);
                let tried = self.attempt(best.kernel.0 - step / (step.amax() / 2.0).max(1.0));
                damping *= if tried.loss < best.loss { 0.3 } else { 10.0 };
                (tried.loss < best.loss).then_some(tried)
            });
            let Some(better) = better else { break };
            if std::mem::replace(&mut best, better).loss - best.loss < LEAST_GAIN {
                break;
            }
        }
        best
    }

    /// `period` is that of the strongest peak in the spectrum, if there is one.
    fn kernel(&self, period: Option<f64>) -> Kernel {
        let (near, far) = ((4.0 * self.step).recip(), self.span.recip());
        // Smooth over a few, some or many steps, or all along; with a quick level or a slow one; noisy or not.
        let smooth = [near, near / 4.0, near / 16.0, far].into_iter().flat_map(|rate| {
            [(near, 0.1, 0.3), (far, 1.0, 0.02), (far, 0.01, 1e-4)]
                .map(|(decay, level, noise)| [rate, 0.3 * rate, decay, level, noise])
        });
        let best = self.improve(self.best_of(smooth));
        let waves = period.map(|period| {
            let starts = [(0.01, far, 0.02), (0.1, near, 0.3), (0.1, far, 1e-3)];
            self.improve(self.best_of(
                starts.map(|(damping, decay, noise)| [damping * TAU / period, TAU / period, decay, 0.1, noise]),
            ))
        });
        waves
            .filter(|waves| waves.loss + OSCILLATION_COST < best.loss)
            .unwrap_or(best)
            .kernel
    }
}

/// The share of the profile by least squares on the steps between points, as suits a random walk.
fn first_share(points: &Points, profile: &[f64]) -> f64 {
    let (mut together, mut squares) = (0.0, 1e-30);
    for ((from, a), (to, b)) in points.iter().zip(points.iter().skip(1)) {
        let (shape, length) = (profile[to] - profile[from], (to - from) as f64);
        (together, squares) = (together + shape * (b - a) / length, squares + shape * shape / length);
    }
    (together / squares).clamp(0.0, 1.0)
}

/// The level and the share of the profile by generalised least squares, and the kernel's scale.
fn regress(kernel: &Kernel, points: &Points, profile: &[f64]) -> [f64; 3] {
    let columns = points.iter().map(|(node, value)| [value, profile[node], 1.0]);
    let products = kernel.whitened_products(&Steps::between(&points.nodes), columns);
    let apart_from_level =
        |a: usize, b: usize| products[(a, b)] - products[(a, 2)] * products[(b, 2)] / products[(2, 2)];
    let (total, together) = (apart_from_level(0, 0), apart_from_level(0, 1));
    let share = together.max(0.0) / (apart_from_level(1, 1) + total / points.len() as f64).max(1e-30);
    let level = (products[(0, 2)] - share * products[(1, 2)]) / products[(2, 2)];
    [
        level,
        share,
        (total - share * together).max(0.0) / (points.len() - 1) as f64,
    ]
}

impl<'a> Curve<'a> {
    /// Through two or more `points`. `profile` has a value for each node, and `peak` gives the period of what it leaves.
    /// The kernel is fitted to about `most` of the points.
    pub fn fit(points: &'a Points, profile: &[f64], peak: impl Fn(&Points) -> Option<f64>, most: usize) -> Self {
        let share = first_share(points, profile);
        let left = points.map(|node, value| value - share * profile[node]);
        let kernel = Sample::new(&left, most).kernel(peak(&left));
        let [level, share, scale] = regress(&kernel, points, profile);
        let usual = |node: usize| level + share * profile[node];
        let mut mean = kernel.smooth(&points.map(|node, value| value - usual(node)), profile.len());
        mean.iter_mut()
            .enumerate()
            .for_each(|(node, mean)| *mean += usual(node));
        Self {
            points,
            kernel,
            scale,
            mean,
        }
    }

    /// A draw from the posterior at every node, less the mean.
    pub fn draw_error(&self, seed: u64) -> Vec<f64> {
        let errors = self.kernel.draw_error(self.points, self.mean.len(), seed);
        errors.into_iter().map(|error| self.scale.sqrt() * error).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::points::sampled;
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn a_random_walk_is_bridged_by_straight_lines_with_a_bridges_variance() {
        let steps = gaussian(4001, 1, 1);
        let walk: Vec<f64> = steps
            .iter()
            .scan(0.0, |sum, step| {
                *sum += step / 30.0;
                Some(*sum)
            })
            .collect();
        let points = sampled(4001, |node| (node % 10 == 0).then(|| walk[node]));
        let curve = Curve::fit(&points, &[0.0; 4001], |_| None, 1000);
        let middles = |a: &[f64], b: &[f64]| (5..4001).step_by(10).map(|k| (a[k] - b[k]).powi(2)).sum::<f64>() / 400.0;
        let bridge = 10.0 / 4.0 / 900.0;
        assert!(middles(&curve.mean, &points.joined()) < 0.03 * bridge);
        assert!((middles(&curve.draw_error(1), &[0.0; 4001]) / bridge - 1.0).abs() < 0.3);
    }

    #[test]
    fn a_wave_is_carried_through_a_gap_of_two_periods() {
        let (noise, wave) = (gaussian(600, 1, 2), |node: usize| (node as f64 / 5.0).sin());
        let points = sampled(600, |node| {
            (!(300..364).contains(&node)).then(|| wave(node) + 0.1 * noise[(node, 0)])
        });
        let curve = Curve::fit(&points, &[0.0; 600], |_| Some(31.0), 1000);
        assert!((300..364).all(|node| (curve.mean[node] - wave(node)).abs() < 0.1));
    }
}
