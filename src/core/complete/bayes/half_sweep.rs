//! Solves for the posterior of every line on one axis, given those on the other.

use super::pools::{self, Kind};
use super::prior::{precision_of, typical_regressors};
use super::statistics::{Accumulator, BATCH_LINES, Batch, Source, working_bytes};
use crate::model::{Population, Side, predictive_variance};
use mc_numeric::control::reserve;
use mc_numeric::kernels::{LinePosterior, Moments, POOLS, Posterior, Table, pack, packed_len, unpack};
use mc_numeric::linalg::{Small, Tall};
use mc_numeric::matrix::{Axis, Csr, Pair, split_by_lengths};
use mc_numeric::parallel;
use ndarray::ArrayView1;
use std::ops::Range;

/// All that the update of one axis depends on.
pub struct HalfSweep<'a> {
    pub source: Source<'a>,
    /// Of the other axis.
    pub other: &'a Population,
    pub noise: f64,
    pub prior_means: &'a Tall,
    pub prior_precision: &'a Small,
}

/// What a half sweep leaves for learning the prior and the noise.
pub struct Totals {
    pub lines: Vec<LinePosterior>,
    /// Of the lines that have cells.
    pub covariance_sum: Small,
    pub misfit: f64,
}

impl Totals {
    /// Each line's count of cells, and its expected squared error `e_i`.
    pub fn errors(&self, counts: impl Iterator<Item = usize>) -> Vec<(f64, f64)> {
        counts
            .zip(&self.lines)
            .map(|(count, line)| (count as f64, f64::from(line.error)))
            .collect()
    }
}

/// A run of lines, with their parts of the [`Moments`].
struct Chunk<'a> {
    lines: Range<usize>,
    means: &'a mut [f32],
    /// Empty if no line is to keep its own.
    covariances: &'a mut [f32],
}

struct ChunkTotals {
    lines: Vec<LinePosterior>,
    /// The packed sum of the covariances of each kind of line.
    covariances: Vec<(Kind, Vec<f32>)>,
    misfit: f64,
}

impl HalfSweep<'_> {
    /// Writes the new vectors and posterior variances to `side`, and all but the precisions to `moments`.
    pub fn run(&self, side: &mut Side, moments: &mut Moments) -> Totals {
        let size = side.vectors.ncols();
        let chunks = self.source.chunks();
        let counts = |lines: Range<usize>| lines.map(|line| self.source.count(line));
        let mean_stride = moments.means.stride();
        let shape_stride = moments.shapes.stride();
        let singles = &mut moments.shapes.flat_mut()[POOLS * shape_stride..];
        let room = if singles.is_empty() { 0 } else { shape_stride };
        let means = split_by_lengths(
            moments.means.flat_mut(),
            chunks.iter().map(|chunk| chunk.len() * mean_stride),
        );
        let covariances = split_by_lengths(
            singles,
            chunks
                .iter()
                .map(|chunk| pools::singles(counts(chunk.clone()), size) * room),
        );
        let chunks = chunks.into_iter().zip(means).zip(covariances);
        let parts = parallel::map(chunks, |((lines, means), covariances)| {
            self.solve(
                Chunk {
                    lines,
                    means,
                    covariances,
                },
                side,
            )
        });
        let lines: Vec<LinePosterior> = parts.iter().flat_map(|part| part.lines.iter().copied()).collect();
        side.posterior_variance = lines.iter().map(|line| line.posterior_variance).collect();
        let vectors = side
            .vectors
            .as_slice_mut()
            .expect("vectors are stored by line")
            .chunks_mut(size);
        vectors.enumerate().for_each(|(line, vector)| {
            let mean = moments.means.row(line);
            vector
                .iter_mut()
                .zip(mean)
                .for_each(|(to, &from)| *to = f64::from(from));
            vector[0] = f64::from(mean[size]);
        });
        let covariances = || parts.iter().flat_map(|part| &part.covariances);
        pools::share_out(counts(0..lines.len()), &lines, size, covariances(), moments);
        let mut sum = vec![0.0; packed_len(size)];
        for (_, part) in covariances().filter(|(kind, _)| *kind != Kind::Empty) {
            sum.iter_mut()
                .zip(part)
                .for_each(|(total, &entry)| *total += f64::from(entry));
        }
        Totals {
            lines,
            covariance_sum: unpack(&sum, size),
            misfit: parts.iter().map(|part| part.misfit).sum(),
        }
    }

    fn solve(&self, mut chunk: Chunk, before: &Side) -> ChunkTotals {
        let size = self.prior_means.ncols();
        let first = chunk.lines.start;
        let prior_means = self.prior_means.as_slice().expect("means are stored by line");
        let prior_precision = &pack(self.prior_precision);
        let typical_other = &pack(&typical_regressors(self.other));
        let kind = |line: usize| Kind::of(self.source.count(line), size);
        let mut by_kind = [const { Vec::new() }; Kind::COUNT];
        for line in chunk.lines.clone() {
            by_kind[kind(line).number()].push(line);
        }
        let mut totals = ChunkTotals {
            lines: vec![Default::default(); chunk.lines.len()],
            covariances: Vec::new(),
            misfit: 0.0,
        };
        for lines in by_kind.iter().flat_map(|alike| alike.chunks(BATCH_LINES)) {
            let mut batch = Batch::of(lines, before, self.noise);
            let mut prior_mean = Table::zeros(lines.len(), size);
            for (slot, &line) in lines.iter().enumerate() {
                prior_mean.set_row(slot, &prior_means[line * size..][..size]);
            }
            let sums = self.source.sums(&batch, size - 1);
            let kept = if kind(lines[0]) == Kind::Single {
                lines.len() * sums.products.stride()
            } else {
                0
            };
            let posterior = Posterior {
                rank: size - 1,
                products: &sums.products,
                noise: &batch.noise,
                prior_mean: &prior_mean,
                prior_precision,
                typical_other,
                means: &mut batch.vectors,
                covariances: chunk.covariances.split_off_mut(..kept).unwrap_or_default(),
            };
            let (posteriors, covariance_sum) = posterior.run();
            for (slot, (line, found)) in lines.iter().map(|line| line - first).zip(posteriors).enumerate() {
                let mean = batch.vectors.row(slot);
                chunk.means[line * mean.len()..][..mean.len()].copy_from_slice(mean);
                totals.lines[line] = found;
            }
            totals.misfit += sums.misfit;
            match totals.covariances.last_mut().filter(|last| last.0 == kind(lines[0])) {
                Some((_, sum)) => sum
                    .iter_mut()
                    .zip(covariance_sum)
                    .for_each(|(total, entry)| *total += entry),
                None => totals.covariances.push((kind(lines[0]), covariance_sum)),
            }
        }
        totals
    }
}

