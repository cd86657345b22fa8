//! An ordered axis, such as time. Each of its lines is a *moment*, and each line across it a *series*.
//!
//! The series are laid on a [`Grid`], and each gets a mean and a variance at every node. `fill.rs` gives the steps:
//!
//! 1. `period.rs` finds their cycle, if they have one.
//! 2. `curve.rs` fits each one alone, which is best for a series that is smooth or seldom read.
//! 3. `joint.rs` starts from those, and fits all together: from their own pasts, their earlier cycles and their peers.
//!
//! Held-out cells weigh the two fits, apart for each depth in a gap. `moment.rs` and `posterior.rs` apply updates.

mod autoregression;
mod curve;
mod cycles;
mod fill;
mod joint;
mod kalman;
mod moment;
mod peers;
mod period;
mod points;
mod posterior;
mod preconditioner;
mod spectrum;
mod whitening;

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training};
use crate::plan::{Plan, Skipped};
use crate::schema::{Dataset, Grid, Schema};
pub use fill::Gridded;
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::{Axis, Pair};
pub use moment::Moment;
pub use posterior::Posterior;
use serde::{Deserialize, Serialize};

/// The depths in a gap: beside one of the series' cells, a few nodes from one, and farther.
pub const DEPTHS: usize = 3;
/// The nodes that all but the last reach to.
const REACHES: [f64; DEPTHS - 1] = [1.5, 6.5];
/// A value that is this near to the posterior mean, in standard units, is the one that was fitted.
const UNCHANGED: f32 = 1e-5;

/// A Gaussian process along the ordered axis.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Series {
    pub grid: Grid,
    /// That of the series' cycle, in the units of the coordinates.
    pub period: Option<f64>,
}

impl Series {
    fn period_in_nodes(&self) -> Option<f64> {
        self.period.map(|period| period / self.grid.step)
    }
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
        Self::Moment(Moment::at(node))
    }

    /// Whether it is a series that [`Posterior::is_slow`].
    pub fn is_slow(&self) -> bool {
        self.series().is_some_and(|series| series.is_slow)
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

impl Stage for Series {
    const NAME: &'static str = "series";
    /// For each depth the joint estimate, and then for each the way from that to the series' own curve.
    const TERMS: usize = 2 * DEPTHS;
    const FILLS_EMPTY_LINES: bool = true;
    type Line = Line;

    /// It knows all that the background does, and the order too. So it is trusted until held-out cells say otherwise.
    fn prior_weight(term: usize) -> f64 {
        f64::from(term < DEPTHS)
    }

    fn weight(terms: &[f64]) -> f64 {
        terms[..DEPTHS].iter().copied().fold(0.0, f64::max)
    }

    fn applies(_: &Dataset, schema: &Schema, _: &Plan) -> Result<(), Skipped> {
        schema.order.value.map(drop).ok_or("no axis is ordered")
    }

    fn fit(training: &Training) -> Option<Fitted<Self>> {
        enter_phase("filling series");
        let (axis, cells) = (training.schema.order.value?, &training.cells);
        let series = &cells.standard.along(axis.other());
        let coordinates = cells.data.coordinates_or_places(axis);
        let gridded = Gridded::new(series, axis, &coordinates)?;
        let mut moments: Vec<Moment> = coordinates
            .iter()
            .map(|&at| Moment::at(gridded.grid.node(at)))
            .collect();
        let mut lines = vec![Line::Unknown; series.len()];
        for (&line, posterior) in gridded
            .lines
            .iter()
            .zip(gridded.fill(training.plan.series, training.seed))
        {
            series
                .entries(line)
                .for_each(|(moment, value)| moments[moment].count(line, value));
            lines[line] = Line::Series(posterior.into());
        }
        Some(Fitted {
            stage: Self {
                period: gridded.period.map(|nodes| nodes * gridded.grid.step),
                grid: gridded.grid,
            },
            lines: Pair::oriented(axis, moments.into_iter().map(Line::Moment).collect(), lines),
        })
    }

    fn rows(&self, cells: &Cells, known: &Known<Line>) -> Vec<Line> {
        let of_moment = |row: usize| {
            let new = || Some(Line::at(self.grid.node(cells.data.coordinates.rows.as_ref()?[row])));
            let fitted = Some((known.row)(row).clone())
                .filter(|line| line.moment().is_some())
                .or_else(new)?;
            let cell = |(col, value)| Some((col, (known.col)(col).series()?, value));
            let own: Vec<_> = cells.standard.entries(row).filter_map(cell).collect();
            Some(Line::Moment(fitted.moment()?.revised(&own, self.period_in_nodes())))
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
        // The middle of a pause has one phase of the cycle, which is not that of every time in it.
        if axis == self.grid.axis && !(self.period.is_some() && self.grid.is_lost_in_a_pause(coordinate)) {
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
        let Some([mean, variance, to_curve]) = moment.estimate(series, self.period_in_nodes()) else {
            return;
        };
        let distance = series.distance_to_a_cell(moment.node);
        let depth = REACHES.partition_point(|&reach| reach < distance);
        proposals[depth] = if at.has_cells {
            Proposal::Estimate(mean, variance as f32)
        } else {
            Proposal::Only(mean, variance as f32)
        };
        proposals[DEPTHS + depth] = Proposal::Refinement(to_curve);
    }

    fn bytes(line: &Line) -> usize {
        match line {
            Line::Unknown => 0,
            Line::Moment(moment) => moment.bytes(),
            Line::Series(series) => series.bytes(),
        }
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        super::example_table(400, 4, seed, |row, col, _| (row as f64 / 3.0 + col as f64).sin())
    }
}
