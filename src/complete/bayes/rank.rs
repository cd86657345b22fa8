//! Changing the rank: new factors start from the residual, and faded ones are dropped.

use super::Solver;
use crate::control::reserve;
use crate::kernels::OUTLIER_SIGMAS;
use crate::linalg::{
    Search, Small, count_weights, principal_axes, times, weighted_gram, weighted_mean, weighted_singular,
    zero_filled_singular,
};
use crate::matrix::{Axis, Observed, Pair};
use crate::model::Factors;
use crate::random::Lottery;
use nalgebra::DVector;
use ndarray::{Array1, ArrayView1, s};

/// A component with less signal than this has faded.
const FADED: f64 = 0.01;

/// The centred factors' principal components, weighted by how often each line is observed.
struct Components {
    means: Pair<Array1<f64>>,
    maps: Pair<Small>,
    /// For each, the variance that it explains over a typical line's cells, in units of the noise.
    signals: Vec<f64>,
}

impl Components {
    fn of(data: &Observed, factors: &Factors) -> Self {
        let cells = data.cells().max(1) as f64;
        let weights = data.map(|lines| lines.counts().map(|count| count as f64 / cells).collect::<Vec<_>>());
        let means = Pair::side_by_side(|axis| weighted_mean(factors.sides[axis].factors(), &weights[axis]));
        let (values, maps) = principal_axes(&Pair::from_fn(|axis| {
            let (vectors, mean) = (factors.sides[axis].factors(), DVector::from_vec(means[axis].to_vec()));
            weighted_gram(vectors, vectors, &weights[axis]) - &mean * mean.transpose()
        }));
        let per_line = cells / data.occupied().sum().max(1) as f64;
        Self { means, maps, signals: values.iter().map(|value| value * value * per_line / factors.noise).collect() }
    }

    /// Rewrites `factors` in the first `rank` components. The factors' means move into the biases.
    fn apply(&self, factors: &mut Factors, rank: usize) {
        let old = factors.rank();
        for axis in Axis::BOTH {
            let (own, other) = (&self.means[axis], &self.means[axis.other()]);
            let map = Small::from_fn(old + 1, rank + 1, |from, to| match (from, to) {
                (0, _) => f64::from(to == 0),
                (_, 0) => other[from - 1],
                _ => self.maps[axis][(from - 1, to - 1)],
            });
            let moved = |to: usize| (0..old).map(|from| own[from] * map[(from + 1, to)]).sum::<f64>();
            let shift = Array1::from_shape_fn(rank + 1, |to| if to == 0 { moved(0) / 2.0 } else { moved(to) });
            let side = &mut factors.sides[axis];
            side.vectors = times(side.vectors.view(), &map) - &shift;
            let population = &mut side.population;
            let unknown = ArrayView1::from(&population.unknown.vector[..]).insert_axis(ndarray::Axis(0));
            population.unknown.vector = (times(unknown, &map) - &shift).into_iter().collect();
            population.covariance = map.tr_mul(&population.covariance) * &map;
            population.uncertainty = map.tr_mul(&population.uncertainty) * &map;
        }
    }
}

/// Drops the faded components if there are at least `fewest`, and says whether it did.
pub fn prune(data: &Observed, factors: &mut Factors, fewest: usize) -> bool {
    keep_from(FADED, data, factors, fewest)
}

fn keep_from(least_signal: f64, data: &Observed, factors: &mut Factors, fewest: usize) -> bool {
    let components = Components::of(data, factors);
    let alive = components.signals.iter().filter(|&&signal| signal >= least_signal).count();
    let worthwhile = factors.rank() - alive >= fewest;
    if worthwhile {
        components.apply(factors, alive);
    }
    worthwhile
}

/// For a settled fit: drops the components that are too weak to last, which would take many more sweeps to fade.
///
/// On L × M evenly observed lines, one that lasts explains at least √(LM) cells' worth of noise (Nakajima, Sugiyama,
/// Babacan and Tomioka, JMLR 14, 2013). Uneven lines count as fewer, and the bar is halved to be safe.
/// This is for blocks. The background's features keep weaker components alive, and those help its estimates.
pub fn drop_fading(data: &Observed, factors: &mut Factors) {
    let squares = data.map(|lines| lines.counts().map(|count| (count as f64).powi(2)).sum::<f64>().max(1.0));
    let even_side = (data.cells() as f64).powi(2) / (squares.rows * squares.cols).sqrt();
    keep_from(0.5 * even_side / data.occupied().sum().max(1) as f64, data, factors, 1);
}

/// Turns the factors into centred principal components, strongest first. No estimate changes.
pub fn principal_components(data: &Observed, factors: &mut Factors) {
    prune(data, factors, 0);
}

/// The signal of the weakest component. If even that is clear, the data may hold more.
pub fn weakest_signal(data: &Observed, factors: &Factors) -> f64 {
    Components::of(data, factors).signals.last().copied().unwrap_or(0.0)
}

/// The residuals' largest singular value over that of the same residuals with random signs: parallel analysis.
/// It is about 1 or less unless a pattern is left that another factor would take up.
pub fn leftover_pattern(data: &Observed, factors: &Factors, seed: u64) -> f64 {
    let mut residuals = factors.residuals(data, 3.0 * factors.noise.sqrt());
    // Long lines would otherwise hold the leading vectors, whatever their signs.
    let weights = count_weights(data);
    let largest = |residuals: &Observed| weighted_singular(residuals, &weights, Search::rough(1, 3, seed)).values[0];
    let (signed, lottery) = (largest(&residuals), Lottery::new(seed, "signs"));
    for axis in Axis::BOTH {
        residuals[axis] = residuals[axis].map(|line, position, residual| {
            let (row, col) = axis.orient(line, position);
            residual.copysign(lottery.draw(row, col) as f32 - 0.5)
        });
    }
    signed / largest(&residuals).max(f64::MIN_POSITIVE)
}

impl Solver<'_> {
    /// Raises the rank to `rank` with the residual's leading singular vectors.
    pub fn grow(&self, factors: &mut Factors, rank: usize, seed: u64) {
        let (old, rank) = (factors.rank(), rank.min(self.data.shape().shorter()));
        if rank <= old {
            return;
        }
        let _memory = reserve(self.working_bytes(rank));
        let residuals = factors.residuals(self.data, f64::from(OUTLIER_SIGMAS) * factors.noise.sqrt());
        let singular = zero_filled_singular(&residuals, Search::rough(rank - old, 2, seed));
        // The new factors begin by claiming the residual between them; the sweeps shrink what they cannot keep.
        let variance = (factors.noise / (rank - old) as f64).sqrt();
        factors.pad_to(rank);
        let first = self.data.shape().longer_axis();
        let (learner, guide) = factors.sides.split_mut(first);
        let start = &singular.vectors[first.other()] * (variance * guide.lines() as f64).sqrt();
        guide.vectors.slice_mut(s![.., old + 1..]).assign(&start);
        (old + 1..=rank).for_each(|k| learner.population.uncertainty[(k, k)] = variance);
        learner.doubt.iter_mut().for_each(|doubt| *doubt += factors.noise as f32);
        // What looked like noise may be these factors, so lines start again with a low and equal share of it.
        factors.noise /= 8.0;
        if old == 0 {
            Axis::BOTH.into_iter().for_each(|axis| factors.sides[axis].precision.fill(1.0));
        }
    }
}
