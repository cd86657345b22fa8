//! An ordered axis, such as time: each line across it is a series, whose gaps its own values help to fill.

use super::spectral::{Fourier, fill};
use crate::model::Model;
use crate::schema::Grid;
use mc_numeric::control::{checkpoint, enter_phase, reserve};
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::{Axis, Csr};
use ndarray::ArrayView1;

/// The most nodes that the grids of all the series may have for each cell.
const NODES_PER_CELL: usize = 8;
/// Series are modelled together in groups of this many, so that time stays linear in their number.
const GROUP: usize = 128;

/// For each node of a circular series, the distances back and on to the nearest observed node. Both are 0 at one.
fn distances(missing: ArrayView1<f64>) -> Vec<[usize; 2]> {
    let nodes = missing.len();
    let mut distances = vec![[0; 2]; nodes];
    for step in 0..2 * nodes {
        let ahead = step % nodes;
        let behind = nodes - 1 - step % nodes;
        distances[ahead][0] = if missing[ahead] > 0.0 {
            distances[(ahead + nodes - 1) % nodes][0] + 1
        } else {
            0
        };
        distances[behind][1] = if missing[behind] > 0.0 {
            distances[(behind + 1) % nodes][1] + 1
        } else {
            0
        };
    }
    distances
}

/// The variance of a straight line's error at a node that is these distances from its ends.
fn line_variance(variogram: &[f64], [back, on]: [usize; 2]) -> f64 {
    let at = |lag: usize| variogram[lag.min(variogram.len() - 1)];
    let share = on as f64 / (back + on) as f64;
    let exact = 2.0 * (share * at(back) + (1.0 - share) * at(on) - share * (1.0 - share) * at(back + on));
    exact.max(at(back.min(on)) / 2.0)
}

/// Some series on the grid, each centred and scaled.
struct Group<'a> {
    model: &'a Model,
    axis: Axis,
    /// The line of the ordered axis at each node, if one there has cells.
    moments: &'a [Option<usize>],
    lines: &'a [usize],
    values: Tall,
    missing: Tall,
    /// The mean and the standard deviation of each.
    scales: Vec<(f64, f64)>,
}

