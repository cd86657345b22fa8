//! A block that the survey has finished with, and what it can tell an analyst.

use super::budget::Budget;
use super::candidate::Candidate;
use super::evidence::Evidence;
use super::null::{Inside, Null};
use super::parameters::*;
use super::race::race;
use crate::model::{Explanation, Factors, Pattern};
use mc_numeric::linalg::LowRank;
use mc_numeric::matrix::{Axis, Cover, Csr, Pair, Region};

/// A part of a pattern counts if it has this share of the variance of the noise.
const NOTABLE: f64 = 0.3;
/// A line keeps one value if, over the block, this share of the cells have their line's commonest one.
const MOSTLY: f64 = 0.75;

/// A block and its evidence.
pub struct Finding {
    pub region: Region,
    /// Each member's probability of belonging.
    pub scores: Pair<Vec<f32>>,
    pub evidence: Evidence,
    /// Its own estimates, by the members' places, and the variance of its noise. Empty for events.
    pub estimates: LowRank,
    noise: f64,
    /// How many factors stand out of the noise, and whether the levels of its rows, and of its columns, differ.
    pub rank: usize,
    has_levels: Pair<bool>,
}

/// The share of the cells that have the commonest value of their own line.
fn share_of_modes<'a>(lines: impl Iterator<Item = &'a [f64]>) -> f64 {
    let (mut equal, mut all) = (0, 0);
    for values in lines.filter(|values| !values.is_empty()) {
        let mut sorted = values.to_vec();
        sorted.sort_unstable_by(f64::total_cmp);
        equal += sorted.chunk_by(|a, b| a == b).map(<[f64]>::len).max().unwrap_or(1) - 1;
        all += sorted.len() - 1;
    }
    equal as f64 / all.max(1) as f64
}

impl Finding {
    fn of<const N: usize>(null: &Null, candidate: Candidate<N>) -> Self {
        let Candidate {
            region,
            model,
            evidence,
            odds,
            ..
        } = candidate;
        let mut finding = Self {
            scores: odds.map(|odds| odds.iter().map(|odds| 1.0 / (1.0 + (-odds).exp())).collect()),
            estimates: region.map(|members| ndarray::Array2::zeros((members.len(), 1))),
            region,
            evidence,
            noise: 0.0,
            rank: 0,
            has_levels: Pair::default(),
        };
        if let Some(model) = model {
            (finding.estimates, finding.noise) = (model.estimates(), model.noise);
            finding.take_apart(&null.inside(&finding.region));
        }
        finding
    }

    /// Splits the estimates into the levels of the rows, those of the columns, and factors.
    fn take_apart(&mut self, inside: &Inside) {
        let least = NOTABLE * self.noise.max(inside.mean(|cell| cell.least_variance.into()));
        let means = self
            .estimates
            .map(|lines| lines.sum_axis(ndarray::Axis(0)) / lines.nrows() as f64);
        let centred: LowRank = Pair::from_fn(|axis| &self.estimates[axis] - &means[axis]);
        self.has_levels = Pair::from_fn(|axis| centred[axis].dot(&means[axis.other()]).pow2().mean() > Some(least));
        let singular_values = centred.truncated(|_| 0).0;
        self.rank = singular_values
            .iter()
            .filter(|value| value.powi(2) > least * inside.size.area())
            .count();
    }

    /// Of a region as it stands, whose members have these `scores`, and the work that it took. Its model has a rank of
    /// about `rank`.
    pub fn as_it_is(null: &Null, region: Region, scores: Pair<Vec<f32>>, rank: usize) -> (Self, usize) {
        fn settled<const N: usize>(null: &Null, region: Region) -> (usize, Finding) {
            let mut candidate = Candidate::<N>::new(null, region);
            (0..FIRST_SWEEPS).for_each(|_| _ = candidate.fit(null));
            (candidate.work, Finding::of(null, candidate))
        }
        let (work, finding) = if rank < SMALL {
            settled::<SMALL>(null, region)
        } else {
            settled::<LARGE>(null, region)
        };
        (Self { scores, ..finding }, work)
    }

