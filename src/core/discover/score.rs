//! The score of a candidate for cutting, and the odds that a line belongs to it.
//!
//! A block is worth having if it tells something that the rest of its rows do not. Its *score*, in nats, is
//!
//! ```text
//! n/2 · ln(outside's squared error / its own)  −  ln C(rows, its rows)  −  ln C(columns, its columns)
//! ```
//!
//! over its `n` cells: the gain in log likelihood, less the cost of naming its members. "Outside" is the background, told
//! only about the rows' cells outside the block.

use super::parameters::*;
use super::seeds::longest_side;
use crate::complete::bayes::{project, sweep_work};
use crate::model::{Block, Factors, Layers, Side, estimate, predictive_variance};
use crate::options::Options;
use crate::survey::naming;
use mc_numeric::matrix::{Axis, Cover, Csr, Observed, Region};

/// The cells that no model has seen.
pub struct HeldOut {
    pub cells: Csr,
    /// The ends of the rating scale that the values are on, if they are on one.
    pub steps: Option<(f64, f64)>,
}

/// What a block is refined within.
pub struct Refiner<'a> {
    pub data: &'a Observed,
    /// The model that a line belongs to unless the block explains its cells better.
    pub rival: Layers<'a>,
    /// The best model of the whole matrix so far.
    pub background: &'a Factors,
    /// Cells that belong to other blocks.
    pub taken: &'a Cover,
    /// Lines that may not join.
    pub barred: &'a Cover,
    /// The width of the values' rating scale, or zero.
    pub scale_width: f64,
    pub options: &'a Options,
}

/// A block's score, with the parts that it is made of.
#[derive(Debug, Clone, Copy, Default)]
pub struct Score {
    /// The gain in log likelihood, and the cost of naming the members.
    pub gain: f64,
    pub cost: f64,
    /// The block model's squared error, as a share of the outside's and of the rival's.
    pub to_outside: f64,
    pub to_rival: f64,
    /// The outside's squared error is over twice its own predictive variance, as it is only where there is a block.
    pub unexpected: bool,
    /// On held-out cells, the block has under half the squared error of both the outside and the rival.
    /// The outside alone will not do, since outliers can mislead it.
    pub confirmed: bool,
    /// On held-out cells, it has under half the squared error of the background, which was fitted to the block too.
    pub dominant: bool,
}

impl Score {
    /// The score itself.
    pub fn nats(self) -> f64 {
        self.gain - self.cost
    }

    /// Whether the block is all but sure to be cut.
    pub fn is_likely_cut(self) -> bool {
        self.confirmed && (self.unexpected || self.dominant)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Standard {
    /// Lines with odds under one may stay, up to the block's present size, if it fits them better than the rival.
    pub lenient: bool,
    /// The block must also predict a line's cells better than the background does from the line's other cells.
    pub against_outside: bool,
}

/// The log density of independent normal cells, given as (value, (mean, variance)), short of its constant.
fn log_density(cells: impl Iterator<Item = (f32, (f64, f64))>, least_variance: f64) -> f64 {
    let mut deviance = 0.0;
    // Logarithms are slow, so the variances are multiplied for as long as their product stays in range.
    let mut product = 1.0;
    for (value, (mean, variance)) in cells {
        let variance = variance.max(least_variance);
        deviance += (f64::from(value) - mean).powi(2) / variance;
        product *= variance;
        if !(1e-100..1e100).contains(&product) {
            deviance += std::mem::replace(&mut product, 1.0).ln();
        }
    }
    -0.5 * (deviance + product.ln())
}

/// Some lines of one axis, fitted to the background without their cells in a block.
struct Outside<'a> {
    lines: Side,
    other: &'a Side,
    noise: f64,
}

impl Outside<'_> {
    fn predict(&self, slot: usize, other: usize) -> (f64, f64) {
        let variances = [
            self.lines.posterior_variance[slot],
            self.other.posterior_variance[other],
        ];
        let variance = predictive_variance(self.noise, [1.0, self.other.precision[other]], variances);
        (estimate(self.lines.vector(slot), self.other.vector(other)), variance)
    }
}

