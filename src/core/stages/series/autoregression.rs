//! Predicts each value of a series from those just before it.
//!
//! The filters are found by least squares, and then written as partial correlations. Each of those is drawn toward that
//! of all the series, by as much as the series differ in it no more than chance would have them.

use mc_numeric::control::checkpoint;
use mc_numeric::kernels::{combine, inner, weighted_inner};
use mc_numeric::linalg::Small;
use nalgebra::DVector;

/// The variance of noise that standardised series are taken to have at least, so that an exact curve has a filter too.
const LEAST_NOISE: f64 = 1e-10;
/// A stable filter has no partial correlation beyond this.
const MOST_CORRELATION: f64 = 1.0 - 1e-9;

/// Turns a series into errors of unit variance.
#[derive(Debug, Clone)]
pub struct Autoregression {
    /// For each order up to its own, the weights of a value and of those before it. The first values need the lower ones.
    taps: Vec<Vec<f64>>,
}

/// What one series says of its filter.
pub struct Evidence {
    /// The mean products of its values at each two lags.
    products: Small,
    /// Fisher's transform of each partial correlation, whose variance is about one over the series' cells.
    estimates: Vec<f64>,
    cells: f64,
}

/// Those of the prediction with these coefficients, by Levinson's recursion run backward. `None` if it is not stable.
fn partial_correlations(mut coefficients: Vec<f64>) -> Option<Vec<f64>> {
    let mut correlations = vec![0.0; coefficients.len()];
    while let Some(last) = coefficients.pop() {
        correlations[coefficients.len()] = Some(last).filter(|last| last.abs() < MOST_CORRELATION)?;
        let pairs = coefficients.iter().zip(coefficients.iter().rev());
        coefficients = pairs
            .map(|(own, mirrored)| (own + last * mirrored) / (1.0 - last * last))
            .collect();
    }
    Some(correlations)
}

impl Evidence {
    /// Up to this `order`, and as if the values had white `noise` of that variance too. `weights` are those of each
    /// value's squared error, if not all count alike.
    pub fn of(values: &[f64], weights: Option<&[f64]>, noise: f64, order: usize, cells: usize) -> Self {
        let (weights, len) = (weights.map(|all| &all[order..]), values.len() - order);
        let count = weights.map_or(len, |all| all.iter().filter(|&&weight| weight > 0.0).count()) as f64;
        let mut products = Small::identity(order + 1, order + 1) * noise.max(LEAST_NOISE);
        for (i, j) in (0..=order).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            checkpoint();
            let (a, b) = (&values[order - i..][..len], &values[order - j..][..len]);
            products[(i, j)] += weights.map_or_else(|| inner(a, b), |weights| weighted_inner(a, b, weights)) / count;
        }
        products.fill_upper_triangle_with_lower_triangle();
        let earlier = products.view((1, 1), (order, order)).into_owned().cholesky();
        let solution = earlier.map(|factor| factor.solve(&products.view((1, 0), (order, 1))));
        let coefficients = solution
            .map(|own| Vec::from_iter(own.iter().copied()))
            .unwrap_or_default();
        // Least squares can give a filter that is not stable. Its roots are then drawn in, no further than they must be.
        let damped = |damping: f64| {
            (1..)
                .zip(&coefficients)
                .map(|(lag, own)| own * (1.0 - damping).powi(lag))
                .collect()
        };
        let mut dampings = (0..14).map(|power| 1e-8 * 4.0_f64.powi(power));
        let mut estimates = dampings
            .find_map(|damping| partial_correlations(damped(damping)))
            .unwrap_or_default();
        estimates.resize(order, 0.0);
        estimates.iter_mut().for_each(|estimate| *estimate = estimate.atanh());
        Self {
            products,
            estimates,
            cells: cells as f64,
        }
    }
}

/// The mean and the variance, over the series, of the true value of one of their estimates.
fn population(all: &[Evidence], place: usize) -> (f64, f64) {
    let sum = |term: &dyn Fn(f64) -> f64| {
        all.iter()
            .map(|own| own.cells * term(own.estimates[place]))
            .sum::<f64>()
    };
    let (total, freedom) = (sum(&|_| 1.0), (all.len() - 1) as f64);
    let mean = sum(&|estimate| estimate) / total;
    let scatter = sum(&|estimate| (estimate - mean).powi(2)) - freedom - (2.0 * freedom).sqrt();
    // A mean that chance could give is dropped, and the more readily the longer its lag.
    let chance = (2.0 + (place as f64).ln_1p()) / total;
    (mean * (1.0 - chance / (mean * mean)).max(0.0), scatter.max(0.0) / total)
}

impl Autoregression {
    /// From partial correlations and the variance of the errors, by Levinson's recursion.
    fn new(reflections: &[f64], variance: f64) -> Self {
        let order = reflections
            .iter()
            .rposition(|&own| own != 0.0)
            .map_or(0, |last| last + 1);
        let left = |reflection: &f64| 1.0 - reflection * reflection;
        let mut taps = vec![vec![(reflections.iter().map(left).product::<f64>() / variance).sqrt()]];
        for (last, reflection) in reflections[..order].iter().enumerate() {
            let tap = |lag: usize| taps[last].get(lag).copied().unwrap_or(0.0);
            let next = |lag: usize| (tap(lag) - reflection * tap(last + 1 - lag)) / left(reflection).sqrt();
            taps.push((0..=last + 1).map(next).collect());
        }
        Self { taps }
    }

