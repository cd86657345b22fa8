//! Turns a seed into a block. A line is a member if the block's model, with the line's own factors integrated out,
//! explains its cells there better than a rival model does. Fitting and choosing alternate until nothing moves.

use super::seeds::{SHORTEST_SIDE, longest_side};
use crate::complete::bayes::{Features, Outcome, Patience, Solver, project, weakest_signal};
use crate::matrix::{Axis, Cover, Lines, Observed, Region};
use crate::model::{Block, Factors, Layers, estimate};
use crate::options::{Effort, Options};

/// A low rank cannot stretch to explain the background too, so it sheds the seed's strangers before it may grow.
const FIRST_RANK: usize = 4;
const MOST_ROUNDS: usize = 16;
/// For this many rounds a seed keeps its size, if enough lines lean its way.
const LENIENT_ROUNDS: usize = 6;
const PATIENCE: Patience = Patience { tolerance: 2e-2, calm: 2, sweeps: 12 };
/// A block that holds more of the cells than this is just the matrix.
const LARGEST_SHARE: f64 = 0.6;
/// The least noise that evidence assumes, in multiples of the solver's floor: a fit in progress is not that exact.
const LEAST_NOISE: f64 = 100.0;
/// The weakest component's signal above which the block's rank grows.
const SATURATED: f64 = 1.0;
/// The bar on a block's error over the background's. At normal effort it starts at 1 and falls to this, a step each round.
const DISTINCT: f64 = 0.8;
const BAR_STEP: f64 = 0.025;
const SAMPLED_ROWS: usize = 128;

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

#[derive(Clone)]
pub struct Refined {
    pub block: Block,
    /// The log odds of all its rows, summed.
    pub evidence: f64,
    pub exact: bool,
}

/// A block in the making.
struct Attempt {
    now: Refined,
    /// The rank that its model may have, and the noise when it was last given that many factors.
    rank: usize,
    noise_when_grown: f64,
    grow_next: bool,
    saturated: bool,
    least_noise: f64,
}

/// A block model's squared error on its cells, as a share of two others'.
struct Contrast {
    /// The background's, told only about the rows' cells outside the block.
    to_outside: f64,
    to_rival: f64,
}

impl Attempt {
    fn new(block: Block, rank: usize, grow_next: bool) -> Self {
        let now = Refined { block, evidence: 0.0, exact: false };
        Self { now, rank, noise_when_grown: 0.0, grow_next, saturated: false, least_noise: 0.0 }
    }
}

