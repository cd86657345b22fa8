//! Updates the posterior of every line on one axis, given those on the other.

use super::pools::{self, Kind};
use super::prior::{precision_of, typical_regressors};
use crate::control::reserve;
use crate::kernels::{Gather, LinePosterior, Moments, POOLS, Posterior, Table, packed, packed_len};
use crate::linalg::{Small, Tall};
use crate::matrix::{Axis, Lines, Pair, split_by_lengths};
use crate::model::{Factors, Side};
use ndarray::ArrayView1;
use rayon::prelude::*;
use std::ops::Range;

const CHUNK_LINES: usize = 4096;
/// This many lines are summed and then solved, while their sums are in cache.
pub const BATCH_LINES: usize = 128;

pub struct HalfSweep<'a> {
    pub lines: &'a Lines,
    pub other: &'a Side,
    pub other_moments: &'a Moments,
    pub noise: f64,
    pub prior_means: &'a Tall,
    pub prior_precision: &'a Small,
}

pub struct Totals {
    pub lines: Vec<LinePosterior>,
    /// Of the lines that have cells.
    pub covariance_sum: Small,
    pub misfit: f64,
}

/// A run of lines, with their parts of a [`Side`] and of its [`Moments`].
struct Chunk<'a> {
    lines: Range<usize>,
    vectors: &'a mut [f64],
    means: &'a mut [f32],
    /// Empty if no line is to keep its own.
    covariances: &'a mut [f32],
}

struct ChunkTotals {
    lines: Vec<LinePosterior>,
    /// The packed sum of the covariances of each batch of lines that are alike.
    covariances: Vec<(Kind, Vec<f32>)>,
    misfit: f64,
}

pub fn pack(symmetric: &Small) -> Vec<f32> {
    (0..symmetric.nrows()).flat_map(|i| (0..=i).map(move |j| symmetric[(i, j)] as f32)).collect()
}

impl HalfSweep<'_> {
    /// Writes the new vectors and doubts to `side`, and all but the precisions to `moments`.
    pub fn run(&self, side: &mut Side, moments: &mut Moments) -> Totals {
        let Side { vectors, precision, doubt, .. } = side;
        let (size, chunks) = (vectors.ncols(), self.lines.chunks(CHUNK_LINES));
        let packed_priors = (pack(self.prior_precision), pack(&typical_regressors(self.other)));
        let lengths = |stride: usize| chunks.iter().map(move |chunk| chunk.len() * stride);
        let strides = (moments.means.stride(), moments.shapes.stride());
        let singles = &mut moments.shapes.flat_mut()[POOLS * strides.1..];
        let room = if singles.is_empty() { 0 } else { strides.1 };
        let pieces = (
            &chunks,
            split_by_lengths(vectors.as_slice_mut().expect("vectors are stored by line"), lengths(size)),
            split_by_lengths(moments.means.flat_mut(), lengths(strides.0)),
            split_by_lengths(
                singles,
                chunks.iter().map(|chunk| pools::singles(self.lines, chunk.clone(), size) * room),
            ),
        );
        let of_chunk = |(lines, vectors, means, covariances): (&Range<usize>, _, _, _)| {
            self.solve(Chunk { lines: lines.clone(), vectors, means, covariances }, precision, doubt, &packed_priors)
        };
        let parts: Vec<ChunkTotals> = pieces.into_par_iter().with_max_len(1).map(of_chunk).collect();

        let lines: Vec<LinePosterior> = parts.iter().flat_map(|part| part.lines.iter().copied()).collect();
        *doubt = lines.iter().map(|line| line.doubt).collect();
        let covariances = || parts.iter().flat_map(|part| &part.covariances);
        pools::share_out(self.lines, &lines, size, covariances(), moments);
        let mut sum = vec![0.0; packed_len(size)];
        for (_, part) in covariances().filter(|(kind, _)| *kind != Kind::Empty) {
            sum.iter_mut().zip(part).for_each(|(total, &entry)| *total += f64::from(entry));
        }
        let covariance_sum = Small::from_fn(size, size, |i, j| sum[packed(i.max(j), i.min(j))]);
        Totals { lines, covariance_sum, misfit: parts.iter().map(|part| part.misfit).sum() }
    }

    fn solve(&self, mut chunk: Chunk, precision: &[f32], doubt: &[f32], priors: &(Vec<f32>, Vec<f32>)) -> ChunkTotals {
        let (size, first) = (self.prior_means.ncols(), chunk.lines.start);
        let prior_means = self.prior_means.as_slice().expect("means are stored by line");
        let kind = |line: usize| Kind::of(self.lines.count(line), size);
        let mut order: Vec<usize> = chunk.lines.clone().collect();
        order.sort_by_cached_key(|&line| kind(line));
        let mut totals =
            ChunkTotals { lines: vec![Default::default(); order.len()], covariances: Vec::new(), misfit: 0.0 };
        for which in order.chunk_by(|&a, &b| kind(a) == kind(b)).flat_map(|alike| alike.chunks(BATCH_LINES)) {
            let (mut vectors, mut prior_mean) = (Table::zeros(which.len(), size + 1), Table::zeros(which.len(), size));
            for (slot, &line) in which.iter().enumerate() {
                vectors.set_row(slot, &chunk.vectors[(line - first) * size..][..size]);
                vectors.row_mut(slot)[size] = 1.0;
                prior_mean.set_row(slot, &prior_means[line * size..][..size]);
            }
            let noise: Vec<f32> = which.iter().map(|&line| self.noise as f32 / precision[line]).collect();
            let gather = Gather {
                lines: self.lines,
                which,
                rank: size - 1,
                other: self.other_moments,
                own: &vectors,
                own_noise: &noise,
                own_doubt: &which.iter().map(|&line| doubt[line]).collect::<Vec<_>>(),
            };
            let sums = gather.run();
            let kept = if kind(which[0]) == Kind::Single { which.len() * sums.products.stride() } else { 0 };
            let posterior = Posterior {
                rank: size - 1,
                products: &sums.products,
                noise: &noise,
                prior_mean: &prior_mean,
                prior_precision: &priors.0,
                typical_other: &priors.1,
                means: &mut vectors,
                covariances: chunk.covariances.split_off_mut(..kept).unwrap_or_default(),
            };
            let (lines, covariance_sum) = posterior.run();
            for (slot, (line, found)) in which.iter().map(|line| line - first).zip(lines).enumerate() {
                let (mean, vector) = (vectors.row(slot), &mut chunk.vectors[line * size..][..size]);
                chunk.means[line * mean.len()..][..mean.len()].copy_from_slice(mean);
                vector.iter_mut().zip(mean).for_each(|(to, &from)| *to = f64::from(from));
                (vector[0], totals.lines[line]) = (f64::from(mean[size]), found);
            }
            totals.misfit += sums.misfit;
            match totals.covariances.last_mut().filter(|last| last.0 == kind(which[0])) {
                Some((_, sum)) => sum.iter_mut().zip(covariance_sum).for_each(|(total, entry)| *total += entry),
                None => totals.covariances.push((kind(which[0]), covariance_sum)),
            }
        }
        totals
    }
}

