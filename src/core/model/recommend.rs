//! What recommendations are sorted by, and finding the best.

use super::{Head, Profile};
use mc_numeric::kernels::dot;

/// A column with fewer cells than this, and under half the average, is recommended only after all the others.
const ENOUGH_CELLS: usize = 5;
/// Such a column's score is lower by this many of the values' spreads.
const DISTRUST: f64 = 1e3;
/// The least standard deviation with which an estimate is compared to the threshold, in standard units.
const LEAST_STDDEV: f64 = 0.3;

/// The `count` lines with the greatest keys, greatest first. Ties go to the lower line.
pub fn best(keyed: impl Iterator<Item = (usize, f64)>, count: usize) -> Vec<(usize, f64)> {
    let order = |a: &(usize, f64), b: &(usize, f64)| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0));
    let mut kept = Vec::new();
    let mut least = f64::NEG_INFINITY;
    for entry in keyed.filter(|_| count > 0) {
        if entry.1 >= least {
            kept.push(entry);
        }
        if kept.len() / 2 > count {
            least = kept.select_nth_unstable_by(count - 1, order).1.1;
            kept.truncate(count);
        }
    }
    kept.sort_unstable_by(order);
    kept.truncate(count);
    kept
}

/// The `count` best columns by their chance times their liking, among those that are `open`.
///
/// `likings` gives those of some columns, or `None` for one to leave out. As none is above 1, only the columns with
/// the highest chances need be asked about.
pub fn best_by_chance<E>(
    chances: &[f32],
    open: impl Fn(usize) -> bool,
    count: usize,
    mut likings: impl FnMut(&[usize]) -> Result<Vec<Option<f64>>, E>,
) -> Result<Vec<(usize, f64)>, E> {
    let mut scored = Vec::new();
    let mut asked = 0;
    let mut depth = count.saturating_mul(4);
    loop {
        let likeliest = best(
            (0..chances.len())
                .filter(|&col| open(col))
                .map(|col| (col, chances[col].into())),
            depth.saturating_add(1),
        );
        let next = likeliest.get(depth).map(|entry| entry.1);
        let cols: Vec<usize> = likeliest.iter().take(depth).skip(asked).map(|entry| entry.0).collect();
        scored.extend(
            cols.iter()
                .zip(likings(&cols)?)
                .filter_map(|(&col, liking)| Some((col, f64::from(chances[col]) * liking?))),
        );
        scored = best(scored.into_iter(), count);
        if count == 0 || next.is_none_or(|next| scored.len() == count && scored[count - 1].1 >= next) {
            return Ok(scored);
        }
        asked = depth;
        depth = depth.saturating_mul(3);
    }
}

impl Head {
    /// Whether a row liked a column that it gave this value. Every event is liked.
    pub fn is_liked(&self, row: Option<&Profile>, col: Option<&Profile>, value: f64) -> bool {
        let threshold = self.values().and_then(|values| values.liked);
        threshold.is_none_or(|threshold| self.transform(row, col).standardise(value) >= threshold)
    }

    /// The chance that a row would like a column, were it to choose it.
    pub fn liking(&self, row: Option<&Profile>, col: Option<&Profile>) -> f64 {
        let Some(threshold) = self.values().and_then(|values| values.liked) else {
            return 1.0;
        };
        let raw = self.raw(row, col);
        // The logistic curve with this slope is within a hundredth of the normal distribution's.
        1.0 / (1.0 + (1.702 * (threshold - raw.mean) / raw.variance.sqrt().max(LEAST_STDDEV)).exp())
    }

    /// The score where recommendations follow the unclipped estimate.
    /// For an unknown row it puts first the most observed of the columns that are rated above average.
    pub fn score_by_estimate(&self, row: Option<&Profile>, col: Option<&Profile>) -> f64 {
        let value = self.estimate(row, col).unclipped;
        let cells = col.map_or(0, |col| col.cells);
        let is_trusted = cells as usize >= ENOUGH_CELLS.min(self.cells / self.shape.cols / 2).max(1);
        if row.is_some_and(|row| row.cells > 0) || self.is_events() {
            let units = self.transform(None, None);
            let spread = units.scale.unit * units.power.map_or(1.0, |power| power.unit);
            return if is_trusted {
                value
            } else {
                (value - DISTRUST * spread).max(f64::MIN)
            };
        }
        let above = self.raw(row, col).mean - self.raw(None, None).mean;
        let tier = 2.0 * f64::from(is_trusted) + f64::from(above >= 0.0);
        tier * (self.shape.rows + 1) as f64 + f64::from(cells) + above.atan() / std::f64::consts::PI
    }

    /// About how much a row's own column `cause` raises its estimate for `col`: the product of the two columns'
    /// factors, times how far the row's estimate for `cause` is above anyone's.
    pub fn influence(&self, row: &Profile, cause: &Profile, col: &Profile) -> f64 {
        let above = self.uncorrected(Some(row), Some(cause)).mean - self.uncorrected(None, Some(cause)).mean;
        above * dot(&cause.background.vector[1..], &col.background.vector[1..])
    }
}
