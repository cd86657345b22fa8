//! Splits the cells into most, which are fitted, and a few that judge the fit.

use super::gaps::Gaps;
use crate::options::Options;
use crate::schema::{Dataset, Schema};
use mc_numeric::random::HashSplit;
use std::sync::Arc;

/// Which cells are held out. Each cell has a draw from 0 to 1, and a fold takes one interval of those.
#[derive(Clone)]
pub struct Fold {
    /// Folds with different numbers hold out different cells.
    pub number: usize,
    share: f64,
    split: HashSplit,
    /// Cells that would go missing together share a draw.
    gaps: Option<Arc<Gaps>>,
}

impl Fold {
    /// About `share` of the cells, each by itself. Splits with different purposes are independent.
    pub fn of_single_cells(share: f64, purpose: &str, options: &Options) -> Self {
        Self {
            number: 0,
            share,
            split: HashSplit::new(options.seed, purpose).mirrored(options.symmetric),
            gaps: None,
        }
    }

    /// About `share` of the cells, hidden as the table's own holes are.
    pub fn first(data: &Dataset, schema: &Schema, share: f64, options: &Options) -> Self {
        // People choose what to rate, so those holes are not of the kind that will be asked about.
        let has_gaps = !options.symmetric && (!schema.ratings.value || schema.order.value.is_some());
        Self {
            gaps: has_gaps
                .then(|| Gaps::of(data, schema, options.seed))
                .flatten()
                .map(Arc::new),
            ..Self::of_single_cells(share, "trial", options)
        }
    }

    /// A like fold of an independent split, so that what is chosen on one is not judged on the same cells.
    pub fn reshuffled(self, purpose: &str, options: &Options) -> Self {
        Self {
            gaps: self.gaps,
            ..Self::of_single_cells(self.share, purpose, options)
        }
    }

    /// Another fold of the same split.
    pub fn numbered(&self, number: usize) -> Self {
        Self { number, ..self.clone() }
    }

    /// The same for all the cells that are hidden together with this one.
    #[inline(always)]
    pub fn group(&self, row: usize, col: usize) -> (usize, usize) {
        self.gaps
            .as_ref()
            .map_or((row, col), |gaps| gaps.representative(row, col))
    }

    /// Whether this cell is held out.
    #[inline(always)]
    pub fn hides(&self, row: usize, col: usize) -> bool {
        let (row, col) = self.group(row, col);
        let draw = self
            .gaps
            .as_ref()
            .map_or_else(|| self.split.draw(row, col), |gaps| gaps.draw(self.split, row, col));
        (self.share * self.number as f64..self.share * (self.number + 1) as f64).contains(&draw)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::infer;
    use mc_numeric::matrix::Csr;

    const ROWS: usize = 6000;

    /// Waves in 8 columns, without the cells that are `missing`.
    fn split(is_ordered: bool, missing: impl Fn(usize, usize) -> bool + Sync) -> (Dataset, Fold) {
        let missing = &missing;
        let kept = |row: usize| (0..8).filter(move |&col| !missing(row, col));
        let mut data = Dataset::new(Csr::collect(ROWS, 8, |row| {
            kept(row).map(move |col| (col, (row as f64 / 9.0 + col as f64).sin()))
        }));
        data.coordinates.rows = is_ordered.then(|| (0..ROWS).map(|row| row as f64).collect());
        let options = Options::default();
        let fold = Fold::first(&data, &infer(&data, &options).schema, 0.1, &options);
        (data, fold)
    }

    /// The share of the hidden cells for which `other` is hidden too.
    fn share_with(fold: &Fold, other: impl Fn(usize, usize) -> (usize, usize)) -> f64 {
        let cells = || (0..ROWS - 1).flat_map(|row| (0..8).map(move |col| (row, col)));
        let hidden = || cells().filter(|&(row, col)| fold.hides(row, col));
        let both = hidden().filter(|&(row, col)| fold.hides(other(row, col).0, other(row, col).1));
        both.count() as f64 / hidden().count() as f64
    }

    #[test]
    fn hidden_cells_lie_as_the_holes_do() {
        let chance = HashSplit::new(1, "holes");
        let (next, twin) = (|row, col| (row + 1, col), |row, col| (row, col ^ 1));
        for share in [0.1, 0.6] {
            let at_random = split(true, |row, col| chance.draw(row, col) < share).1;
            assert!(share_with(&at_random, next) < 0.2 && share_with(&at_random, twin) < 0.2);
        }
        let in_pairs = split(false, |row, col| chance.draw(row, col / 2) < 0.15).1;
        assert!(share_with(&in_pairs, next) < 0.2 && share_with(&in_pairs, twin) > 0.8);
        let in_runs = split(true, |row, col| chance.draw(row / 24, col) < 0.15).1;
        assert!(share_with(&in_runs, next) > 0.6 && share_with(&in_runs, twin) < 0.25);
    }

    #[test]
    fn the_folds_cover_every_cell_once_and_each_has_some_of_every_column() {
        let (data, first) = split(true, |row, col| col == 0 && (1000..3000).contains(&row));
        let folds: Vec<Fold> = (0..10).map(|number| first.numbered(number)).collect();
        let times_hidden = data
            .cells
            .map(|row, col, _| folds.iter().filter(|fold| fold.hides(row, col)).count() as u8);
        assert!(times_hidden.values().iter().all(|&count| count == 1));
        for fold in &folds {
            let counts = data.cells.filter(|row, col, _| fold.hides(row, col)).counts_across();
            // A hidden run is as long as a whole share of a column.
            assert!(counts.iter().all(|count| (50..ROWS / 3).contains(count)), "{counts:?}");
        }
    }
}
