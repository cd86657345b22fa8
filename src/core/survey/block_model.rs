//! A block's own small model: `row bias + column bias + a few factors + noise`, by variational Bayes.
//!
//! It is the model of `complete::bayes` at a fixed size, which makes it quick enough to try on hundreds of seeds. Biases
//! and factors that explain nothing fade, so it also covers one value, rows that are stuck, and rows that are copies.
//! A few of the cells may be *strays*, which follow the null instead.

use super::null::{Cell, Inside};
use super::parameters::{FEWEST_STRAYS, FIRST_STRAYS, MOST_STRAYS};
use super::regression::{FADED, Posterior, Prior, Sums, Vector};
use mc_numeric::control::checkpoint;
use mc_numeric::linalg::{LowRank, Tall};
use mc_numeric::matrix::{Axis, Pair};
use mc_numeric::random::HashSplit;

/// The model of one block. Lines are numbered by their places in it.
#[derive(Debug, Clone)]
pub struct BlockModel<const N: usize> {
    pub lines: Pair<Vec<Posterior<N>>>,
    pub priors: Pair<Prior<N>>,
    /// The variance of the noise.
    pub noise: f64,
    /// The share of strays.
    pub strays: f32,
}

impl<const N: usize> BlockModel<N> {
    /// A start for these cells. Its noise is low, so that the factors take hold before they can fade.
    pub fn start(inside: &Inside) -> Self {
        let values = || inside.cells.iter().map(|(_, cell)| f64::from(cell.value));
        let count = inside.count();
        let mean = values().sum::<f64>() / count;
        let variance = (values().map(|value| (value - mean).powi(2)).sum::<f64>() / count).max(FADED);
        let spread = (variance / (N - 1) as f64).sqrt();
        let prior = Prior {
            mean: Vector::from_fn(|k, _| if k == 0 { mean / 2.0 } else { 0.0 }),
            variances: Vector::from_fn(|k, _| if k == 0 { variance / 2.0 } else { spread }),
        };
        let split = HashSplit::new(0, "pattern");
        let line = |place: usize| {
            let draw = |k: usize| f64::from(k > 0) * (split.draw(place, k) - 0.5) * (12.0 * spread).sqrt();
            Posterior::certain(prior.mean + Vector::from_fn(|k, _| draw(k)))
        };
        Self {
            lines: inside.size.map(|&len| (0..len).map(line).collect()),
            priors: Pair::from_fn(|_| prior),
            noise: 0.05 * variance,
            strays: 0.0,
        }
    }

    /// The variance of the noise in one cell.
    #[inline]
    pub fn noise_in(&self, cell: &Cell) -> f64 {
        self.noise.max(f64::from(cell.least_variance))
    }

    /// Of the cell at these places.
    #[inline]
    pub fn residual(&self, places: Pair<u32>, cell: &Cell) -> f64 {
        f64::from(cell.value) - self.lines.rows[places.rows as usize].estimate(&self.lines.cols[places.cols as usize])
    }

    /// How many times likelier the pattern makes a cell than the null does, strays included.
    #[inline]
    pub fn ratio(&self, cell: &Cell, residual: f64) -> f32 {
        (1.0 - self.strays) * cell.log_ratio(residual, self.noise_in(cell)).clamp(-80.0, 80.0).exp() + self.strays
    }

    /// `weights` has one over each cell's variance.
    fn update(&mut self, axis: Axis, inside: &Inside, weights: &[f64]) {
        let prior = self.priors[axis];
        let across: Vec<_> = self.lines[axis.other()]
            .iter()
            .map(|line| prior.uncertain_regressor(line))
            .collect();
        let mut sums = vec![Sums::new(); inside.size[axis]];
        for ((places, cell), &weight) in inside.cells.iter().zip(weights) {
            sums[places[axis] as usize].add(&across[places[axis.other()] as usize], f64::from(cell.value), weight);
        }
        checkpoint();
        self.lines[axis] = sums.iter().map(|sums| prior.posterior(sums).0).collect();
    }

    /// The chance that each cell is no stray.
    fn followers(&self, inside: &Inside) -> Vec<f64> {
        let follows = |(places, cell): &(Pair<u32>, Cell)| {
            f64::from(1.0 - self.strays / self.ratio(cell, self.residual(*places, cell)))
        };
        if self.strays == 0.0 {
            vec![1.0; inside.cells.len()]
        } else {
            inside.cells.iter().map(follows).collect()
        }
    }

    /// The squared residuals over the cells that the lines' vectors have not used up: MacKay's update.
    fn learn_noise(&mut self, inside: &Inside, followers: &[f64]) {
        let used_on = |axis: Axis| {
            let unlearned = |line: &Posterior<N>| {
                line.covariance
                    .diagonal()
                    .component_div(&self.priors[axis].variances)
                    .sum()
            };
            self.lines[axis]
                .iter()
                .map(|line| N as f64 - unlearned(line))
                .sum::<f64>()
        };
        let count = followers.iter().sum::<f64>().max(1.0);
        let square =
            |((places, cell), follows): (&(Pair<u32>, Cell), &f64)| follows * self.residual(*places, cell).powi(2);
        let squares: f64 = inside.cells.iter().zip(followers).map(square).sum();
        self.noise = (squares / (count - used_on(Axis::Row) - used_on(Axis::Col)).max(0.1 * count)).max(FADED);
    }

    /// Makes this many sweeps.
    pub fn fit(&mut self, inside: &Inside, sweeps: usize) {
        let first = inside.size.longer_axis();
        for sweep in 0..sweeps {
            let followers = self.followers(inside);
            let weight = |((_, cell), follows): (&(_, Cell), &f64)| follows / self.noise_in(cell);
            let weights: Vec<f64> = inside.cells.iter().zip(&followers).map(weight).collect();
            self.update(first, inside, &weights);
            self.update(first.other(), inside, &weights);
            self.learn_noise(inside, &followers);
            self.priors = self.lines.map(|lines| Prior::learned_from(lines));
            if self.strays > 0.0 {
                let strays = 1.0 - followers.iter().sum::<f64>() / followers.len().max(1) as f64;
                self.strays = (strays as f32).clamp(FEWEST_STRAYS, MOST_STRAYS);
            } else if sweep > 0 {
                // Until now the residuals have been those of a random start.
                self.strays = FIRST_STRAYS;
            }
        }
    }

    /// All of them, biases included.
    pub fn estimates(&self) -> LowRank {
        Pair::from_fn(|axis| {
            let (lines, (bias, one)) = (&self.lines[axis], axis.orient(0, N));
            Tall::from_shape_fn((lines.len(), N + 1), |(line, k)| match k {
                _ if k == one => 1.0,
                _ if k == bias => lines[line].mean[0],
                _ => lines[line].mean[k],
            })
        })
    }

    /// What it costs to state all the lines' vectors.
    pub fn cost(&self) -> f64 {
        self.lines
            .rows
            .iter()
            .chain(&self.lines.cols)
            .map(|line| line.cost)
            .sum()
    }
}
