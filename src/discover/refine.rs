//! Turns a seed into a block. A line is a member if the block's model, with the line's own factors integrated out,
//! explains its cells there better than a rival model does. Fitting and choosing alternate until nothing moves.

use super::seeds::SHORTEST_SIDE;
use crate::complete::bayes::{Features, NOISE_FLOOR, Outcome, Patience, Solver, project, weakest_signal};
use crate::matrix::{Axis, Cover, Lines, Observed, Region};
use crate::model::{Block, Factors, Layers, estimate};
use crate::options::Options;

/// A low rank cannot stretch to explain the background too, so it sheds the seed's strangers before it may grow.
const FIRST_RANK: usize = 4;
const MOST_ROUNDS: usize = 16;
const LENIENT_ROUNDS: usize = 6;
const PATIENCE: Patience = Patience { tolerance: 2e-2, sweeps: 12 };
/// A block that holds more of the cells than this is just the matrix.
const LARGEST_SHARE: f64 = 0.6;
/// The least noise that evidence assumes, as a share of the block's energy: a fit in progress is not that exact.
const LEAST_NOISE: f64 = 1e-3;
/// The weakest component's signal above which the block's rank grows.
const SATURATED: f64 = 1.0;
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

pub struct Refined {
    pub block: Block,
    /// The log odds of all its rows, summed.
    pub evidence: f64,
    pub exact: bool,
}

impl Refiner<'_> {
    /// `None` if the seed dwindles to nothing or spreads over the matrix.
    pub fn refine_seed(&self, seed: Region) -> Option<Refined> {
        self.refine(seed, None)
    }

    pub fn refine_block(&self, block: &Block) -> Option<Refined> {
        let mut refined = self.refine(block.region.clone(), Some(block.factors.clone()))?;
        refined.block.traits = block.traits.clone();
        Some(refined)
    }

    fn refine(&self, mut region: Region, mut known: Option<Factors>) -> Option<Refined> {
        let most_rank = self.options.block_rank.unwrap_or(self.options.max_rank());
        let mut rank = known.as_ref().map_or(FIRST_RANK, |factors| factors.rank() + 1).min(most_rank);
        let (mut scores, mut evidence, mut wider) = (region.map(|_| Vec::new()), 0.0, known.is_none());
        let (seeded, mut exact, mut noise_when_grown) = (known.is_none(), false, f64::INFINITY);
        for round in 0..MOST_ROUNDS {
            let cells = Observed::from_rows(self.data.rows.within(&region, self.taken));
            if cells.cells() as f64 > LARGEST_SHARE * self.data.cells() as f64 {
                return None;
            }
            let features = Features::constant(cells.shape());
            let solver = Solver::new(&cells, &features);
            let factors = known.get_or_insert_with(|| solver.biases());
            if wider {
                solver.grow(factors, rank, self.options.seed);
            }
            exact = solver.settle(factors, PATIENCE) == Outcome::Exact;
            if wider {
                noise_when_grown = factors.noise;
            }
            let saturated = !exact && factors.rank() == rank && weakest_signal(&cells, factors) > SATURATED;
            let least_noise = solver.floor() / NOISE_FLOOR * LEAST_NOISE;
            if seeded && !self.is_promising(&region, &cells, factors, round) {
                return None;
            }
            let before = region.clone();
            let lenient = seeded && round < LENIENT_ROUNDS && !exact;
            for axis in [Axis::Col, Axis::Row] {
                let odds = self.choose(axis, &mut region, factors, least_noise, lenient)?;
                scores[axis] = odds.iter().map(|odds| (1.0 / (1.0 + (-odds).exp())) as f32).collect();
                evidence = odds.iter().sum();
            }
            let likeness = before.likeness(&region);
            let next_rank = if saturated && likeness > 0.9 {
                (2 * rank).min(most_rank).min(region.size().shorter() / 2)
            } else {
                0
            };
            // Factors that faded get another chance once there are more cells or less noise.
            let clearer = region.size().area() > 1.2 * before.size().area() || factors.noise < 0.85 * noise_when_grown;
            wider = !exact && (next_rank > rank || clearer);
            rank = rank.max(next_rank);
            if !wider
                && likeness > 0.995
                && (round > 0 || before == region)
                && scores.rows.iter().chain(&scores.cols).all(|&score| score >= 0.5)
            {
                break;
            }
        }
        Some(Refined { block: Block::new(region, known?, scores), evidence, exact })
    }

    /// Any part of a matrix can be fitted, but only a block holds something that the rest of its rows do not tell.
    /// Most seeds end here, before the costly choice of members.
    fn is_promising(&self, region: &Region, cells: &Observed, factors: &Factors, round: usize) -> bool {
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
        // While a block lacks members, they tell a background that has taken it in, so a good fit is enough at first.
        let bar = (1.0 - 0.025 * round as f64).max(0.8);
        own < bar * from_outside || (round < 2 && own < 0.3 * from_rival)
    }

    /// Chooses the members on one axis afresh, and gives their log odds.
    fn choose(
        &self,
        axis: Axis,
        region: &mut Region,
        factors: &mut Factors,
        least_noise: f64,
        lenient: bool,
    ) -> Option<Vec<f64>> {
        let strip = self.data.strip(axis, &region[axis.other()], self.taken);
        let (side, evidence) = project(&strip, axis, factors, factors.noise.max(least_noise));
        let rival = self.rival_evidence(&strip, axis, &region[axis.other()], least_noise);
        let share = region[axis].len() as f64 / (strip.len() + 1) as f64;
        let odds = |line: usize| evidence[line] - rival[line] + (share / (1.0 - share)).ln();
        let mut ranked: Vec<usize> =
            (0..strip.len()).filter(|&line| strip.count(line) > 0 && !self.barred.touches(axis, line)).collect();
        ranked.retain(|&line| odds(line) > 0.0 || (lenient && evidence[line] > rival[line]));
        ranked.sort_by(|&a, &b| odds(b).total_cmp(&odds(a)));
        // A faint block's first fits convince few lines. Dropping all the others would leave too little to learn from.
        ranked.truncate(ranked.partition_point(|&line| odds(line) > 0.0).max(region[axis].len()));
        ranked.sort_unstable();
        region[axis] = ranked.into_iter().map(|line| line as u32).collect();
        factors.sides[axis] = side.select(&region[axis]);
        (region[axis].len() >= SHORTEST_SIDE).then(|| region[axis].iter().map(|&line| odds(line as usize)).collect())
    }

    fn rival_evidence(&self, strip: &Lines, axis: Axis, members: &[u32], least_noise: f64) -> Vec<f64> {
        strip.per_line(|line| {
            let log_density = |(place, value): (usize, f32)| {
                let (row, col) = axis.orient(line, members[place] as usize);
                let (estimate, variance) = self.rival.predict(row, col);
                let variance = variance.max(least_noise);
                -0.5 * (variance.ln() + (f64::from(value) - estimate).powi(2) / variance)
            };
            strip.entries(line).map(log_density).sum()
        })
    }
}