impl Group<'_> {
    fn observe(&mut self, series: &Csr, nodes: &[f64]) {
        for (k, &line) in self.lines.iter().enumerate() {
            checkpoint();
            let values = series.line(line).1.iter().map(|&value| f64::from(value));
            let mean = values.clone().sum::<f64>() / series.count(line) as f64;
            let spread = (values.map(|value| (value - mean).powi(2)).sum::<f64>() / series.count(line) as f64)
                .sqrt()
                .max(1e-6);
            let mut counts = vec![0.0; self.moments.len()];
            for (moment, value) in series.entries(line) {
                let node = nodes[moment].round() as usize;
                counts[node] += 1.0;
                self.values[(k, node)] += ((f64::from(value) - mean) / spread - self.values[(k, node)]) / counts[node];
                self.missing[(k, node)] = 0.0;
            }
            self.scales.push((mean, spread));
        }
    }

    /// The background's mean and variance at a node, in the series' own scale, if it knows that moment.
    fn background(&self, k: usize, node: usize) -> Option<(f64, f64)> {
        let (row, col) = self.axis.orient(self.moments[node]?, self.lines[k]);
        let raw = self.model.uncorrected(row, col);
        let (mean, spread) = self.scales[k];
        Some(((raw.mean - mean) / spread, raw.variance / (spread * spread)))
    }

    /// Starts each gap between a straight line and the background, nearer to the surer of the two.
    fn start(&mut self, variogram: &[f64]) {
        let nodes = self.moments.len();
        for k in 0..self.lines.len() {
            for (node, [back, on]) in distances(self.missing.row(k))
                .into_iter()
                .enumerate()
                .filter(|(_, gap)| gap[0] > 0)
            {
                checkpoint();
                let ends = [
                    self.values[(k, (node + nodes - back) % nodes)],
                    self.values[(k, (node + on) % nodes)],
                ];
                let line = (ends[0] * on as f64 + ends[1] * back as f64) / (back + on) as f64;
                let line_variance = line_variance(variogram, [back, on]);
                let (mean, variance) = self.background(k, node).unwrap_or((0.0, 1.0));
                self.values[(k, node)] = line + (mean - line) * line_variance / (line_variance + variance);
            }
        }
    }

    /// Each series' mean and variance at each node, in standard units.
    fn estimates(mut self, fourier: &Fourier) -> Vec<Vec<[f32; 2]>> {
        let variogram = fourier.variogram(&self.values, &self.missing);
        self.start(&variogram);
        let lone = fill(fourier, &mut self.values, &self.missing);
        let absent = self.missing.mean_axis(ndarray::Axis(0)).expect("a group has series");
        let of_series = |k: usize| {
            let (mean, spread) = self.scales[k];
            let of_node = |(node, gap): (usize, [usize; 2])| {
                checkpoint();
                // A lone gap's variance grows as a straight line's does, until it nears what the background has.
                let lone = lone[k][0] + (lone[k][1] - lone[k][0]) * absent[node].powi(4);
                let grown = lone * line_variance(&variogram, gap.map(|distance| distance.max(1)))
                    / line_variance(&variogram, [1, 1]);
                let most = self.background(k, node).map_or(1.0, |(_, variance)| variance).max(lone);
                let variance = lone + (grown - lone).max(0.0) * most / (grown + most);
                [mean + spread * self.values[(k, node)], spread * spread * variance]
                    .map(|number| (number as f32).clamp(-1e12, 1e12))
            };
            distances(self.missing.row(k))
                .into_iter()
                .enumerate()
                .map(of_node)
                .collect()
        };
        (0..self.lines.len()).map(of_series).collect()
    }
}

/// Gives each series its estimates along the ordered `axis`. Without `coordinates`, the lines are evenly spaced.
/// `cells` are standardised, and by row.
pub fn attach(model: &mut Model, cells: &Csr, axis: Axis, coordinates: Option<&[f64]>) {
    enter_phase("filling series");
    let by_column = (axis == Axis::Row).then(|| cells.transposed());
    let series = by_column.as_ref().unwrap_or(cells);
    let even: Vec<f64> = (0..series.width()).map(|line| line as f64).collect();
    let coordinates = coordinates.unwrap_or(&even);
    let lines: Vec<usize> = (0..series.len()).filter(|&line| series.count(line) > 1).collect();
    let Some(grid) = Grid::new(axis, coordinates, NODES_PER_CELL * series.cells() / lines.len().max(1)) else {
        return;
    };
    let fourier = Fourier::at_least(grid.nodes);
    let length = fourier.length();
    let _memory =
        reserve(length * (lines.len() * size_of::<[f32; 2]>() + (lines.len().min(GROUP) + 2) * 9 * size_of::<f64>()));
    let nodes: Vec<f64> = coordinates.iter().map(|&coordinate| grid.node(coordinate)).collect();
    let mut moments = vec![None; length];
    for (line, profile) in model.profiles[axis].iter_mut().enumerate() {
        profile.context_mut().node = Some(nodes[line]);
        if profile.cells > 0 {
            moments[nodes[line].round() as usize] = Some(line);
        }
    }
    for lines in lines.chunks(GROUP) {
        let shape = (lines.len(), length);
        let mut group = Group {
            model,
            axis,
            moments: &moments,
            lines,
            values: Tall::zeros(shape),
            missing: Tall::ones(shape),
            scales: Vec::new(),
        };
        group.observe(series, &nodes);
        for (&line, mut estimates) in lines.iter().zip(group.estimates(&fourier)) {
            estimates.truncate(grid.nodes);
            model.profiles[axis.other()][line].context_mut().series = estimates;
        }
    }
    model.head.corrections.grid = Some(grid);
}
