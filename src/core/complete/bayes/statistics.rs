//! The sums over a line's cells from which its posterior is solved: `G_i` and `r_i`, packed into one triangle.

use crate::model::Side;
use mc_numeric::kernels::{Gather, Moments, OUTLIER_SIGMAS, Sums, Table, packed_len};
use mc_numeric::matrix::{Csr, Pair};
use mc_numeric::parallel::runs_of;
use std::ops::Range;

const CHUNK_LINES: usize = 4096;
/// This many lines are summed and then solved, while their sums are in cache.
pub const BATCH_LINES: usize = 128;

/// The bytes that a run of the solver and the calls around it need for factors of this shape, if `singles` lines are
/// short enough to keep their own covariances.
pub fn working_bytes(shape: Pair<usize>, singles: usize, rank: usize) -> usize {
    let [mean, covariance] = [rank + 2, packed_len(rank + 2)].map(|width| Table::stride_for(width) * size_of::<f32>());
    // Workers hold sums of a covariance's size for the lines that they are at.
    (singles + shape.sum().min(8 * BATCH_LINES)) * covariance + shape.sum() * (mean + 5 * (rank + 2) * size_of::<f64>())
}

/// Some lines as they stand before an update, which decides the cells that count as outliers.
pub struct Batch<'a> {
    pub lines: &'a [usize],
    /// `[bias, factors, 1]`.
    pub vectors: Table,
    /// `σ² / τ_i`.
    pub noise: Vec<f32>,
    posterior_variance: Vec<f32>,
}

impl<'a> Batch<'a> {
    /// These lines of `side`.
    pub fn of(lines: &'a [usize], side: &Side, noise: f64) -> Self {
        let size = side.vectors.ncols();
        let mut vectors = Table::zeros(lines.len(), size + 1);
        for (slot, &line) in lines.iter().enumerate() {
            vectors.set_row(slot, side.vector(line));
            vectors.row_mut(slot)[size] = 1.0;
        }
        Self {
            lines,
            vectors,
            noise: lines.iter().map(|&line| noise as f32 / side.precision[line]).collect(),
            posterior_variance: lines.iter().map(|&line| side.posterior_variance[line]).collect(),
        }
    }
}

/// Sums over cells that are at hand.
#[derive(Clone, Copy)]
pub struct Accumulator<'a> {
    pub lines: &'a Csr,
    /// The posteriors of the other axis.
    pub other: &'a Moments,
    /// No residual up to this size makes its cell an outlier.
    pub scale_width: f64,
}

impl Accumulator<'_> {
    /// `G_i` and `r_i` for each line of the batch.
    pub fn sums(self, batch: &Batch, rank: usize) -> Sums {
        let least = (self.scale_width as f32 / OUTLIER_SIGMAS).powi(2);
        let own_variance = &batch
            .posterior_variance
            .iter()
            .map(|own| own.max(least))
            .collect::<Vec<_>>();
        let Self { lines, other, .. } = self;
        Gather {
            lines,
            which: batch.lines,
            rank,
            other,
            own: &batch.vectors,
            own_noise: &batch.noise,
            own_variance,
        }
        .run()
    }
}

/// Where a half sweep gets its sums.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// They are accumulated a batch at a time, and never all held.
    Cells(Accumulator<'a>),
    /// They were accumulated elsewhere, and added up. The counts are of each line's cells.
    Merged(&'a Table, &'a [usize]),
}

impl Source<'_> {
    /// The cells of one line.
    pub fn count(self, line: usize) -> usize {
        match self {
            Self::Cells(cells) => cells.lines.count(line),
            Self::Merged(_, counts) => counts[line],
        }
    }

    /// Runs of lines that take about the same time.
    pub fn chunks(self) -> Vec<Range<usize>> {
        match self {
            Self::Cells(cells) => cells.lines.chunks(CHUNK_LINES),
            Self::Merged(_, counts) => runs_of(counts.len(), BATCH_LINES).collect(),
        }
    }

    /// `G_i` and `r_i` for each line of the batch.
    pub fn sums(self, batch: &Batch, rank: usize) -> Sums {
        match self {
            Self::Cells(cells) => cells.sums(batch, rank),
            Self::Merged(all, _) => {
                let mut products = Table::zeros(batch.lines.len(), packed_len(rank + 2));
                batch
                    .lines
                    .iter()
                    .enumerate()
                    .for_each(|(slot, &line)| products.row_mut(slot).copy_from_slice(all.row(line)));
                Sums { products, misfit: 0.0 }
            }
        }
    }
}
