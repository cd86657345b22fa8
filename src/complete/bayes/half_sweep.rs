//! Updates the posterior of every line on one axis, given those on the other.

use super::prior::{precision_of, typical_regressors};
use crate::control::{checkpoint, reserve};
use crate::kernels::{Gather, LinePosterior, Moments, Posterior, Table, packed, packed_len};
use crate::linalg::{Small, Tall};
use crate::matrix::{Axis, Lines, Pair, split_by_lengths};
use crate::model::{Factors, Side};
use ndarray::{ArrayView1, s};
use rayon::prelude::*;
use std::ops::Range;

/// More lines in a chunk reuse more of a tile, until their own sums no longer fit in cache.
const CHUNK_LINES: usize = 256;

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
    pub covariance_sum: Small,
    pub misfit: f64,
}

fn pack(symmetric: &Small) -> Vec<f32> {
    (0..symmetric.nrows()).flat_map(|i| (0..=i).map(move |j| symmetric[(i, j)] as f32)).collect()
}

impl HalfSweep<'_> {
    /// Writes the new vectors and doubts to `side`, and the new moments to `moments`.
    pub fn run(&self, side: &mut Side, moments: &mut Moments) -> Totals {
        let size = side.vectors.ncols();
        let (prior_precision, typical_other) = (pack(self.prior_precision), pack(&typical_regressors(self.other)));
        let chunks = self.lines.chunks(CHUNK_LINES);
        let lengths = |stride: usize| chunks.iter().map(move |chunk| chunk.len() * stride);
        let strides = (moments.first.stride(), moments.second.stride());
        let vectors = side.vectors.as_slice_mut().expect("vectors are stored by line");
        let of_chunk = |(chunk, vectors, first, second): (&Range<usize>, &mut [f64], &mut [f32], &mut [f32])| {
            let mut own = Table::zeros(chunk.len(), size + 1);
            for (slot, vector) in vectors.chunks(size).enumerate() {
                own.row_mut(slot).iter_mut().zip(vector.iter().chain([&1.0])).for_each(|(to, &from)| *to = from as f32);
            }
            let noise: Vec<f32> = side.precision[chunk.clone()].iter().map(|own| self.noise as f32 / own).collect();
            let gather = Gather {
                lines: self.lines,
                chunk: chunk.clone(),
                rank: size - 1,
                other: self.other_moments,
                other_precision: &self.other.precision,
                own: &own,
                own_noise: &noise,
                own_doubt: &side.doubt[chunk.clone()],
            };
            let sums = gather.run();
            let posterior = Posterior {
                rank: size - 1,
                sums: &sums,
                noise: &noise,
                prior_mean: &Table::from_array(self.prior_means.slice(s![chunk.clone(), ..])),
                prior_precision: &prior_precision,
                typical_other: &typical_other,
                first,
                second,
            };
            let (lines, covariance_sum) = posterior.run();
            for (vector, moment) in vectors.chunks_mut(size).zip(first.chunks(strides.0)) {
                vector.iter_mut().zip(moment).for_each(|(to, &from)| *to = f64::from(from));
                vector[0] = f64::from(moment[size]);
            }
            (lines, covariance_sum, sums.misfit)
        };
        let pieces = (
            &chunks,
            split_by_lengths(vectors, lengths(size)),
            split_by_lengths(moments.first.flat_mut(), lengths(strides.0)),
            split_by_lengths(moments.second.flat_mut(), lengths(strides.1)),
        );
        let parts: Vec<_> = pieces.into_par_iter().with_max_len(1).map(of_chunk).collect();
        let lines: Vec<LinePosterior> = parts.iter().flat_map(|part| part.0.iter().copied()).collect();
        side.doubt = lines.iter().map(|line| line.doubt).collect();
        let mut sum = vec![0.0; packed_len(size)];
        for part in &parts {
            sum.iter_mut().zip(&part.1).for_each(|(total, &entry)| *total += f64::from(entry));
        }
        let covariance_sum = Small::from_fn(size, size, |i, j| sum[packed(i.max(j), i.min(j))]);
        Totals { lines, covariance_sum, misfit: parts.iter().map(|part| part.2).sum() }
    }
}

/// Moments from the compact form: each line's covariance is the axis's mean one, scaled by the line's doubt.
pub fn approximate_moments(side: &Side) -> Moments {
    let size = side.vectors.ncols();
    let place = |k: usize| if k == size { 0 } else { k };
    let uncertainty = &side.population.uncertainty;
    let shape =
        pack(&Small::from_fn(
            size + 1,
            size + 1,
            |i, j| if i * j == 0 { 0.0 } else { uncertainty[(place(i), place(j))] },
        ));
    let mean_doubt = side.doubt.iter().map(|&doubt| f64::from(doubt)).sum::<f64>() / side.lines().max(1) as f64;
    let mut moments = Moments::zeros(side.lines(), size - 1);
    moments.first = Table::from_array(side.augmented(Axis::Col).view());
    let (first, stride) = (&moments.first, moments.second.stride());
    moments.second.flat_mut().par_chunks_mut(stride).enumerate().with_min_len(256).for_each(|(line, second)| {
        checkpoint();
        let (mean, share) = (first.row(line), (f64::from(side.doubt[line]) / mean_doubt.max(1e-30)) as f32);
        for i in 0..=size {
            let row = packed(i, 0)..=packed(i, i);
            for ((entry, shape), other) in second[row.clone()].iter_mut().zip(&shape[row]).zip(mean) {
                *entry = mean[i] * other + share * shape;
            }
        }
    });
    moments
}

/// Fits any lines of `axis` to the other side of `factors`, as if each were new. Gives each one's log evidence,
/// short of the constant `-ln(2π)/2` a cell. The noise is taken to be `noise`.
pub fn project(lines: &Lines, axis: Axis, factors: &Factors, noise: f64) -> (Side, Vec<f64>) {
    let shape = Pair::oriented(axis, lines.len(), lines.width());
    let _memory = reserve(super::working_bytes(shape, factors.rank()));
    let (population, other) = (&factors.sides[axis].population, &factors.sides[axis.other()]);
    let mut side = Side::from_latents(population, (0..lines.len()).map(|_| None));
    // No cell may count as an outlier, or a line that does not fit would escape its evidence.
    side.doubt.fill(f32::INFINITY);
    let (prior_precision, log_determinant) = precision_of(&population.covariance);
    let prior_mean = ArrayView1::from(&population.unknown.vector[..]);
    let prior_means = &prior_mean.broadcast(side.vectors.dim()).expect("one mean serves all lines").to_owned();
    // The other side's doubt counts as noise. Left in its moments it would count as misfit, and bar good lines.
    let mut other = other.clone();
    for (precision, doubt) in other.precision.iter_mut().zip(&mut other.doubt) {
        *precision = (noise / (noise / f64::from(*precision) + f64::from(std::mem::take(doubt)))) as f32;
    }
    let (other_moments, other) = (&approximate_moments(&other), &other);
    let sweep = HalfSweep { lines, other, other_moments, noise, prior_means, prior_precision: &prior_precision };
    let totals = sweep.run(&mut side, &mut Moments::zeros(lines.len(), factors.rank()));
    let log_precisions: Vec<f64> = other.precision.iter().map(|&own| (f64::from(own) / noise).ln()).collect();
    let evidence = lines.per_line(|line| {
        let normalisers: f64 = lines.entries(line).map(|(position, _)| log_precisions[position]).sum();
        f64::from(totals.lines[line].evidence) + 0.5 * (normalisers + log_determinant)
    });
    (side, evidence)
}
