//! The evidence that a line belongs to a block: how well the block's model, with the line's own factors integrated
//! out, explains the line's cells there, against how well a rival model does.

use super::seeds::{SHORTEST_SIDE, longest_side};
use crate::complete::bayes::project;
use crate::kernels::log_product;
use crate::matrix::{Axis, Cover, Lines, Observed, Region};
use crate::model::{Block, Factors, Layers, Side, estimate};
use crate::options::Options;

const SAMPLED_ROWS: usize = 128;

/// What a block is refined within.
pub struct Refiner<'a> {
    pub data: &'a Observed,
    /// The model that lines are won from.
    pub rival: Layers<'a>,
    /// The best model of the whole matrix so far.
    pub background: &'a Factors,
    /// Cells that belong to other blocks.
    pub taken: &'a Cover,
    /// Lines that may not join.
    pub barred: &'a Cover,
    pub options: &'a Options,
}

/// A block's model beside two others, on its own cells. "Outside" is the background, told only about the rows'
/// cells outside the block.
pub(super) struct Contrast {
    /// The block model's squared error, as a share of theirs.
    pub to_outside: f64,
    pub to_rival: f64,
    /// The outside's squared error over the variance that it expected. About 1 where there is no block.
    pub surprise: f64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Standard {
    /// The block keeps its size, if enough lines lean its way.
    pub lenient: bool,
    /// A line must also fit the block better than its cells outside the block would have it.
    pub against_outside: bool,
}

/// The log density of independent normal cells, given as (value, (mean, variance)), short of its constant.
fn log_density(cells: impl Iterator<Item = (f32, (f64, f64))>, least_variance: f64) -> f64 {
    let mut surprise = 0.0;
    let spread = log_product(cells.map(|(value, (mean, variance))| {
        let variance = variance.max(least_variance);
        surprise += (f64::from(value) - mean).powi(2) / variance;
        variance
    }));
    -0.5 * (surprise + spread)
}

/// Some lines of one axis, fitted to the background without their cells in a block.
struct Outside<'a> {
    lines: Side,
    other: &'a Side,
    noise: f64,
}

impl Outside<'_> {
    fn predict(&self, slot: usize, other: usize) -> (f64, f64) {
        let doubt = f64::from(self.lines.doubt[slot] + self.other.doubt[other]);
        (
            estimate(self.lines.vector(slot), self.other.vector(other)),
            self.noise / f64::from(self.other.precision[other]) + doubt,
        )
    }
}

impl Refiner<'_> {
    fn outside(&self, axis: Axis, lines: &[usize], region: &Region) -> Outside<'_> {
        let inside = &region.places(axis.other(), self.data[axis].width());
        let cells = Lines::collect(lines.len(), inside.len(), |slot| {
            self.data[axis].entries(lines[slot]).filter(move |&(other, _)| {
                let (row, col) = axis.orient(lines[slot], other);
                inside[other].is_none() && !self.taken.holds(row, col)
            })
        });
        let Factors { sides, noise } = self.background;
        Outside { lines: project(&cells, axis, self.background, *noise).0, other: &sides[axis.other()], noise: *noise }
    }

    pub(super) fn contrast(&self, block: &Block, cells: &Observed) -> Contrast {
        let Block { region, factors, .. } = block;
        let places = (0..region.rows.len()).step_by(region.rows.len().div_ceil(SAMPLED_ROWS));
        let rows: Vec<usize> = places.clone().map(|place| region.rows[place] as usize).collect();
        let outside = self.outside(Axis::Row, &rows, region);
        let (mut own, mut from_outside, mut expected, mut from_rival) = (0.0, 0.0, 0.0, 0.0);
        for (slot, place) in places.enumerate() {
            for (col_place, value) in cells.rows.entries(place) {
                let (col, square) = (region.cols[col_place] as usize, |mean: f64| (f64::from(value) - mean).powi(2));
                // Twice the doubt makes up for the block having been fitted to these cells.
                let doubt = f64::from(factors.sides.rows.doubt[place] + factors.sides.cols.doubt[col_place]);
                own += square(factors.estimate(place, col_place)) + 2.0 * doubt;
                let (mean, variance) = outside.predict(slot, col);
                from_outside += square(mean);
                expected += variance;
                from_rival += square(self.rival.predict(rows[slot], col).0);
            }
        }
        // Where both are all but exact, their ratio is only rounding.
        let own = f64::max(own, 1e-3 * from_rival);
        Contrast { to_outside: own / from_outside, to_rival: own / from_rival, surprise: from_outside / expected }
    }

    /// Chooses the members on one axis afresh, and gives the sum of their log odds. `None` if too few are left.
    pub(super) fn choose(&self, axis: Axis, block: &mut Block, least_noise: f64, standard: Standard) -> Option<f64> {
        let Block { region, factors, scores, .. } = block;
        let (size, across) = (region[axis].len(), &region[axis.other()]);
        let strip = self.data.strip(axis, across, self.taken);
        let (side, evidence) = project(&strip, axis, factors, factors.noise.max(least_noise));
        let lead = |line: usize, predict: &dyn Fn(usize) -> (f64, f64)| {
            evidence[line]
                - log_density(
                    strip.entries(line).map(|(place, value)| (value, predict(across[place] as usize))),
                    least_noise,
                )
        };
        let mut leads = strip.per_line(|line| {
            lead(line, &|other| {
                let (row, col) = axis.orient(line, other);
                self.rival.predict(row, col)
            })
        });
        let eligible = |&line: &usize| strip.count(line) > 0 && !self.barred.touches(axis, line);
        let prior_odds = (size as f64 / (strip.len() + 1 - size) as f64).ln();
        let least_lead = if standard.lenient { (-prior_odds).min(0.0) } else { -prior_odds };
        let mut ranked: Vec<usize> =
            (0..strip.len()).filter(eligible).filter(|&line| leads[line] > least_lead).collect();
        ranked.sort_by(|&a, &b| leads[b].total_cmp(&leads[a]));
        // Growing by steps lets a false start show itself while it is still cheap to fit.
        ranked.truncate((3 * size).max(longest_side(self.data)));
        if standard.against_outside {
            let outside = self.outside(axis, &ranked, region);
            for (slot, &line) in ranked.iter().enumerate() {
                leads[line] = leads[line].min(lead(line, &|other| outside.predict(slot, other)));
            }
            ranked.retain(|&line| leads[line] > least_lead);
            ranked.sort_by(|&a, &b| leads[b].total_cmp(&leads[a]));
        }
        // A faint block's first fits convince few lines. Dropping all the others would leave too little to learn from.
        let odds = |line: usize| leads[line] + prior_odds;
        ranked.truncate(ranked.partition_point(|&line| odds(line) > 0.0).max(size));
        ranked.sort_unstable();
        region[axis] = ranked.iter().map(|&line| line as u32).collect();
        scores[axis] = ranked.iter().map(|&line| (1.0 / (1.0 + (-odds(line)).exp())) as f32).collect();
        factors.sides[axis] = side.select(&region[axis]);
        (ranked.len() >= SHORTEST_SIDE).then(|| ranked.iter().map(|&line| odds(line)).sum())
    }
}
