//! Fills the gaps of all the series at once, by stochastic EM.
//!
//! The missing values that minimise `|W z|²` are their posterior mean, and with standard normal noise added to `W z`
//! they are a draw from the posterior. `W` is learned from draws, since means are smoother and more alike than the truth.
//! Conjugate gradients find both. Each series' own block of `Wᵀ W` is banded: it preconditions them, and gives variances.

use super::peers::Movements;
use super::whitening::{Layout, Whitening};
use crate::plan::SeriesEffort;
use mc_numeric::kernels::inner;
use mc_numeric::linalg::Banded;
use mc_numeric::parallel;
use mc_numeric::random::gaussian;

/// A solve stops once its error is about this share of the posterior variance: for a draw, and for the mean.
const DRAW_TOLERANCE: f64 = 1e-2;
const MEAN_TOLERANCE: f64 = 3e-4;

/// The posterior of every series.
pub struct Joint {
    /// At every node.
    pub means: Vec<Vec<f64>>,
    /// At every node, were the series' peers all known there. At a cell it is that of one missing by itself.
    pub variances: Vec<Vec<f64>>,
    pub movements: Movements,
}

/// Numbers for the missing nodes of each series.
type AtGaps = Vec<Vec<f64>>;

fn total_inner(a: &AtGaps, b: &AtGaps) -> f64 {
    a.iter().zip(b).map(|(a, b)| inner(a, b)).sum()
}

/// The equations of the missing values, under one `W`.
struct System<'a> {
    layout: &'a Layout<'a>,
    whitening: &'a Whitening<'a>,
    missing: &'a [Vec<u32>],
    blocks: Vec<Banded>,
    /// [`Whitening::cyclic_precisions`], and their mean.
    cyclic: Vec<f64>,
    mean_cyclic: f64,
}

impl<'a> System<'a> {
    fn new(layout: &'a Layout<'a>, whitening: &'a Whitening<'a>, missing: &'a [Vec<u32>]) -> Self {
        let cyclic = whitening.cyclic_precisions();
        let mean_cyclic = cyclic.iter().sum::<f64>() / layout.nodes as f64;
        let blocks = layout.each(|line| {
            let precision = whitening.precision(line, mean_cyclic);
            Banded::of_places(&missing[line], precision.width(), |a, b| precision.entry(a, b))
        });
        Self {
            layout,
            whitening,
            missing,
            blocks,
            cyclic,
            mean_cyclic,
        }
    }

    fn preconditioned(&self, gradient: &AtGaps) -> AtGaps {
        self.layout.each(|line| {
            let mut own = gradient[line].clone();
            self.blocks[line].solve(&mut own);
            own
        })
    }

    /// Moves the missing `values` to a draw with this seed, or with none to the mean.
    fn solve(&self, values: &mut [Vec<f64>], seed: Option<u64>, iterations: usize) {
        let (missing, run) = (self.missing, self.layout.run());
        let add_noise = |line: usize, errors: &mut [f64]| {
            if let Some(seed) = seed {
                let noise = gaussian(1, errors.len(), seed.wrapping_add(line as u64));
                errors.iter_mut().zip(noise).for_each(|(error, noise)| *error += noise);
            }
        };
        let mut gradient = self.whitening.gradient(values, add_noise, missing);
        let mut direction = self.layout.each(|_| vec![0.0; self.layout.nodes]);
        let tolerance = if seed.is_some() { DRAW_TOLERANCE } else { MEAN_TOLERANCE };
        let (enough, mut before) = (
            tolerance * missing.iter().map(Vec::len).sum::<usize>() as f64,
            f64::INFINITY,
        );
        let at = |line: usize| missing[line].iter().map(|&node| node as usize);
        for iteration in 0..iterations {
            let descent = self.preconditioned(&gradient);
            let left = total_inner(&gradient, &descent);
            if !left.is_finite() || (left < enough && iteration > 0) {
                break;
            }
            parallel::update(&mut direction, run, |line, own| {
                at(line)
                    .zip(&descent[line])
                    .for_each(|(node, descent)| own[node] = left / before * own[node] - descent);
            });
            let bend = self.whitening.gradient(&direction, |_, _| {}, missing);
            let along = |line: usize| {
                at(line)
                    .zip(&bend[line])
                    .map(|(node, bend)| direction[line][node] * bend)
                    .sum::<f64>()
            };
            let step = left / self.layout.each(along).iter().sum::<f64>();
            if !step.is_normal() {
                break;
            }
            parallel::update(values, run, |line, own| {
                at(line).for_each(|node| own[node] += step * direction[line][node])
            });
            parallel::update(&mut gradient, run, |line, own| {
                own.iter_mut()
                    .zip(&bend[line])
                    .for_each(|(own, bend)| *own += step * bend);
            });
            before = left;
        }
    }

    fn into_variances(self) -> Vec<Vec<f64>> {
        let nodes = self.layout.nodes;
        parallel::map(self.blocks.into_iter().enumerate(), |(line, block)| {
            let alone = self
                .whitening
                .precision(line, self.mean_cyclic)
                .entry(nodes / 2, nodes / 2)
                .recip();
            let mut variances = vec![alone; nodes];
            for (&node, variance) in self.missing[line].iter().zip(block.into_inverse_diagonal()) {
                variances[node as usize] = variance.max(alone);
            }
            if self.whitening.cycles_of(line).is_some() {
                variances
                    .iter_mut()
                    .zip(&self.cyclic)
                    .for_each(|(variance, own)| *variance *= self.mean_cyclic / own);
            }
            variances
        })
    }
}

impl Joint {
    /// Starts from each series' own `curves`. `textured` are the same with as much roughness as the series has.
    pub fn fit(layout: &Layout, curves: &[Vec<f64>], textured: Vec<Vec<f64>>, effort: SeriesEffort, seed: u64) -> Self {
        let missing = layout.each(|line| layout.series[line].missing(layout.nodes));
        let mut whitening = Whitening::new(layout, curves, &textured);
        drop(textured);
        let mut values = curves.to_vec();
        for round in 1..=effort.draws as u64 {
            let system = System::new(layout, &whitening, &missing);
            system.solve(&mut values, Some(seed.wrapping_add(round << 32)), effort.iterations / 3);
            drop(system);
            whitening.learn(&values);
        }
        let movements = whitening.movements(&values);
        let system = System::new(layout, &whitening, &missing);
        system.solve(&mut values, None, effort.iterations);
        Self {
            means: values,
            variances: system.into_variances(),
            movements,
        }
    }
}