/// Fits any lines of `axis` to the other side of `factors`, as if each were new. Gives each one's log evidence,
/// short of the constant `-ln(2π)/2` a cell. The noise is taken to be `noise`.
pub fn project(lines: &Lines, axis: Axis, factors: &Factors, noise: f64) -> (Side, Vec<f64>) {
    let shape = Pair::oriented(axis, lines.len(), lines.width());
    let _memory = reserve(super::working_bytes(shape, 0, factors.rank()));
    let (population, other) = (&factors.sides[axis].population, &factors.sides[axis.other()]);
    let mut side = Side::from_latents(population, (0..lines.len()).map(|_| None));
    // No cell may count as an outlier, or a line that does not fit would escape its evidence.
    side.doubt.fill(f32::INFINITY);
    let (prior_precision, log_determinant) = precision_of(&population.covariance);
    let prior_mean = ArrayView1::from(&population.unknown.vector[..]);
    let prior_means = &prior_mean.broadcast(side.vectors.dim()).expect("one mean serves all lines").to_owned();
    // The other side's doubt counts as noise. Left in its moments it would count as misfit, and bar good lines.
    let mut other_moments = pools::approximate_moments(other, 0);
    let mut log_precisions = Vec::with_capacity(other.lines());
    for ((note, &precision), &doubt) in other_moments.notes.iter_mut().zip(&other.precision).zip(&other.doubt) {
        let variance = noise / f64::from(precision) + f64::from(doubt);
        (note.root_precision, note.share) = ((noise / variance).sqrt() as f32, 0.0);
        log_precisions.push(-variance.ln());
    }
    let other_moments = &other_moments;
    let sweep = HalfSweep { lines, other, other_moments, noise, prior_means, prior_precision: &prior_precision };
    let totals = sweep.run(&mut side, &mut Moments::zeros(lines.len(), 0, factors.rank()));
    let evidence = lines.per_line(|line| {
        let normalisers: f64 = lines.entries(line).map(|(position, _)| log_precisions[position]).sum();
        f64::from(totals.lines[line].evidence) + 0.5 * (normalisers + log_determinant)
    });
    (side, evidence)
}
