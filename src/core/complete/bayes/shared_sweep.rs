//! A sweep over cells that lie in several places, each row whole in one. A place solves its own rows and sums for the
//! columns. The sums are added up, and the columns, the priors and the noise are solved as in a local sweep.

use super::half_sweep::HalfSweep;
use super::prior::{self, Prior};
use super::rank::principal_components_by_counts;
use super::statistics::{Accumulator, BATCH_LINES, Batch, Source, working_bytes};
use super::{Features, NOISE_FLOOR, noise, pools};
use crate::model::codec::{component_is_sound, latent_is_sound};
use crate::model::{Component, Factors, Latent, Side};
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::kernels::{Moments, Table, packed_len};
use mc_numeric::linalg::{Small, Tall};
use mc_numeric::matrix::{Axis, Observed, Pair, Region};
use mc_numeric::parallel;
use serde::{Deserialize, Serialize};

/// What one place needs for a sweep. The lines are its own.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Round {
    component: Component,
    lines: Pair<Vec<Latent>>,
    /// Of the rows.
    prior_means: Vec<f32>,
    prior_precision: Vec<f64>,
    scale_width: f64,
}

/// What a sweep found in one place.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Partial {
    rows: Vec<Latent>,
    /// Each row's `e_i`.
    errors: Vec<f32>,
    covariance_sum: Vec<f64>,
    /// Each column's packed `G_j` and `r_j`.
    sums: Vec<f32>,
    misfit: f64,
}

impl Round {
    /// Whether it is safe to run on cells of this shape.
    pub fn suits(&self, shape: Pair<usize>) -> bool {
        component_is_sound(&self.component) && self.component.noise > 0.0 && self.scale_width >= 0.0 && {
            let size = self.component.rank() + 1;
            self.lines.map(Vec::len) == shape
                && self
                    .lines
                    .rows
                    .iter()
                    .chain(&self.lines.cols)
                    .all(|latent| latent_is_sound(latent, size))
                && (self.prior_means.len(), self.prior_precision.len()) == (shape.rows * size, size * size)
        }
    }

    /// Solves the rows of `cells`, and sums for the columns.
    pub fn run(&self, cells: &Observed) -> Partial {
        let Component { noise, populations } = &self.component;
        let rank = self.component.rank();
        let shape = cells.shape();
        let singles = pools::singles(cells.rows.counts(), rank + 1);
        let _memory = reserve(working_bytes(shape, singles + 3 * shape.cols, rank));
        let Pair { mut rows, cols } =
            Pair::from_fn(|axis| Side::from_latents(&populations[axis], self.lines[axis].iter().map(Some)));
        let mut moments = pools::approximate_moments(&rows, singles);
        let sweep = HalfSweep {
            source: Source::Cells(Accumulator {
                lines: &cells.rows,
                other: &pools::approximate_moments(&cols, 0),
                scale_width: self.scale_width,
            }),
            other: &populations.cols,
            noise: *noise,
            prior_means: &Tall::from_shape_fn((shape.rows, rank + 1), |(row, k)| {
                self.prior_means[row * (rank + 1) + k].into()
            }),
            prior_precision: &Small::from_column_slice(rank + 1, rank + 1, &self.prior_precision),
        };
        let totals = sweep.run(&mut rows, &mut moments);
        let accumulator = Accumulator {
            lines: &cells.cols,
            other: &moments,
            scale_width: self.scale_width,
        };
        let accumulate = |lines: &[usize]| {
            let sums = accumulator.sums(&Batch::of(lines, &cols, *noise), rank);
            let packed: Vec<f32> = (0..lines.len())
                .flat_map(|slot| &sums.products.row(slot)[..packed_len(rank + 2)])
                .copied()
                .collect();
            (packed, sums.misfit)
        };
        let (sums, misfits): (Vec<_>, Vec<f64>) =
            parallel::map(Vec::from_iter(0..shape.cols).chunks(BATCH_LINES), accumulate)
                .into_iter()
                .unzip();
        Partial {
            rows: (0..shape.rows).map(|row| rows.latent(row)).collect(),
            errors: totals.lines.iter().map(|line| line.error).collect(),
            covariance_sum: totals.covariance_sum.as_slice().to_vec(),
            sums: sums.concat(),
            misfit: misfits.iter().sum(),
        }
    }
}

/// Holds every line's state between sweeps, and no cell.
pub struct SharedSolver<'a> {
    factors: Factors,
    counts: &'a Pair<Vec<usize>>,
    features: Pair<Features>,
    priors: Pair<Prior>,
    scale_width: f64,
}

impl<'a> SharedSolver<'a> {
    /// The priors start as those of `factors` are, and the lines that `is_fitted` denies start from them.
    pub fn new(
        mut factors: Factors,
        counts: &'a Pair<Vec<usize>>,
        features: Pair<Features>,
        is_fitted: impl Fn(Axis, usize) -> bool,
        scale_width: f64,
    ) -> Self {
        factors.noise = factors.noise.max(NOISE_FLOOR);
        let priors = Pair::from_fn(|axis| {
            let taught = (0..counts[axis].len()).map(|line| usize::from(is_fitted(axis, line)));
            Prior::resume(&features[axis], taught, &mut factors.sides[axis])
        });
        Self {
            factors,
            counts,
            features,
            priors,
            scale_width,
        }
    }

