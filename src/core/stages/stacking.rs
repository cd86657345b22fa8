//! Learning from held-out cells: the weights of several corrections, and whether one answer beats another.

use crate::model::Terms;
use mc_numeric::linalg::{Small, pseudo_inverse};
use nalgebra::DVector;

/// The standard errors from which a weight or a gain is not chance.
const SIGNIFICANT: f64 = 2.5;
const FEWEST_CELLS: usize = 30;

/// The mean of some numbers, and its standard error.
pub fn mean_and_error(numbers: impl Iterator<Item = f64>) -> (f64, f64) {
    let [count, sum, squares] = numbers.fold([0.0; 3], |sums, number| {
        [sums[0] + 1.0, sums[1] + number, sums[2] + number * number]
    });
    if count < 2.0 {
        return (sum, f64::INFINITY);
    }
    (
        sum / count,
        ((squares - sum * sum / count).max(0.0) / (count * (count - 1.0))).sqrt(),
    )
}

/// How much less one answer loses than another, on the same cases.
#[derive(Debug, Clone, Copy)]
pub struct Comparison {
    /// The mean difference.
    pub gain: f64,
    /// Our loss over theirs.
    pub ratio: f64,
    error: f64,
}

impl Comparison {
    /// From pairs of losses: ours, and theirs.
    pub fn of(losses: impl Iterator<Item = (f64, f64)>) -> Self {
        let mut totals = (0.0, 0.0);
        let (gain, error) = mean_and_error(losses.map(|(ours, theirs)| {
            totals = (totals.0 + ours, totals.1 + theirs);
            theirs - ours
        }));
        Self {
            gain,
            ratio: totals.0 / totals.1,
            error,
        }
    }

    /// Whether ours is better beyond chance.
    pub fn is_better(self) -> bool {
        self.gain > SIGNIFICANT * self.error
    }
}

/// Stacked regression: the least-squares weights of the terms, from cases of (terms, what was missed, weight).
/// Terms are dropped, the weakest first, until every weight that is left is positive beyond chance.
pub fn stack(cases: &[(Terms, f64, f64)]) -> Terms {
    let mut weights = Terms::default();
    let mut active: Vec<usize> = (0..weights.len())
        .filter(|&term| cases.iter().filter(|case| case.0[term] != 0.0).count() >= FEWEST_CELLS)
        .collect();
    while !active.is_empty() {
        let design = Small::from_fn(cases.len(), active.len(), |case, k| {
            cases[case].0[active[k]] * cases[case].2.sqrt()
        });
        let targets = DVector::from_fn(cases.len(), |case, _| cases[case].1 * cases[case].2.sqrt());
        let inverse = pseudo_inverse(&design.tr_mul(&design));
        let solution = &inverse * design.tr_mul(&targets);
        // The sandwich estimate of the standard errors holds for unequal noise.
        let errors = &targets - &design * &solution;
        let influence = &design * &inverse;
        let certainty =
            |k: usize| solution[k] / influence.column(k).component_mul(&errors).norm().max(f64::MIN_POSITIVE);
        let weakest = (0..active.len())
            .min_by(|&a, &b| certainty(a).total_cmp(&certainty(b)))
            .expect("a term is active");
        if certainty(weakest) > SIGNIFICANT {
            active
                .iter()
                .zip(&solution)
                .for_each(|(&term, &weight)| weights[term] = weight.min(1e3));
            break;
        }
        active.remove(weakest);
    }
    weights
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn only_terms_that_help_get_weight() {
        let draws = gaussian(4000, 10, 1);
        let case = |z: ndarray::ArrayView1<f64>| {
            (
                std::array::from_fn(|k| z[k]),
                0.7 * z[1] - z[2] + 0.3 * z[5] + z[9],
                1.0,
            )
        };
        let weights = stack(&draws.rows().into_iter().map(case).collect::<Vec<_>>());
        assert_eq!(
            weights.map(|weight| (weight * 10.0).round()),
            [0.0, 7.0, 0.0, 0.0, 0.0, 3.0, 0.0, 0.0, 0.0]
        );
    }
}