impl Refiner<'_> {
    /// `None` if the seed never stands out from the background.
    pub fn refine_seed(&self, seed: Region) -> Option<Refined> {
        let blank = Block::new(seed.clone(), Factors::blank(seed.size(), 1.0), seed.map(|_| Vec::new()));
        let mut attempt = Attempt::new(blank, FIRST_RANK.min(self.most_rank()), true);
        let mut clearest: Option<(f64, Refined)> = None;
        for round in 0..MOST_ROUNDS {
            let Some(cells) = self.fit(&mut attempt, round == 0) else { break };
            // Any part of a matrix can be fitted, but only a block holds something that the rest of its rows do not
            // tell. Most seeds end here, before the costly choice of members. While a block lacks members, though,
            // they do tell a background that has taken it in, so at first a good fit is enough.
            let Contrast { to_outside, to_rival } = self.contrast(&attempt.now.block, &cells);
            let patient = self.options.effort == Effort::Normal;
            let distinct = to_outside < if patient { (1.0 - BAR_STEP * round as f64).max(DISTINCT) } else { DISTINCT };
            let spreading = clearest.as_ref().is_some_and(|(least, _)| to_outside > 4.0 * least.max(1e-3));
            if spreading || !(distinct || (round < 2 && to_rival < 0.3)) {
                break;
            }
            if round > 0 && to_outside < clearest.as_ref().map_or(DISTINCT, |(least, _)| *least) {
                clearest = Some((to_outside, attempt.now.clone()));
            }
            let lenient = round < LENIENT_ROUNDS && !attempt.now.exact;
            if self.regroup(&mut attempt, lenient)? && round > 0 {
                return Some(attempt.now);
            }
        }
        clearest.map(|(_, refined)| refined)
    }

    /// `None` if the block dwindles to nothing or spreads over the matrix.
    pub fn refine_block(&self, block: &Block) -> Option<Refined> {
        let mut attempt = Attempt::new(block.clone(), (block.factors.rank() + 1).min(self.most_rank()), false);
        for _ in 0..MOST_ROUNDS {
            self.fit(&mut attempt, false)?;
            if self.regroup(&mut attempt, false)? {
                break;
            }
        }
        Some(attempt.now)
    }

    fn most_rank(&self) -> usize {
        self.options.block_rank.unwrap_or(self.options.max_rank())
    }

    /// Fits the block's model to its cells, and gives them. `None` if they are too many.
    fn fit(&self, attempt: &mut Attempt, afresh: bool) -> Option<Observed> {
        let Block { region, factors, .. } = &mut attempt.now.block;
        let rows = self.data.rows.within(region, self.taken);
        if rows.cells() as f64 > LARGEST_SHARE * self.data.cells() as f64 {
            return None;
        }
        let cells = Observed::from_rows(rows);
        let features = Features::constant(cells.shape());
        let solver = Solver::new(&cells, &features);
        if afresh {
            *factors = solver.biases();
        }
        if attempt.grow_next {
            solver.grow(factors, attempt.rank, self.options.seed);
        }
        attempt.now.exact = solver.settle(factors, PATIENCE) == Outcome::Exact;
        if attempt.grow_next || attempt.noise_when_grown == 0.0 {
            attempt.noise_when_grown = factors.noise;
        }
        attempt.saturated = factors.rank() == attempt.rank && weakest_signal(&cells, factors) > SATURATED;
        attempt.least_noise = LEAST_NOISE * solver.floor();
        Some(cells)
    }

    /// Chooses the members again, and the rank for the next fit. True when done; `None` if too few members are left.
    fn regroup(&self, attempt: &mut Attempt, lenient: bool) -> Option<bool> {
        let before = attempt.now.block.region.clone();
        for axis in [Axis::Col, Axis::Row] {
            attempt.now.evidence = self.choose(axis, &mut attempt.now.block, attempt.least_noise, lenient)?;
        }
        let Block { region, factors, scores, .. } = &attempt.now.block;
        let likeness = before.likeness(region);
        let doubled = (2 * attempt.rank).min(self.most_rank()).min(region.size().shorter() / 2);
        let higher = attempt.saturated && likeness > 0.9 && doubled > attempt.rank;
        // Factors that faded get another chance once there are more cells or less noise.
        let clearer =
            region.size().area() > 1.2 * before.size().area() || factors.noise < 0.85 * attempt.noise_when_grown;
        attempt.grow_next = !attempt.now.exact && (higher || clearer);
        attempt.rank = if higher { doubled } else { attempt.rank };
        let convinced = scores.rows.iter().chain(&scores.cols).all(|&score| score >= 0.5);
        Some(!attempt.grow_next && convinced && likeness > if attempt.now.exact { 0.97 } else { 0.995 })
    }

    fn contrast(&self, block: &Block, cells: &Observed) -> Contrast {
        let Block { region, factors, .. } = block;
        let places: Vec<usize> = (0..region.rows.len()).step_by(region.rows.len().div_ceil(SAMPLED_ROWS)).collect();
        let inside = &region.places(Axis::Col, self.data.shape().cols);
        let elsewhere = Lines::collect(places.len(), inside.len(), |slot| {
            let row = region.rows[places[slot]] as usize;
            self.data.rows.entries(row).filter(move |&(col, _)| inside[col].is_none() && !self.taken.holds(row, col))
        });
        let outside = project(&elsewhere, Axis::Row, self.background, self.background.noise).0;
        let (mut own, mut from_outside, mut from_rival) = (0.0, 0.0, 0.0);
        for (slot, &place) in places.iter().enumerate() {
            for (col_place, value) in cells.rows.entries(place) {
                let (col, square) =
                    (region.cols[col_place] as usize, |estimate: f64| (f64::from(value) - estimate).powi(2));
                // Twice the doubt makes up for the block having been fitted to these cells.
                let doubt = f64::from(factors.sides.rows.doubt[place] + factors.sides.cols.doubt[col_place]);
                own += square(factors.estimate(place, col_place)) + 2.0 * doubt;
                from_outside += square(estimate(outside.vector(slot), self.background.sides.cols.vector(col)));
                from_rival += square(self.rival.predict(region.rows[place] as usize, col).0);
            }
        }
        Contrast { to_outside: own / from_outside, to_rival: own / from_rival }
    }

    /// Chooses the members on one axis afresh, and gives the sum of their log odds.
    fn choose(&self, axis: Axis, block: &mut Block, least_noise: f64, lenient: bool) -> Option<f64> {
        let Block { region, factors, scores, .. } = block;
        let strip = self.data.strip(axis, &region[axis.other()], self.taken);
        let (side, evidence) = project(&strip, axis, factors, factors.noise.max(least_noise));
        let rival = self.rival_evidence(&strip, axis, &region[axis.other()], least_noise);
        let share = region[axis].len() as f64 / (strip.len() + 1) as f64;
        let prior_odds = (share / (1.0 - share)).ln();
        let odds = |line: usize| evidence[line] - rival[line] + prior_odds;
        let eligible = (0..strip.len()).filter(|&line| strip.count(line) > 0 && !self.barred.touches(axis, line));
        let mut ranked: Vec<usize> =
            eligible.filter(|&line| odds(line) > 0.0 || (lenient && evidence[line] > rival[line])).collect();
        ranked.sort_by(|&a, &b| odds(b).total_cmp(&odds(a)));
        // A faint block's first fits convince few lines. Dropping all the others would leave too little to learn from.
        ranked.truncate(ranked.partition_point(|&line| odds(line) > 0.0).max(region[axis].len()));
        // Growing by steps lets a false start show itself while it is still cheap to fit.
        ranked.truncate((3 * region[axis].len()).max(longest_side(self.data)));
        ranked.sort_unstable();
        region[axis] = ranked.iter().map(|&line| line as u32).collect();
        scores[axis] = ranked.iter().map(|&line| (1.0 / (1.0 + (-odds(line)).exp())) as f32).collect();
        factors.sides[axis] = side.select(&region[axis]);
        (ranked.len() >= SHORTEST_SIDE).then(|| ranked.iter().map(|&line| odds(line)).sum())
    }

    fn rival_evidence(&self, strip: &Lines, axis: Axis, members: &[u32], least_noise: f64) -> Vec<f64> {
        strip.per_line(|line| {
            let (mut surprise, mut spread) = (0.0, 1.0);
            for (place, value) in strip.entries(line) {
                let (row, col) = axis.orient(line, members[place] as usize);
                let (estimate, variance) = self.rival.predict(row, col);
                let variance = variance.max(least_noise);
                surprise += (f64::from(value) - estimate).powi(2) / variance;
                // Logarithms are slow, so variances are multiplied for as long as their product stays in range.
                spread *= variance;
                if !(1e-100..1e100).contains(&spread) {
                    surprise += std::mem::replace(&mut spread, 1.0).ln();
                }
            }
            -0.5 * (surprise + spread.ln())
        })
    }
}
