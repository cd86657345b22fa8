//! One low-rank model of a matrix or of a block: `estimate = row bias + column bias + row factors · column factors`.

use mc_numeric::kernels::{self, Table, dot};
use mc_numeric::linalg::{LowRank, Small, Tall, weighted_gram, weighted_mean};
use mc_numeric::matrix::{Axis, Observed, Pair};
use ndarray::{ArrayView1, ArrayView2, s};
use serde::{Deserialize, Serialize};

/// The estimate from two `[bias, factors]` vectors.
#[inline]
pub fn estimate(row: &[f64], col: &[f64]) -> f64 {
    row[0] + col[0] + dot(&row[1..], &col[1..])
}

/// The variance of a cell about its estimate, from the precisions and the posterior variances of its two lines.
#[inline]
pub fn predictive_variance(noise: f64, precisions: [f32; 2], posterior_variances: [f32; 2]) -> f64 {
    let [a, b] = precisions.map(f64::from);
    let [c, d] = posterior_variances.map(f64::from);
    noise / (a * b) + c + d
}

/// Held in place up to the usual rank, so that a prediction from a large model misses the cache once for each line.
pub type Vector = smallvec::SmallVec<[f64; 22]>;

/// What is known of one row or column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Latent {
    /// `[bias, factors]`.
    pub vector: Vector,
    /// A cell's noise variance is the model's, divided by the precisions of its row and its column.
    pub precision: f32,
    /// The variance that uncertainty about `vector` adds to a typical cell.
    pub posterior_variance: f32,
}

/// What the lines of one axis have in common.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Population {
    /// Stands in for a line with no cells.
    pub unknown: Latent,
    /// Of the lines' vectors.
    #[serde(with = "square")]
    pub covariance: Small,
    /// The mean of the lines' posterior covariances.
    #[serde(with = "square")]
    pub uncertainty: Small,
}

/// Stores a square matrix as a list of columns, whatever `nalgebra` itself would write.
mod square {
    use super::{Deserialize, Small};
    use serde::de::Error;

    pub fn serialize<S: serde::Serializer>(matrix: &Small, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(matrix.as_slice().chunks(matrix.nrows().max(1)))
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Small, D::Error> {
        let columns = Vec::<Vec<f64>>::deserialize(deserializer)?;
        if columns.iter().any(|column| column.len() != columns.len()) {
            return Err(D::Error::custom("a matrix is not square"));
        }
        Ok(Small::from_vec(columns.len(), columns.len(), columns.concat()))
    }
}

/// The latents of all the lines of one axis.
#[derive(Debug, Clone)]
pub struct Side {
    pub vectors: Tall,
    pub precision: Vec<f32>,
    pub posterior_variance: Vec<f32>,
    pub population: Population,
}

impl Side {
    /// Lines for which `latents` has nothing become the population's unknown one.
    pub fn from_latents<'a>(
        population: &'a Population,
        latents: impl ExactSizeIterator<Item = Option<&'a Latent>>,
    ) -> Self {
        let mut vectors = Tall::zeros((latents.len(), population.unknown.vector.len()));
        let mut precision = Vec::new();
        let mut posterior_variance = Vec::new();
        for (mut vector, latent) in vectors.rows_mut().into_iter().zip(latents) {
            let latent = latent.unwrap_or(&population.unknown);
            vector.assign(&ArrayView1::from(&latent.vector[..]));
            precision.push(latent.precision);
            posterior_variance.push(latent.posterior_variance);
        }
        Self {
            vectors,
            precision,
            posterior_variance,
            population: population.clone(),
        }
    }

    /// How many there are.
    pub fn lines(&self) -> usize {
        self.vectors.nrows()
    }

    /// One line's `[bias, factors]`.
    #[inline]
    pub fn vector(&self, line: usize) -> &[f64] {
        self.vectors.row(line).to_slice().expect("vectors are stored by line")
    }

    /// Every line's, without the biases.
    pub fn factors(&self) -> ArrayView2<'_, f64> {
        self.vectors.slice(s![.., 1..])
    }

    /// A copy of one line.
    pub fn latent(&self, line: usize) -> Latent {
        Latent {
            vector: self.vector(line).into(),
            precision: self.precision[line],
            posterior_variance: self.posterior_variance[line],
        }
    }

    /// A copy of these lines.
    pub fn select(&self, lines: &[u32]) -> Self {
        let latents: Vec<Latent> = lines.iter().map(|&line| self.latent(line as usize)).collect();
        Self::from_latents(&self.population, latents.iter().map(Some))
    }

    /// `[bias, factors, 1]` for `Row` and `[1, factors, bias]` for `Col`: the two multiply to the estimate.
    pub fn augmented(&self, role: Axis) -> Tall {
        let size = self.vectors.ncols();
        let mut augmented = Tall::ones((self.lines(), size + 1));
        augmented.slice_mut(s![.., 1..size]).assign(&self.factors());
        augmented
            .column_mut(role.orient(0, size).0)
            .assign(&self.vectors.column(0));
        augmented
    }
}

