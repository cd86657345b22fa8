//! Whether the lines of an axis look like different measures.

use super::domain::FEW_STEPS;
use super::scale::{half_gap, sorted_sample};
use super::{Domain, Scale, per_line};
use mc_numeric::matrix::{Axis, Csr};

/// The ratio of wide lines' spread to narrow ones' from which they may be in different units, and surely are.
const RATIO: (f64, f64) = (4.0, 30.0);
/// The cells from which a line's range shows what kind of scale it is on.
const ENOUGH_CELLS: usize = 50;
/// The most measures that a table is taken to have, when only their ranges tell them apart.
const MOST_MEASURES: usize = 200;

/// How far the lines of an axis differ in their units.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Disparity {
    /// They share one scale.
    None,
    /// Their spreads differ by this ratio, as those of one measure also can.
    Possible(f64),
    /// They differ by this ratio, which is too large for that.
    Plain(f64),
    /// Some are flags or answers on a short scale, and others are on another.
    OfKind,
}

struct Line {
    cells: usize,
    domain: Domain,
    spread: f64,
    /// It has no values but a few steps. Small counts with a long tail have most of theirs there, too.
    is_short: bool,
}

fn differ_in_kind(lines: &[Line]) -> bool {
    let long = || lines.iter().filter(|line| line.cells >= ENOUGH_CELLS);
    let span = |line: &Line| half_gap(line.domain.high, line.domain.low);
    let widest = long().map(span).fold(0.0, f64::max);
    let some_continuous = long().any(|line| line.domain.steps.is_none() && line.cells >= 4 * ENOUGH_CELLS);
    long().any(|line| line.is_short && (some_continuous || 3.0 * span(line) <= widest))
}

/// The ratio of the 95th percentile of the lines' spreads to the 5th, were they all on one scale.
/// The logarithm of a spread from `n` cells has a variance of about `1 / 2(n − 1)`.
fn ratio_by_chance(lines: &[Line]) -> f64 {
    let cells = lines.iter().map(|line| line.cells as f64).sum::<f64>() / lines.len() as f64;
    (2.0 * 1.645 / (2.0 * (cells - 1.0)).sqrt()).exp()
}

impl Disparity {
    /// Of the lines of `axis`, given the cells by row and the domain of them all.
    pub fn of(cells: &Csr<f64>, whole: &Domain, axis: Axis) -> Self {
        let (count, across) = axis.orient(cells.len(), cells.width());
        // A spread from a few cells is mostly chance, unless they are most of what the line could have.
        let fewest = (across / 2).clamp(3, 20);
        let is_table = count <= MOST_MEASURES && count < across;
        if cells.cells() < fewest * count || (whole.has_few_steps() && !is_table) {
            return Self::None;
        }
        let describe = |values: &[f64]| {
            let domain = Domain::of(values).filter(|domain| values.len() >= fewest && domain.low < domain.high)?;
            let mut tame: Vec<f64> = values.iter().copied().filter(|&value| domain.holds(value)).collect();
            let is_short = domain.has_few_steps() && sorted_sample(&tame).chunk_by(|a, b| a == b).count() <= FEW_STEPS;
            // Under a heavy tail, one value would decide the spread.
            if tame.len() >= ENOUGH_CELLS && domain.steps.is_none() {
                let kept = tame.len() - tame.len() / 50;
                tame.select_nth_unstable_by(kept - 1, f64::total_cmp);
                tame.truncate(kept);
            }
            Some(Line {
                cells: values.len(),
                domain,
                is_short,
                spread: Scale::standardising(&tame).unit,
            })
        };
        let mut lines: Vec<Line> = per_line(cells, axis, describe).into_iter().flatten().collect();
        lines.sort_by(|a, b| a.spread.total_cmp(&b.spread));
        if is_table && differ_in_kind(&lines) {
            return Self::OfKind;
        } else if lines.len() < 2 || whole.has_few_steps() {
            return Self::None;
        }
        let trim = lines.len() / 20;
        let narrow = lines[trim].spread;
        let wide = lines[lines.len() - 1 - trim].spread;
        // Biases take up differences of location, until those leave single precision too few digits.
        let medians: Vec<f64> = lines.iter().map(|line| line.domain.median).collect();
        match wide.max(Scale::standardising(&medians).unit / 10.0) / narrow {
            ratio if ratio >= RATIO.1 => Self::Plain(ratio),
            // A short line's units have seen much of its held-out cells, so a pilot cannot be left to rule out chance.
            ratio if ratio >= RATIO.0.max(ratio_by_chance(&lines).powi(2)) => Self::Possible(ratio),
            _ => Self::None,
        }
    }
}
