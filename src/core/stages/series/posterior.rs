//! What is kept of one series.

use super::peers::Peers;
use super::points::Points;
use ndarray::Array1;
use serde::{Deserialize, Serialize};
use std::f64::consts::GOLDEN_RATIO;

const SAMPLED_NODES: usize = 64;

/// One series on the grid, in standard units.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Posterior {
    /// Its mean and variance at each node.
    pub nodes: Vec<[f32; 2]>,
    /// At each node, how far its own curve lies from that mean.
    pub to_curve: Vec<f32>,
    /// The nodes that have cells, in rising order. The mean there is that of the cells.
    pub observed: Vec<u32>,
    pub peers: Peers,
    /// Whether held-out cells lie in longer gaps than its real ones, and so cannot show its intervals to be too wide.
    pub is_slow: bool,
}

impl Posterior {
    /// The mean, the variance and the way to its own curve at a place on the grid, by a straight line between two nodes.
    pub fn between(&self, node: f64) -> Option<[f64; 3]> {
        let left = Some(node).filter(|&node| node >= 0.0)? as usize;
        let at = |node: usize| {
            let [mean, variance] = *self.nodes.get(node)?;
            Some([mean, variance, self.to_curve.get(node).copied().unwrap_or(0.0)])
        };
        let (a, b) = (at(left)?, at(left.checked_add(1)?)?);
        let share = node - left as f64;
        Some([0, 1, 2].map(|k| f64::from(a[k]) * (1.0 - share) + f64::from(b[k]) * share))
    }

    /// The same, anywhere. Off the grid, the mean repeats the nearest `period` nodes, or stays at that of the nearer end.
    /// The variance goes on growing as it does at that end: hardly at all for noise, and steadily for a random walk.
    /// Each repeated cycle adds at least as much again, since it knows nothing of weeks or trends.
    pub(super) fn extended(&self, node: f64, period: Option<f64>) -> Option<[f64; 3]> {
        if let Some(on_grid) = self.between(node) {
            return Some(on_grid);
        }
        let onto_grid = |node: f64| node.min(self.nodes.len() as f64 - 2.0).max(0.0);
        let end = onto_grid(node);
        let (distance, inward) = ((node - end).abs(), (end - node).signum());
        let in_phase = period.map_or(end, |period| onto_grid(end + inward * (-distance).rem_euclid(period)));
        let [mean, _, to_curve] = self.between(in_phase)?;
        let [outer, inner] = [0.0, 1.0].map(|step| self.between(onto_grid(end + inward * step)));
        let variance = outer?[1];
        let growth = (variance - inner?[1]).max(period.map_or(0.0, |period| variance / period));
        Some([mean, variance + distance * growth, to_curve])
    }

    /// Whether what [`Self::extended`] gives at `node`, with this `variance`, says more than the series' mean would.
    /// Off the grid, one from format 2 never does: it has no period, so its last value could be the top of a cycle.
    pub(super) fn is_informed_at(&self, node: f64, variance: f64) -> bool {
        let is_from_format_2 = self.to_curve.is_empty();
        self.between(node).is_some() || (!is_from_format_2 && variance < self.variance_of_values())
    }

    /// From a sample of the nodes, which are a golden ratio apart so as not to fall in step with a cycle.
    fn variance_of_values(&self) -> f64 {
        let place = |k: usize| ((k as f64 * GOLDEN_RATIO).fract() * self.nodes.len() as f64) as usize;
        Array1::from_shape_fn(SAMPLED_NODES, |k| f64::from(self.nodes[place(k)][0])).var(1.0)
    }

    /// The value at the nearest node, if that has a cell.
    pub(super) fn value_near(&self, node: f64) -> Option<f32> {
        let node = node.round() as u32;
        self.observed.binary_search(&node).ok()?;
        Some(self.nodes.get(node as usize)?[0])
    }

    /// In nodes.
    pub(super) fn distance_to_a_cell(&self, node: f64) -> f64 {
        let (before, after) = self
            .observed
            .split_at(self.observed.partition_point(|&own| f64::from(own) < node));
        let nearest = before.last().into_iter().chain(after.first());
        nearest
            .map(|&own| (f64::from(own) - node).abs())
            .fold(f64::INFINITY, f64::min)
    }