    /// One for each of the series, and then one for them all whose errors are in the series' own units.
    pub fn learn(all: &[Evidence]) -> (Vec<Self>, Self) {
        let populations: Vec<(f64, f64)> = (0..all[0].estimates.len())
            .map(|place| population(all, place))
            .collect();
        let of_series = |own: &Evidence| {
            checkpoint();
            let drawn = |(&(mean, variance), estimate): (&(f64, f64), &f64)| {
                (mean + (estimate - mean) * variance / (variance + own.cells.recip())).tanh()
            };
            let reflections: Vec<f64> = populations.iter().zip(&own.estimates).map(drawn).collect();
            let taps = Self::new(&reflections, 1.0).taps.pop().expect("a filter has taps");
            let taps = DVector::from_vec(taps).resize_vertically(own.products.nrows(), 0.0);
            Self::new(&reflections, taps.dot(&(&own.products * &taps)).max(LEAST_NOISE))
        };
        let shared: Vec<f64> = populations.iter().map(|population| population.0.tanh()).collect();
        (all.iter().map(of_series).collect(), Self::new(&shared, 1.0))
    }

    /// That of its errors, before they are divided by their size.
    pub fn variance(&self) -> f64 {
        self.taps[self.order()][0].powi(-2)
    }

    /// How many earlier values a prediction uses.
    pub fn order(&self) -> usize {
        self.taps.len() - 1
    }

    /// The errors of a series.
    pub fn whiten(&self, values: &[f64]) -> Vec<f64> {
        let (order, mut errors) = (self.order(), vec![0.0; values.len()]);
        for (node, taps) in self.taps[..order].iter().enumerate() {
            errors[node] = taps.iter().zip(values[..=node].iter().rev()).map(|(a, b)| a * b).sum();
        }
        let terms: Vec<_> = (0..=order)
            .map(|lag| (self.taps[order][lag], &values[order - lag..]))
            .collect();
        combine(&mut errors[order..], &terms);
        errors
    }

    /// The transpose of [`Self::whiten`].
    pub fn spread(&self, mut errors: Vec<f64>) -> Vec<f64> {
        let (order, mut values) = (self.order(), vec![0.0; errors.len()]);
        let first: Vec<f64> = errors[..order].iter_mut().map(std::mem::take).collect();
        errors.reserve_exact(order);
        errors.resize(values.len() + order, 0.0);
        let terms: Vec<_> = (0..=order).map(|lag| (self.taps[order][lag], &errors[lag..])).collect();
        combine(&mut values, &terms);
        for (node, (taps, error)) in self.taps.iter().zip(first).enumerate() {
            taps.iter()
                .zip(values[..=node].iter_mut().rev())
                .for_each(|(tap, value)| *value += tap * error);
        }
        values
    }
}

/// A weighted sum of the precision matrices of some autoregressions. For one with the taps `a`, by Gohberg and Semencul:
///
/// ```text
/// Q[s, s + lag] = Σ a[j] a[j + lag]        j up to the distance of the pair from the nearer end
/// ```
pub struct Precision {
    /// By lag, and then by that distance.
    sums: Vec<Vec<f64>>,
    nodes: usize,
}

impl Precision {
    /// For series of `nodes`, which is over twice any order.
    pub fn new(parts: &[(f64, &Autoregression)], nodes: usize) -> Self {
        let width = parts.iter().map(|part| part.1.order()).max().unwrap_or(0);
        let mut sums = vec![vec![0.0; width + 1]; width + 1];
        for (weight, filter) in parts {
            let taps = &filter.taps[filter.order()];
            for (lag, sums) in sums.iter_mut().enumerate().take(taps.len()) {
                let products = taps.iter().zip(&taps[lag..]).map(|(a, b)| weight * a * b);
                sums.iter_mut().zip(products).for_each(|(sum, product)| *sum += product);
            }
        }
        for sums in &mut sums {
            (1..sums.len()).for_each(|distance| sums[distance] += sums[distance - 1]);
        }
        Self { sums, nodes }
    }

    /// The greatest lag with an entry.
    pub fn width(&self) -> usize {
        self.sums.len() - 1
    }

    /// For a node and one that is not before it.
    pub fn entry(&self, first: usize, second: usize) -> f64 {
        let distance = first.min(self.nodes - 1 - second).min(self.width());
        self.sums.get(second - first).map_or(0.0, |sums| sums[distance])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn each_series_gets_its_own_coefficients() {
        let (shocks, truths) = (gaussian(2, 20_000, 1), [[1.2, -0.5], [-0.4, 0.0]]);
        let simulate = |line: usize| {
            let next = |last: &mut [f64; 2], shock: &f64| {
                *last = [inner(last, &truths[line]) + 0.5 * shock, last[0]];
                Some(last[0])
            };
            shocks.row(line).iter().scan([0.0; 2], next).collect::<Vec<_>>()
        };
        let (filters, _) =
            Autoregression::learn(&[0, 1].map(|line| Evidence::of(&simulate(line), None, 0.0, 2, 20_000)));
        for (filter, [a, b]) in filters.iter().zip(truths) {
            let expected = [2.0, -2.0 * a, -2.0 * b];
            assert!(
                filter.taps[2]
                    .iter()
                    .zip(expected)
                    .all(|(tap, own)| (tap - own).abs() < 0.05),
                "{filter:?}"
            );
        }
    }

    #[test]
    fn the_precision_is_the_filter_times_its_transpose() {
        let filter = Autoregression::new(&[0.9, -0.5, 0.0, 0.3], 0.7);
        let precision = Precision::new(&[(1.0, &filter)], 12);
        for first in 0..12 {
            let unit: Vec<f64> = (0..12).map(|node| f64::from(node == first)).collect();
            for (second, found) in filter.spread(filter.whiten(&unit)).into_iter().enumerate().skip(first) {
                assert!((found - precision.entry(first, second)).abs() < 1e-12);
            }
        }
    }
}
