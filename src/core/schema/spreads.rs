//! Whether the lines of an axis look like different measures.

use super::{ColumnKind, Dataset, Domain, per_line};
use crate::scale::{Scale, half_gap};
use mc_numeric::matrix::{Axis, Csr, Pair};

/// The ratio of wide lines' spread to narrow ones' from which they may be in different units, and surely are.
const POSSIBLE_RATIO: f64 = 4.0;
const SURE_RATIO: f64 = 30.0;
/// The cells from which a line's range shows what kind of scale it is on.
const ENOUGH_CELLS: usize = 50;

/// The sign that the lines of an axis have units of their own.
#[derive(Debug, Clone, Copy)]
pub struct Disparity {
    pub axis: Axis,
    /// Of their spreads, or of the distance between their levels to a spread. `None` if some are flags or answers on a short scale, and others are not.
    pub ratio: Option<f64>,
    /// One skewed measure could give the same sign, so held-out cells must choose.
    pub is_doubtful: bool,
}

struct Line {
    cells: usize,
    domain: Domain,
    scale: Scale,
    kind: ColumnKind,
}

fn describe(cells: &Csr<f64>, axis: Axis) -> Vec<Option<Line>> {
    // A spread from a few cells is mostly chance, unless they are most of what the line could have.
    let fewest = (axis.orient(cells.width(), cells.len()).0 / 2).clamp(3, 20);
    if cells.cells() < fewest * axis.orient(cells.len(), cells.width()).0 {
        return Vec::new();
    }
    per_line(cells, axis, |values| {
        let domain = Domain::of(values).filter(|_| values.len() >= fewest)?;
        let usual: Vec<f64> = values.iter().copied().filter(|&value| domain.holds(value)).collect();
        Some(Line {
            cells: values.len(),
            domain,
            scale: Scale::standardising(&usual),
            kind: ColumnKind::of(&usual, &domain),
        })
    })
}

fn differ_in_kind(lines: &[&Line]) -> bool {
    let long = || lines.iter().filter(|line| line.cells >= ENOUGH_CELLS);
    let span = |line: &&Line| line.domain.half_width();
    let widest = long().map(span).fold(0.0, f64::max);
    let some_continuous = long().any(|line| line.domain.steps.is_none() && line.cells >= 4 * ENOUGH_CELLS);
    let is_short = |line: &Line| matches!(line.kind, ColumnKind::Binary | ColumnKind::Ordinal);
    long().any(|line| is_short(line) && (some_continuous || 3.0 * span(line) <= widest))
}

/// The ratio of the 95th percentile of the lines' spreads to the 5th, were they all on one scale.
/// The logarithm of a spread from `n` cells has a variance of about `1 / 2(n − 1)`.
fn ratio_by_chance(lines: &[&Line]) -> f64 {
    let cells = lines.iter().map(|line| line.cells as f64).sum::<f64>() / lines.len() as f64;
    (2.0 * 1.645 / (2.0 * (cells - 1.0)).sqrt()).exp()
}

fn disparity(described: &[Option<Line>], axis: Axis, is_narrow: bool, whole: &Domain) -> Option<Disparity> {
    let all = || described.iter().flatten();
    let mut lines: Vec<&Line> = all().filter(|line| line.kind != ColumnKind::Constant).collect();
    lines.sort_by(|a, b| a.scale.unit.total_cmp(&b.scale.unit));
    if is_narrow && differ_in_kind(&lines) {
        let count = |kind: ColumnKind| lines.iter().filter(|line| line.kind == kind).count();
        return Some(Disparity {
            axis,
            ratio: None,
            // The rarest columns of one table of counts have only a few steps too.
            is_doubtful: count(ColumnKind::Continuous) == 0 && 2 * count(ColumnKind::Count) > lines.len(),
        });
    } else if lines.is_empty() || all().count() < 2 || whole.has_few_steps() {
        return None;
    }
    let spread_ratio = |outer: usize| lines[lines.len() - 1 - outer].scale.unit / lines[outer].scale.unit;
    let typical = spread_ratio(lines.len() / 20);
    let mut medians: Vec<f64> = all().map(|line| line.domain.median).collect();
    medians.sort_unstable_by(f64::total_cmp);
    // One odd column is a large part of a narrow table, so there the extremes count.
    let outer = |count: usize| if is_narrow { 0 } else { count / 20 };
    let (lowest, highest) = (
        medians[outer(medians.len())],
        medians[medians.len() - 1 - outer(medians.len())],
    );
    // Biases take up differences of level, until one line's values are outliers among the others.
    let apart = half_gap(highest, lowest) / lines[lines.len() / 2].scale.unit * 2.0;
    let ratio = spread_ratio(outer(lines.len()));
    let is_sure = typical.max(apart) >= SURE_RATIO;
    (is_sure || ratio >= POSSIBLE_RATIO.max(ratio_by_chance(&lines).powi(2))).then_some(Disparity {
        axis,
        ratio: Some(ratio.max(apart)),
        is_doubtful: !(is_narrow && is_sure),
    })
}

/// The axis that is `allowed` and whose lines differ most in their units, if any do.
pub fn find(
    sample: &Dataset,
    whole: &Domain,
    narrow: Option<Axis>,
    allowed: impl Fn(Axis) -> bool + Sync,
) -> Option<Disparity> {
    let lines_of = |cells: &Csr<f64>, axis: Axis| {
        let could_differ = allowed(axis) && (narrow == Some(axis) || !whole.has_few_steps());
        if could_differ {
            describe(cells, axis)
        } else {
            Vec::new()
        }
    };
    let on = |axis: Axis| disparity(&lines_of(&sample.cells, axis), axis, narrow == Some(axis), whole);
    match narrow {
        // Measures of different sizes make the records' spreads differ too, so they come first.
        Some(axis) => on(axis).or_else(|| on(axis.other())),
        None => {
            let Pair { rows, cols } = Pair::side_by_side(on);
            rows.filter(|rows| cols.is_none_or(|cols| rows.ratio > cols.ratio))
                .or(cols)
        }
    }
}
