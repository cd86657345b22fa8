//! Evenly spaced nodes along an ordered axis, on which series are modelled.

use mc_numeric::matrix::Axis;
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

/// Nodes before the first coordinate and after the last, or half as many as there are coordinates if that is fewer.
const MARGIN: f64 = 16.0;
/// A stretch with no coordinate is cut to a pause of so many nodes, if it is longer than the data or than can be afforded.
const PAUSES: RangeInclusive<f64> = 64.0..=1024.0;
/// Uneven coordinates get this many nodes for each typical gap.
const UNEVEN_NODES: f64 = 3.0;

/// Maps coordinates to places among the nodes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Grid {
    pub axis: Axis,
    pub(crate) step: f64,
    /// The first coordinate and node of each run between pauses.
    pub(crate) runs: Vec<(f64, f64)>,
    /// The fewest nodes of a pause.
    pub(crate) pause: f64,
    /// How many nodes there are.
    pub nodes: usize,
}

impl Grid {
    /// For rising coordinates, with at most about `most_nodes`. `None` if they are not finite, or all the same.
    pub fn new(axis: Axis, coordinates: &[f64], most_nodes: usize) -> Option<Self> {
        let mut gaps: Vec<f64> = coordinates
            .windows(2)
            .map(|pair| pair[1] - pair[0])
            .filter(|&gap| gap != 0.0)
            .collect();
        if gaps.is_empty() || !gaps.iter().all(|&gap| gap.is_normal() && gap > 0.0) {
            return None;
        }
        gaps.sort_unstable_by(f64::total_cmp);
        // Months, and readings that are a little late, are near enough to even.
        let fits = |step: f64| {
            let on_nodes = gaps.iter().filter(|&&gap| {
                gap > PAUSES.end() * step || (gap > step / 2.0 && ((gap / step).round() - gap / step).abs() < 0.12)
            });
            on_nodes.count() * 100 >= gaps.len() * 98
        };
        let typical = gaps[gaps.len() / 2];
        let even = |step: f64| {
            let short = || gaps.iter().filter(|&&gap| gap < PAUSES.end() * step);
            short().sum::<f64>() / short().map(|gap| (gap / step).round()).sum::<f64>()
        };
        let mut step = [typical, gaps[gaps.len() / 50]]
            .into_iter()
            .find(|&step| fits(step))
            .map_or(typical / UNEVEN_NODES, even);
        let longest = (coordinates.len() as f64).max(*PAUSES.start());
        loop {
            let grids = [longest, longest.min(*PAUSES.end()), *PAUSES.start()].into_iter();
            let mut grids = grids.map(|longest| Self::with_step(axis, coordinates, step, longest));
            if let Some(grid) = grids.find(|grid| grid.nodes <= most_nodes.max(3 * MARGIN as usize)) {
                return step.is_normal().then_some(grid);
            }
            step *= 2.0;
        }
    }

    /// A gap of more than `longest` nodes becomes a pause.
    fn with_step(axis: Axis, coordinates: &[f64], step: f64, longest: f64) -> Self {
        let margin = MARGIN.min((coordinates.len() / 2).max(2) as f64);
        let mut grid = Self {
            axis,
            step,
            runs: vec![(coordinates[0], margin)],
            pause: longest.min(*PAUSES.end()),
            nodes: 0,
        };
        for pair in coordinates.windows(2).filter(|pair| pair[1] - pair[0] > longest * step) {
            grid.runs.push((pair[1], grid.node(pair[0]).round() + grid.pause));
        }
        grid.nodes = (grid.node(coordinates[coordinates.len() - 1]) + margin + 1.0) as usize;
        grid
    }

    /// For series that repeat after `period` nodes. It reaches a cycle past each end, and each pause is drawn out until
    /// the run after it is in phase, unless that would double the nodes.
    pub fn in_cycles(mut self, period: f64) -> Self {
        let (origin, first) = self.runs[0];
        let margin = (period.ceil() - first).max(0.0);
        let keeps_phase = self.runs.len() as f64 * period < self.nodes as f64;
        let mut added = margin;
        for (start, node) in &mut self.runs {
            let lost = ((*start - origin) / self.step).round() - (*node + added - margin - first);
            if keeps_phase && lost.is_finite() {
                added += lost.rem_euclid(period).round();
            }
            *node += added;
        }
        self.nodes += (added + margin) as usize;
        self
    }

    /// The node of one of its coordinates, were the runs to follow one another at once. A pause is no gap to be filled.
    pub fn node_without_pauses(&self, coordinate: f64) -> usize {
        let pauses = self.runs.partition_point(|run| run.0 <= coordinate).saturating_sub(1);
        (self.node(coordinate).round() - pauses as f64 * (self.pause - 1.0)) as usize
    }

    /// Whether a coordinate is so deep in a pause that [`Self::node`] gives only the middle of that.
    pub fn is_lost_in_a_pause(&self, coordinate: f64) -> bool {
        let next = self
            .runs
            .get(self.runs.partition_point(|run| run.0 <= coordinate).max(1));
        next.is_some_and(|next| self.node(coordinate) == next.1 - self.pause / 2.0)
    }

    /// Where a coordinate lies. It is off the grid if it is far from every run.
    pub fn node(&self, coordinate: f64) -> f64 {
        let along = |&(start, node): &(f64, f64)| node + (coordinate - start) / self.step;
        let (before, after) = self.runs.split_at(self.runs.partition_point(|run| run.0 <= coordinate));
        match (before.last(), after.first()) {
            (Some(run), Some(next)) => along(run).min(next.1 - self.pause / 2.0).max(along(next)),
            (Some(run), None) | (None, Some(run)) => along(run),
            (None, None) => -1.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn even_coordinates_fall_on_nodes_and_a_far_one_costs_few() {
        let grid = Grid::new(Axis::Col, &[-1e12, 0.0, 60.0, 120.0, 240.0, 300.0], 10_000).unwrap();
        let first = 3.0 + PAUSES.start();
        assert_eq!(
            [-1e12, -60.0, 0.0, 90.0, 300.0].map(|at| grid.node(at)),
            [3.0, first - 1.0, first, first + 1.5, first + 5.0]
        );
    }

    #[test]
    fn a_pause_keeps_the_phase_of_a_cycle() {
        let hours: Vec<f64> = (0..100).chain(100_003..100_100).map(f64::from).collect();
        let grid = Grid::new(Axis::Col, &hours, 10_000).unwrap().in_cycles(24.0);
        assert!(hours.iter().all(|&hour| (grid.node(hour) - hour) % 24.0 == 0.0));
        assert_eq!(
            [105.0, 50_000.0].map(|hour| grid.is_lost_in_a_pause(hour)),
            [false, true]
        );
        assert!(grid.node(-24.0) == 0.0 && (grid.node(100_099.0) as usize + 24..500).contains(&grid.nodes));
    }
}
