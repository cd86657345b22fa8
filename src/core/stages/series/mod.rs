//! An ordered axis, such as time. Each of its lines is a *moment*, and each line across it a *series*.
//!
//! The series are laid on a [`Grid`] and modelled as one Gaussian process:
//!
//! ```text
//! cov(z_i(t), z_j(u)) = C_ij K(t − u)
//! ```
//!
//! `spectral.rs` learns `C` and `K`, and `fill.rs` gives each series its posterior mean `m` and variance at every node.
//! An updated row is compared with that posterior, so cells that have not changed move nothing:
//!
//! ```text
//! a moment with values z_O:   m_i(t) += C_iO C_OO⁻¹ (z_O − m_O(t))
//! a series:                   m(t)   += z − m, interpolated between its cells
//! ```

mod fill;
mod posterior;
mod spectral;

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training};
use crate::plan::{Plan, Purpose, Skipped};
use crate::schema::{Dataset, Grid, Schema};
use fill::{GROUP, fill_group};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::linalg::Small;
use mc_numeric::matrix::{Axis, Pair};
use nalgebra::DVector;
pub use posterior::Posterior;
use serde::{Deserialize, Serialize};
use spectral::Fourier;

/// How many times `C` and `K` are learned from the filled series. A pilot needs only one.
const ROUNDS: usize = 2;
/// The most nodes that the grids of all the series may have for each cell.
const NODES_PER_CELL: usize = 8;
/// A moment is close to a cell if it is within this many nodes of one.
const CLOSE: f64 = 2.0;
/// A value that is this near to the posterior mean, in standard units, is the one that was fitted.
const UNCHANGED: f32 = 1e-5;

/// A Gaussian process along the ordered axis.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Series {
    pub grid: Grid,
    /// The nodes within which a moment is close to a cell.
    pub close: f64,
}

/// One line of the ordered axis.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Moment {
    /// Its place on the grid.
    pub node: f64,
    /// How many series had a cell there in the fit.
    pub cells: u32,
    /// The sum of those cells, which tells whether they have changed.
    pub total: f32,
    /// If its cells have changed since: for each, its series' group and place there, and its entry of `C_OO⁻¹ (z − m)`.
    pub revision: Option<Box<[(u32, u32, f32)]>>,
}

/// What is kept of a moment or of a series.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum Line {
    #[default]
    Unknown,
    Moment(Moment),
    Series(Box<Posterior>),
}

impl Line {
    /// A moment at this place on the grid, that had no cells in the fit.
    pub fn at(node: f64) -> Self {
        Self::Moment(Moment {
            node,
            ..Moment::default()
        })
    }

    fn moment(&self) -> Option<&Moment> {
        if let Self::Moment(moment) = self {
            Some(moment)
        } else {
            None
        }
    }

    fn series(&self) -> Option<&Posterior> {
        if let Self::Series(series) = self {
            Some(series)
        } else {
            None
        }
    }
}

/// A moment that now has these (series, value) cells.
fn revised_moment(fitted: &Moment, cells: &[(&Posterior, f32)]) -> Moment {
    let surprise = |&(series, value): &(&Posterior, f32)| match series.value_near(fitted.node) {
        Some(seen) if fitted.cells > 0 => value - seen,
        _ => series
            .extended(fitted.node)
            .map_or(0.0, |[mean, _]| value - mean as f32),
    };
    let is_same =
        cells.len() == fitted.cells as usize && cells.iter().fold(0.0, |sum, cell| sum + cell.1) == fitted.total;
    let of_group = |cells: &[(&Posterior, f32)]| {
        let covariance = Small::from_fn(cells.len(), cells.len(), |i, j| {
            cells[i].0.covariance_with(cells[j].0.place)
        });
        let surprises = DVector::from_iterator(cells.len(), cells.iter().map(|cell| f64::from(surprise(cell))));
        let solution = covariance.cholesky().map(|factor| factor.solve(&surprises));
        let entry = |(k, (series, _)): (usize, &(&Posterior, f32))| {
            (
                series.group,
                series.place,
                solution.as_ref().map_or(0.0, |all| all[k] as f32),
            )
        };
        cells.iter().enumerate().map(entry).collect::<Vec<_>>()
    };
    let groups = cells
        .chunk_by(|a, b| a.0.group == b.0.group)
        .flat_map(|group| group.chunks(GROUP));
    Moment {
        revision: (!is_same).then(|| groups.flat_map(of_group).collect()),
        ..*fitted
    }
}

impl Stage for Series {
    const NAME: &'static str = "series";
    /// The second repeats the first close to a cell, where the series can deserve more weight than deep in a gap.
    const TERMS: usize = 2;
    const FILLS_EMPTY_LINES: bool = true;
    type Line = Line;

    fn applies(_: &Dataset, schema: &Schema, _: &Plan) -> Result<(), Skipped> {
        schema.order.value.map(drop).ok_or("no axis is ordered")
    }

