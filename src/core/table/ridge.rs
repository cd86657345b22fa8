//! Ridge regression, with the penalty that has the least leave-one-out error.
//!
//! With `XᵀX = V S Vᵀ` and `Z = X V`, a row's fitted value is `Σ z_k (Zᵀy)_k / (s_k + λ)`, its leverage is
//! `h = 1/n + Σ z_k² / (s_k + λ)`, and its error if it were left out is its residual over `1 − h`.

use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::linalg::{Small, Tall, eigen_descending, to_array};
use ndarray::{Array1, Array2, ArrayView1, Axis};
use serde::{Deserialize, Serialize};

/// The penalties that are tried, for inputs of about unit size: each is 4 times the one before, from the first.
const LEAST_PENALTY: f64 = 1.0 / 64.0;
const PENALTIES: i32 = 10;

/// A linear map from inputs to outputs.
#[derive(Serialize, Deserialize)]
pub struct Ridge {
    /// A row for each input, and a column for each output.
    coefficients: Tall,
    intercepts: Array1<f64>,
    /// What [`Self::leverages`] takes: the inputs' means, `V / √(s + 1)`, and the count of examples.
    input_means: Array1<f64>,
    root: Array2<f32>,
    count: usize,
}

impl Ridge {
    /// Each example is a row of both. Also gives each one's outputs as estimated from the other examples.
    pub fn fit(mut inputs: Tall, mut outputs: Tall) -> (Self, Tall) {
        let (count, size) = inputs.dim();
        let _memory = reserve(8 * count * (3 * size + 4 * outputs.ncols()));
        let [input_means, output_means] = [&mut inputs, &mut outputs].map(|all| {
            let means = all.sum_axis(Axis(0)) / count as f64;
            *all -= &means;
            means
        });
        let gram = inputs.t().dot(&inputs);
        let (strengths, axes) = eigen_descending(&Small::from_fn(size, size, |i, j| gram[(i, j)]));
        let axes = to_array(&axes);
        let scores = inputs.dot(&axes);
        let (products, squares) = (scores.t().dot(&outputs), scores.mapv(|score| score * score));
        let with_penalty = |step: i32| {
            checkpoint();
            let penalty = LEAST_PENALTY * 4f64.powi(step);
            let damping = Array1::from_iter(strengths.iter().map(|strength| (strength + penalty).recip()));
            let slack = squares
                .dot(&damping)
                .mapv(|leverage| (1.0 - leverage - 1.0 / count as f64).max(1e-9));
            let weights = &products * &damping.insert_axis(Axis(1));
            let errors = (&outputs - scores.dot(&weights)) / slack.insert_axis(Axis(1));
            (errors.pow2().sum(), weights, errors)
        };
        let best = (0..PENALTIES)
            .rev()
            .map(with_penalty)
            .min_by(|a, b| a.0.total_cmp(&b.0));
        let (_, weights, errors) = best.expect("there are penalties");
        let coefficients = axes.dot(&weights);
        let held_out = outputs - errors + &output_means;
        let intercepts = output_means - input_means.dot(&coefficients);
        let spreads = Array1::from_iter(strengths.iter().map(|strength| (strength + 1.0).sqrt()));
        (
            Self {
                coefficients,
                intercepts,
                input_means,
                root: (axes / spreads).mapv(|entry| entry as f32),
                count,
            },
            held_out,
        )
    }

    pub fn predict(&self, inputs: &Tall) -> Tall {
        inputs.dot(&self.coefficients) + &self.intercepts
    }

    /// Times independent standard normal numbers, these add up to a draw of the error that the coefficients make at
    /// `input`, in units of the noise. So their squares add up to its leverage. The penalty here is slight whatever the
    /// fit's was, since a coefficient that was shrunk to zero is not known to be zero.
    pub fn leverages(&self, input: ArrayView1<f64>) -> Vec<f64> {
        let centred = (&input - &self.input_means).mapv(|entry| entry as f32);
        let slopes = centred.dot(&self.root).into_iter().map(f64::from);
        slopes.chain([(self.count as f64).sqrt().recip()]).collect()
    }

    /// Whether it maps so many inputs to so many outputs.
    pub fn has_shape(&self, inputs: usize, outputs: usize) -> bool {
        self.coefficients.dim() == (inputs, outputs)
            && self.intercepts.len() == outputs
            && self.input_means.len() == inputs
            && self.root.dim() == (inputs, inputs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn a_held_out_estimate_is_that_of_a_fit_without_its_row() {
        let inputs = gaussian(40, 3, 1) + 2.0;
        let outputs = inputs.dot(&gaussian(3, 2, 2)) + gaussian(40, 2, 3) * 1e-3 + 5.0;
        let (_, held_out) = Ridge::fit(inputs.clone(), outputs.clone());
        for row in [0, 17, 39] {
            let others: Vec<usize> = (0..40).filter(|&other| other != row).collect();
            let (ridge, _) = Ridge::fit(inputs.select(Axis(0), &others), outputs.select(Axis(0), &others));
            let difference = ridge.predict(&inputs.select(Axis(0), &[row])) - held_out.row(row);
            assert!(difference.iter().all(|entry| entry.abs() < 1e-9), "{difference}");
        }
        assert!((held_out - outputs).iter().all(|error| error.abs() < 1e-2));
    }

    #[test]
    fn leverages_give_the_variance_of_a_fitted_value() {
        let (inputs, far) = (gaussian(200, 3, 1), Tall::from_elem((1, 3), 2.0));
        let signal = inputs.dot(&gaussian(3, 1, 2)) * 100.0;
        let fits = (0..500).map(|seed| Ridge::fit(inputs.clone(), &signal + gaussian(200, 1, 10 + seed)).0);
        let fits: Vec<Ridge> = fits.collect();
        let variance = Array1::from_iter(fits.iter().map(|ridge| ridge.predict(&far)[(0, 0)])).var(1.0);
        let leverage: f64 = fits[0].leverages(far.row(0)).iter().map(|term| term * term).sum();
        assert!((leverage / variance - 1.0).abs() < 0.15, "{leverage} {variance}");
    }
}
