//! Seeds where values repeat exactly. The power method needs several long lines that agree, and these need not have them.

use super::null::{Cell, Null};
use super::parameters::LEAST_EVIDENCE;
use mc_numeric::matrix::{Pair, Region};
use mc_numeric::parallel;
use std::hash::{DefaultHasher, Hash, Hasher};

/// The most seeds of each kind.
const MOST_SEEDS: usize = 32;

/// Minus the log of a value's chance, which is its density times its width.
fn surprise(cell: &Cell) -> f64 {
    f64::from(-cell.naive_log_density.max(cell.log_density) - 0.5 * cell.least_variance.ln())
}

/// The most surprising of some regions, each with its surprise.
fn most_surprising(mut regions: Vec<(f64, Region)>) -> Vec<Region> {
    regions.sort_by(|a, b| b.0.total_cmp(&a.0));
    regions.into_iter().take(MOST_SEEDS).map(|region| region.1).collect()
}

/// Stretches over which one series keeps one value for longer than chance allows.
pub fn stuck_stretches(null: &Null) -> Vec<Region> {
    let Some(order) = null.order else { return Vec::new() };
    let series = &null.cells[order.other()];
    let of_series = |line: usize| {
        let cells = Vec::from_iter(series.entries(line));
        let stretch = |run: &[(usize, Cell)]| {
            let nats: f64 = run.iter().map(|(_, cell)| surprise(cell)).sum();
            let moments = run[0].0 as u32..=run[run.len() - 1].0 as u32;
            (nats > LEAST_EVIDENCE).then(|| (nats, Pair::oriented(order, moments.collect(), vec![line as u32])))
        };
        Vec::from_iter(cells.chunk_by(|a, b| a.1.value == b.1.value).filter_map(stretch))
    };
    most_surprising(parallel::tabulate(series.len(), 64, of_series).concat())
}

/// Groups of short lines that are the same in every cell.
pub fn copies(null: &Null) -> Vec<Region> {
    let axis = null.cells.shape().longer_axis();
    let lines = &null.cells[axis];
    let fingerprint = |line: usize| {
        let mut hasher = DefaultHasher::new();
        lines
            .entries(line)
            .for_each(|(position, cell)| (position, cell.value.to_bits()).hash(&mut hasher));
        (hasher.finish(), line as u32)
    };
    let mut fingerprints = lines.per_line(fingerprint);
    fingerprints.sort_unstable();
    let group = |same: &[(u64, u32)]| {
        let of_line = |&(_, line): &(u64, u32)| lines.line(line as usize).1.iter().map(surprise).sum::<f64>();
        let nats: f64 = same[1..].iter().map(of_line).sum();
        let members = same.iter().map(|line| line.1);
        let across = lines.line(same[0].1 as usize).0;
        (nats > LEAST_EVIDENCE).then(|| (nats, Pair::oriented(axis, members.collect(), across.to_vec())))
    };
    most_surprising(fingerprints.chunk_by(|a, b| a.0 == b.0).filter_map(group).collect())
}
