//! Scores lists of recommendations on cells that no part of the fit has seen.

use super::budget::INPUT_PER_CELL;
use super::evaluate::split;
use super::fit;
use super::storable::rank;
use crate::model::{best, best_by_chance};
use crate::options::{Options, Ranking};
use crate::plan::Purpose;
use crate::ranking::{ndcg, sample_rows};
use crate::schema::Dataset;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::parallel;
use std::convert::Infallible;
use std::time::Instant;

const MOST_ROWS: usize = 3000;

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

/// Scores the top `n` of the most observed columns, of the estimates, and of the likeliest to be chosen and liked.
/// A hit is a hidden event, or a hidden value that is liked. `None` if no row has both a hit and a cell to fit.
pub fn evaluate_ranking(data: &Dataset, n: usize, holdout: f64, options: &Options) -> Option<Vec<RankingScore>> {
    let _memory = reserve(data.cells.cells() * INPUT_PER_CELL);
    let (training, hidden) = split(data, holdout, options)?;
    let started = Instant::now();
    let mut model = fit(&training, options, Purpose::Estimates);
    let to_estimate = started.elapsed().as_secs_f64();
    let links = rank(&mut model, &training, options, Ranking::Likely, None);
    let to_rank = started.elapsed().as_secs_f64();

    enter_phase("scoring the lists");
    let head = &model.head;
    let cols = &model.profiles.cols;
    let liked = model.liked(&training);
    let hits = hidden
        .cells
        .filter(|row, col, value| head.is_events() || model.standardise(row, col, value) >= liked);
    let rows = sample_rows(hits.len(), MOST_ROWS, |row| {
        hits.count(row) > 0 && training.cells.count(row) > 0
    });
    let counts: Vec<u32> = cols.iter().map(|col| col.cells).collect();
    let by_key = |row: usize, key: &dyn Fn(usize) -> f64| {
        best(
            (0..cols.len())
                .filter(|&col| training.cells.get(row, col).is_none())
                .map(|col| (col, key(col))),
            n,
        )
    };
    let by_estimate = |row: usize| {
        by_key(row, &|col| {
            head.score_by_estimate(model.profiles.rows.get(row), cols.get(col))
        })
    };
    let by_chance = |row: usize| {
        let Some(ranker) = head.ranker() else {
            return by_estimate(row);
        };
        let seen = model.seen(&training, row);
        let chances = ranker.chances(&seen, |col| &links[col as usize], &counts, head.shape.rows);
        let likings = |some: &[usize]| {
            Ok::<_, Infallible>(
                some.iter()
                    .map(|&col| Some(head.liking(model.profiles.rows.get(row), cols.get(col))))
                    .collect(),
            )
        };
        let Ok(list) = best_by_chance(&chances, |col| !seen.holds(col as u32), n, likings);
        list
    };
    let score = |method: &'static str, seconds: f64, list_of: &(dyn Fn(usize) -> Vec<(usize, f64)> + Sync)| {
        let lists: Vec<Vec<(usize, f64)>> = parallel::tabulate(rows.len(), 16, |place| list_of(rows[place]));
        let mut gains = 0.0;
        let mut recalls = 0.0;
        let mut offered = vec![false; cols.len()];
        for (&row, list) in rows.iter().zip(&lists) {
            gains += ndcg(list.iter().map(|entry| entry.0), hits.line(row).0, n);
            recalls +=
                list.iter().filter(|entry| hits.get(row, entry.0).is_some()).count() as f64 / hits.count(row) as f64;
            list.iter().for_each(|entry| offered[entry.0] = true);
        }
        let coverage = offered.iter().filter(|&&offered| offered).count() as f64 / cols.len() as f64;
        RankingScore {
            method,
            ndcg: gains / rows.len() as f64,
            recall: recalls / rows.len() as f64,
            coverage,
            seconds,
        }
    };
    (!rows.is_empty()).then(|| {
        vec![
            score("popular", 0.0, &|row| by_key(row, &|col| counts[col].into())),
            score("estimate", to_estimate, &|row| {
                if head.is_events() {
                    by_chance(row)
                } else {
                    by_estimate(row)
                }
            }),
            score("likely", to_rank, &by_chance),
        ]
    })
}