    /// Itself, or the same members under the `factors` that a fit has for them, if those are more than the survey's
    /// models have and give more evidence.
    pub fn or_under(mut self, null: &Null, factors: &Factors) -> Self {
        if factors.rank() < LARGE {
            return self;
        }
        let (inside, estimates) = (null.inside(&self.region), factors.product());
        let evidence = Evidence::of_estimates(null, &self.region, &inside, &estimates, factors.noise);
        if evidence.nats() > self.evidence.nats() {
            (self.evidence, self.estimates, self.noise) = (evidence, estimates, factors.noise);
            self.take_apart(&inside);
        }
        self
    }

    /// Of a candidate or, if that uses all of its factors, of whatever better block a larger model leads to.
    pub fn deepened(null: &Null, candidate: Candidate<SMALL>, budget: &mut Budget) -> Self {
        let small = Self::of(null, candidate);
        let is_full = small.rank == SMALL - 1;
        let large = is_full
            .then(|| race::<LARGE>(null, std::slice::from_ref(&small.region), budget).pop())
            .flatten();
        large
            .filter(|large| large.evidence.nats() > small.evidence.nats())
            .map_or(small, |large| Self::of(null, large))
    }

    /// Whether its noise is less than its values could show.
    pub fn is_exact(&self, null: &Null) -> bool {
        let inside = null.inside(&self.region);
        self.noise < inside.mean(|cell| cell.least_variance.into())
    }

    /// Whether its evidence rests on which cells exist.
    pub fn is_dense(&self) -> bool {
        self.evidence.fill > 0.0
    }

    /// The estimate and its variance, at the places of a row and a column.
    pub fn predict(&self, row: usize, col: usize) -> (f64, f64) {
        let Pair { rows, cols } = &self.estimates;
        (rows.row(row).dot(&cols.row(col)), self.noise)
    }

    /// Puts the block into the null.
    pub fn peel(&self, null: &mut Null) {
        null.peel(&self.region, self.evidence.fill, |row, col| self.predict(row, col));
    }

    /// A level for each cell of such a block would fit anything, so it is described by one level for all.
    fn is_one_line(&self) -> bool {
        self.region.size().shorter() == 1
    }

    /// `cells` are those of the table, in the user's units. Equal values are not equal in the units of each line.
    fn pattern(&self, cells: &Csr<f64>) -> Pattern {
        let by_row = cells.within(&self.region, &Cover::default());
        let is_constant = |lines: &Csr<f64>| share_of_modes((0..lines.len()).map(|line| lines.line(line).1)) >= MOSTLY;
        match (self.rank, self.has_levels.rows, self.has_levels.cols) {
            _ if share_of_modes(std::iter::once(by_row.values())) >= MOSTLY => Pattern::OneValue,
            _ if self.is_one_line() => Pattern::OneLevel,
            _ if is_constant(&by_row) => Pattern::ValueFor(Axis::Row),
            _ if is_constant(&by_row.transposed()) => Pattern::ValueFor(Axis::Col),
            (0, false, false) => Pattern::OneLevel,
            (0, true, false) => Pattern::LevelFor(Axis::Row),
            (0, false, true) => Pattern::LevelFor(Axis::Col),
            (0, true, true) => Pattern::Levels,
            (rank, ..) => Pattern::Rank(rank),
        }
    }

    /// What sets it apart. `cells` are those of the table, in the user's units.
    pub fn explain(&self, null: &Null, cells: &Csr<f64>) -> Explanation {
        let inside = null.inside(&self.region);
        let mean = inside.mean(|cell| cell.value.into());
        let variance = inside.mean(|cell| (f64::from(cell.value) - mean).powi(2));
        let noise = if self.is_one_line() { variance } else { self.noise };
        // A stored head is JSON, which has no NaN and no infinity.
        let finite = |number: f64| if number.is_finite() { number } else { 0.0 };
        Explanation {
            pattern: if null.has_values {
                self.pattern(cells)
            } else {
                Pattern::Dense
            },
            evidence: finite(self.evidence.shown()),
            noise: null
                .has_values
                .then(|| (noise / null.usual_error(&self.region, &inside)).sqrt()),
            lift: finite(inside.cells.len() as f64 / null.presence.expected(&self.region)),
        }
    }
}
