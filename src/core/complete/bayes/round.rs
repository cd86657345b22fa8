//! One shard's share of a sweep whose rows lie on several. `shared_sweep.rs` has the rest.
//!
//! A row is solved afresh from its own cells in each sweep, so nothing is kept of it, and every shard gets the same
//! [`Round`].

use super::features::{Scaling, unscaled};
use super::half_sweep::{HalfSweep, Totals};
use super::noise::Spread;
use super::pools;
use super::statistics::{Accumulator, BATCH_LINES, Batch, Source, working_bytes};
use crate::model::codec::{component_is_sound, latent_is_sound};
use crate::model::{Component, Latent, Side};
use mc_numeric::control::{Reservation, reserve};
use mc_numeric::kernels::{Moments, packed_len, sparse_times};
use mc_numeric::linalg::{Small, Tall, times, weighted_gram};
use mc_numeric::matrix::{Csr, Pair};
use mc_numeric::parallel;
use serde::{Deserialize, Serialize};

/// A solve finds a row's outliers and its own noise, and the next weighs its cells by those. These are the most solves in
/// a sweep and for the model. They end sooner once the error changes by under this share.
const SOLVES_IN_A_SWEEP: usize = 2;
const LAST_SOLVES: usize = 8;
const SETTLED: f64 = 1e-3;

/// Places any row in the singular vectors of a sample's mask.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct MaskProjection {
    /// For each column, what it adds to a row that has it.
    pub vectors: Vec<Vec<f32>>,
    /// Of a row.
    pub mean_cells: f64,
}

impl MaskProjection {
    pub fn of(&self, rows: &Csr) -> Tall {
        let shape = (self.vectors.len(), self.vectors[0].len());
        let vectors = Tall::from_shape_fn(shape, |(col, k)| self.vectors[col][k].into());
        let mut places = sparse_times(&rows.map(|_, _, _| 1.0f32), vectors.view());
        for (mut place, count) in places.rows_mut().into_iter().zip(rows.counts()) {
            place /= (count as f64 + self.mean_cells).sqrt();
        }
        places
    }
}

/// All that it takes to solve any row, and to sum for the columns.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Round {
    pub(super) component: Component,
    pub(super) cols: Vec<Latent>,
    pub(super) projection: MaskProjection,
    pub(super) scaling: Scaling,
    /// `B` and `Σ⁻¹` of the rows' prior, by column.
    pub(super) coefficients: Vec<f64>,
    pub(super) prior_precision: Vec<f64>,
    pub(super) spread: Spread,
    pub(super) scale_width: f64,
}

/// What a sweep found on one shard.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Partial {
    /// Over the rows: the sums of the outer products of `[f_i, m_i]`, and of `S_i`.
    pub(super) gram: Vec<f64>,
    pub(super) covariance_sum: Vec<f64>,
    /// Those that have cells there.
    pub(super) cols: Vec<ColumnSums>,
    pub(super) misfit: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct ColumnSums {
    pub col: u32,
    pub cells: u32,
    /// `G_j` and `r_j`, packed.
    pub sums: Vec<f32>,
}

/// Some rows, solved.
pub(super) struct Solved {
    pub side: Side,
    pub totals: Totals,
    features: Tall,
    moments: Moments,
    _memory: Reservation,
}

impl Round {
    /// The factors, besides the bias.
    pub fn rank(&self) -> usize {
        self.component.rank()
    }

    /// Whether it is safe to run on cells with this many columns.
    pub fn suits(&self, cols: usize) -> bool {
        let is_sound = component_is_sound(&self.component)
            && [self.component.noise, self.spread.strength, self.projection.mean_cells].map(|x| x > 0.0) == [true; 3]
            && self.scale_width >= 0.0;
        let (vectors, width) = (&self.projection.vectors, self.scaling.centres.len());
        is_sound && cols > 0 && width > 1 && {
            let size = self.rank() + 1;
            [self.cols.len(), vectors.len(), self.scaling.factors.len()] == [cols, cols, width]
                && [self.coefficients.len(), self.prior_precision.len()] == [width * size, size * size]
                && self.cols.iter().all(|latent| latent_is_sound(latent, size))
                && vectors.iter().all(|vector| vector.len() == width - 1)
        }
    }

    fn columns(&self) -> (Side, Moments, Reservation) {
        let cols = self.cols.len();
        let memory = reserve(working_bytes(Pair { rows: 0, cols }, cols, self.rank()));
        let side = Side::from_latents(&self.component.populations.cols, self.cols.iter().map(Some));
        let moments = pools::approximate_moments(&side, 0);
        (side, moments, memory)
    }