    /// The next sweep, for each of the places that hold these `regions`.
    pub fn rounds(&self, regions: &[Region]) -> Vec<Round> {
        let means = self.priors.rows.means(&self.features.rows);
        let round = |region: &Region| Round {
            component: Component::of(&self.factors),
            lines: Pair::from_fn(|axis| {
                region[axis]
                    .iter()
                    .map(|&line| self.factors.sides[axis].latent(line as usize))
                    .collect()
            }),
            prior_means: region
                .rows
                .iter()
                .flat_map(|&row| means.row(row as usize))
                .map(|&mean| mean as f32)
                .collect(),
            prior_precision: self.priors.rows.precision.as_slice().to_vec(),
            scale_width: self.scale_width,
        };
        regions.iter().inspect(|_| checkpoint()).map(round).collect()
    }

    /// Whether `partial` is a sound answer to the round for `region`.
    pub fn accepts(&self, region: &Region, partial: &Partial) -> bool {
        let size = self.factors.rank() + 1;
        let Pair { rows, cols } = region.size();
        [
            partial.rows.len(),
            partial.errors.len(),
            partial.covariance_sum.len(),
            partial.sums.len(),
        ] == [rows, rows, size * size, cols * packed_len(size + 1)]
            && partial.rows.iter().all(|latent| latent_is_sound(latent, size))
            && partial.sums.iter().chain(&partial.errors).all(|sum| sum.is_finite())
    }

    /// Ends the sweep, and gives its mean squared residual. The sums are added in the order of `regions`.
    pub fn merge(&mut self, regions: &[Region], partials: Vec<Partial>) -> f64 {
        let rank = self.factors.rank();
        let shape = self.factors.shape();
        let counts = self.counts;
        let _memory = reserve(working_bytes(shape, shape.cols, rank));
        let mut sums = Table::zeros(shape.cols, packed_len(rank + 2));
        let mut covariance_sum = Small::zeros(rank + 1, rank + 1);
        let mut errors = vec![(0.0, 0.0); shape.rows];
        let mut misfit = 0.0;
        for (region, partial) in regions.iter().zip(partials) {
            checkpoint();
            let side = &mut self.factors.sides.rows;
            for ((row, latent), error) in region
                .rows
                .iter()
                .map(|&row| row as usize)
                .zip(partial.rows)
                .zip(partial.errors)
            {
                side.vectors
                    .row_mut(row)
                    .assign(&ndarray::ArrayView1::from(&latent.vector[..]));
                side.posterior_variance[row] = latent.posterior_variance;
                errors[row] = (counts.rows[row] as f64, error.into());
            }
            for (&col, part) in region.cols.iter().zip(partial.sums.chunks(packed_len(rank + 2))) {
                sums.row_mut(col as usize)
                    .iter_mut()
                    .zip(part)
                    .for_each(|(sum, part)| *sum += part);
            }
            covariance_sum += Small::from_vec(rank + 1, rank + 1, partial.covariance_sum);
            misfit += partial.misfit;
        }
        self.learn(Axis::Row, &covariance_sum, &errors);
        let Pair { rows, cols } = &mut self.factors.sides;
        let sweep = HalfSweep {
            source: Source::Merged(&sums, &counts.cols),
            other: &rows.population,
            noise: self.factors.noise,
            prior_means: &self.priors.cols.means(&self.features.cols),
            prior_precision: &self.priors.cols.precision,
        };
        let totals = sweep.run(
            cols,
            &mut Moments::zeros(shape.cols, pools::singles(counts.cols.iter().copied(), rank + 1), rank),
        );
        self.learn(
            Axis::Col,
            &totals.covariance_sum,
            &totals.errors(counts.cols.iter().copied()),
        );
        misfit / counts.rows.iter().sum::<usize>().max(1) as f64
    }

    /// The prior and the noise, once the lines of `axis` are solved.
    fn learn(&mut self, axis: Axis, covariance_sum: &Small, errors: &[(f64, f64)]) {
        let counts = &self.counts[axis];
        let (side, other) = self.factors.sides.split_mut(axis);
        side.population.uncertainty = covariance_sum / counts.iter().filter(|&&count| count > 0).count().max(1) as f64;
        self.priors[axis] = Prior::resume(&self.features[axis], counts.iter().copied(), side);
        side.population.unknown.posterior_variance = prior::prior_variance(&side.population, &other.population);
        (self.factors.noise, side.precision) = noise::learn(errors, NOISE_FLOOR, self.scale_width > 0.0);
    }

    /// The factors, as principal components.
    pub fn finish(mut self) -> Factors {
        principal_components_by_counts(self.counts, &mut self.factors);
        self.factors
    }
}
