//! From the cells of the series to what is stored of them: the period, each one's own curve, and then all together.

use super::Posterior;
use super::curve::Curve;
use super::cycles::{CELLS_OF_A_DAY, Calendar};
use super::joint::Joint;
use super::peers::{CLOSEST, Peers};
use super::period::{find_period, profile, with_week};
use super::points::Points;
use super::spectrum::Spectrum;
use super::whitening::Layout;
use crate::plan::SeriesEffort;
use crate::schema::Grid;
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Axis, Csr};
use mc_numeric::parallel;

/// An autoregression uses at most one earlier value for every so many nodes that the cells span.
const NODES_PER_ORDER: usize = 6;
/// A smaller share of a draw is not worth making.
const LEAST_TEXTURE: f64 = 0.1;
/// The numbers that the fit holds for each node of a series, besides those of its banded block.
const NUMBERS_PER_NODE: usize = 10;
/// The grids of all the series may have so many nodes for each cell, or four times that while the total stays small.
const NODES_PER_CELL: usize = 8;
const FEW_NODES: usize = 1 << 21;
/// They may always have this many, which leaves a few readings room for a pause.
const FREE_NODES: usize = 2048;

/// The series of a matrix whose values vary, on a grid.
pub struct Gridded {
    pub grid: Grid,
    /// In nodes.
    pub period: Option<f64>,
    /// Their numbers among the lines of the matrix.
    pub lines: Vec<usize>,
    series: Vec<Points>,
    /// The mean and the standard deviation that each had before it was standardised.
    scales: Vec<(f64, f64)>,
}

impl Gridded {
    /// Of the lines of `cells`, whose moments are the lines of `axis` and lie at these `coordinates`.
    pub fn new(cells: &Csr, axis: Axis, coordinates: &[f64]) -> Option<Self> {
        let most = (NODES_PER_CELL * cells.cells())
            .max(FEW_NODES.min(4 * NODES_PER_CELL * cells.cells()))
            .max(FREE_NODES);
        let occupied = cells.counts().filter(|&count| count > 1).count();
        let plain = Self::on(
            Grid::new(axis, coordinates, most / occupied.max(1))?,
            None,
            cells,
            coordinates,
        )?;
        let _memory = reserve(plain.series.len() * plain.grid.nodes * NUMBERS_PER_NODE * size_of::<f64>());
        match find_period(&plain.series, plain.grid.nodes) {
            Some(period) => Self::on(plain.grid.in_cycles(period), Some(period), cells, coordinates),
            None => Some(plain),
        }
    }

    fn on(grid: Grid, period: Option<f64>, cells: &Csr, coordinates: &[f64]) -> Option<Self> {
        let nodes: Vec<f64> = coordinates.iter().map(|&coordinate| grid.node(coordinate)).collect();
        let of_line = |line: usize| {
            let mut points = Points::of(cells.entries(line).map(|(moment, value)| (nodes[moment], value)));
            let varies = points.values.windows(2).any(|pair| pair[0] != pair[1]);
            varies.then(|| (line, (points.standardise(), points)))
        };
        let (lines, (scales, series)): (Vec<usize>, _) = cells.per_line(of_line).into_iter().flatten().unzip();
        (!lines.is_empty()).then_some(Self {
            grid,
            period,
            lines,
            series,
            scales,
        })
    }

    /// The order of the autoregressions. It is lower on a large and sparse grid, whose banded blocks would be large.
    /// Lags past a period are left to the filter of cycles.
    fn order(&self, most: usize, missing: usize, cells: usize) -> usize {
        let span = self
            .series
            .iter()
            .map(|points| points.nodes[points.len() - 1] - points.nodes[0])
            .max();
        let affordable = most * (2 * cells).max(FEW_NODES / 4) / missing.max(1);
        (span.unwrap_or(0) as usize / NODES_PER_ORDER)
            .clamp(1, most)
            .min(affordable.max(1))
            .min(self.period.map_or(usize::MAX, |period| period as usize))
    }

