//! Turns a seed into a block: fitting its model and choosing its members alternate until nothing moves.

use super::parameters::*;
use super::score::{HeldOut, Refiner, Score, Standard};
use crate::complete::bayes::{Features, Outcome, Solver, weakest_signal};
use crate::model::{Block, Rejection};
use crate::plan::LOW_START;
use mc_numeric::control::reserve;
use mc_numeric::linalg::orthonormal;
use mc_numeric::matrix::{Axis, Observed, Pair, Region};

/// A block whose members have been chosen by its own model.
#[derive(Clone)]
pub struct Refined {
    pub block: Block,
    /// The log odds of all its rows, summed.
    pub evidence: f64,
    /// Its model has no noise left.
    pub exact: bool,
    pub score: Score,
}

impl Refined {
    /// Whether it is exact, or halves the held-out squared error of a background that was fitted to it too.
    pub fn beats_background(&self) -> bool {
        self.exact || self.score.dominant
    }
}

/// A block in the making.
struct Attempt {
    now: Refined,
    /// The rank that its model may have.
    rank: usize,
    grow_next: bool,
    saturated: bool,
    /// A round has changed neither its members nor its rank, so more of the same would not either.
    has_stalled: bool,
    least_noise: f64,
    work: u64,
}

impl Attempt {
    fn new(block: Block, rank: usize, grow_next: bool) -> Self {
        let now = Refined {
            block,
            evidence: 0.0,
            exact: false,
            score: Score::default(),
        };
        Self {
            now,
            rank,
            grow_next,
            saturated: false,
            has_stalled: false,
            least_noise: 0.0,
            work: 0,
        }
    }
}

/// Drops the members of high leverage, which have a factor almost to themselves. A spare factor fits a false member so
/// well that it would never leave, whereas a true member joins again.
fn without_high_leverage(block: &Block) -> Block {
    let places: Region = block.factors.sides.map(|side| {
        let leverage = orthonormal(side.factors()).pow2().sum_axis(ndarray::Axis(1));
        (0..)
            .zip(leverage)
            .filter(|(_, leverage)| *leverage < HIGH_LEVERAGE)
            .map(|(place, _)| place)
            .collect()
    });
    let mut kept = block.clone();
    if places.size().shorter() > 2 * block.factors.rank().max(SHORTEST_SIDE) {
        kept.region = block.region.part(&places);
        kept.factors.sides = Pair::from_fn(|axis| block.factors.sides[axis].select(&places[axis]));
    }
    kept
}

impl Refiner<'_> {
    /// Gives the block, or why there is none, and the work that it took.
    /// It may take `allowance`, or `if_likely_cut` while held-out cells confirm the block.
    pub(super) fn refine_seed(
        &self,
        seed: Region,
        held_out: &HeldOut,
        (allowance, if_likely_cut): (u64, u64),
    ) -> (Result<Refined, Rejection>, u64) {
        let blank = Block::unfitted(seed.clone(), seed.map(|_| Vec::new()));
        let mut attempt = Attempt::new(blank, FIRST_RANK.min(self.most_rank()), true);
        let (mut clearest, mut reason): (Option<Refined>, _) = (None, Rejection::LowScore);
        for round in 0..MOST_ROUNDS {
            let Some(cells) = self.fit(&mut attempt, round == 0) else {
                reason = Rejection::TooLarge;
                break;
            };
            let score = self.score(&attempt.now.block, &cells, held_out, &mut attempt.work);
            let before = std::mem::replace(&mut attempt.now.score, score);
            let stands_out = score.nats() > 0.0;

            // True members that are not yet in the block count as "outside", and let the background predict it.
            // That holds the score down, so in the first rounds a much better fit than the rival's is enough.
            let promising = score.gain > RISING * before.gain || (round < EARLY.0 && score.to_rival < EARLY.1);
            let least = clearest
                .as_ref()
                .map_or(f64::INFINITY, |clearest| clearest.score.to_outside);
            let spreading = score.to_outside > SPREADING * least.max(1e-3);
            if spreading || !(stands_out || promising) {
                break;
            }
            if round > 0 && stands_out && score.to_outside < least {
                clearest = Some(attempt.now.clone());
            }
            if attempt.work
                > if score.is_likely_cut() {
                    if_likely_cut
                } else {
                    allowance
                }
            {
                reason = Rejection::OutOfBudget;
                break;
            }
            let standard = Standard {
                lenient: round < LENIENT_ROUNDS && !attempt.now.exact && !attempt.has_stalled,
                against_outside: round > 0 && stands_out,
            };
            match self.regroup(&mut attempt, standard) {
                None => return (Err(Rejection::TooSmall), attempt.work),
                Some(true) if round > 0 && stands_out => return (Ok(attempt.now), attempt.work),
                Some(_) => {}
            }
        }
        (clearest.ok_or(reason), attempt.work)
    }

    /// `None` if the block dwindles to nothing or spreads over the matrix. After one round, it goes on only while its
    /// work, which is added to `work`, is within `allowance`.
    pub fn refine_block(&self, block: &Block, allowance: u64, work: &mut u64) -> Option<Refined> {
        let mut attempt = Attempt::new(
            without_high_leverage(block),
            (block.factors.rank() + 1).min(self.most_rank()),
            false,
        );
        let survives = self.settle(&mut attempt, allowance).is_some();
        *work += attempt.work;
        survives.then_some(attempt.now)
    }

    fn settle(&self, attempt: &mut Attempt, allowance: u64) -> Option<()> {
        for _ in 0..MOST_ROUNDS {
            self.fit(attempt, false)?;
            if self.regroup(attempt, Standard::default())? || attempt.work > allowance {
                break;
            }
        }
        Some(())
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
        let solver = Solver::new(&cells, &features, self.scale_width);
        if afresh {
            *factors = solver.biases();
        }
        if attempt.grow_next {
            solver.grow(factors, attempt.rank, LOW_START, self.options.seed);
        }
        attempt.now.exact = solver.iterate(factors, STOPPING) == Outcome::AtFloor;
        attempt.saturated = factors.rank() == attempt.rank && weakest_signal(&cells, factors) > SATURATED;
        // A fit in progress is not as exact as its noise says.
        attempt.least_noise = 100.0 * solver.floor();
        attempt.work += solver.work();
        Some(cells)
    }

    /// Chooses the members again, and the rank for the next fit. True when done; `None` if too few members are left.
    fn regroup(&self, attempt: &mut Attempt, standard: Standard) -> Option<bool> {
        let before = attempt.now.block.region.clone();
        for axis in [Axis::Col, Axis::Row] {
            attempt.now.evidence = self.choose(
                axis,
                &mut attempt.now.block,
                attempt.least_noise,
                standard,
                &mut attempt.work,
            )?;
        }
        let Block { region, scores, .. } = &attempt.now.block;
        let likeness = before.likeness(region);
        let doubled = (2 * attempt.rank)
            .min(self.most_rank())
            .min(region.size().shorter() / 2);
        let higher = attempt.saturated && likeness > STEADY && doubled > attempt.rank;
        // Factors that faded get another chance once there are more cells.
        let clearer = likeness < STEADY && region.size().area() > before.size().area();
        attempt.grow_next = !attempt.now.exact && (higher || clearer);
        attempt.rank = if higher { doubled } else { attempt.rank };
        attempt.has_stalled |= before == *region && !attempt.grow_next;
        let convinced = scores.rows.iter().chain(&scores.cols).all(|&score| score >= 0.5);
        Some(!attempt.grow_next && convinced && likeness > UNCHANGED)
    }
}