    fn fit(training: &Training) -> Option<Fitted<Self>> {
        enter_phase("filling series");
        let (axis, cells) = (training.schema.order.value?, &training.cells);
        let by_column = (axis == Axis::Row).then(|| cells.standard.transposed());
        let series = by_column.as_ref().unwrap_or(&cells.standard);
        let varies = |&line: &usize| series.line(line).1.windows(2).any(|pair| pair[0] != pair[1]);
        let members: Vec<usize> = (0..series.len()).filter(varies).collect();
        let coordinates = cells.data.coordinates_or_places(axis);
        let grid = Grid::new(
            axis,
            &coordinates,
            NODES_PER_CELL * series.cells() / members.len().max(1),
        )?;
        let fourier = Fourier::at_least(grid.nodes);
        let per_node = members.len() * size_of::<[f32; 3]>() + (members.len().min(GROUP) + 2) * 9 * size_of::<f64>();
        let _memory = reserve(fourier.length() * per_node);

        let nodes: Vec<f64> = coordinates.iter().map(|&coordinate| grid.node(coordinate)).collect();
        let mut at_nodes = vec![None; fourier.length()];
        for (moment, _) in series
            .counts_across()
            .iter()
            .enumerate()
            .filter(|(_, count)| **count > 0)
        {
            at_nodes[nodes[moment].round() as usize] = Some(moment);
        }
        let background = |line: usize, node: usize| {
            let (row, col) = axis.orient(at_nodes[node]?, line);
            Some((cells.background)(row, col))
        };
        let rounds = if training.plan.purpose == Purpose::Pilot {
            1
        } else {
            ROUNDS
        };
        let mut lines = vec![Line::Unknown; series.len()];
        let mut counts = vec![(0, 0.0); nodes.len()];
        for (group, members) in members.chunks(GROUP).enumerate() {
            for (&line, posterior) in
                members
                    .iter()
                    .zip(fill_group(series, members, &nodes, &fourier, &background, rounds))
            {
                series
                    .entries(line)
                    .for_each(|(moment, value)| counts[moment] = (counts[moment].0 + 1, counts[moment].1 + value));
                lines[line] = Line::Series(posterior.on_grid(group as u32, grid.nodes).into());
            }
        }
        let moment = |(node, (cells, total)): (f64, (u32, f32))| {
            Line::Moment(Moment {
                node,
                cells,
                total,
                revision: None,
            })
        };
        let moments = nodes.into_iter().zip(counts).map(moment).collect();
        Some(Fitted {
            stage: Self { grid, close: CLOSE },
            lines: Pair::oriented(axis, moments, lines),
        })
    }

    fn rows(&self, cells: &Cells, known: &Known<Line>) -> Vec<Line> {
        let of_moment = |row: usize| {
            let new = || Some(Line::at(self.grid.node(cells.data.coordinates.rows.as_ref()?[row])));
            let fitted = Some((known.row)(row).clone())
                .filter(|line| line.moment().is_some())
                .or_else(new)?;
            let cell = |(col, value)| Some(((known.col)(col).series()?, value));
            let own: Vec<_> = cells.standard.entries(row).filter_map(cell).collect();
            Some(Line::Moment(revised_moment(fitted.moment()?, &own)))
        };
        let of_series = |row: usize| {
            let cell = |(col, value)| Some(((known.col)(col).moment()?.node, value));
            let own = cells.standard.entries(row).filter_map(cell);
            Some(Line::Series((known.row)(row).series()?.revised(own, UNCHANGED).into()))
        };
        cells.standard.per_line(|row| match self.grid.axis {
            Axis::Row => of_moment(row).unwrap_or_default(),
            Axis::Col => of_series(row).unwrap_or_default(),
        })
    }

    fn unseen(&self, axis: Axis, coordinate: f64) -> Line {
        if axis == self.grid.axis {
            Line::at(self.grid.node(coordinate))
        } else {
            Line::Unknown
        }
    }

    fn predict(&self, row: At<Line>, col: At<Line>, _: Option<f64>, proposals: &mut [Proposal]) {
        let (at, across) = self.grid.axis.orient(row, col);
        let Some((moment, series)) = at.line.moment().zip(across.line.series()) else {
            return;
        };
        // Far past the data, a series still tells where an updated moment's own cells have moved from.
        let found = if moment.revision.is_some() {
            series.extended(moment.node)
        } else {
            series.between(moment.node)
        };
        let Some([mut mean, variance]) = found else {
            return;
        };
        if let Some(revision) = &moment.revision {
            let own = || revision.iter().filter(|entry| entry.0 == series.group);
            // A value that has been deleted must not come back as the estimate.
            if moment.cells > 0 && own().all(|entry| entry.1 != series.place) {
                mean = series.without_value_near(moment.node).unwrap_or(mean);
            }
            mean += own()
                .map(|entry| series.covariance_with(entry.1) * f64::from(entry.2))
                .sum::<f64>();
        }
        proposals[0] = if at.has_cells {
            Proposal::Estimate(mean, variance as f32)
        } else {
            Proposal::Only(mean, variance as f32)
        };
        if series.has_cell_within(moment.node, self.close) {
            proposals[1] = proposals[0];
        }
    }

    fn bytes(line: &Line) -> usize {
        match line {
            Line::Unknown => 0,
            Line::Moment(moment) => moment.revision.as_deref().map_or(0, size_of_val),
            Line::Series(series) => series.bytes(),
        }
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        super::example_table(400, 4, seed, |row, col, _| (row as f64 / 3.0 + col as f64).sin())
    }
}