    /// For each node, the share of what a series' `peers` can tell that is lost because some have no cell there.
    fn lost_shares(&self, peers: &Peers, nodes: usize) -> Vec<f64> {
        let mut known = vec![0_u8; nodes];
        for (bit, &peer) in peers.lines[1..].iter().enumerate() {
            let peer = self.lines.partition_point(|&own| own < peer as usize);
            self.series[peer].iter().for_each(|(node, _)| known[node] |= 1 << bit);
        }
        let variance_given = |known: u8| peers.given(|k| (k > 0 && known >> (k - 1) & 1 == 1).then_some(0.0)).1;
        let (least, mut shares) = (variance_given(u8::MAX), [None; 1 << CLOSEST]);
        let share = |known: u8| ((variance_given(known) - least) / (peers.variance() - least)).max(0.0);
        known
            .into_iter()
            .map(|known| *shares[usize::from(known)].get_or_insert_with(|| share(known)))
            .collect()
    }

    /// The usual shape of one series, on a grid of `nodes` with so many `cells` in all the series.
    fn profile(&self, points: &Points, nodes: usize, cells: usize) -> Vec<f64> {
        let Some(period) = self.period else {
            return vec![0.0; nodes];
        };
        // Many series show what kind of day each is. One holiday would only spoil the same day of the other weeks.
        let daily = profile(points, period, nodes);
        if cells as f64 * period / nodes as f64 > CELLS_OF_A_DAY {
            daily
        } else {
            with_week(points, period, daily)
        }
    }

    /// The posterior of each of its lines.
    pub fn fill(&self, effort: SeriesEffort, seed: u64) -> Vec<Posterior> {
        let calendar = self.period.map(|period| Calendar::covering(self.grid.nodes, period));
        let nodes = calendar.as_ref().map_or(self.grid.nodes, Calendar::nodes);
        let (all, cells) = (self.series.len() * nodes, self.series.iter().map(Points::len).sum());
        let order = self.order(effort.order, all - cells, cells);
        let numbers = (all + 2 * nodes) * NUMBERS_PER_NODE
            + (all - cells) * (order + 1)
            + self.series.len() * 2 * (order + 8).pow(2);
        let _memory = reserve(numbers * size_of::<f64>());
        let layout = Layout {
            series: &self.series,
            nodes,
            missing: parallel::tabulate(self.series.len(), 16, |line| self.series[line].missing(nodes)),
            calendar: calendar.as_ref(),
            order,
        };

        let spectrum = Spectrum::new(nodes);
        let curves = parallel::tabulate(self.series.len(), layout.run().div_ceil(8), |line| {
            let points = &self.series[line];
            let profile = self.profile(points, nodes, cells);
            let peak = |left: &Points| spectrum.peaks(&[left]).first().copied();
            let curve = Curve::fit(points, &profile, peak, effort.curve_points);
            // A series with no two cells in a row shows only through a draw how rough it is. In others that would be noise,
            // so the share falls steeply: to a sixteenth where half the cells have a neighbour.
            let share = points.skipping_share().powi(4);
            let mut textured = curve.mean.clone();
            if share > LEAST_TEXTURE {
                let errors = curve.draw_error(seed.wrapping_add(line as u64));
                textured
                    .iter_mut()
                    .zip(errors)
                    .for_each(|(value, error)| *value += share * error);
            }
            (curve.mean, textured)
        });
        let (curves, textured): (Vec<_>, Vec<_>) = curves.into_iter().unzip();
        let joint = Joint::fit(&layout, &curves, textured, effort, seed);
        let units: Vec<f64> = self.scales.iter().map(|scale| scale.1).collect();
        let peers = joint.movements.closest(&self.lines, &units, &layout.cells());
        layout.each(|line| {
            let (level, unit) = self.scales[line];
            let [means, curve] = [&joint.means[line], &curves[line]].map(|fill| self.series[line].in_keeping(fill));
            let lost = self.lost_shares(&peers[line], nodes);
            let (least, most) = (&joint.variances_with_peers[line], &joint.variances_alone[line]);
            let variance = |node: usize| least[node] + lost[node] * (most[node] - least[node]).max(0.0);
            let stored = |number: f64| (number as f32).clamp(-1e12, 1e12);
            let nodes = 0..self.grid.nodes;
            Posterior {
                nodes: (nodes.clone())
                    .map(|node| [level + unit * means[node], unit * unit * variance(node)].map(stored))
                    .collect(),
                to_curve: nodes.map(|node| stored(unit * (curve[node] - means[node]))).collect(),
                observed: self.series[line].nodes.clone(),
                peers: peers[line].clone(),
                is_slow: self.series[line].is_slow(),
            }
        })
    }
}
