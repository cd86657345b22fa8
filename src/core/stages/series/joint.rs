//! Fills the gaps of all the series at once, by stochastic EM.
//!
//! The missing values that minimise `|W z|²` are their posterior mean, and with standard normal noise added to `W z`
//! they are a draw from the posterior. `W` is learned from draws, since means are smoother and more alike than the truth.
//! Conjugate gradients find both.

use super::peers::Movements;
use super::preconditioner::{AtGaps, Preconditioner};
use super::whitening::{Layout, Whitening};
use crate::plan::SeriesEffort;
use mc_numeric::kernels::inner;
use mc_numeric::linalg::Banded;
use mc_numeric::parallel;
use mc_numeric::random::gaussian;

/// A solve stops once its squared error is about this share of the posterior variance: for a draw, and for the mean.
const DRAW_TOLERANCE: f64 = 1e-2;
const MEAN_TOLERANCE: f64 = 3e-4;

/// The posterior of every series, at every node.
pub struct Joint {
    pub means: Vec<Vec<f64>>,
    /// Were a series' peers all known at the node, and were none of them. At a cell, as if that alone were missing.
    pub variances_with_peers: Vec<Vec<f64>>,
    pub variances_alone: Vec<Vec<f64>>,
    pub movements: Movements,
}

fn total_inner(a: &AtGaps, b: &AtGaps) -> f64 {
    a.iter().zip(b).map(|(a, b)| inner(a, b)).sum()
}

/// Moves the missing `values` to a draw with this seed, or with none to the mean.
fn solve(whitening: &Whitening, values: &mut [Vec<f64>], seed: Option<u64>, iterations: usize) {
    let layout = whitening.layout;
    let (preconditioner, run) = (Preconditioner::new(layout, whitening), layout.run());
    let gaps = |line: usize| layout.missing[line].iter().map(|&node| node as usize);
    let mut gradient = whitening.gradient(values, |line, errors| {
        if let Some(seed) = seed {
            let noise = gaussian(1, errors.len(), seed.wrapping_add(line as u64));
            errors.iter_mut().zip(noise).for_each(|(error, noise)| *error += noise);
        }
    });
    let tolerance = if seed.is_some() { DRAW_TOLERANCE } else { MEAN_TOLERANCE };
    let enough = tolerance * layout.missing.iter().map(Vec::len).sum::<usize>() as f64;
    let mut direction = layout.each(|_| vec![0.0; layout.nodes]);
    let (mut left_before, mut gain) = (f64::INFINITY, f64::INFINITY);
    for _ in 0..iterations {
        let ascent = preconditioner.times(gradient.clone());
        let left = total_inner(&gradient, &ascent);
        if !left.is_finite() || left.max(gain) < enough {
            break;
        }
        parallel::update(&mut direction, run, |line, own| {
            gaps(line)
                .zip(&ascent[line])
                .for_each(|(node, ascent)| own[node] = left / left_before * own[node] - ascent);
        });
        let bend = whitening.gradient(&direction, |_, _| {});
        let along = |line: usize| {
            gaps(line)
                .zip(&bend[line])
                .map(|(node, bend)| direction[line][node] * bend)
                .sum::<f64>()
        };
        let step = left / layout.each(along).iter().sum::<f64>();
        if !step.is_normal() {
            break;
        }
        parallel::update(values, run, |line, own| {
            gaps(line).for_each(|node| own[node] += step * direction[line][node])
        });
        parallel::update(&mut gradient, run, |line, own| {
            own.iter_mut()
                .zip(&bend[line])
                .for_each(|(own, bend)| *own += step * bend);
        });
        (left_before, gain) = (left, step * left);
    }
}

/// At every node of each series, were the other series known throughout.
fn variances(whitening: &Whitening) -> Vec<Vec<f64>> {
    let layout = whitening.layout;
    layout.each(|line| {
        let (precision, missing) = (whitening.precision(whitening.users(line)), &layout.missing[line]);
        let at_gaps =
            Banded::of_places(missing, precision.width(), |a, b| precision.entry(a, b)).into_inverse_diagonal();
        let least = precision.entry(layout.nodes / 2, layout.nodes / 2).recip();
        let mut variances = vec![least; layout.nodes];
        for (&node, variance) in missing.iter().zip(at_gaps) {
            variances[node as usize] = variance.max(least);
        }
        if let Some(cycles) = whitening.cycles_of(line) {
            cycles.vary(&mut variances);
        }
        variances
    })
}

impl Joint {
    /// Starts from each series' own `curves`. `textured` are the same with as much roughness as the series has.
    pub fn fit(layout: &Layout, curves: &[Vec<f64>], textured: Vec<Vec<f64>>, effort: SeriesEffort, seed: u64) -> Self {
        let mut whitening = Whitening::new(layout, curves, &textured);
        let (mut values, mut draw) = (curves.to_vec(), textured);
        for round in 1..=effort.draws as u64 {
            solve(
                &whitening,
                &mut values,
                Some(seed.wrapping_add(round << 32)),
                effort.iterations / 3,
            );
            whitening.learn(&values);
            draw.clone_from(&values);
        }
        solve(&whitening, &mut values, None, effort.iterations);
        let (variances_with_peers, movements) = (variances(&whitening), whitening.movements(&draw));
        whitening.forget_peers(&draw);
        Self {
            means: values,
            variances_with_peers,
            variances_alone: variances(&whitening),
            movements,
        }
    }
}
