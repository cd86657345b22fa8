//! Whether neighbouring values along an axis are alike.
//!
//! Each series gets the serial correlation of its ranks, by von Neumann's ratio:
//!
//! ```text
//! r = 1 − Σ (rank[t] − rank[t−1])² / (2 Σ (rank[t] − mean)²)
//! ```
//!
//! Without order, `r` has mean 0 and variance about `1 / n`. Ranks make it blind to units, skew and outliers.

use super::{Dataset, Domain};
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::Axis;
use mc_numeric::parallel;

/// Under this correlation, a value's two neighbours take less than 9% off its error.
const LEAST_CORRELATION: f64 = 0.3;
/// The standard errors that a correlation needs: for all the series together, and for one among many.
/// The first is low since only a small table can fail it, and there a stage tried in vain costs little.
const POOLED_SIGMAS: f64 = 1.0;
const SINGLE_SIGMAS: f64 = 4.0;
/// The fewest lines of an ordered axis. Across a short one, the lines' own levels would pass for order.
const FEWEST_LINES: usize = 5;
const FEWEST_LINES_IF_SHORTER: usize = 20;
/// The cells that a series must have, on average.
const FEWEST_CELLS: usize = 4;
/// About this many cells are enough to show it. They come from this many windows along the axis.
const SAMPLED_CELLS: f64 = 30_000.0;
const WINDOWS: f64 = 16.0;
/// Of many series, about this many are enough.
const SAMPLED_SERIES: f64 = 200.0;

/// The serial correlation of one series, or the mean of several.
#[derive(Debug, Clone, Copy, Default)]
struct SerialCorrelation {
    value: f64,
    cells: f64,
}

impl SerialCorrelation {
    /// `None` if the values are all the same.
    fn of(values: &[f64]) -> Option<Self> {
        let mut sorted: Vec<usize> = (0..values.len()).collect();
        sorted.sort_unstable_by(|&a, &b| values[a].total_cmp(&values[b]));
        let (mut ranks, mut below) = (vec![0.0; values.len()], 0);
        for tied in sorted.chunk_by(|&a, &b| values[a] == values[b]) {
            let centred = below as f64 + (tied.len() as f64 - values.len() as f64) / 2.0;
            tied.iter().for_each(|&place| ranks[place] = centred);
            below += tied.len();
        }
        let scatter: f64 = ranks.iter().map(|rank| rank * rank).sum();
        let steps: f64 = ranks.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
        (scatter > 0.0).then(|| Self {
            value: 1.0 - steps / (2.0 * scatter),
            cells: values.len() as f64,
        })
    }

    /// Whether it is large enough to help, and more than this many standard errors.
    fn exceeds(self, sigmas: f64) -> bool {
        self.value > LEAST_CORRELATION.max(sigmas / self.cells.sqrt())
    }
}

fn sampled_series(data: &Dataset, axis: Axis) -> Vec<Vec<f64>> {
    let (shape, share) = (data.shape(), SAMPLED_CELLS / data.cells.cells() as f64);
    let stride = (1.0 / share.max(SAMPLED_SERIES / shape[axis.other()] as f64)).max(1.0) as usize;
    let per_window = WINDOWS / shape[axis] as f64;
    let is_sampled = |along: Axis, line: usize| match along == axis {
        true => (line as f64 * per_window).fract() < share * stride as f64,
        false => line.is_multiple_of(stride),
    };
    let cols: Vec<bool> = (0..shape.cols).map(|col| is_sampled(Axis::Col, col)).collect();
    let mut series = vec![Vec::new(); shape[axis.other()].div_ceil(stride)];
    for row in (0..shape.rows).filter(|&row| is_sampled(Axis::Row, row)) {
        checkpoint();
        for (col, value) in data.cells.entries(row).filter(|cell| cols[cell.0]) {
            series[axis.orient(row, col).1 / stride].push(value);
        }
    }
    series.retain(|values| values.len() > 2);
    series
}

/// The correlation that shows `axis` to be ordered, if one does.
pub fn strength(data: &Dataset, whole: &Domain, axis: Axis) -> Option<f64> {
    let shape = data.shape();
    let is_timed = data.declared.has_timed_ids[axis];
    let fewest = if is_timed || shape[axis] >= shape[axis.other()] {
        FEWEST_LINES
    } else {
        FEWEST_LINES_IF_SHORTER
    };
    data.coordinates[axis]
        .as_ref()
        .filter(|_| shape[axis] >= fewest && data.cells.cells() >= FEWEST_CELLS * shape[axis.other()])?;
    let series = sampled_series(data, axis);
    let each = parallel::tabulate(series.len(), series.len().div_ceil(16).max(1), |line| {
        SerialCorrelation::of(&series[line])
    });
    let each = || each.iter().flatten().copied();
    let cells: f64 = each().map(|own| own.cells).sum();
    let pooled = SerialCorrelation {
        value: each().map(|own| own.value * own.cells / cells).sum(),
        cells,
    };
    // In a narrow table of measures each column is an answer of its own, so one ordered column is enough.
    let is_one_enough = data.narrow_axis() == Some(axis.other()) && !whole.has_few_steps();
    let is_ordered = pooled.exceeds(if is_timed { 0.0 } else { POOLED_SIGMAS })
        || (is_one_enough && each().any(|own| own.exceeds(SINGLE_SIGMAS)));
    is_ordered.then_some(pooled.value)
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn the_correlation_of_an_autoregression_is_found_in_any_units() {
        let shocks = gaussian(20_000, 1, 1);
        let next = |last: &mut f64, shock: &f64| {
            *last = 0.6 * *last + shock;
            Some(*last)
        };
        let series: Vec<f64> = shocks.iter().scan(0.0, next).collect();
        let found = SerialCorrelation::of(&series).unwrap().value;
        // Spearman's coefficient of a normal pair.
        assert!((found - 6.0 / std::f64::consts::PI * 0.3f64.asin()).abs() < 0.02);
        let skewed: Vec<f64> = series.iter().map(|value| 1e200 * value.exp()).collect();
        assert_eq!(SerialCorrelation::of(&skewed).unwrap().value, found);
        assert!(SerialCorrelation::of(&[3.0; 9]).is_none());
    }
}
