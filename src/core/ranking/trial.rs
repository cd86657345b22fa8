//! One split of the cells, on which settings are judged by the NDCG of their top ten.

use super::appeal::Demand;
use super::{Incoming, Interactions, IsLiked, hits, ndcg, sample_rows, seen_in};
use crate::cooccurrence::inverted;
use crate::model::{Appeal, Chooser, Link, Ranker, Settings, best, link_sums};
use crate::schema::Dataset;
use mc_numeric::control::{Reservation, reserve};
use mc_numeric::kernels::largest;
use mc_numeric::matrix::Csr;
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;

const TOP: usize = 10;
/// A row's list is made from its own columns, this many of its likeliest under the settings so far, and some popular.
const LIKELIEST: usize = 60;
const POPULAR: usize = 20;
/// A random sample of the columns is ranked, which unlike a sample of the rows changes no link. Its size is in this
/// range, and within that enough to have this many hidden cells.
const RANKED: (f64, f64) = (1500.0, 10_000.0);
const ENOUGH_HIDDEN: f64 = 50_000.0;

/// How much work a trial's judges may be: their number, their cells, and their scores for all the columns.
#[derive(Clone, Copy)]
pub struct Judges {
    pub rows: usize,
    pub cells: usize,
    pub scores: usize,
}

pub struct Trial<'a> {
    interactions: Interactions<'a>,
    is_liked: IsLiked<'a>,
    is_ranked: Vec<bool>,
    /// The same columns, rising. Links lead to no others.
    ranked: Vec<usize>,
    /// The hidden cells that a list could have, with their gains, and the rows that judge.
    hits: Csr,
    rows: Vec<usize>,
    incoming: Vec<Incoming>,
    /// The links from each column under the penalty that is in use.
    links: Vec<Vec<Link>>,
    demands: Vec<Demand>,
    _memory: Reservation,
}

/// A setting, ready to score any row.
struct Candidate {
    ranker: Ranker,
    appeals: Vec<Appeal>,
    popular: Vec<usize>,
}

impl<'a> Trial<'a> {
    /// `None` if no row has both a cell to fit and one to find.
    pub fn new(
        (training, hidden): &'a (Dataset, Dataset),
        is_liked: IsLiked<'a>,
        repeats: bool,
        most: Judges,
        seed: u64,
    ) -> Option<Self> {
        let width = training.cells.width();
        let draws = HashSplit::new(seed, "ranked");
        let wanted = (width as f64 * ENOUGH_HIDDEN / hidden.cells.cells().max(1) as f64).clamp(RANKED.0, RANKED.1);
        let is_ranked: Vec<bool> = (0..width)
            .map(|col| draws.draw(col, 0) * (width as f64) < wanted)
            .collect();
        let hits = hits(hidden, is_liked.is_none(), |row, col| {
            is_ranked[col] && (repeats || training.cells.get(row, col).is_none())
        });
        let can_judge = |row: usize| training.cells.count(row) > 0 && hits.count(row) > 0;
        let all = sample_rows(hits.len(), usize::MAX, can_judge);
        let mean_cells = all
            .iter()
            .map(|&row| training.cells.count(row))
            .sum::<usize>()
            .checked_div(all.len())?;
        let count = most
            .rows
            .min(most.cells / mean_cells)
            .min(most.scores / width)
            .max(most.rows / 20);
        Some(Self {
            interactions: Interactions::new(training, is_liked.is_none()),
            rows: sample_rows(hits.len(), count, can_judge),
            _memory: reserve(Incoming::bytes(training.cells.cells(), width.min(wanted as usize)) + 500 * width),
            is_liked,
            ranked: (0..width).filter(|&col| is_ranked[col]).collect(),
            is_ranked,
            hits,
            incoming: Vec::new(),
            links: Vec::new(),
            demands: Vec::new(),
        })
    }

    /// Learns the links under each of the `penalties`.
    pub fn learn(&mut self, penalties: &[(f32, f32)], seed: u64) {
        self.incoming = self.interactions.links(penalties, |col| self.is_ranked[col], seed);
    }

    /// Uses the links of the penalty at this position from now on.
    pub fn use_penalty(&mut self, position: usize) {
        self.links = inverted(self.incoming.len(), |col| self.incoming[col].links(position));
    }

    /// Whether the training cells have times that differ.
    pub fn has_clock(&self) -> bool {
        self.interactions.clock.is_some()
    }