/// Fits `lines` to the `other` side of a model, as if each were a new member of `population`.
/// Gives each one's log evidence too, short of the constant `-ln(2π)/2` a cell.
pub fn project(lines: &Csr, population: &Population, other: &Side, noise: f64) -> (Side, Vec<f64>) {
    let rank = other.vectors.ncols() - 1;
    let _memory = reserve(working_bytes(
        Pair::oriented(Axis::Row, lines.len(), lines.width()),
        0,
        rank,
    ));
    let mut side = Side::from_latents(population, (0..lines.len()).map(|_| None));
    let (prior_precision, log_determinant) = precision_of(&population.covariance);
    let prior_mean = ArrayView1::from(&population.unknown.vector[..]);
    let prior_means = &prior_mean
        .broadcast(side.vectors.dim())
        .expect("one mean serves all lines")
        .to_owned();
    // The other side's posterior variance counts as noise. In its moments it would count as misfit, and bar good lines.
    let mut moments = pools::approximate_moments(other, 0);
    let mut log_precisions = Vec::with_capacity(other.lines());
    for (line, note) in moments.notes.iter_mut().enumerate() {
        let variance = predictive_variance(
            noise,
            [1.0, other.precision[line]],
            [0.0, other.posterior_variance[line]],
        );
        note.root_precision = (noise / variance).sqrt() as f32;
        note.share = 0.0;
        log_precisions.push(-variance.ln());
    }
    // No cell may count as an outlier, or a line that does not fit would escape its evidence.
    let source = Source::Cells(Accumulator {
        lines,
        other: &moments,
        scale_width: f64::INFINITY,
    });
    let sweep = HalfSweep {
        source,
        other: &other.population,
        noise,
        prior_means,
        prior_precision: &prior_precision,
    };
    let totals = sweep.run(&mut side, &mut Moments::zeros(lines.len(), 0, rank));
    let evidence = lines.per_line(|line| {
        let normalisers: f64 = lines.entries(line).map(|(position, _)| log_precisions[position]).sum();
        f64::from(totals.lines[line].evidence) + 0.5 * (normalisers + log_determinant)
    });
    (side, evidence)
}
