//! Places lines by which cells they have, whatever the values: what a customer buys, and not how much they spend.
//!
//! The mask, less what the counts of its rows and columns predict, has singular vectors. Those that stand out from
//! the noise give each line of the other axis a direction, and a line lies at the shrunk mean of its cells' directions.

use crate::schema::Dataset;
use mc_numeric::control::reserve;
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::{Search, Tall, count_weights, leading_singular};
use mc_numeric::matrix::{Axis, Observed, Pair};
use ndarray::{Array1, ArrayView1, ArrayView2, s};

/// The most components.
const COMPONENTS: usize = 10;
/// A singular value stands out from this multiple of the greatest that noise would give.
const STANDS_OUT: f64 = 1.15;

/// The patterns in a table's mask.
pub struct Presence {
    mask: Observed,
    /// For each line, by component. The strongest come first.
    directions: Pair<Tall>,
    /// The share of the strongest singular value's square that is not noise.
    signal: f64,
}

/// The lines of one axis, placed.
pub struct Placed {
    pub points: Tall,
    /// For each line of the other axis.
    pub directions: Tall,
    /// A line with this many cells is half known.
    pub half_known: f64,
}

impl Presence {
    /// `None` if cells are missing as if at random.
    pub fn find(data: &Dataset, seed: u64) -> Option<Self> {
        let cells = data.cells.cells() as f64;
        let _memory = reserve(data.shape().sum() * 6 * COMPONENTS * size_of::<f64>());
        let mask = Observed::from_rows(data.cells.map(|_, _, _| 1.0f32));
        let weights = count_weights(&mask);
        let counts = mask.map(|lines| Tall::from_shape_fn((lines.len(), 1), |(line, _)| lines.count(line) as f64));
        // Taking each side's mean out leaves nothing of a matrix whose cells are the products of the counts.
        let multiply = |axis: Axis, dense: ArrayView2<f64>| {
            let dense = &dense * &weights[axis.other()];
            let expected = counts[axis].dot(&counts[axis.other()].t().dot(&dense)) / cells;
            (sparse_times(&mask[axis], dense.view()) - expected) * &weights[axis]
        };
        let singular = leading_singular(data.shape(), Search::rough(COMPONENTS, 8, seed), multiply);
        // Noise reaches about the sum of the greatest lengths that a row and a column of it can be expected to have.
        let shares = Pair::from_fn(|axis| &counts[axis] * &weights[axis] * &weights[axis]);
        let length = |axis: Axis| {
            (shares[axis].fold(0.0, |most: f64, &share| most.max(share)) * shares[axis.other()].sum() / cells).sqrt()
        };
        let noise = length(Axis::Row) + length(Axis::Col);
        let count = singular
            .values
            .iter()
            .take_while(|&&value| value > STANDS_OUT * noise)
            .count();
        let strengths = Array1::from_iter(
            singular.values[..count]
                .iter()
                .map(|value| (1.0 - (noise / value).powi(2)).sqrt()),
        );
        (count > 0).then(|| Self {
            directions: Pair::from_fn(|axis| {
                &singular.vectors[axis].slice(s![.., ..count]) * &weights[axis] * &strengths
            }),
            signal: strengths[0] * strengths[0],
            mask,
        })
    }

    /// The strongest component has the variance [`Self::signal`], over the lines that are well known.
    pub(super) fn place(&self, axis: Axis) -> Placed {
        let (lines, mut directions) = (&self.mask[axis], self.directions[axis.other()].clone());
        let across = self.mask[axis.other()]
            .counts()
            .map(|count| count as f64 / lines.cells() as f64);
        let across: Array1<f64> = across.collect();
        directions -= &across.dot(&directions);
        let mut points = sparse_times(lines, directions.view());
        // By the method of moments: E|sum|² = count² · between + count · (all − between).
        let square = |vector: ArrayView1<f64>| vector.dot(&vector);
        let all: f64 = directions
            .rows()
            .into_iter()
            .zip(&across)
            .map(|(own, share)| share * square(own))
            .sum();
        let counts: Vec<f64> = lines.counts().map(|count| count as f64).collect();
        let excess = points
            .rows()
            .into_iter()
            .zip(&counts)
            .map(|(sum, count)| (square(sum) - count * all) / count.max(1.0));
        let pairs: f64 = counts.iter().map(|count| (count - 1.0).max(0.0)).sum();
        let between = (excess.sum::<f64>() / pairs.max(1.0)).clamp(1e-3 * all, all);
        let half_known = (all / between - 1.0).max(1.0);
        points
            .rows_mut()
            .into_iter()
            .zip(&counts)
            .for_each(|(mut point, count)| point /= count + half_known);
        let known = Array1::from_iter(counts.iter().map(|count| count / (count + half_known)));
        let variance = known.dot(&points.column(0).pow2()) / known.sum();
        let scale = (self.signal / variance.max(1e-300)).sqrt();
        Placed {
            points: points * scale,
            directions: directions * scale,
            half_known,
        }
    }
}
