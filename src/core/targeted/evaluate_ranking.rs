//! Scores lists of recommendations on cells that no part of the fit has seen.

use super::evaluate::split;
use super::rank::{RankedColumns, rank};
use super::{budget, fit};
use crate::holdout::random_entries;
use crate::model::{Model, Ranker, Repeats, Settings, best, best_by_chance};
use crate::options::{self, Holdout, Options};
use crate::plan::Purpose;
use crate::ranking::{Interactions, hits, ndcg, recent_counts, sample_rows, seen_in, usual_settings};
use crate::schema::Dataset;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::matrix::Csr;
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use std::convert::Infallible;
use std::time::Instant;

const MOST_ROWS: usize = 3000;
/// As shares of the history. A naive list gets whichever does best on the hidden cells, which favours it.
const RECENT_HALF_LIVES: [f32; 3] = [1.0 / 8.0, 1.0 / 32.0, 1.0 / 128.0];
const AGAIN_HALF_LIVES: [f32; 2] = [0.5, 0.125];

/// How one way of ranking did.
#[derive(Debug, Clone, PartialEq)]
pub struct RankingScore {
    pub method: &'static str,
    /// Means over the rows.
    pub ndcg: f64,
    pub recall: f64,
    /// The share of the columns that are in some row's list.
    pub coverage: f64,
    pub seconds: f64,
}

/// How each way of ranking did.
pub struct Evaluation {
    pub scores: Vec<RankingScore>,
    /// The share of the hidden cells that no list could have, since their rows had them already.
    pub repeated: f64,
    /// The best of the naive lists, if it beat the model's.
    pub better_naive: Option<&'static str>,
}

/// A row's best columns, with their scores.
type List = Vec<(usize, f64)>;

/// The rows that are asked about, and what their lists should hold.
struct Examination<'a> {
    training: &'a Dataset,
    hits: Csr,
    rows: Vec<usize>,
    length: usize,
    repeats: bool,
}

impl Examination<'_> {
    fn is_open(&self, row: usize, col: usize) -> bool {
        self.repeats || self.training.cells.get(row, col).is_none()
    }

    fn by_key(&self, row: usize, key: impl Fn(usize) -> f64) -> List {
        let open = (0..self.hits.width()).filter(|&col| self.is_open(row, col));
        best(open.map(|col| (col, key(col))), self.length)
    }

    fn score(&self, method: &'static str, seconds: f64, list_of: &(dyn Fn(usize) -> List + Sync)) -> RankingScore {
        let Self { hits, rows, .. } = self;
        let lists: Vec<List> = parallel::tabulate(rows.len(), 16, |place| list_of(rows[place]));
        let (mut gains, mut recalls) = (0.0, 0.0);
        let mut offered = vec![false; hits.width()];
        for (&row, list) in rows.iter().zip(&lists) {
            gains += ndcg(list.iter().map(|entry| entry.0), hits.line(row), self.length);
            let found: f32 = list.iter().filter_map(|entry| hits.get(row, entry.0)).sum();
            recalls += f64::from(found / hits.line(row).1.iter().sum::<f32>());
            list.iter().for_each(|entry| offered[entry.0] = true);
        }
        RankingScore {
            method,
            ndcg: gains / rows.len().max(1) as f64,
            recall: recalls / rows.len().max(1) as f64,
            coverage: offered.iter().filter(|&&offered| offered).count() as f64 / offered.len() as f64,
            seconds,
        }
    }

    /// The same list for everyone, by the columns' counts under a half-life.
    fn best_sellers(&self, method: &'static str, interactions: &Interactions, half_life: f32) -> RankingScore {
        let counts = recent_counts(interactions, half_life);
        let longest = self.training.cells.counts().max().unwrap_or(0);
        let order = best(counts.into_iter().enumerate(), self.length.saturating_add(longest));
        self.score(method, 0.0, &|row| {
            order
                .iter()
                .copied()
                .filter(|entry| self.is_open(row, entry.0))
                .take(self.length)
                .collect()
        })
    }

    /// A row's own columns, by how often and how lately it had them, and then the best sellers.
    fn buy_again(&self, interactions: &Interactions, half_life: f32, usual: Settings) -> RankingScore {
        let repeats = usual.repeats.map(|repeats| Repeats { half_life, ..repeats });
        let ranker: Ranker = interactions.ranker(Settings { repeats, ..usual });
        let counts = recent_counts(interactions, RECENT_HALF_LIVES[1]);
        self.score("buy again", 0.0, &|row| {
            let seen = seen_in(self.training, row, None, Some(&ranker));
            let own = |col: usize| {
                seen.cols
                    .binary_search(&(col as u32))
                    .map(|place| seen.counts[place].into())
            };
            self.by_key(row, |col| own(col).unwrap_or(-1.0 / (1.0 + counts[col])))
        })
    }

    fn naive_scores(&self, is_events: bool, options: &Options) -> Vec<RankingScore> {
        let interactions = Interactions::new(self.training, is_events);
        let better = |a: RankingScore, b: RankingScore| if b.ndcg > a.ndcg { b } else { a };
        let recent = RECENT_HALF_LIVES.into_iter().filter(|_| self.training.times.is_some());
        let again = AGAIN_HALF_LIVES.into_iter().filter(|_| self.repeats);
        let usual = usual_settings(self.training, options);
        let all = [
            Some(self.best_sellers("popular", &interactions, f32::INFINITY)),
            recent
                .map(|half_life| self.best_sellers("recent best sellers", &interactions, half_life))
                .reduce(better),
            again
                .map(|half_life| self.buy_again(&interactions, half_life, usual))
                .reduce(better),
        ];
        all.into_iter().flatten().collect()
    }

    fn by_estimate(&self, model: &Model, row: usize) -> List {
        let Model { head, profiles } = model;
        self.by_key(row, |col| {
            head.score_by_estimate(profiles.rows.get(row), profiles.cols.get(col))
        })
    }

    fn by_chance(&self, model: &Model, ranking: &RankedColumns, row: usize) -> List {
        let Model { head, profiles } = model;
        let Some(ranker) = head.ranker() else {
            return self.by_estimate(model, row);
        };
        let chooser = ranker.chooser(&model.seen(self.training, row), |col| {
            ranking.appeals[col as usize].categories()
        });
        let chances = ranker.chances(&chooser, |col| &ranking.links[col as usize], &ranking.appeals);
        let liking = |&col: &usize| Some(head.liking(profiles.rows.get(row), profiles.cols.get(col)));
        let likings = |some: &[usize]| Ok::<_, Infallible>(some.iter().map(liking).collect());
        let Ok(list) = best_by_chance(&chances, |col| self.is_open(row, col), self.length, likings);
        list
    }
}

