//! Seeds where values repeat exactly. The power method needs several long lines that agree, and these need not have them.

use super::null::{Cell, Null};
use super::parameters::{LEAST_EVIDENCE, STEADY};
use mc_numeric::matrix::{Axis, Pair, Region};
use mc_numeric::parallel;
use std::hash::{DefaultHasher, Hash, Hasher};

/// The most seeds of each kind.
const MOST_SEEDS: usize = 32;
/// The most stretches that are compared with each other.
const MOST_STRETCHES: usize = 1024;
/// The nats from which a stretch counts, though it may take several together to make a block.
const LEAST_SURPRISE: f64 = LEAST_EVIDENCE / 4.0;

/// Minus the log of a value's chance, which is its density times its width.
fn surprise(cell: &Cell) -> f64 {
    f64::from(-cell.naive_log_density.max(cell.log_density) - 0.5 * cell.least_variance.ln())
}

/// At most this many of some regions, each with its surprise, the most surprising first.
fn most_surprising(mut regions: Vec<(f64, Region)>, most: usize) -> Vec<(f64, Region)> {
    regions.sort_by(|a, b| b.0.total_cmp(&a.0));
    regions.truncate(most);
    regions
}

/// Those that are surprising enough to be blocks.
fn as_seeds(regions: Vec<(f64, Region)>) -> Vec<Region> {
    let best = most_surprising(regions, MOST_SEEDS).into_iter();
    best.filter(|region| region.0 > LEAST_EVIDENCE)
        .map(|region| region.1)
        .collect()
}

/// Joins the stretches of different series that cover about the same moments.
fn together(stretches: Vec<(f64, Region)>, order: Axis) -> Vec<(f64, Region)> {
    let ends = |region: &Region| (region[order][0], region[order][region[order].len() - 1] + 1);
    let mut groups: Vec<(f64, Region)> = Vec::new();
    for (nats, stretch) in most_surprising(stretches, MOST_STRETCHES) {
        let (start, end) = ends(&stretch);
        let coincides = |group: &&mut (f64, Region)| {
            let (first, last) = ends(&group.1);
            f64::from(end.min(last).saturating_sub(start.max(first)))
                > STEADY * f64::from(end.max(last) - start.min(first))
        };
        match groups.iter_mut().find(coincides) {
            Some((total, group)) => {
                *total += nats;
                group[order.other()].extend(&stretch[order.other()]);
                group[order.other()].sort_unstable();
            }
            None => groups.push((nats, stretch)),
        }
    }
    groups
}

/// Stretches over which one series, or several at once, keep their values for longer than chance allows.
pub fn stuck_stretches(null: &Null) -> Vec<Region> {
    let Some(order) = null.order else { return Vec::new() };
    let series = &null.cells[order.other()];
    let of_series = |line: usize| {
        let cells = Vec::from_iter(series.entries(line));
        let stretch = |run: &[(usize, Cell)]| {
            let nats: f64 = run[1..].iter().map(|(_, cell)| surprise(cell)).sum();
            let moments = run[0].0 as u32..=run[run.len() - 1].0 as u32;
            (nats > LEAST_SURPRISE).then(|| (nats, Pair::oriented(order, moments.collect(), vec![line as u32])))
        };
        Vec::from_iter(cells.chunk_by(|a, b| a.1.value == b.1.value).filter_map(stretch))
    };
    as_seeds(together(
        parallel::tabulate(series.len(), 64, of_series).concat(),
        order,
    ))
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
    as_seeds(fingerprints.chunk_by(|a, b| a.0 == b.0).filter_map(group).collect())
}
