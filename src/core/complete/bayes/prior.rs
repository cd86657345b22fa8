//! The Gaussian prior of one axis: its mean is a regression on the lines' features, and its covariance is full.

use super::Features;
use crate::model::{Population, Side};
use mc_numeric::linalg::{Small, Tall, eigen_descending, pseudo_inverse, times, weighted_gram};
use nalgebra::DVector;

/// Enough for the features' penalties to converge when they are learned from scratch.
const ROUNDS_ON_RESUMING: usize = 10;
/// A hastened step of `B` is this many times EM's, plus this share of the last step. Under 2, no step overshoots.
const RELAXATION: f64 = 1.9;
const MOMENTUM: f64 = 0.6;
/// A hastened step of `Σ` goes this far from EM's toward MacKay's, and so is at most five times as long.
const TOWARD_MACKAY: f64 = 0.8;

/// `N(Bᵀ f, Σ)`, with what it takes to learn it again.
pub struct Prior {
    pub precision: Small,
    /// How many lines have cells. The others teach nothing.
    pub occupied: f64,
    presence: Vec<f64>,
    feature_gram: Small,
    pub coefficients: Small,
    /// Their last hastened change.
    last_step: Option<Small>,
    /// A ridge penalty for each feature, learned by automatic relevance determination (ARD), so that useless features
    /// drop out.
    penalties: DVector<f64>,
}

/// The inverse of a covariance and its log determinant, with variances kept where `f32` can solve for them.
pub fn precision_of(covariance: &Small) -> (Small, f64) {
    let (variances, axes) = eigen_descending(covariance);
    let least = (variances[0] * 1e-6).max(1e-12);
    let inverses = DVector::from_iterator(
        variances.len(),
        variances.iter().map(|variance| 1.0 / variance.max(least)),
    );
    (
        &axes * Small::from_diagonal(&inverses) * axes.transpose(),
        inverses.iter().map(|inverse| inverse.ln()).sum(),
    )
}

/// `E[g gᵀ]` for `g = [1, factors]` of a typical line.
pub fn typical_regressors(population: &Population) -> Small {
    let mean = &population.unknown.vector;
    let covariance = &population.covariance;
    let regressor = |k: usize| if k == 0 { 1.0 } else { mean[k] };
    let spread = |i: usize, j: usize| if i * j == 0 { 0.0 } else { covariance[(i, j)] };
    Small::from_fn(mean.len(), mean.len(), |i, j| {
        regressor(i) * regressor(j) + spread(i, j)
    })
}

/// The variance that not knowing a line of `population` gives to a typical cell.
pub fn prior_variance(population: &Population, other: &Population) -> f32 {
    population.covariance.dot(&typical_regressors(other)).max(0.0) as f32
}

/// A covariance beyond that of the precision `by_em`, given the precision `before` and the lines' mean `uncertainty` `U`
/// under it. Where the old covariance is `I`, EM gives `M + U` and MacKay's update `M / (I − U)`.
fn toward_mackay(by_em: &Small, before: Small, uncertainty: &Small) -> Option<Small> {
    let root = before.cholesky()?.unpack();
    let (unknown, axes) = eigen_descending(&(root.tr_mul(uncertainty) * &root));
    let restore = (root * axes).try_inverse()?;
    let mut white = (&restore * by_em * restore.transpose()).try_inverse()?;
    let left_out = DVector::from_vec(unknown).map(|share| TOWARD_MACKAY * share.min(1.0));
    white -= Small::from_diagonal(&left_out);
    let restore = Small::from_diagonal(&left_out.map(|share| (1.0 - share).powf(-0.5))) * restore;
    Some(restore.tr_mul(&white) * restore)
}

impl Prior {
    /// Learned from the present posteriors of the lines that have cells.
    pub fn resume(features: &Features, counts: impl Iterator<Item = usize>, side: &mut Side) -> Self {
        let presence: Vec<f64> = counts.map(|count| f64::from(count > 0)).collect();
        let feature_gram = weighted_gram(features.values.view(), features.values.view(), &presence);
        let mut prior = Self::unlearned(presence.iter().sum(), feature_gram);
        prior.presence = presence;
        prior.learn(features, side, ROUNDS_ON_RESUMING);
        prior
    }

