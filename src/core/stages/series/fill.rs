//! Fills a group of series: from a start between straight lines and the background, to a mean and a variance.

use super::Posterior;
use super::spectral::{Fourier, fill};
use mc_numeric::control::checkpoint;
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::Csr;
use ndarray::ArrayView1;

/// Series are modelled together in groups of this many, so that time stays linear in their number.
pub const GROUP: usize = 128;

/// How far a trend is carried past a series' cells.
const EXTRAPOLATED_NODES: f64 = 16.0;

/// Gives the background's mean and variance for a series at a node, if the moment there has cells.
type Background<'a> = &'a dyn Fn(usize, usize) -> Option<(f64, f64)>;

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

/// How one series is made ready for a circular model that it shares with others: `(value − trend) / unit`.
#[derive(Clone, Copy)]
struct Frame {
    /// The least-squares line, with its slope shrunk by the share of the variance that it explains.
    /// Without it a rising series would jump where its two ends meet. In full, it would bend one that only cycles.
    intercept: f64,
    slope: f64,
    /// The nodes between which it holds. It goes on only a little past the first and the last cell.
    span: (f64, f64),
    /// The size of a typical step. In these units, a rough series and a smooth one add alike to the pooled spectrum.
    unit: f64,
    /// Of the values about the trend, in those units.
    variance: f64,
}

impl Frame {
    /// Of two or more (node, value) points.
    fn of(points: &[(f64, f64)]) -> Self {
        let mean = |term: &dyn Fn(f64, f64) -> f64| {
            points.iter().map(|&(node, value)| term(node, value)).sum::<f64>() / points.len() as f64
        };
        let (middle, level) = (mean(&|node, _| node), mean(&|_, value| value));
        let cross = mean(&|node, value| (node - middle) * (value - level));
        let spreads = [
            mean(&|node, _| (node - middle).powi(2)),
            mean(&|_, value| (value - level).powi(2)),
        ];
        let [of_nodes, of_values] = spreads.map(|spread| spread.max(1e-30));
        let slope = cross / of_nodes * (cross * cross / (of_nodes * of_values));
        let intercept = level - slope * middle;
        let left = |(node, value): (f64, f64)| value - intercept - slope * node;
        let steps: f64 = points
            .windows(2)
            .map(|pair| (left(pair[1]) - left(pair[0])).powi(2))
            .sum();
        let unit = (steps / (2 * points.len() - 2) as f64).sqrt().max(1e-6);
        Self {
            intercept,
            slope,
            span: (
                points[0].0 - EXTRAPOLATED_NODES,
                points[points.len() - 1].0 + EXTRAPOLATED_NODES,
            ),
            unit,
            variance: mean(&|node, value| (left((node, value)) / unit).powi(2)).max(1.0),
        }
    }

    fn trend(self, node: usize) -> f64 {
        self.intercept + self.slope * (node as f64).clamp(self.span.0, self.span.1)
    }
}

/// Some series on the grid, each in its frame.
struct Group<'a> {
    background: Background<'a>,
    lines: &'a [usize],
    values: Tall,
    missing: Tall,
    frames: Vec<Frame>,
}