/// One low-rank model, while it is being fitted.
#[derive(Debug, Clone)]
pub struct Factors {
    pub sides: Pair<Side>,
    /// The variance of the noise.
    pub noise: f64,
}

impl Factors {
    /// A model of rank zero that knows only the variance to expect.
    pub fn blank(shape: Pair<usize>, variance: f64) -> Self {
        let share = Small::from_element(1, 1, variance / 2.0);
        let unknown = Latent {
            vector: Vector::from_elem(0.0, 1),
            precision: 1.0,
            posterior_variance: variance as f32,
        };
        let population = Population {
            unknown,
            covariance: share.clone(),
            uncertainty: share,
        };
        Self {
            sides: shape.map(|&len| Side::from_latents(&population, (0..len).map(|_| None))),
            noise: variance,
        }
    }

    /// A plain product with no biases and no posterior variance. A line with no cells in `data` is taken to be an
    /// average one.
    pub fn from_product(product: &LowRank, data: &Observed<f64>, noise: f64) -> Self {
        let balanced = product.truncated(<[f64]>::len).1;
        let side = |axis: Axis| {
            let mut vectors = Tall::zeros((data[axis].len(), product.rank() + 1));
            vectors.slice_mut(s![.., 1..]).assign(&balanced[axis]);
            let occupied = data.occupied()[axis].max(1) as f64;
            let weights: Vec<f64> = data[axis]
                .counts()
                .map(|count| f64::from(count > 0) / occupied)
                .collect();
            let mean = weighted_mean(vectors.view(), &weights);
            (0..weights.len())
                .filter(|&line| weights[line] == 0.0)
                .for_each(|line| vectors.row_mut(line).assign(&mean));
            let centred = &vectors - &mean;
            let covariance = weighted_gram(centred.view(), centred.view(), &weights);
            // The product has about unit size, and that is how far off a guess at an unknown line will be.
            let unknown = Latent {
                vector: mean.iter().copied().collect(),
                precision: 1.0,
                posterior_variance: 1.0,
            };
            let population = Population {
                unknown,
                uncertainty: &covariance * 0.0,
                covariance,
            };
            Side {
                vectors,
                precision: vec![1.0; weights.len()],
                posterior_variance: vec![0.0; weights.len()],
                population,
            }
        };
        Self {
            sides: Pair::from_fn(side),
            noise,
        }
    }

    /// The factors, besides the bias.
    pub fn rank(&self) -> usize {
        self.sides.rows.vectors.ncols() - 1
    }

    /// How many rows and columns there are.
    pub fn shape(&self) -> Pair<usize> {
        self.sides.map(Side::lines)
    }

    /// In standard units.
    #[inline]
    pub fn estimate(&self, row: usize, col: usize) -> f64 {
        estimate(self.sides.rows.vector(row), self.sides.cols.vector(col))
    }

    /// A cell's estimate and its variance.
    #[inline]
    pub fn predict(&self, row: usize, col: usize) -> (f64, f64) {
        let Pair { rows, cols } = &self.sides;
        let precisions = [rows.precision[row], cols.precision[col]];
        let variances = [rows.posterior_variance[row], cols.posterior_variance[col]];
        (
            self.estimate(row, col),
            predictive_variance(self.noise, precisions, variances),
        )
    }

    /// All the estimates, biases included.
    pub fn product(&self) -> LowRank {
        Pair::from_fn(|axis| self.sides[axis].augmented(axis))
    }

    /// The residuals on `data`, cut off at `limit` on either side.
    pub fn residuals(&self, data: &Observed, limit: f64) -> Observed {
        let tables = Pair::side_by_side(|axis| Table::from_array(self.sides[axis].augmented(axis).view()));
        let cut = |residual: f32| residual.min(limit as f32).max(-limit as f32);
        Pair::side_by_side(|axis| kernels::residuals(&data[axis], &tables[axis], &tables[axis.other()], cut))
    }

    /// Adds factors that are zero everywhere, up to `rank`.
    pub fn pad_to(&mut self, rank: usize) {
        let old = self.rank() + 1;
        let new = rank.max(self.rank()) + 1;
        for axis in Axis::BOTH {
            let Side {
                vectors, population, ..
            } = &mut self.sides[axis];
            let mut wider = Tall::zeros((vectors.nrows(), new));
            wider.slice_mut(s![.., ..old]).assign(vectors);
            *vectors = wider;
            population.unknown.vector.resize(new, 0.0);
            population.covariance.resize_mut(new, new, 0.0);
            population.uncertainty.resize_mut(new, new, 0.0);
        }
    }
}