impl Refiner<'_> {
    fn outside(&self, axis: Axis, lines: &[usize], region: &Region, work: &mut u64) -> Outside<'_> {
        let inside = &region.places(axis.other(), self.data[axis].width());
        let cells = Csr::collect(lines.len(), inside.len(), |slot| {
            self.data[axis].entries(lines[slot]).filter(move |&(other, _)| {
                let (row, col) = axis.orient(lines[slot], other);
                inside[other].is_none() && !self.taken.holds(row, col)
            })
        });
        let Factors { sides, noise } = self.background;
        *work += 3 * sweep_work(cells.cells(), cells.len(), self.background.rank());
        let other = &sides[axis.other()];
        Outside {
            lines: project(&cells, &sides[axis].population, other, *noise).0,
            other,
            noise: *noise,
        }
    }

    /// Scores a block whose model has been fitted to `cells`.
    pub(super) fn score(&self, block: &Block, cells: &Observed, held_out: &HeldOut, work: &mut u64) -> Score {
        let Block { region, factors, .. } = block;
        let places = (0..region.rows.len()).step_by(region.rows.len().div_ceil(SAMPLED_ROWS));
        let rows: Vec<usize> = places.clone().map(|place| region.rows[place] as usize).collect();
        let outside = self.outside(Axis::Row, &rows, region, work);
        let hidden = held_out.cells.within(region, self.taken);
        let [mut own, mut from_outside, mut expected, mut from_rival] = [0.0; 4];
        let [
            mut hidden_own,
            mut hidden_outside,
            mut hidden_rival,
            mut hidden_background,
        ] = [0.0; 4];
        let square = |value: f32, mean: f64| (f64::from(value) - mean).powi(2);
        for (slot, place) in places.enumerate() {
            for (col_place, value) in cells.rows.entries(place) {
                let col = region.cols[col_place] as usize;
                // Twice the posterior variance makes up for the block having been fitted to these cells.
                let optimism =
                    factors.sides.rows.posterior_variance[place] + factors.sides.cols.posterior_variance[col_place];
                own += square(value, factors.estimate(place, col_place)) + 2.0 * f64::from(optimism);
                let (mean, variance) = outside.predict(slot, col);
                from_outside += square(value, mean);
                expected += variance;
                from_rival += square(value, self.rival.predict(rows[slot], col).0);
            }
            for (col_place, value) in hidden.entries(place) {
                let col = region.cols[col_place] as usize;
                hidden_own += square(value, factors.estimate(place, col_place));
                hidden_outside += square(value, outside.predict(slot, col).0);
                hidden_rival += square(value, self.rival.predict(rows[slot], col).0);
                hidden_background += square(value, self.background.estimate(rows[slot], col));
            }
        }
        // Where both are all but exact, their ratio is only rounding.
        let own = own.max(1e-3 * from_rival);
        Score {
            gain: 0.5 * cells.cells() as f64 * (from_outside / own).ln(),
            cost: Axis::BOTH
                .map(|axis| naming::one_by_one(region[axis].len(), self.data[axis].len()))
                .iter()
                .sum(),
            to_outside: own / from_outside,
            to_rival: own / from_rival,
            unexpected: expected < DECISIVE_RATIO * from_outside,
            dominant: hidden_own < DECISIVE_RATIO * hidden_background,
            confirmed: hidden_own < DECISIVE_RATIO * f64::min(hidden_outside, hidden_rival),
        }
    }

    /// Chooses the members on one axis afresh, and gives the sum of their log odds. `None` if too few are left.
    pub(super) fn choose(
        &self,
        axis: Axis,
        block: &mut Block,
        least_noise: f64,
        standard: Standard,
        work: &mut u64,
    ) -> Option<f64> {
        let Block {
            region,
            factors,
            scores,
            loadings,
            ..
        } = block;
        let size = region[axis].len();
        let across = &region[axis.other()];
        let strip = self.data.strip(axis, across, self.taken);
        *work += 5 * sweep_work(strip.cells(), strip.len(), factors.rank());
        let population = &factors.sides[axis].population;
        let other = &factors.sides[axis.other()];
        let (side, evidence) = project(&strip, population, other, factors.noise.max(least_noise));
        let lead = |line: usize, predict: &dyn Fn(usize) -> (f64, f64)| {
            evidence[line]
                - log_density(
                    strip
                        .entries(line)
                        .map(|(place, value)| (value, predict(across[place] as usize))),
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
        let least_lead = if standard.lenient {
            (-prior_odds).min(0.0)
        } else {
            -prior_odds
        };
        let mut ranked: Vec<usize> = (0..strip.len())
            .filter(eligible)
            .filter(|&line| leads[line] > least_lead)
            .collect();
        ranked.sort_by(|&a, &b| leads[b].total_cmp(&leads[a]));
        // Growing by steps lets a false start show itself while it is still cheap to fit.
        ranked.truncate((3 * size).max(longest_side(self.data)));
        if standard.against_outside {
            let outside = self.outside(axis, &ranked, region, work);
            let over_outside = |(slot, &line): (usize, &usize)| lead(line, &|other| outside.predict(slot, other));
            let over_outside: Vec<f64> = ranked.iter().enumerate().map(over_outside).collect();
            // If the outside wins most lines, it is using true members that the block has not yet taken in.
            // Its verdict is then ignored for this round.
            if 2 * over_outside.iter().filter(|&&lead| lead > least_lead).count() >= size {
                for (&line, lead) in ranked.iter().zip(over_outside) {
                    leads[line] = leads[line].min(lead);
                }
                ranked.retain(|&line| leads[line] > least_lead);
                ranked.sort_by(|&a, &b| leads[b].total_cmp(&leads[a]));
            }
        }
        // A faint block's first fits convince few lines. Dropping all the others would leave too little to learn from.
        let odds = |line: usize| leads[line] + prior_odds;
        ranked.truncate(ranked.partition_point(|&line| odds(line) > 0.0).max(size));
        ranked.sort_unstable();
        region[axis] = ranked.iter().map(|&line| line as u32).collect();
        scores[axis] = ranked
            .iter()
            .map(|&line| (1.0 / (1.0 + (-odds(line)).exp())) as f32)
            .collect();
        loadings[axis] = vec![0.0; ranked.len()];
        factors.sides[axis] = side.select(&region[axis]);
        (ranked.len() >= SHORTEST_SIDE).then(|| ranked.iter().map(|&line| odds(line)).sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variances_whose_product_is_beyond_range_have_a_density() {
        for variance in [1e-30, 0.7, 1e30f64] {
            let cells = std::iter::repeat_n((0.0, (2.0 * variance.sqrt(), variance)), 500);
            assert!((log_density(cells, 0.0) + 250.0 * (4.0 + variance.ln())).abs() < 1e-8);
        }
    }
}
