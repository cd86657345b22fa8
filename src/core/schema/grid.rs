//! Evenly spaced nodes along an ordered axis, on which series are modelled.

use mc_numeric::matrix::Axis;
use serde::{Deserialize, Serialize};

/// Nodes before the first coordinate and after the last. They keep the ends of a circular model apart.
const MARGIN: f64 = 16.0;
/// A stretch with no coordinate takes up at most this many nodes.
const LONGEST_GAP: f64 = 1024.0;
/// Uneven coordinates get this many nodes for each typical gap.
const UNEVEN_NODES: f64 = 3.0;

/// Maps coordinates to places among the nodes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Grid {
    pub axis: Axis,
    pub(crate) step: f64,
    /// The first coordinate and node of each run between long gaps.
    pub(crate) runs: Vec<(f64, f64)>,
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
                gap > LONGEST_GAP * step || (gap > step / 2.0 && ((gap / step).round() - gap / step).abs() < 0.12)
            });
            on_nodes.count() * 100 >= gaps.len() * 98
        };
        let typical = gaps[gaps.len() / 2];
        let even = |step: f64| {
            let short = || gaps.iter().filter(|&&gap| gap < LONGEST_GAP * step);
            short().sum::<f64>() / short().map(|gap| (gap / step).round()).sum::<f64>()
        };
        let mut step = [typical, gaps[gaps.len() / 50]]
            .into_iter()
            .find(|&step| fits(step))
            .map_or(typical / UNEVEN_NODES, even);
        loop {
            let grid = Self::with_step(axis, coordinates, step);
            if grid.nodes <= most_nodes.max(4 * MARGIN as usize) {
                return step.is_normal().then_some(grid);
            }
            step *= 2.0;
        }
    }

    fn with_step(axis: Axis, coordinates: &[f64], step: f64) -> Self {
        let mut grid = Self {
            axis,
            step,
            runs: vec![(coordinates[0], MARGIN)],
            nodes: 0,
        };
        for pair in coordinates
            .windows(2)
            .filter(|pair| pair[1] - pair[0] > LONGEST_GAP * step)
        {
            grid.runs.push((pair[1], grid.node(pair[0]).round() + LONGEST_GAP));
        }
        grid.nodes = (grid.node(coordinates[coordinates.len() - 1]) + MARGIN) as usize;
        grid
    }

    /// Where a coordinate lies. It is off the grid if it is far from every run.
    pub fn node(&self, coordinate: f64) -> f64 {
        let along = |&(start, node): &(f64, f64)| node + (coordinate - start) / self.step;
        let (before, after) = self.runs.split_at(self.runs.partition_point(|run| run.0 <= coordinate));
        match (before.last(), after.first()) {
            (Some(run), Some(next)) => along(run).min(next.1 - LONGEST_GAP / 2.0).max(along(next)),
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
        let first = MARGIN + LONGEST_GAP;
        assert_eq!(
            [-1e12, -60.0, 0.0, 90.0, 300.0].map(|at| grid.node(at)),
            [MARGIN, first - 1.0, first, first + 1.5, first + 5.0]
        );
    }
}