    /// Learned from lines that are not at hand. `gram` sums the outer products of `[f, m]` over those that have cells.
    pub fn from_gram(gram: &Small, of_unknown: &DVector<f64>, population: &mut Population) -> Self {
        let (width, size) = (of_unknown.len(), gram.nrows() - of_unknown.len());
        // The first feature is a constant 1.
        let mut prior = Self::unlearned(gram[(0, 0)], gram.view((0, 0), (width, width)).into());
        let cross = gram.view((0, width), (width, size)).into();
        let squares = gram.view((width, width), (size, size)).into();
        prior.regress(&cross, squares, of_unknown, population, ROUNDS_ON_RESUMING);
        prior
    }

    fn unlearned(occupied: f64, feature_gram: Small) -> Self {
        Self {
            precision: Small::zeros(0, 0),
            occupied,
            presence: Vec::new(),
            coefficients: Small::zeros(0, 0),
            last_step: None,
            penalties: DVector::from_element(feature_gram.nrows(), 1.0),
            feature_gram,
        }
    }

    /// `Bᵀ f` for each line.
    pub fn means(&self, features: &Features) -> Tall {
        times(features.values.view(), &self.coefficients)
    }

    /// Learns from the lines' current posteriors, and records the outcome in their population.
    pub fn learn(&mut self, features: &Features, side: &mut Side, rounds: usize) {
        let vectors = side.vectors.view();
        let cross = weighted_gram(features.values.view(), vectors, &self.presence);
        let squares = weighted_gram(vectors, vectors, &self.presence);
        self.regress(&cross, squares, &features.of_unknown, &mut side.population, rounds);
    }

    /// One round of [`Self::learn`], with longer steps toward the same end. Where lines have little signal, they mostly
    /// repeat their prior, and EM hardly moves.
    pub fn learn_hastily(&mut self, features: &Features, side: &mut Side) {
        let (coefficients, precision) = (self.coefficients.clone(), self.precision.clone());
        self.learn(features, side, 1);
        let mut step = (&self.coefficients - &coefficients) * RELAXATION;
        if let Some(last) = &self.last_step {
            step += last * MOMENTUM;
        }
        self.coefficients = coefficients + &step;
        self.last_step = Some(step);
        if let Some(covariance) = toward_mackay(&self.precision, precision, &side.population.uncertainty) {
            self.precision = precision_of(&covariance).0;
        }
    }

    /// From `FᵀM` and `MᵀM`.
    fn regress(
        &mut self,
        cross: &Small,
        squares: Small,
        of_unknown: &DVector<f64>,
        population: &mut Population,
        rounds: usize,
    ) {
        let count = self.occupied.max(1.0);
        let size = squares.ncols() as f64;
        let second = squares / count + &population.uncertainty;
        for _ in 0..rounds {
            let inverse = pseudo_inverse(&(&self.feature_gram + Small::from_diagonal(&self.penalties)));
            self.coefficients = &inverse * cross;
            self.precision = precision_of(&(&second - cross.tr_mul(&self.coefficients) / count)).0;
            let weighted = &self.coefficients * &self.precision;
            for feature in 1..self.penalties.len() {
                let used = weighted.row(feature).dot(&self.coefficients.row(feature));
                self.penalties[feature] = size / (used + size * inverse[(feature, feature)]).max(1e-12);
            }
        }
        let mean = cross.row(0) / count;
        population.covariance = second - mean.tr_mul(&mean);
        // The penalty holds the regression short of the mean, which would show wherever lines are nearly alike.
        let from_mean = of_unknown - self.feature_gram.column(0) / count;
        population.unknown.vector = (mean.transpose() + self.coefficients.tr_mul(&from_mean))
            .as_slice()
            .into();
    }
}
