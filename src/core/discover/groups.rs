//! Groups in data that has no sharp blocks: the rows and columns that one of its patterns describes best.
//!
//! This is SVP on one vector at a time, applied to the fitted factors. They have no biases and no missing cells,
//! so neither popularity nor a few heavy rows decide the outcome.

use super::split::projections;
use super::two_means::threshold;
use crate::model::{Block, Factors, Side};
use mc_numeric::linalg::{Search, Tall, zero_filled_singular};
use mc_numeric::matrix::{Axis, Cover, Observed, Pair, Region};
use ndarray::{Array1, ArrayView1};

/// A region with its members' scores.
pub struct Group {
    pub region: Region,
    pub scores: Pair<Vec<f32>>,
}

/// The cosine between each line's factors and `direction`. Posterior variance counts as length, so barely known lines
/// stay out.
fn alignment(
    vectors: ndarray::ArrayView2<f64>,
    posterior_variance: impl Fn(usize) -> f64,
    direction: ArrayView1<f64>,
) -> Vec<f64> {
    let of_line = |(line, vector): (usize, ArrayView1<f64>)| {
        vector.dot(&direction).abs()
            / (vector.dot(&vector) + posterior_variance(line))
                .sqrt()
                .max(f64::MIN_POSITIVE)
    };
    vectors.rows().into_iter().enumerate().map(of_line).collect()
}

/// The lines of the high cluster with their scores, from one half at its edge to one at its best.
fn high_cluster(alignment: &[f64], eligible: impl Fn(usize) -> bool) -> Vec<(u32, f32)> {
    let lines: Vec<usize> = (0..alignment.len()).filter(|&line| eligible(line)).collect();
    let most = lines.iter().map(|&line| alignment[line]).fold(0.0, f64::max);
    let Some(cut) = threshold(lines.iter().map(|&line| alignment[line])) else {
        return Vec::new();
    };
    let score = |line: usize| (0.5 + 0.5 * (alignment[line] - cut) / (most - cut)) as f32;
    lines
        .into_iter()
        .filter(|&line| alignment[line] > cut)
        .map(|line| (line as u32, score(line)))
        .collect()
}

/// The patterns to form groups on, strongest first: the background's, then those left in its residual.
pub struct Patterns<'a> {
    data: &'a Observed,
    background: &'a Factors,
    leftover: Option<Pair<Tall>>,
}

impl<'a> Patterns<'a> {
    /// `background` is in principal components. There are at least `count` patterns, if the matrix has room.
    pub fn new(data: &'a Observed, background: &'a Factors, count: usize, seed: u64) -> Self {
        let leftover = (count > background.rank()).then(|| {
            let search = Search::rough((count - background.rank()).min(64), 4, seed);
            let residuals = background.residuals(data, 3.0 * background.noise.sqrt());
            let vectors = zero_filled_singular(&residuals, search).vectors;
            Pair::from_fn(|axis| projections(&residuals[axis], vectors[axis.other()].view()))
        });
        Self {
            data,
            background,
            leftover,
        }
    }

    /// How many patterns there are.
    pub fn count(&self) -> usize {
        self.background.rank() + self.leftover.as_ref().map_or(0, |projections| projections.rows.ncols())
    }

    /// The group of one pattern, among the lines that are not barred.
    pub fn group(&self, pattern: usize, barred: &Cover) -> Group {
        let members = Pair::side_by_side(|axis| {
            let side = &self.background.sides[axis];
            let alignment = match (&self.leftover, pattern.checked_sub(self.background.rank())) {
                (Some(projections), Some(k)) => projections[axis].column(k).to_vec(),
                _ => side_alignment(
                    side,
                    Array1::from_shape_fn(self.background.rank(), |k| f64::from(k == pattern)).view(),
                ),
            };
            high_cluster(&alignment, |line| {
                self.data[axis].count(line) > 0 && !barred.touches(axis, line)
            })
        });
        Group {
            region: members.map(|members| members.iter().map(|member| member.0).collect()),
            scores: members.map(|members| members.iter().map(|member| member.1).collect()),
        }
    }
}

fn side_alignment(side: &Side, direction: ArrayView1<f64>) -> Vec<f64> {
    // A posterior variance is in the units of estimates. The unknown line, whose variance and squared length are both
    // known, gives the factor that turns it into a squared length.
    let spread = side.population.covariance.diagonal().iter().skip(1).sum::<f64>();
    let rate = spread / f64::from(side.population.unknown.posterior_variance).max(f64::MIN_POSITIVE);
    // The small constant tells lines apart by their size when there is only one pattern, and every cosine is 1.
    alignment(
        side.factors(),
        |line| rate * f64::from(side.posterior_variance[line]) + 0.1 * spread,
        direction,
    )
}

/// Lets the lines that are `new` join a group whose pattern describes them. The members that it has stay.
pub fn admit(block: &mut Block, background: &Factors, new: impl Fn(Axis, usize) -> bool) {
    for axis in Axis::BOTH {
        let side = &background.sides[axis];
        let members = &block.region[axis];
        let mut direction = Array1::zeros(background.rank());
        for (&line, &loading) in members.iter().zip(&block.loadings[axis]) {
            direction.scaled_add(f64::from(loading), &side.factors().row(line as usize));
        }
        let joining = high_cluster(&side_alignment(side, direction.view()), |_| true);
        let old = (0..members.len()).map(|place| {
            (
                members[place],
                block.scores[axis][place],
                Some(block.factors.sides[axis].latent(place)),
            )
        });
        let joining = joining.into_iter().filter(|&(line, _)| new(axis, line as usize));
        let mut all: Vec<_> = old.chain(joining.map(|(line, score)| (line, score, None))).collect();
        all.sort_by_key(|member| member.0);
        let population = &block.factors.sides[axis].population;
        block.factors.sides[axis] = Side::from_latents(population, all.iter().map(|member| member.2.as_ref()));
        block.region[axis] = all.iter().map(|member| member.0).collect();
        block.scores[axis] = all.iter().map(|member| member.1).collect();
    }
}
