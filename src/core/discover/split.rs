//! SVP's split of the rows and columns in two, given singular vectors.

use super::two_means::far_cluster;
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::{Csr, Observed, Pair, Region};

/// The lines that SVP takes for a block's, and how firmly.
#[derive(Debug, Clone)]
pub struct Split {
    /// For every line, above one half if it is in the block.
    firmness: Pair<Vec<f64>>,
    /// The gap between the two clusters of rows, in their mean projections on the first vector.
    pub delta: f64,
}

/// The size of each line's projection on each vector, once the line has unit length.
pub(super) fn projections(lines: &Csr, vectors: ndarray::ArrayView2<f64>) -> Tall {
    let mut projections = sparse_times(lines, vectors);
    let lengths = lines.per_line(|line| f64::from(lines.sums(line, |_, value| [value * value])[0]).sqrt());
    for (mut row, length) in projections.rows_mut().into_iter().zip(lengths) {
        row.mapv_inplace(|value| if length > 0.0 { value.abs() / length } else { 0.0 });
    }
    projections
}

/// The mean of the first projections inside, less their mean outside.
pub(super) fn gap(projections: &Tall, inside: impl Fn(usize) -> bool) -> f64 {
    let mean = |wanted: bool| {
        let chosen = (0..projections.nrows()).filter(|&line| inside(line) == wanted);
        let (count, sum) = chosen.fold((0.0, 0.0), |(count, sum), line| {
            (count + 1.0, sum + projections[(line, 0)])
        });
        sum / f64::max(count, 1.0)
    };
    mean(true) - mean(false)
}

impl Split {
    /// Splits the rows and the columns by their projections on the given unit singular vectors.
    pub fn by_vectors(data: &Observed, vectors: &Pair<Tall>) -> Self {
        let projections = Pair::from_fn(|axis| projections(&data[axis], vectors[axis.other()].view()));
        let firmness = projections.map(far_cluster);
        Self {
            delta: gap(&projections.rows, |row| firmness.rows[row] > 0.5),
            firmness,
        }
    }

    /// A majority vote on each line, which is the consensus of three splits in two.
    pub(super) fn consensus(splits: &[Self; 3]) -> Self {
        let median = |mut three: [f64; 3]| {
            three.sort_by(f64::total_cmp);
            three[1]
        };
        let firmness = Pair::from_fn(|axis| {
            (0..splits[0].firmness[axis].len())
                .map(|line| median(splits.each_ref().map(|split| split.firmness[axis][line])))
                .collect()
        });
        Self {
            firmness,
            delta: median(splits.each_ref().map(|split| split.delta)),
        }
    }

    /// The lines that are in the block.
    pub fn region(&self) -> Region {
        self.firmness.map(|lines| {
            (0..)
                .zip(lines)
                .filter(|(_, firm)| **firm > 0.5)
                .map(|(line, _)| line)
                .collect()
        })
    }

    /// For the members of [`Self::region`].
    pub fn scores(&self) -> Pair<Vec<f32>> {
        self.firmness.map(|lines| {
            lines
                .iter()
                .filter(|&&firm| firm > 0.5)
                .map(|&firm| firm as f32)
                .collect()
        })
    }
}
