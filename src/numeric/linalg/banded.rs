//! Symmetric positive definite matrices whose entries lie near the diagonal, factored as `L D Lᵀ`.

use crate::control::checkpoint;
use std::ops::Range;

/// A pivot is at least this share of its diagonal entry, so that rounding cannot make it negative.
const LEAST_PIVOT: f64 = 1e-13;
/// The columns between two checkpoints.
const RUN: usize = 4096;

/// The factors. Each column holds its entry of `D`, and then those of `L` down to the edge of the band.
pub struct Banded {
    entries: Vec<f64>,
    starts: Vec<usize>,
}

impl Banded {
    /// Factors the rows and columns at the rising `places` of a matrix that is zero past `width` from its diagonal.
    /// `entry` is asked for a place and one that is not before it.
    pub fn of_places(places: &[u32], width: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let (mut entries, mut starts) = (Vec::new(), vec![0]);
        for (col, &place) in places.iter().enumerate() {
            let below = places[col..]
                .iter()
                .take_while(|&&other| (other - place) as usize <= width);
            entries.extend(below.map(|&other| entry(place as usize, other as usize)));
            starts.push(entries.len());
        }
        entries.shrink_to_fit();
        let mut factors = Self { entries, starts };
        let floors: Vec<f64> = (0..places.len())
            .map(|col| LEAST_PIVOT * factors.column(col)[0])
            .collect();
        for (col, floor) in floors.into_iter().enumerate() {
            factors.eliminate(col, floor);
        }
        factors
    }

    fn span(&self, col: usize) -> Range<usize> {
        if col.is_multiple_of(RUN) {
            checkpoint();
        }
        self.starts[col]..self.starts[col + 1]
    }

    fn column(&self, col: usize) -> &[f64] {
        &self.entries[self.span(col)]
    }

    fn eliminate(&mut self, col: usize, floor: f64) {
        let span = self.span(col);
        let (done, later) = self.entries.split_at_mut(span.end);
        let own = &mut done[span.start..];
        own[0] = own[0].max(floor);
        for k in 1..own.len() {
            let factor = own[k] / own[0];
            let target = &mut later[self.starts[col + k] - span.end..];
            target
                .iter_mut()
                .zip(&own[k..])
                .for_each(|(to, from)| *to -= factor * from);
            own[k] = factor;
        }
    }

    /// Multiplies `values` by the inverse.
    pub fn solve(&self, values: &mut [f64]) {
        for col in 0..values.len() {
            let (own, value) = (self.column(col), values[col]);
            let later = values[col + 1..].iter_mut().zip(&own[1..]);
            later.for_each(|(to, factor)| *to -= factor * value);
            values[col] = value / own[0];
        }
        for col in (0..values.len()).rev() {
            let later = values[col + 1..].iter().zip(&self.column(col)[1..]);
            // The nearest value was found last, so it is added last.
            values[col] -= later.rev().map(|(value, factor)| value * factor).sum::<f64>();
        }
    }

    /// The diagonal of the inverse `Z`, by Takahashi's recurrence `Z = D⁻¹ L⁻¹ + (I − Lᵀ) Z`.
    pub fn into_inverse_diagonal(mut self) -> Vec<f64> {
        let (size, mut own) = (self.starts.len() - 1, Vec::new());
        for col in (0..size).rev() {
            let factors = self.column(col);
            own.clear();
            own.resize(factors.len(), 0.0);
            for k in 1..factors.len() {
                let known = self.column(col + k);
                own[k] -= known.iter().zip(&factors[k..]).map(|(a, b)| a * b).sum::<f64>();
                let later = own[k + 1..].iter_mut().zip(&known[1..]);
                later.for_each(|(to, entry)| *to -= entry * factors[k]);
            }
            own[0] = factors[0].recip() - own[1..].iter().zip(&factors[1..]).map(|(a, b)| a * b).sum::<f64>();
            let span = self.span(col);
            self.entries[span].copy_from_slice(&own);
        }
        (0..size).map(|col| self.column(col)[0]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::Small;
    use crate::random::{HashSplit, gaussian};
    use nalgebra::DVector;

    #[test]
    fn it_agrees_with_a_dense_inverse() {
        for (seed, width) in [(1, 0), (2, 1), (3, 4), (4, 9)] {
            let draws = gaussian(40, 40, seed);
            let root = Small::from_fn(40, 40, |i, j| draws[(i, j)] * f64::from((j..=j + width).contains(&i)));
            let whole = &root * root.transpose() + Small::identity(40, 40);
            let kept = |place: &u32| HashSplit::new(seed, "places").draw(*place as usize, 0) < 0.6;
            let places: Vec<u32> = (0..40).filter(kept).collect();
            let size = places.len();
            let part = Small::from_fn(size, size, |i, j| whole[(places[i] as usize, places[j] as usize)]);
            let inverse = part.try_inverse().unwrap();

            let banded = Banded::of_places(&places, width, |i, j| whole[(i, j)]);
            let given = DVector::from_fn(size, |k, _| draws[(0, k)]);
            let mut solved = given.clone();
            banded.solve(solved.as_mut_slice());
            assert!((solved - &inverse * given).amax() < 1e-10);
            assert!((DVector::from_vec(banded.into_inverse_diagonal()) - inverse.diagonal()).amax() < 1e-10);
        }
    }
}
