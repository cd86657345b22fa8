//! What is known of a line before its values are. Its pattern of observed cells counts: people choose what they rate.

use mc_numeric::linalg::{Search, Tall, count_weights, weighted_mean, weighted_singular};
use mc_numeric::matrix::{Observed, Pair};
use nalgebra::DVector;
use ndarray::{Array1, ArrayView1, s};
use serde::{Deserialize, Serialize};

/// What the mean of each line's prior is regressed on: a constant, the line's log count and its place in the mask's
/// singular vectors, and whatever features the user gave.
pub struct Features {
    pub(super) values: Tall,
    /// Those of a line of which nothing is known: the mean over all cells.
    pub(super) of_unknown: DVector<f64>,
}

impl Features {
    /// Only the constant, which gives every line the same prior.
    pub fn constant(shape: Pair<usize>) -> Pair<Self> {
        shape.map(|&len| Self {
            values: Tall::ones((len, 1)),
            of_unknown: DVector::from_element(1, 1.0),
        })
    }

    /// From the mask of `data`, and the features that were `given` for its lines.
    pub fn of_mask(data: &Observed, given: &Pair<Option<Tall>>, search: Search) -> Pair<Self> {
        let singular = weighted_singular(&data.map_values(|_, _, _| 1.0f32), &count_weights(data), search);
        Pair::side_by_side(|axis| {
            Self::standardised(data[axis].counts(), &singular.vectors[axis], given[axis].as_ref())
        })
    }

    /// From the lines' counts of cells, and their places in the mask's singular vectors.
    pub fn standardised(counts: impl Iterator<Item = usize>, vectors: &Tall, given: Option<&Tall>) -> Self {
        Self::with_scaling(counts, vectors, given).0
    }

    /// The same, with the scaling that was found for them.
    pub(super) fn with_scaling(
        counts: impl Iterator<Item = usize>,
        vectors: &Tall,
        given: Option<&Tall>,
    ) -> (Self, Scaling) {
        let of_mask = 1 + vectors.ncols();
        let counts: Vec<f64> = counts.map(|count| count as f64).collect();
        let unscaled = unscaled(&counts, vectors, given);
        let scaling = Scaling::of(&unscaled, &counts);
        let mut values = scaling.apply(unscaled);
        let mut typical = weighted_mean(values.view(), &counts);
        typical[0] = 1.0;
        // That a line has no cells yet does not make it a rare one.
        for line in (0..counts.len()).filter(|&line| counts[line] == 0.0) {
            values
                .slice_mut(s![line, ..of_mask])
                .assign(&typical.slice(s![..of_mask]));
        }
        let of_unknown = DVector::from_vec(typical.to_vec());
        (Self { values, of_unknown }, scaling)
    }
}

/// The constant's column is left at zero.
pub(super) fn unscaled(counts: &[f64], vectors: &Tall, given: Option<&Tall>) -> Tall {
    let of_mask = 1 + vectors.ncols();
    let mut values = Tall::zeros((counts.len(), of_mask + given.map_or(0, Tall::ncols)));
    values
        .column_mut(1)
        .assign(&Array1::from_iter(counts.iter().map(|count| count.ln_1p())));
    // The first vector only repeats the counts.
    values.slice_mut(s![.., 2..of_mask]).assign(&vectors.slice(s![.., 1..]));
    if let Some(given) = given {
        values.slice_mut(s![.., of_mask..]).assign(given);
    }
    values
}

/// What gives each feature mean zero and variance one, over the lines that have cells.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Scaling {
    pub centres: Vec<f64>,
    pub factors: Vec<f64>,
}

impl Scaling {
    fn of(unscaled: &Tall, counts: &[f64]) -> Self {
        let presence: Vec<f64> = counts.iter().map(|count| count.min(1.0)).collect();
        let centres = weighted_mean(unscaled.view(), &presence);
        let mut squares = unscaled - &centres;
        squares.mapv_inplace(|deviation| deviation * deviation);
        let factor = |&square: &f64| if square > 1e-14 { square.powf(-0.5) } else { 0.0 };
        Self {
            centres: centres.to_vec(),
            factors: weighted_mean(squares.view(), &presence).iter().map(factor).collect(),
        }
    }

    /// Also fills in the constant.
    pub fn apply(&self, mut values: Tall) -> Tall {
        values -= &ArrayView1::from(&self.centres);
        values *= &ArrayView1::from(&self.factors);
        values.column_mut(0).fill(1.0);
        values
    }
}
