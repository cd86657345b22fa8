//! Judging the rank: which factors have faded, and whether the data holds more.

use crate::model::Factors;
use mc_numeric::linalg::{
    Search, Small, count_weights, principal_axes, times, to_array, weighted_gram, weighted_mean, weighted_singular,
};
use mc_numeric::matrix::{Axis, Observed, Pair};
use mc_numeric::random::HashSplit;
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
        let counts: Pair<Vec<usize>> = data.map(|lines| lines.counts().collect());
        let cells = counts.rows.iter().sum::<usize>().max(1) as f64;
        let weights = counts.map(|counts| counts.iter().map(|&count| count as f64 / cells).collect::<Vec<_>>());
        let means = Pair::side_by_side(|axis| weighted_mean(factors.sides[axis].factors(), &weights[axis]));
        let (values, maps) = principal_axes(&Pair::from_fn(|axis| {
            let vectors = factors.sides[axis].factors();
            let mean = DVector::from_vec(means[axis].to_vec());
            weighted_gram(vectors, vectors, &weights[axis]) - &mean * mean.transpose()
        }));
        let per_line = cells
            / counts
                .rows
                .iter()
                .chain(&counts.cols)
                .filter(|&&count| count > 0)
                .count()
                .max(1) as f64;
        Self {
            means,
            maps,
            signals: values
                .iter()
                .map(|value| value * value * per_line / factors.noise)
                .collect(),
        }
    }

    /// What takes the vectors of `axis` to the first `rank` components. The factors' means move into the biases.
    fn change_of_basis(&self, axis: Axis, rank: usize) -> ChangeOfBasis {
        let own = &self.means[axis];
        let other = &self.means[axis.other()];
        let map = Small::from_fn(own.len() + 1, rank + 1, |from, to| match (from, to) {
            (0, _) => f64::from(to == 0),
            (_, 0) => other[from - 1],
            _ => self.maps[axis][(from - 1, to - 1)],
        });
        let moved = |to: usize| (0..own.len()).map(|from| own[from] * map[(from + 1, to)]).sum::<f64>();
        let shift = Array1::from_shape_fn(rank + 1, |to| if to == 0 { moved(0) / 2.0 } else { moved(to) });
        ChangeOfBasis { map, shift }
    }

    /// Rewrites `factors` in the first `rank` components.
    fn apply(&self, factors: &mut Factors, rank: usize) {
        for axis in Axis::BOTH {
            let ChangeOfBasis { map, shift } = self.change_of_basis(axis, rank);
            let side = &mut factors.sides[axis];
            side.vectors = times(side.vectors.view(), &map) - &shift;
            let population = &mut side.population;
            let unknown = ArrayView1::from(&population.unknown.vector[..]).insert_axis(ndarray::Axis(0));
            population.unknown.vector = (times(unknown, &map) - &shift).into_iter().collect();
            population.covariance = map.tr_mul(&population.covariance) * &map;
            population.uncertainty = map.tr_mul(&population.uncertainty) * &map;
        }
    }

    fn count_from(&self, least_signal: f64) -> usize {
        self.signals.iter().filter(|&&signal| signal >= least_signal).count()
    }
}

/// `z ↦ z · map − shift`, for the `[bias, factors]` of one axis.
pub struct ChangeOfBasis {
    map: Small,
    shift: Array1<f64>,
}

impl ChangeOfBasis {
    /// Goes on to rotate the factors.
    pub fn rotate(&mut self, turn: &Small) {
        let turned = self.map.columns(1, turn.nrows()) * turn;
        self.map.columns_mut(1, turn.nrows()).copy_from(&turned);
        let shift = self.shift.slice(s![1..]).dot(&to_array(turn));
        self.shift.slice_mut(s![1..]).assign(&shift);
    }

    /// The entries of one line's new vector.
    pub fn of(&self, vector: &[f32]) -> impl Iterator<Item = f64> {
        let columns = self.map.as_slice().chunks(vector.len());
        columns.zip(&self.shift).map(move |(column, shift)| {
            let terms = column
                .iter()
                .zip(vector)
                .map(|(weight, &entry)| weight * f64::from(entry));
            terms.sum::<f64>() - shift
        })
    }
}

/// Drops the faded components if there are at least `fewest`, and says whether it did.
pub fn prune(data: &Observed, factors: &mut Factors, fewest: usize) -> bool {
    keep_from(FADED, data, factors, fewest)
}

fn keep_from(least_signal: f64, data: &Observed, factors: &mut Factors, fewest: usize) -> bool {
    let components = Components::of(data, factors);
    let alive = components.count_from(least_signal);
    let worthwhile = factors.rank() - alive >= fewest;
    if worthwhile {
        components.apply(factors, alive);
    }
    worthwhile
}

/// For a converged fit: drops the components that are too weak to last, which would take many more sweeps to fade.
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

/// The same, where `data` is a sample of the rows. It gives what the other rows' vectors must undergo.
/// Factors that are zero make up the `least_rank`.
pub(super) fn principal_components_of_sample(
    data: &Observed,
    factors: &mut Factors,
    least_rank: usize,
) -> ChangeOfBasis {
    let components = Components::of(data, factors);
    let rank = components.count_from(FADED);
    components.apply(factors, rank);
    factors.pad_to(least_rank);
    let ChangeOfBasis { map, shift } = components.change_of_basis(Axis::Row, rank);
    let size = factors.rank() + 1;
    ChangeOfBasis {
        map: map.resize_horizontally(size, 0.0),
        shift: (0..size).map(|to| shift.get(to).copied().unwrap_or(0.0)).collect(),
    }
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
    let signed = largest(&residuals);
    let split = HashSplit::new(seed, "signs");
    for axis in Axis::BOTH {
        residuals[axis] = residuals[axis].map(|line, position, residual| {
            let (row, col) = axis.orient(line, position);
            residual.copysign(split.draw(row, col) as f32 - 0.5)
        });
    }
    signed / largest(&residuals).max(f64::MIN_POSITIVE)
}