/// Scores the top `n` of some naive lists, of the estimates, and of the likeliest to be chosen and liked.
/// A hit is a hidden event, or a hidden value that is liked. Without `repeats` it must be new to its row.
/// `None` if no row has both a cell to fit and one to find. If all those are repeats, every score is 0.
pub fn evaluate_ranking(data: &Dataset, n: usize, holdout: f64, options: &Options) -> Option<Evaluation> {
    let _memory = reserve(budget::of_dataset(data));
    let (training, hidden) = if options.repeats && options.holdout == Holdout::Random {
        random_entries(data, holdout, HashSplit::new(options.seed, "evaluate"))?
    } else {
        split(data, holdout, options)?
    };
    let started = Instant::now();
    let mut model = fit(&training, options, Purpose::Estimates);
    let to_estimate = started.elapsed().as_secs_f64();
    let ranking = rank(&mut model, &training, options, options::Ranking::Likely, None);
    let to_rank = started.elapsed().as_secs_f64();

    enter_phase("scoring the lists");
    let is_events = model.head.is_events();
    let hits = hits(&hidden, is_events, |row, col| {
        let is_liked = || {
            hidden
                .cells
                .get(row, col)
                .is_some_and(|value| model.is_liked(row, col, value))
        };
        (options.repeats || training.cells.get(row, col).is_none()) && is_liked()
    });
    let rows = sample_rows(hits.len(), MOST_ROWS, |row| {
        hits.count(row) > 0 && training.cells.count(row) > 0
    });
    let is_repeat = |row, col, _| !options.repeats && training.cells.get(row, col).is_some();
    let repeated = hidden.cells.filter(is_repeat).cells() as f64 / hidden.cells.cells() as f64;
    if rows.is_empty() && repeated == 0.0 {
        return None;
    }
    let examination = Examination {
        training: &training,
        hits,
        length: n,
        repeats: options.repeats,
        rows,
    };
    let likely = examination.score("likely", to_rank, &|row| examination.by_chance(&model, &ranking, row));
    let estimate = if is_events {
        RankingScore {
            method: "estimate",
            seconds: to_estimate,
            ..likely
        }
    } else {
        examination.score("estimate", to_estimate, &|row| examination.by_estimate(&model, row))
    };
    let naive = examination.naive_scores(is_events, options);
    let better = naive.iter().filter(|score| score.ndcg > likely.ndcg);
    Some(Evaluation {
        better_naive: better
            .min_by(|a, b| b.ndcg.total_cmp(&a.ndcg))
            .map(|score| score.method),
        scores: [naive, vec![estimate, likely]].concat(),
        repeated,
    })
}