    fn solve_beside(&self, rows: &Csr, cols: &Moments, solves: usize) -> Solved {
        let Component { noise, populations } = &self.component;
        let size = self.rank() + 1;
        let singles = pools::singles(rows.counts(), size);
        let shape = Pair {
            rows: rows.len(),
            cols: 0,
        };
        let memory = reserve(working_bytes(shape, singles, size - 1) + rows.cells() * 20);
        let counts: Vec<f64> = rows.counts().map(|count| count as f64).collect();
        let features = self.scaling.apply(unscaled(&counts, &self.projection.of(rows), None));
        let coefficients = Small::from_column_slice(features.ncols(), size, &self.coefficients);
        let sweep = HalfSweep {
            source: Source::Cells(Accumulator {
                lines: rows,
                other: cols,
                scale_width: self.scale_width,
            }),
            other: &populations.cols,
            noise: *noise,
            prior_means: &times(features.view(), &coefficients),
            prior_precision: &Small::from_column_slice(size, size, &self.prior_precision),
        };
        let mut side = Side::from_latents(&populations.rows, (0..rows.len()).map(|_| None));
        let mut moments = Moments::zeros(rows.len(), singles, size - 1);
        let mut solve = || {
            let totals = sweep.run(&mut side, &mut moments);
            side.precision = self.spread.precisions(&totals.errors(rows.counts()), *noise);
            totals
        };
        let error = |totals: &Totals| totals.lines.iter().map(|line| f64::from(line.error)).sum::<f64>();
        let mut totals = solve();
        for _ in 1..solves {
            let before = error(&std::mem::replace(&mut totals, solve()));
            if (before / error(&totals) - 1.0).abs() < SETTLED {
                break;
            }
        }
        for (note, precision) in moments.notes.iter_mut().zip(&side.precision) {
            note.root_precision = precision.sqrt();
        }
        Solved {
            side,
            totals,
            features,
            moments,
            _memory: memory,
        }
    }

    pub(super) fn solve_each(&self, bands: impl Iterator<Item = Csr>) -> impl Iterator<Item = Solved> {
        let columns = self.columns();
        bands.map(move |band| self.solve_beside(&band, &columns.1, LAST_SOLVES))
    }

    /// The rows of each of the `bands`, which are in standard units.
    pub fn solve(&self, bands: impl Iterator<Item = Csr>) -> impl Iterator<Item = Side> {
        self.solve_each(bands).map(|solved| solved.side)
    }

    /// Solves the rows as [`Self::solve`] does, and sums for the priors and the columns.
    pub fn sweep(&self, bands: impl Iterator<Item = Csr>) -> Partial {
        let (rank, width) = (self.rank(), self.scaling.centres.len());
        let (cols, col_moments, _memory) = self.columns();
        let mut gram = Small::zeros(width + rank + 1, width + rank + 1);
        let mut covariance_sum = Small::zeros(rank + 1, rank + 1);
        let empty = |col| ColumnSums {
            col,
            cells: 0,
            sums: Vec::new(),
        };
        let mut of_cols: Vec<ColumnSums> = (0..cols.lines() as u32).map(empty).collect();
        let mut misfit = 0.0;
        for band in bands {
            let solved = self.solve_beside(&band, &col_moments, SOLVES_IN_A_SWEEP);
            let presence: Vec<f64> = band.counts().map(|count| f64::from(count > 0)).collect();
            let joined = ndarray::concatenate![ndarray::Axis(1), solved.features, solved.side.vectors];
            gram += weighted_gram(joined.view(), joined.view(), &presence);
            covariance_sum += &solved.totals.covariance_sum;
            let by_col = band.transposed();
            let accumulator = Accumulator {
                lines: &by_col,
                other: &solved.moments,
                scale_width: self.scale_width,
            };
            let accumulate = |batch: &mut [ColumnSums]| {
                let first = batch[0].col as usize;
                let lines: Vec<usize> = (first..first + batch.len())
                    .filter(|&col| by_col.count(col) > 0)
                    .collect();
                let sums = accumulator.sums(&Batch::of(&lines, &cols, self.component.noise), rank);
                for (slot, &col) in lines.iter().enumerate() {
                    let ColumnSums { cells, sums: total, .. } = &mut batch[col - first];
                    *cells += by_col.count(col) as u32;
                    total.resize(packed_len(rank + 2), 0.0);
                    let parts = sums.products.row(slot);
                    total.iter_mut().zip(parts).for_each(|(sum, part)| *sum += part);
                }
                sums.misfit
            };
            misfit += parallel::map(of_cols.chunks_mut(BATCH_LINES), accumulate)
                .iter()
                .sum::<f64>();
        }
        of_cols.retain(|col| col.cells > 0);
        Partial {
            gram: gram.as_slice().to_vec(),
            covariance_sum: covariance_sum.as_slice().to_vec(),
            cols: of_cols,
            misfit,
        }
    }

    /// Whether `partial` is a sound answer to it.
    pub fn accepts(&self, partial: &Partial) -> bool {
        let size = self.rank() + 1;
        let is_sound = |ColumnSums { col, sums, .. }: &ColumnSums| {
            (*col as usize) < self.cols.len()
                && sums.len() == packed_len(size + 1)
                && sums.iter().all(|sum| sum.is_finite())
        };
        [partial.gram.len(), partial.covariance_sum.len()] == [(self.scaling.centres.len() + size).pow(2), size * size]
            && partial
                .gram
                .iter()
                .chain(&partial.covariance_sum)
                .all(|sum| sum.is_finite())
            && partial.cols.iter().all(is_sound)
    }
}