impl Group<'_> {
    fn observe(&mut self, series: &Csr, nodes: &[f64]) {
        for (k, &line) in self.lines.iter().enumerate() {
            checkpoint();
            let point = |(moment, value): (usize, f32)| (nodes[moment].round(), f64::from(value));
            let points: Vec<(f64, f64)> = series.entries(line).map(point).collect();
            let frame = Frame::of(&points);
            for same in points.chunk_by(|a, b| a.0 == b.0) {
                let (node, mean) = (
                    same[0].0 as usize,
                    same.iter().map(|point| point.1).sum::<f64>() / same.len() as f64,
                );
                self.values[(k, node)] = (mean - frame.trend(node)) / frame.unit;
                self.missing[(k, node)] = 0.0;
            }
            self.frames.push(frame);
        }
    }

    /// The background's mean and variance at a node, in the series' frame. Failing that, those of the series itself.
    fn background(&self, k: usize, node: usize) -> (f64, f64) {
        let frame = self.frames[k];
        (self.background)(self.lines[k], node).map_or((0.0, frame.variance), |(mean, variance)| {
            ((mean - frame.trend(node)) / frame.unit, variance / frame.unit.powi(2))
        })
    }

    /// Starts each gap between a straight line and the background, nearer to the surer of the two.
    fn start(&mut self, variogram: &[f64]) {
        let nodes = self.values.ncols();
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
                let (mean, variance) = self.background(k, node);
                self.values[(k, node)] = line + (mean - line) * line_variance / (line_variance + variance);
            }
        }
    }

    /// Holds each series' two ends, where nothing else is known, to what a random walk could do from there.
    /// The model is circular, and would otherwise draw the end of a rising series down to its start.
    fn loosen_ends(&mut self) {
        for k in 0..self.lines.len() {
            let is_known =
                |&node: &usize| self.missing[(k, node)] == 0.0 || (self.background)(self.lines[k], node).is_some();
            let nodes = 0..self.values.ncols();
            let (Some(first), Some(last)) = (nodes.clone().find(is_known), nodes.clone().rfind(is_known)) else {
                continue;
            };
            for node in (0..first).chain(last + 1..nodes.end) {
                let end = node.clamp(first, last);
                let (from, farthest) = (self.values[(k, end)], (node.abs_diff(end) as f64).sqrt());
                self.values[(k, node)] = self.values[(k, node)].max(from - farthest).min(from + farthest);
            }
        }
    }

    fn posteriors(mut self, fourier: &Fourier, rounds: usize) -> Vec<Posterior> {
        let variogram = fourier.variogram(&self.values, &self.missing);
        self.start(&variogram);
        let (lone, covariance) = fill(fourier, &mut self.values, &self.missing, rounds);
        self.loosen_ends();
        let absent = self.missing.mean_axis(ndarray::Axis(0)).expect("a group has series");
        let of_series = |k: usize| {
            let frame = self.frames[k];
            let of_node = |(node, gap): (usize, [usize; 2])| {
                checkpoint();
                // A lone gap's variance grows as a straight line's does, until it nears what the background has.
                let lone = lone[k][0] + (lone[k][1] - lone[k][0]) * absent[node].powi(4);
                let grown = lone * line_variance(&variogram, gap.map(|distance| distance.max(1)))
                    / line_variance(&variogram, [1, 1]);
                let most = self.background(k, node).1.max(lone);
                let variance = lone + (grown - lone).max(0.0) * most / (grown + most);
                [
                    frame.trend(node) + frame.unit * self.values[(k, node)],
                    frame.unit.powi(2) * variance,
                ]
                .map(|number| (number as f32).clamp(-1e12, 1e12))
            };
            let missing = self.missing.row(k);
            let shared = |(other, own): (&Frame, &f64)| (frame.unit * other.unit * own) as f32;
            Posterior {
                nodes: distances(missing).into_iter().enumerate().map(of_node).collect(),
                observed: (0..)
                    .zip(missing)
                    .filter(|node| *node.1 == 0.0)
                    .map(|node| node.0)
                    .collect(),
                group: 0,
                place: k as u32,
                covariance: self
                    .frames
                    .iter()
                    .zip(covariance.column(k).iter())
                    .map(shared)
                    .collect(),
            }
        };
        (0..self.lines.len()).map(of_series).collect()
    }
}

/// The posteriors of these `lines` of `series`, whose moments lie at `nodes`. Each has at least two cells.
pub fn fill_group(
    series: &Csr,
    lines: &[usize],
    nodes: &[f64],
    fourier: &Fourier,
    background: Background,
    rounds: usize,
) -> Vec<Posterior> {
    let shape = (lines.len(), fourier.length());
    let mut group = Group {
        background,
        lines,
        values: Tall::zeros(shape),
        missing: Tall::ones(shape),
        frames: Vec::new(),
    };
    group.observe(series, nodes);
    group.posteriors(fourier, rounds)
}
