//! The product that LMaFit is made of: the residual on the observed cells, times a tall matrix.

use mc_numeric::control::checkpoint;
use mc_numeric::kernels::residual_times;
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::{Csr, split_by_lengths};
use mc_numeric::parallel;
use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayViewMut2, s};
use std::ops::Range;

/// The dense path works on missing cells too. At ranks from 8 to 60, the two take the same time at about this density.
const DENSE_FROM: f64 = 0.3;
/// The dense path forms this many rows and columns of the residual at a time, and never all of it.
const PANEL: (usize, usize) = (128, 256);

/// Whether residuals are computed cell by cell, or by dense products.
#[derive(Debug, Clone, Copy)]
pub enum Path {
    Sparse,
    Dense,
}

impl Path {
    /// The quicker one at this share of observed cells.
    pub fn for_density(density: f64) -> Self {
        if density >= DENSE_FROM {
            Self::Dense
        } else {
            Self::Sparse
        }
    }
}

/// `S · by`, where `S` is `lines - own · otherᵀ` on the observed cells and zero elsewhere.
pub struct ResidualProduct<'a> {
    pub lines: &'a Csr<f64>,
    pub own: &'a Tall,
    pub other: &'a Tall,
    pub by: &'a Tall,
}

fn flat(tall: &Tall) -> &[f64] {
    tall.as_slice().expect("factors are stored by line")
}

impl ResidualProduct<'_> {
    /// The product, and the squared norm of `S`.
    pub fn compute(&self, path: Path) -> (Tall, f64) {
        let width = self.by.ncols();
        let mut product = vec![0.0; self.lines.len() * width];
        let chunks = self.lines.chunks(PANEL.0);
        let pieces = split_by_lengths(&mut product, chunks.iter().map(|chunk| chunk.len() * width));
        let squares: Vec<f64> = parallel::map(chunks.into_iter().zip(pieces), |(chunk, piece)| match path {
            Path::Sparse => self.sparse(chunk, piece),
            Path::Dense => self.dense(chunk, piece),
        });
        let product = Tall::from_shape_vec((self.lines.len(), width), product).expect("the product has this shape");
        (product, squares.iter().sum())
    }

    fn sparse(&self, chunk: Range<usize>, out: &mut [f64]) -> f64 {
        let rank = self.own.ncols();
        let width = self.by.ncols();
        let of_line = |(slot, line): (usize, usize)| {
            checkpoint();
            let own = &flat(self.own)[line * rank..][..rank];
            let sum = &mut out[slot * width..][..width];
            residual_times(self.lines.line(line), own, flat(self.other), flat(self.by), sum)
        };
        chunk.enumerate().map(of_line).sum()
    }

    fn dense(&self, chunk: Range<usize>, out: &mut [f64]) -> f64 {
        let mut out = ArrayViewMut2::from_shape((chunk.len(), self.by.ncols()), out).expect("a piece fits its chunk");
        let own = self.own.slice(s![chunk.clone(), ..]);
        let mut next = vec![0; chunk.len()];
        let mut squares = 0.0;
        for start in (0..self.lines.width()).step_by(PANEL.1) {
            checkpoint();
            let span = start..self.lines.width().min(start + PANEL.1);
            let estimates = own.dot(&self.other.slice(s![span.clone(), ..]).t());
            let mut residuals = Tall::zeros(estimates.dim());
            for (slot, line) in chunk.clone().enumerate() {
                let (positions, values) = self.lines.line(line);
                let cells = positions[next[slot]..]
                    .iter()
                    .map(|&position| position as usize)
                    .zip(&values[next[slot]..]);
                for (position, value) in cells.take_while(|(position, _)| span.contains(position)) {
                    let residual = value - estimates[(slot, position - start)];
                    residuals[(slot, position - start)] = residual;
                    squares += residual * residual;
                    next[slot] += 1;
                }
            }
            general_mat_mul(1.0, &residuals, &self.by.slice(s![span, ..]), 1.0, &mut out);
        }
        squares
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;
    use mc_numeric::testing::{seeded, sparse};
    use proptest::prelude::*;

    proptest! {
            #![proptest_config(seeded(16))]

            #[test]
            fn both_paths_match_the_definition(rows in 1..200usize, cols in 1..400usize, rank in 1..12usize, seed: u64) {
    let own = gaussian(rows, rank, seed);
    let other = gaussian(cols, rank, 1);
    let by = gaussian(cols, rank + 1, 2);
                let lines = sparse(rows, cols, 0.4, seed, |row, col| (row + 2 * col) as f64 / 100.0);
                let residual = Tall::from_shape_fn((rows, cols), |(row, col)| {
                    lines.get(row, col).map_or(0.0, |value| value - own.row(row).dot(&other.row(col)))
                });
                for path in [Path::Sparse, Path::Dense] {
                    let (product, squares) = ResidualProduct { lines: &lines, own: &own, other: &other, by: &by }.compute(path);
                    prop_assert!((product - residual.dot(&by)).iter().all(|gap| gap.abs() < 1e-9));
                    prop_assert!((squares - residual.pow2().sum()).abs() <= 1e-10 * squares);
                }
            }
        }
}