    fn prepare(&mut self, settings: Settings) -> Candidate {
        let half_life = settings.trend.map(|trend| trend.half_life);
        let known = self.demands.iter().position(|demand| demand.half_life == half_life);
        let position = known.unwrap_or_else(|| {
            self.demands.push(Demand::new(&self.interactions, settings.trend));
            self.demands.len() - 1
        });
        let mut appeals = self.interactions.blank_appeals();
        self.demands[position].apply(&settings, &mut appeals);
        let shares = appeals.iter().map(|col| f64::from(col.share)).enumerate();
        // A row may have had many of them.
        let popular = best(shares.filter(|entry| self.is_ranked[entry.0]), 20 * POPULAR);
        Candidate {
            ranker: self.interactions.ranker(settings),
            appeals,
            popular: popular.into_iter().map(|entry| entry.0).collect(),
        }
    }

    /// The columns that could be in the row's list, rising, each with the sum of its links.
    fn shortlist(&self, row: &Chooser, candidate: &Candidate) -> Vec<(usize, f32)> {
        let Candidate {
            ranker,
            appeals,
            popular,
        } = candidate;
        let mut sums = link_sums(row, |col| &self.links[col as usize], appeals.len());
        let own = row
            .chosen
            .iter()
            .map(|cell| cell.0 as usize)
            .filter(|&col| self.is_ranked[col]);
        let mut listed: Vec<(usize, f32)> = own.map(|col| (col, std::mem::take(&mut sums[col]))).collect();
        listed.retain(|_| ranker.repeats());
        let odds =
            |&col: &usize| ranker.plain_odds(row, &appeals[col], sums[col]) * f32::from(u8::from(sums[col] > 0.0));
        let likeliest = largest(&self.ranked.iter().map(odds).collect::<Vec<_>>(), LIKELIEST, 0.0);
        let popular = popular
            .iter()
            .copied()
            .filter(|&col| row.place_of(col as u32).is_none())
            .take(POPULAR);
        listed.extend(
            likeliest
                .iter()
                .map(|&place| self.ranked[place as usize])
                .chain(popular)
                .map(|col| (col, sums[col])),
        );
        listed.sort_unstable_by_key(|entry| entry.0);
        listed.dedup_by_key(|entry| entry.0);
        listed
    }

    /// For each judge, its NDCG under each of the `settings`. The first are those so far.
    pub fn judge(&mut self, settings: &[Settings]) -> Vec<Vec<f64>> {
        let candidates: Vec<Candidate> = settings.iter().map(|&settings| self.prepare(settings)).collect();
        // The settings that change a row's own record.
        let weighing = |settings: &Settings| {
            (
                settings.memory,
                settings.disliked,
                settings.repeats.map(|own| own.half_life),
            )
        };
        let of_row = |place: usize| {
            let row = self.rows[place];
            let (mut weighed, mut chooser, mut listed) = (None, Chooser::default(), Vec::new());
            let score = |candidate: &Candidate| {
                let Candidate { ranker, appeals, .. } = candidate;
                if weighed.replace(weighing(&ranker.settings)) != Some(weighing(&ranker.settings)) {
                    let seen = seen_in(self.interactions.data, row, self.is_liked, Some(ranker));
                    let before = std::mem::replace(
                        &mut chooser,
                        ranker.chooser(&seen, |col| appeals[col as usize].categories()),
                    );
                    if before.chosen != chooser.chosen {
                        listed = self.shortlist(&chooser, candidate);
                    }
                }
                let chance = |&(col, links): &(usize, f32)| {
                    let place = ranker.repeats().then(|| chooser.place_of(col as u32)).flatten();
                    (col, ranker.chance(&chooser, &appeals[col], links, place).into())
                };
                ndcg(
                    best(listed.iter().map(chance), TOP).iter().map(|entry| entry.0),
                    self.hits.line(row),
                    TOP,
                )
            };
            candidates.iter().map(score).collect()
        };
        parallel::tabulate(self.rows.len(), 32, of_row)
    }

    /// For each judge, what a list in random order would gain on average, where all hits are alike.
    pub fn gains_at_random(&self) -> impl Iterator<Item = f64> {
        let ranked = self.ranked.len();
        let discounts = |count: usize| {
            (0..count.min(TOP))
                .map(|place| 1.0 / (place as f64 + 2.0).log2())
                .sum::<f64>()
        };
        self.rows.iter().map(move |&row| {
            let own = self
                .interactions
                .data
                .cells
                .entries(row)
                .filter(|cell| self.is_ranked[cell.0])
                .count();
            let (hits, open) = (self.hits.count(row), (ranked - own).max(1));
            hits as f64 / open as f64 * discounts(open) / discounts(hits)
        })
    }
}
