//! Bayesian regression of one line's cells on the lines across a block, at a fixed, small size.

use nalgebra::{SMatrix, SVector};

/// `[bias, factors]`.
pub type Vector<const N: usize> = SVector<f64, N>;
type Matrix<const N: usize> = SMatrix<f64, N, N>;

/// A prior with less variance than this would be singular.
pub const FADED: f64 = 1e-9;

/// What is known of one line's vector.
#[derive(Debug, Clone, Copy)]
pub struct Posterior<const N: usize> {
    pub mean: Vector<N>,
    pub covariance: Matrix<N>,
    /// What it costs to state the vector, in nats: the Occam factor.
    pub cost: f64,
}

impl<const N: usize> Posterior<N> {
    /// Of a line that is known exactly.
    pub fn certain(mean: Vector<N>) -> Self {
        Self {
            mean,
            covariance: Matrix::zeros(),
            cost: 0.0,
        }
    }

    /// `[1, factors]`, by which the vectors of the other axis are multiplied.
    #[inline]
    fn regressors(&self) -> Vector<N> {
        let mut regressors = self.mean;
        regressors[0] = 1.0;
        regressors
    }

    /// Of the cell in which this line meets `other`.
    #[inline]
    pub fn estimate(&self, other: &Self) -> f64 {
        self.mean.dot(&other.regressors()) + other.mean[0]
    }

    /// The variance that uncertainty about this line adds to that cell.
    #[inline]
    pub fn variance_across(&self, other: &Self) -> f64 {
        (self.covariance * other.regressors()).dot(&other.regressors())
    }
}

/// One line of a block, made ready for regressions on it.
pub struct Regressor<const N: usize> {
    vector: Vector<N>,
    outer: Matrix<N>,
    /// The estimate across it for a line that is at the prior's mean.
    pub usual: f64,
    /// What its own uncertainty takes from a cell's moment.
    pull: Vector<N>,
}

/// A line's cells, summed up.
#[derive(Clone, Copy)]
pub struct Sums<const N: usize> {
    gram: Matrix<N>,
    moment: Vector<N>,
    squares: f64,
}

impl<const N: usize> Sums<N> {
    /// Of no cell.
    pub fn new() -> Self {
        Self {
            gram: Matrix::zeros(),
            moment: Vector::zeros(),
            squares: 0.0,
        }
    }

    /// Takes in a cell, whose `weight` is one over its variance.
    #[inline]
    pub fn add(&mut self, across: &Regressor<N>, value: f64, weight: f64) {
        let residual = value - across.usual;
        for (sum, term) in self.gram.as_mut_slice().iter_mut().zip(across.outer.as_slice()) {
            *sum += weight * term;
        }
        self.moment += (across.vector * residual - across.pull) * weight;
        self.squares += weight * residual * residual;
    }
}

/// A normal distribution with independent coordinates.
#[derive(Debug, Clone, Copy)]
pub struct Prior<const N: usize> {
    pub mean: Vector<N>,
    pub variances: Vector<N>,
}

/// The inverse of a positive definite matrix and its determinant, by the sweep operator. At this size that is several
/// times as quick as `nalgebra`'s Cholesky factors, and the survey's time goes here.
#[inline]
fn invert<const N: usize>(matrix: Matrix<N>) -> (Matrix<N>, f64) {
    let (mut entries, mut determinant): ([[f64; N]; N], f64) = (matrix.into(), 1.0);
    for k in 0..N {
        let pivot = entries[k][k].max(f64::MIN_POSITIVE);
        determinant *= pivot;
        entries[k][k] = 1.0;
        let (inverse, mut scaled) = (pivot.recip(), entries[k]);
        scaled.iter_mut().for_each(|entry| *entry *= inverse);
        for row in &mut entries {
            let factor = std::mem::take(&mut row[k]);
            row.iter_mut()
                .zip(scaled)
                .for_each(|(entry, step)| *entry -= factor * step);
        }
        entries[k] = scaled;
    }
    (entries.into(), determinant)
}

