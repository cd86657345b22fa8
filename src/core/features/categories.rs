//! Turns features into a few categories for each line. A number becomes the band that it falls in.

use super::{Feature, by_category, quantile};
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Csr, Pair};
use ndarray::Array2;

/// Rows have fewer, since every column keeps a tally for each.
pub const MOST_CATEGORIES: Pair<usize> = Pair { rows: 256, cols: 4096 };
/// The bands of a number, each with about as many lines.
const BANDS: f64 = 5.0;
/// A number with no more values than this has a category for each.
const FEW_VALUES: usize = 12;
/// A category's mean is shrunk as if by this many lines.
const SHRINKAGE: f64 = 2.0;

/// The categories of the lines of one axis.
#[derive(Debug, Clone)]
pub struct Categories {
    /// By line. A line's shares in the categories of one feature have unit length.
    pub shares: Csr,
    /// The position of the feature that each category comes from.
    pub feature_of: Vec<usize>,
}

/// As (line, band).
fn bands(cells: &[(u32, f64)]) -> Vec<(u32, u32)> {
    let mut sorted: Vec<f64> = cells.iter().map(|cell| cell.1).collect();
    sorted.sort_unstable_by(f64::total_cmp);
    let has_few = sorted.chunk_by(|a, b| a == b).count() <= FEW_VALUES;
    let band = |value: f64| {
        if has_few {
            sorted.partition_point(|&other| other < value) as u32
        } else {
            (BANDS * quantile(&sorted, value)) as u32
        }
    };
    cells.iter().map(|&(line, value)| (line, band(value))).collect()
}

impl Categories {
    /// The commonest ones. `None` if there are none.
    pub fn of(features: &[Feature], axis: Axis, lines: usize) -> Option<Self> {
        let mut all = Vec::new();
        for (position, feature) in features.iter().enumerate() {
            checkpoint();
            let own = match feature {
                Feature::Numbers(cells) => by_category(&bands(cells), lines),
                Feature::Categories(cells) => by_category(cells, lines),
            };
            all.extend(own.into_iter().map(|members| (position, members)));
        }
        all.sort_by_key(|(_, members)| std::cmp::Reverse(members.len()));
        all.truncate(MOST_CATEGORIES[axis]);
        let members = |category: usize| {
            all[category]
                .1
                .iter()
                .map(|&(line, share)| (line as usize, share as f32))
        };
        (!all.is_empty()).then(|| Self {
            shares: Csr::collect(all.len(), lines, members).transposed(),
            feature_of: all.iter().map(|category| category.0).collect(),
        })
    }

    /// Puts each line that is not known at the sum of its categories' means among the `points` of those that are.
    /// The points are centred, so the mean of a category whose members have nothing in common counts for little.
    pub fn place_new_lines(&self, points: &mut Array2<f64>, is_known: impl Fn(usize) -> bool) {
        let mut means = Array2::<f64>::zeros((self.shares.width(), points.ncols()));
        let mut members = vec![SHRINKAGE; self.shares.width()];
        let (known, new): (Vec<usize>, Vec<usize>) = (0..points.nrows()).partition(|&line| is_known(line));
        for line in known {
            checkpoint();
            for (category, _) in self.shares.entries(line) {
                means.row_mut(category).scaled_add(1.0, &points.row(line));
                members[category] += 1.0;
            }
        }
        for line in new {
            checkpoint();
            for (category, share) in self.shares.entries(line) {
                points
                    .row_mut(line)
                    .scaled_add(f64::from(share) / members[category], &means.row(category));
            }
        }
    }

    /// The most memory that tallies in these categories take, for lines of the other axis that have these `cells`.
    pub fn bytes_of_tallies(&self, cells: &Csr) -> usize {
        let of_line = |line: usize| {
            let across = cells
                .line(line)
                .0
                .iter()
                .map(|&other| self.shares.count(other as usize));
            across.sum::<usize>().min(self.shares.width())
        };
        (0..cells.len()).map(of_line).sum::<usize>() * size_of::<(u32, f32)>()
    }

    /// Of just these lines.
    pub fn of_lines(&self, lines: &[u32]) -> Self {
        let of_line = |line: usize| self.shares.entries(lines[line] as usize);
        Self {
            shares: Csr::collect(lines.len(), self.shares.width(), of_line),
            feature_of: self.feature_of.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_falls_into_bands_of_equal_size() {
        let prices = Feature::Numbers((0..100).map(|line| (line, f64::from(line).exp())).collect());
        let categories = Categories::of(&[prices], Axis::Col, 101).unwrap();
        assert_eq!(categories.shares.counts_across(), [20; 5]);
        assert_eq!(categories.shares.line(20), categories.shares.line(39));
        assert_eq!(categories.shares.count(100), 0);
    }
}
