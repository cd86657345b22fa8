//! What the pattern of observed cells says about a line: people choose what they rate.

use crate::linalg::{Search, Tall, count_weights, weighted_mean, weighted_singular};
use crate::matrix::{Lines, Observed, Pair};
use nalgebra::DVector;
use ndarray::{Array1, s};

/// For each line: a constant, then its log count and its place in the mask's singular vectors, standardised.
pub struct Features {
    pub(super) values: Tall,
    /// Those of a line with no cells, which is taken to be like the rarest seen.
    pub(super) of_unknown: DVector<f64>,
}

impl Features {
    /// Only the constant, which gives every line the same prior.
    pub fn constant(shape: Pair<usize>) -> Pair<Self> {
        shape.map(|&len| Self { values: Tall::ones((len, 1)), of_unknown: DVector::from_element(1, 1.0) })
    }

    pub fn of_mask(data: &Observed, search: Search) -> Pair<Self> {
        let singular = weighted_singular(&data.map_values(|_, _, _| 1.0f32), &count_weights(data), search);
        Pair::side_by_side(|axis| Self::standardised(&data[axis], &singular.vectors[axis]))
    }

    fn standardised(lines: &Lines, vectors: &Tall) -> Self {
        let mut values = Tall::zeros((lines.len(), 1 + vectors.ncols()));
        let rarest = lines.counts().filter(|&count| count > 0).min().unwrap_or(1);
        values.column_mut(1).assign(&Array1::from_iter(lines.counts().map(|count| (count.max(rarest) as f64).ln_1p())));
        // The first vector only repeats the counts.
        values.slice_mut(s![.., 2..]).assign(&vectors.slice(s![.., 1..]));
        let presence: Vec<f64> = lines.counts().map(|count| f64::from(count > 0)).collect();
        let mean = weighted_mean(values.view(), &presence);
        values -= &mean;
        let scale = weighted_mean(values.pow2().view(), &presence)
            .mapv(|square| if square > 1e-14 { square.powf(-0.5) } else { 0.0 });
        values *= &scale;
        values.column_mut(0).fill(1.0);
        let mut of_unknown = DVector::zeros(values.ncols());
        (of_unknown[0], of_unknown[1]) = (1.0, ((rarest as f64).ln_1p() - mean[1]) * scale[1]);
        Self { values, of_unknown }
    }
}
