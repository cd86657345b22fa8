//! Turns a seed into a block: fitting its model and choosing its members alternate until nothing moves.

use super::evidence::{Contrast, Refiner, Standard};
use super::seeds::SHORTEST_SIDE;
use crate::complete::bayes::{Features, Outcome, Patience, Solver, weakest_signal};
use crate::control::reserve;
use crate::linalg::orthonormal;
use crate::matrix::{Axis, Observed, Pair, Region};
use crate::model::{Block, Factors};
use crate::options::Effort;

/// A low rank cannot stretch to explain the background too, so it sheds the seed's strangers before it may grow.
const FIRST_RANK: usize = 4;
const MOST_ROUNDS: usize = 16;
/// At `effort: fast`, a seed must have been surprising by this round: any region can beat a background of low rank.
const HASTY_ROUNDS: usize = 2;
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
/// Lines that were picked for fitting by chance do not bring that ratio down to this.
const BEYOND_CHANCE: f64 = 0.25;
const SURPRISING: f64 = 2.0;
/// The leverage from which a member is alone on a factor.
const LONE: f64 = 0.7;

#[derive(Clone)]
pub struct Refined {
    pub block: Block,
    /// The log odds of all its rows, summed.
    pub evidence: f64,
    pub exact: bool,
    /// The background, left to guess the block from outside, is much further off than it expects to be.
    pub surprising: bool,
    /// That guess has over ten times the squared error of the block's own model.
    pub distinct: bool,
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

impl Attempt {
    fn new(block: Block, rank: usize, grow_next: bool) -> Self {
        let now = Refined { block, evidence: 0.0, exact: false, surprising: false, distinct: false };
        Self { now, rank, noise_when_grown: 0.0, grow_next, saturated: false, least_noise: 0.0 }
    }
}

/// Drops the members that have a factor almost to themselves. A spare factor fits a stranger so well that it would
/// stay for good, whereas a true member joins again.
fn without_loners(block: &Block) -> Block {
    let places: Region = block.factors.sides.map(|side| {
        let leverage = orthonormal(side.factors()).pow2().sum_axis(ndarray::Axis(1));
        (0..).zip(leverage).filter(|(_, leverage)| *leverage < LONE).map(|(place, _)| place).collect()
    });
    let mut kept = block.clone();
    if places.size().shorter() > 2 * block.factors.rank().max(SHORTEST_SIDE) {
        kept.region = block.region.part(&places);
        kept.factors.sides = Pair::from_fn(|axis| block.factors.sides[axis].select(&places[axis]));
    }
    kept
}

impl Refiner<'_> {
    /// `None` if the seed never stands out from the background.
    pub fn refine_seed(&self, seed: Region) -> Option<Refined> {
        let blank = Block::new(seed.clone(), Factors::blank(seed.size(), 1.0), seed.map(|_| Vec::new()));
        let mut attempt = Attempt::new(blank, FIRST_RANK.min(self.most_rank()), true);
        let (mut clearest, mut cells_before): (Option<(f64, Refined)>, usize) = (None, 0);
        for round in 0..MOST_ROUNDS {
            let Some(cells) = self.fit(&mut attempt, round == 0) else { break };
            // Any part of a matrix can be fitted, but only a block holds something that the rest of its rows do not
            // tell. Most seeds end here, before the costly choice of members. While a block lacks members, though,
            // they do tell a background that has taken it in, so at first a good fit is enough.
            let Contrast { to_outside, to_rival, surprise } = self.contrast(&attempt.now.block, &cells);
            (attempt.now.surprising, attempt.now.distinct) = (surprise > SURPRISING, to_outside < 0.1);
            let patient = self.options.effort == Effort::Normal;
            let distinct = to_outside < if patient { (1.0 - BAR_STEP * round as f64).max(DISTINCT) } else { DISTINCT };
            let spreading = clearest.as_ref().is_some_and(|(least, _)| to_outside > 4.0 * least.max(1e-3));
            // With more unknowns than cells, some lines fit by chance. A true block goes on to gain cells.
            let unknowns = (attempt.now.block.factors.rank() + 1) * cells.shape().sum();
            let shrinking = cells.cells() <= std::mem::replace(&mut cells_before, cells.cells());
            let by_chance = shrinking && cells.cells() < unknowns && to_outside > BEYOND_CHANCE;
            let plain = |refined: &Refined| refined.surprising || refined.exact;
            let has_been_plain = plain(&attempt.now) || clearest.as_ref().is_some_and(|(_, refined)| plain(refined));
            if !patient && round >= HASTY_ROUNDS && !has_been_plain {
                return None;
            }
            if spreading || by_chance || !(distinct || (round < 2 && to_rival < 0.3)) {
                break;
            }
            if round > 0 && to_outside < clearest.as_ref().map_or(DISTINCT, |(least, _)| *least) {
                clearest = Some((to_outside, attempt.now.clone()));
            }
            let standard = Standard {
                lenient: round < LENIENT_ROUNDS && !attempt.now.exact,
                against_outside: round > 0 && to_outside < DISTINCT,
            };
            if self.regroup(&mut attempt, standard)? && round > 0 && distinct {
                return Some(attempt.now);
            }
        }
        clearest.map(|(_, refined)| refined)
    }

    /// `None` if the block dwindles to nothing or spreads over the matrix.
    pub fn refine_block(&self, block: &Block) -> Option<Refined> {
        let mut attempt = Attempt::new(without_loners(block), (block.factors.rank() + 1).min(self.most_rank()), false);
        for _ in 0..MOST_ROUNDS {
            self.fit(&mut attempt, false)?;
            if self.regroup(&mut attempt, Standard::default())? {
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
        let _memory = reserve(rows.cells() * Observed::BYTES_PER_CELL);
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
    fn regroup(&self, attempt: &mut Attempt, standard: Standard) -> Option<bool> {
        let before = attempt.now.block.region.clone();
        for axis in [Axis::Col, Axis::Row] {
            attempt.now.evidence = self.choose(axis, &mut attempt.now.block, attempt.least_noise, standard)?;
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
}
