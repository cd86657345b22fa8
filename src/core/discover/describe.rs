//! Figures that describe a block: its members' loadings, and the paper's π, γ and Δ.

use super::split::{gap, projections};
use crate::model::{Block, Factors};
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::{LowRank, Search, Singular, Tall, leading_singular};
use mc_numeric::matrix::{Axis, Cover, Observed, Pair, Region};
use ndarray::{ArrayView2, s};

/// γ looks at this many of the other rows' singular vectors.
const GAMMA_VECTORS: usize = 8;
const STEPS: usize = 5;

/// Each member's coordinate on the leading pattern of `estimates`, once each column's mean is removed.
/// Their root mean square is 1 on each axis, and the column that is furthest out is positive.
pub fn loadings(mut estimates: LowRank) -> Pair<Vec<f32>> {
    let mean = estimates.rows.sum_axis(ndarray::Axis(0)) / estimates.rows.nrows().max(1) as f64;
    estimates.rows -= &mean;
    let pattern = estimates.truncated(|_| 1).1;
    let furthest = pattern
        .cols
        .iter()
        .copied()
        .max_by(|a, b| a.abs().total_cmp(&b.abs()))
        .unwrap_or(1.0);
    pattern.map(|vector| {
        let size = vector.pow2().mean().unwrap_or(0.0).sqrt().max(f64::MIN_POSITIVE);
        vector
            .iter()
            .map(|value| (value / size * furthest.signum()) as f32)
            .collect()
    })
}

/// The estimates of `factors` on some of its rows and columns, without the level of each row and each column there.
/// What is left is taste, and not generosity or popularity.
pub fn interactions(factors: &Factors, region: &Region) -> LowRank {
    Pair::from_fn(|axis| {
        let members = factors.sides[axis].select(&region[axis]);
        &members.factors() - &members.factors().sum_axis(ndarray::Axis(0)) / members.lines().max(1) as f64
    })
}

/// A stand-in for a whole matrix: a model's estimates plus its residuals, scaled up to the norm that they would
/// have with no cell missing. It is the matrix itself where that is exactly low rank or fully observed.
struct Completed {
    estimates: LowRank,
    residuals: Observed,
}

impl Completed {
    /// `offset` is added to every cell, to undo centring.
    fn new(cells: &Observed, factors: &Factors, offset: f64) -> Self {
        let mut estimates = factors.product();
        estimates.rows.column_mut(0).mapv_inplace(|bias| bias + offset);
        Self {
            estimates,
            residuals: factors.residuals(cells, f64::INFINITY),
        }
    }

    /// Of the matrix with `dropped` rows and columns set to zero.
    fn singular(&self, dropped: &Region, count: usize, seed: u64) -> Singular {
        let gain = self.residuals.rows.density().max(f64::MIN_POSITIVE).powf(-0.5);
        let without = |axis: Axis, mut dense: Tall| {
            dropped[axis]
                .iter()
                .for_each(|&line| dense.row_mut(line as usize).fill(0.0));
            dense
        };
        let multiply = |axis: Axis, dense: ArrayView2<f64>| {
            let dense = without(axis.other(), dense.to_owned());
            without(
                axis,
                self.estimates.times(axis, dense.view()) + sparse_times(&self.residuals[axis], dense.view()) * gain,
            )
        };
        leading_singular(self.residuals.shape(), Search::rough(count, STEPS, seed), multiply)
    }
}

/// Measures blocks against the rest of their matrix.
pub struct Surroundings<'a> {
    data: &'a Observed,
    background: &'a Factors,
    whole: Completed,
    offset: f64,
    seed: u64,
}

impl<'a> Surroundings<'a> {
    /// `offset` is the standardised distance from zero to the centre of `data`.
    pub fn new(data: &'a Observed, background: &'a Factors, offset: f64, seed: u64) -> Self {
        Self {
            data,
            background,
            whole: Completed::new(data, background, offset),
            offset,
            seed,
        }
    }

    fn part(&self, region: &Region, factors: &Factors, count: usize) -> Singular {
        let cells = Observed::from_rows(self.data.rows.within(region, &Cover::default()));
        Completed::new(&cells, factors, self.offset).singular(&Region::default(), count, self.seed)
    }

    /// Sets the block's π and γ, and its Δ if it has none. A block with no rows or columns outside it has no π.
    pub fn measure(&self, block: &mut Block) {
        let region = &block.region;
        let shape = self.data.shape();
        let own = self.part(region, &block.factors, 1);
        let rest = self.whole.singular(region, 1, self.seed).values[0];
        block.traits.pi = Some((own.values[0] / rest).powi(2)).filter(|pi| pi.is_finite());

        let below = Pair {
            rows: region.others(Axis::Row, shape.rows),
            cols: region.cols.clone(),
        };
        if below.rows.is_empty() {
            return;
        }
        let sides = Pair::from_fn(|axis| self.background.sides[axis].select(&below[axis]));
        let others = self.part(
            &below,
            &Factors {
                sides,
                noise: self.background.noise,
            },
            GAMMA_VECTORS,
        );
        let overlaps = own.vectors.cols.column(0).dot(&others.vectors.cols);
        block.traits.gamma = Some(
            overlaps
                .abs()
                .fold(0.0, |most: f64, &overlap| most.max(overlap))
                .min(1.0),
        );

        let mut first = Tall::zeros((shape.cols, 1));
        for (&col, &value) in region.cols.iter().zip(own.vectors.cols.slice(s![.., 0])) {
            first[(col as usize, 0)] = value;
        }
        let inside = |row: usize| region.rows.binary_search(&(row as u32)).is_ok();
        block
            .traits
            .delta
            .get_or_insert_with(|| gap(&projections(&self.data.rows, first.view()), inside));
    }
}
