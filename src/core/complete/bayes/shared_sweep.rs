//! Sweeps over cells that lie on several shards, each row whole on one. A shard solves its own rows and sums over them
//! (`round.rs`). Here the sums are added up, and the columns, the priors and the noise are solved as in a local sweep.

use super::half_sweep::HalfSweep;
use super::noise::{self, Spread};
use super::prior::{self, Prior};
use super::rank::{ChangeOfBasis, principal_components_of_sample};
use super::round::{ColumnSums, MaskProjection, Partial, Round};
use super::statistics::{Source, working_bytes};
use super::{Features, NOISE_FLOOR, pools};
use crate::model::{Component, Factors, Latent, Side};
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::kernels::{Moments, Table, packed_len};
use mc_numeric::linalg::{Search, Small, count_weights, weighted_singular};
use mc_numeric::matrix::{Observed, Pair};
use nalgebra::DVector;

/// The singular vectors of the mask that serve as features.
const MASK_VECTORS: usize = 16;

/// Holds the columns between sweeps, and no row.
pub struct SharedSolver {
    round: Round,
    /// The features of a row of which nothing is known.
    of_unknown_row: DVector<f64>,
    col_features: Features,
    col_prior: Prior,
}

impl SharedSolver {
    /// Starts from the `factors` of a `sample` of the rows. `col_counts` and `rows` are those of all the cells.
    pub fn new(
        sample: &Observed,
        mut factors: Factors,
        (rows, col_counts): (usize, &[usize]),
        scale_width: f64,
        seed: u64,
    ) -> Self {
        let weights = count_weights(sample);
        let mask = sample.map_values(|_, _, _| 1.0f32);
        let col_places = weighted_singular(&mask, &weights, Search::rough(MASK_VECTORS, 5, seed))
            .vectors
            .cols;
        let single = |vector: ndarray::ArrayView1<f64>| vector.iter().map(|&entry| entry as f32).collect();
        let projection = MaskProjection {
            vectors: (&col_places * &weights.cols).rows().into_iter().map(single).collect(),
            mean_cells: col_counts.iter().sum::<usize>() as f64 / rows as f64,
        };
        let (row_features, scaling) = Features::with_scaling(sample.rows.counts(), &projection.of(&sample.rows), None);
        let col_features = Features::standardised(col_counts.iter().copied(), &col_places, None);
        let row_prior = Prior::resume(&row_features, sample.rows.counts(), &mut factors.sides.rows);
        let col_prior = Prior::resume(&col_features, sample.cols.counts(), &mut factors.sides.cols);
        factors.noise = factors.noise.max(NOISE_FLOOR);
        let mut round = Round {
            component: Component::of(&factors),
            cols: latents(&factors.sides.cols),
            projection,
            scaling,
            coefficients: row_prior.coefficients.as_slice().to_vec(),
            prior_precision: row_prior.precision.as_slice().to_vec(),
            spread: Spread::learn(&[], NOISE_FLOOR, false).0,
            scale_width,
        };
        // How much the rows differ in their noise is learned once, from the sample.
        let solved = round.solve_each(std::iter::once(sample.rows.clone()));
        let errors: Vec<_> = solved
            .flat_map(|solved| solved.totals.errors(sample.rows.counts()))
            .collect();
        round.spread = Spread::learn(&errors, NOISE_FLOOR, scale_width > 0.0).0;
        Self {
            round,
            of_unknown_row: row_features.of_unknown,
            col_features,
            col_prior,
        }
    }

    /// The next sweep.
    pub fn round(&self) -> &Round {
        &self.round
    }

    /// Ends a sweep with the `partials` that its round accepts, and gives its mean squared residual.
    pub fn merge(&mut self, partials: Vec<Partial>) -> f64 {
        let round = &mut self.round;
        let (size, cols) = (round.rank() + 1, round.cols.len());
        let _memory = reserve(working_bytes(Pair { rows: 0, cols }, 2 * cols, size - 1));
        let joint = self.of_unknown_row.len() + size;
        let (mut gram, mut covariance_sum) = (Small::zeros(joint, joint), Small::zeros(size, size));
        let (mut sums, mut counts) = (Table::zeros(cols, packed_len(size + 1)), vec![0; cols]);
        let mut misfit = 0.0;
        for partial in partials {
            checkpoint();
            gram += Small::from_vec(joint, joint, partial.gram);
            covariance_sum += Small::from_vec(size, size, partial.covariance_sum);
            misfit += partial.misfit;
            for ColumnSums {
                col,
                cells,
                sums: parts,
            } in partial.cols
            {
                counts[col as usize] += cells as usize;
                let total = sums.row_mut(col as usize);
                total.iter_mut().zip(parts).for_each(|(sum, part)| *sum += part);
            }
        }
        let Pair { rows, cols } = &mut round.component.populations;
        rows.uncertainty = covariance_sum / gram[(0, 0)].max(1.0);
        let row_prior = Prior::from_gram(&gram, &self.of_unknown_row, rows);
        rows.unknown.posterior_variance = prior::prior_variance(rows, cols);
        round.coefficients = row_prior.coefficients.as_slice().to_vec();
        round.prior_precision = row_prior.precision.as_slice().to_vec();
        self.solve_columns(&sums, &counts);
        misfit / counts.iter().sum::<usize>().max(1) as f64
    }

    /// And then their prior, and the noise.
    fn solve_columns(&mut self, sums: &Table, counts: &[usize]) {
        let round = &mut self.round;
        let rank = round.rank();
        let Component { noise, populations } = &mut round.component;
        let mut side = Side::from_latents(&populations.cols, round.cols.iter().map(Some));
        let sweep = HalfSweep {
            source: Source::Merged(sums, counts),
            other: &populations.rows,
            noise: *noise,
            prior_means: &self.col_prior.means(&self.col_features),
            prior_precision: &self.col_prior.precision,
        };
        let counts = || counts.iter().copied();
        let mut moments = Moments::zeros(side.lines(), pools::singles(counts(), rank + 1), rank);
        let totals = sweep.run(&mut side, &mut moments);
        side.population.uncertainty =
            &totals.covariance_sum / counts().filter(|&count| count > 0).count().max(1) as f64;
        self.col_prior = Prior::resume(&self.col_features, counts(), &mut side);
        side.population.unknown.posterior_variance = prior::prior_variance(&side.population, &populations.rows);
        (*noise, side.precision) = noise::learn(&totals.errors(counts()), NOISE_FLOOR, round.scale_width > 0.0);
        round.cols = latents(&side);
        populations.cols = side.population;
    }

    /// The factors of the `sample`'s rows and of the columns, as principal components. A row that [`Self::round`] solves
    /// joins them by the change of basis.
    pub fn finish(&self, sample: &Observed, least_rank: usize) -> (Factors, ChangeOfBasis) {
        let Round { component, cols, .. } = &self.round;
        let rows = self.round.solve(std::iter::once(sample.rows.clone())).next();
        let mut factors = Factors {
            sides: Pair {
                rows: rows.expect("a band gives a side"),
                cols: Side::from_latents(&component.populations.cols, cols.iter().map(Some)),
            },
            noise: component.noise,
        };
        let change = principal_components_of_sample(sample, &mut factors, least_rank);
        (factors, change)
    }
}

fn latents(side: &Side) -> Vec<Latent> {
    (0..side.lines()).map(|line| side.latent(line)).collect()
}