    /// The mean of the nodes on either side of the nearest one, if that has a cell.
    pub(super) fn without_value_near(&self, node: f64) -> Option<f64> {
        self.value_near(node)?;
        Some(self.between(node.round() - 1.0)?[0].midpoint(self.between(node.round() + 1.0)?[0]))
    }

    /// With these (node, value) cells in place of its own. Each gap's mean moves by a straight line between
    /// the changes at its ends. Changes under `unchanged` are rounding.
    pub(super) fn revised(&self, cells: impl Iterator<Item = (f64, f32)>, unchanged: f32) -> Self {
        let points = Points::of(cells.filter(|cell| (cell.0.round() as usize) < self.nodes.len()));
        let now: Vec<(usize, f32)> = points.iter().map(|(node, value)| (node, value as f32)).collect();
        let mut revised = Self {
            observed: points.nodes,
            ..self.clone()
        };
        let surprise = |&(node, value): &(usize, f32)| {
            Some(value - self.nodes[node][0])
                .filter(|surprise| surprise.abs() >= unchanged)
                .unwrap_or(0.0)
        };
        let has_cells_inside = |from: usize, to: usize| {
            let next = self
                .observed
                .get(self.observed.partition_point(|&node| node as usize <= from));
            next.is_some_and(|&node| (node as usize) < to)
        };
        // The grid's margins have no cells, so its two ends can stand in for the first and the last.
        let ends = now.first().zip(now.last()).map(|(first, last)| {
            let end = |node: usize, nearest: &(usize, f32)| {
                let is_cut_short = has_cells_inside(node.min(nearest.0), node.max(nearest.0));
                (
                    node,
                    if is_cut_short {
                        nearest.1
                    } else {
                        self.nodes[node][0] + surprise(nearest)
                    },
                )
            };
            (end(0, first), end(self.nodes.len() - 1, last))
        });
        let Some((first, last)) = ends else {
            return Self::default();
        };
        let points = [&[first][..], &now, &[last]].concat();
        for pair in points.windows(2) {
            let (a, b) = (pair[0], pair[1]);
            // Where a cell has been deleted, the old mean still holds its value, so the gap starts afresh.
            let is_afresh = has_cells_inside(a.0, b.0);
            let (from, to) = if is_afresh {
                (a.1, b.1)
            } else {
                (surprise(&a), surprise(&b))
            };
            for node in a.0..b.0 {
                let before = if is_afresh { 0.0 } else { self.nodes[node][0] };
                revised.nodes[node][0] = before + from + (to - from) * (node - a.0) as f32 / (b.0 - a.0) as f32;
            }
            let cleared = a.0..if is_afresh { b.0 } else { a.0 + 1 };
            revised.to_curve.get_mut(cleared).unwrap_or_default().fill(0.0);
        }
        revised
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&self.nodes[..])
            + 4 * (self.observed.len() + self.to_curve.len())
            + self.peers.bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_revision_moves_only_the_gaps_beside_what_changed() {
        let fitted = Posterior {
            nodes: [0.0, 1.0, 5.0, 1.0, 9.0, 3.0, 3.0].map(|mean| [mean, 1.0]).into(),
            observed: vec![1, 3, 4, 5],
            ..Posterior::default()
        };
        let means = |cells: &[(f64, f32)]| -> Vec<f32> {
            fitted
                .revised(cells.iter().copied(), 1e-5)
                .nodes
                .iter()
                .map(|node| node[0])
                .collect()
        };
        assert_eq!(
            means(&[(1.0, 1.0), (3.0, 1.0), (4.0, 9.0), (5.0, 3.0)]),
            [0.0, 1.0, 5.0, 1.0, 9.0, 3.0, 3.0]
        );
        assert_eq!(
            means(&[(1.0, 1.0), (3.0, 3.0), (4.0, 9.0), (5.0, 3.0)]),
            [0.0, 1.0, 6.0, 3.0, 9.0, 3.0, 3.0]
        );
        assert_eq!(
            means(&[(1.0, 1.0), (3.0, 1.0), (5.0, 3.0)]),
            [0.0, 1.0, 5.0, 1.0, 2.0, 3.0, 3.0]
        );
    }
}