impl<const N: usize> Prior<N> {
    /// The one that these lines are likeliest to have come from.
    pub fn learned_from(lines: &[Posterior<N>]) -> Self {
        let count = lines.len().max(1) as f64;
        let mean = lines.iter().map(|line| line.mean).sum::<Vector<N>>() / count;
        let square = |line: &Posterior<N>| (line.mean - mean).map(|gap| gap * gap) + line.covariance.diagonal();
        let variances = (lines.iter().map(square).sum::<Vector<N>>() / count).map(|variance| variance.max(FADED));
        Self { mean, variances }
    }

    /// For regressions of this prior's lines on `across`, which is taken to be certain.
    pub fn regressor(&self, across: &Posterior<N>) -> Regressor<N> {
        let vector = across.regressors();
        Regressor {
            vector,
            outer: vector * vector.transpose(),
            usual: self.mean.dot(&vector) + across.mean[0],
            pull: Vector::zeros(),
        }
    }

    /// The same, averaged over the posterior of `across`. That is what makes a needless factor fade.
    pub fn uncertain_regressor(&self, across: &Posterior<N>) -> Regressor<N> {
        let mut uncertainty = across.covariance;
        uncertainty.row_mut(0).fill(0.0);
        let pull = uncertainty * self.typical().regressors();
        uncertainty.column_mut(0).fill(0.0);
        let certain = self.regressor(across);
        Regressor {
            outer: certain.outer + uncertainty,
            pull,
            ..certain
        }
    }

    /// A line of which nothing more is known.
    pub fn typical(&self) -> Posterior<N> {
        Posterior {
            mean: self.mean,
            covariance: Matrix::from_diagonal(&self.variances),
            cost: 0.0,
        }
    }

    /// The variance that uncertainty about `across` adds to its cell in one of this prior's lines, on average.
    pub fn uncertainty_of(&self, across: &Posterior<N>) -> f64 {
        let spread = across.covariance.diagonal().component_mul(&self.variances);
        across.variance_across(&self.typical()) + spread.sum() - spread[0]
    }

    /// Of a line that has these cells. Also gives their log density with the vector integrated out, apart from the
    /// normalising constants of their noise.
    #[inline]
    pub fn posterior(&self, sums: &Sums<N>) -> (Posterior<N>, f64) {
        let precisions = self.variances.map(f64::recip);
        let (covariance, determinant) = invert(sums.gram + Matrix::from_diagonal(&precisions));
        let log_shrinkage = (determinant * self.variances.product()).max(1.0).ln();
        let step = covariance * sums.moment;
        let posterior = Posterior {
            mean: self.mean + step,
            covariance,
            cost: 0.5 * (log_shrinkage + step.component_mul(&precisions).dot(&step)),
        };
        (posterior, 0.5 * (step.dot(&sums.moment) - sums.squares - log_shrinkage))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;
    use mc_numeric::testing::seeded;
    use nalgebra::{DMatrix, DVector};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(seeded(30))]

        #[test]
        fn a_line_has_the_density_of_its_joint_normal(cells in 1..12usize, noise in 0.001..2.0, seed: u64) {
            let draws = gaussian(cells + 2, 5, seed);
            let vector = |line: usize| Vector::<4>::from_fn(|k, _| draws[(line, k)]);
            let prior = Prior { mean: vector(cells), variances: vector(cells + 1).map(f64::exp) };
            let mut sums = Sums::new();
            for line in 0..cells {
                sums.add(&prior.regressor(&Posterior::certain(vector(line))), draws[(line, 4)], 1.0 / noise);
            }
            let design = DMatrix::from_fn(cells, 4, |line, k| if k == 0 { 1.0 } else { draws[(line, k)] });
            let residuals = DVector::from_fn(cells, |line, _| draws[(line, 4)] - draws[(line, 0)]) - &design * prior.mean;
            let covariance: DMatrix<f64> = &design * Matrix::from_diagonal(&prior.variances) * design.transpose() + DMatrix::<f64>::identity(cells, cells) * noise;
            let joint = covariance.cholesky().unwrap();
            let expected = -0.5 * (joint.solve(&residuals).dot(&residuals) + joint.determinant().ln());
            let found = prior.posterior(&sums).1 - 0.5 * cells as f64 * f64::ln(noise);
            prop_assert!((found - expected).abs() < 1e-6 * (1.0 + expected.abs()));
        }
    }
}
