//! What a picture's colours stand for, and that number for each bin.

use super::layout::Layout;
use crate::model::Model;
use mc_numeric::control::checkpoint;
use mc_numeric::kernels::dot;
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::{Axis, Pair};
use std::collections::BTreeMap;

/// A bin's lift is shrunk toward that of its columns in its whole band of rows, and that toward 1, as if by this many
/// events. So rare columns do not borrow the colour of their segment's best sellers.
const SHRINKAGE: (f64, f64) = (10.0, 2.0);

/// What the colours stand for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Measure {
    /// The estimate, in standard units.
    Estimate,
    /// The same, less the row's and the column's own levels.
    Taste,
    /// The base-2 logarithm of the events over the number that the rows' and the columns' counts predict.
    Lift,
    /// The product of the factors, for a model that has left its events in the source.
    Likeness,
}

/// For each pair of a band of rows and a band of columns: the events over the number that their counts predict.
pub type Lifts = BTreeMap<(u32, u32), f64>;

/// The mean over each bin's samples.
fn sampled(layouts: &Pair<Layout>, of_cell: impl Fn(usize, usize) -> f64) -> Tall {
    Tall::from_shape_fn((layouts.rows.bins.len(), layouts.cols.bins.len()), |(row, col)| {
        let (rows, cols) = (layouts.rows.bins[row].samples(), layouts.cols.bins[col].samples());
        let cells = rows.flat_map(|row| cols.clone().map(move |col| (row, col)));
        let (sum, count) = cells.fold((0.0, 0.0), |(sum, count), (row, col)| {
            (sum + of_cell(row, col), count + 1.0)
        });
        sum / count
    })
}

fn lifts(model: &Model, layouts: &Pair<Layout>) -> (Tall, Lifts) {
    let mut bin_of = vec![0; model.profiles.cols.len()];
    for (number, bin) in layouts.cols.bins.iter().enumerate() {
        bin.members.iter().for_each(|&col| bin_of[col] = number);
    }
    let mut events = Tall::zeros((layouts.rows.bins.len(), layouts.cols.bins.len()));
    for (bin, mut events) in layouts.rows.bins.iter().zip(events.rows_mut()) {
        for row in bin.members.iter().filter_map(|&row| model.profiles.rows[row].chooser()) {
            checkpoint();
            row.chosen
                .iter()
                .filter_map(|cell| bin_of.get(cell.0 as usize))
                .for_each(|&bin| events[bin] += 1.0);
        }
    }
    let totals = Pair {
        rows: events.sum_axis(ndarray::Axis(1)),
        cols: events.sum_axis(ndarray::Axis(0)),
    };
    let all = totals.rows.sum().max(1.0);
    let expected = |row: usize, col: usize| totals.rows[row] * totals.cols[col] / all;
    let band = |axis: Axis, bin: usize| layouts[axis].bins[bin].band;
    let pooled = |group: &dyn Fn(usize, usize) -> (u32, u32)| -> Lifts {
        let mut sums = BTreeMap::new();
        for ((row, col), count) in events.indexed_iter() {
            let sum = sums.entry(group(row, col)).or_insert((SHRINKAGE.1, SHRINKAGE.1));
            *sum = (sum.0 + count, sum.1 + expected(row, col));
        }
        sums.into_iter()
            .map(|(group, (count, expected))| (group, count / expected))
            .collect()
    };
    let strip = |row: usize, col: usize| (band(Axis::Row, row), col as u32);
    let (strips, lifts) = (
        pooled(&strip),
        pooled(&|row, col| (band(Axis::Row, row), band(Axis::Col, col))),
    );
    let heat = Tall::from_shape_fn(events.dim(), |(row, col)| {
        // Rows that have only features have no events, so they stay neutral.
        let prior = if totals.rows[row] > 0.0 {
            strips[&strip(row, col)]
        } else {
            1.0
        };
        ((events[(row, col)] + SHRINKAGE.0 * prior) / (expected(row, col) + SHRINKAGE.0)).log2()
    });
    (heat, lifts)
}

impl Measure {
    /// The one that suits the model, and whether it is drawn by segment.
    pub fn of(model: &Model, by_segment: bool) -> Self {
        match &model.head {
            head if head.lacks_events() => Self::Likeness,
            head if head.is_events() => Self::Lift,
            head if by_segment && head.schema.ratings.value => Self::Taste,
            _ => Self::Estimate,
        }
    }

    /// Its value in each bin. Only [`Self::Lift`] has lifts.
    pub fn heat(self, model: &Model, layouts: &Pair<Layout>) -> (Tall, Lifts) {
        let factors = |axis: Axis, line: usize| &model.profiles[axis][line].background.vector[1..];
        let standard = |row: usize, col: usize| model.standardise(row, col, model.estimate(row, col).value);
        let mut heat = match self {
            Self::Lift => return lifts(model, layouts),
            Self::Likeness => sampled(layouts, |row, col| {
                dot(factors(Axis::Row, row), factors(Axis::Col, col))
            }),
            Self::Estimate | Self::Taste => sampled(layouts, standard),
        };
        if self == Self::Taste {
            heat -= &(heat.sum_axis(ndarray::Axis(0)) / heat.nrows() as f64);
            heat -= &(heat.sum_axis(ndarray::Axis(1)) / heat.ncols() as f64).insert_axis(ndarray::Axis(1));
        }
        (heat, Lifts::new())
    }

    /// The values of the coldest and the warmest colour.
    pub fn range(self, heat: &Tall) -> (f64, f64) {
        let mut sorted: Vec<f64> = heat.iter().copied().collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let (low, high) = (
            sorted[sorted.len() / 100],
            sorted[sorted.len() - 1 - sorted.len() / 100],
        );
        match self {
            Self::Estimate => (low, high),
            Self::Taste | Self::Likeness => (low.min(-high), high.max(-low)),
            // Twice as often or four times, so that the legend has round numbers.
            Self::Lift if high.max(-low) < 1.5 => (-1.0, 1.0),
            Self::Lift => (-2.0, 2.0),
        }
    }
}
