//! Chooses a ranking's settings by the NDCG of its top ten on held-out cells.

use super::{ndcg, regress, sample_rows};
use mc_numeric::parallel;

use crate::comparison::Comparison;
use crate::cooccurrence::inverted;
use crate::holdout::{Fold, latest_entries};
use crate::model::{Link, Ranker, Seen, best};
use crate::options::{Effort, Options};
use crate::schema::Dataset;
use mc_numeric::matrix::Axis;

/// The first of each list is the usual best, which is kept unless another does better.
const PENALTIES: [(f32, f32); 4] = [(50.0, 0.5), (10.0, 0.25), (100.0, 1.0), (500.0, 1.0)];
const POPULARITY: [f32; 3] = [0.001, 0.3, 30.0];
const DISLIKED: [f32; 2] = [1.0, 0.4];
const HALF_LIVES: [Option<f32>; 3] = [None, Some(20.0), Some(3.0)];
const HELD_OUT: f64 = 0.15;
const TOP: usize = 10;
/// The most cells that are tuned on; the most rows that judge; and the most scores that those may have in all.
const MOST_CELLS: f64 = 3e5;
const MOST_ROWS: usize = 3000;
const MOST_SCORES: usize = 6_000_000;

/// A row's columns, weighed by `ranker`. `standardise` takes a cell's row, column and value.
pub fn seen_in(
    data: &Dataset,
    row: usize,
    ranker: Option<&Ranker>,
    standardise: impl Fn(usize, usize, f64) -> f64,
) -> Seen {
    let (cols, values) = data.cells.line(row);
    let value = |place: usize| standardise(row, cols[place] as usize, values[place]);
    match ranker {
        Some(ranker) => ranker.weigh(cols.to_vec(), value, data.times.as_ref().map(|times| times.line(row).1)),
        None => Seen {
            cols: cols.to_vec(),
            weights: Vec::new(),
        },
    }
}

/// The cells to learn from, and the others: at random or, where there are times, the latest.
fn split(data: &Dataset, options: &Options) -> (Dataset, Dataset) {
    let at_random = Fold::of_single_cells(HELD_OUT, "ranking", options);
    let hides = |row, col| at_random.hides(row, col);
    latest_entries(data, HELD_OUT).unwrap_or_else(|| (data.filter(|row, col| !hides(row, col)), data.filter(hides)))
}

/// The settings, and whether rows choose their columns in a way that can be foreseen at all.
/// Values from `threshold` are liked, once `standardise` has been given their row, column and value.
pub fn tune(
    data: &Dataset,
    options: &Options,
    threshold: Option<f64>,
    standardise: impl Fn(usize, usize, f64) -> f64 + Sync,
) -> (Ranker, bool) {
    let share = MOST_CELLS / data.cells.cells() as f64;
    let sampled = (share < 1.0).then(|| data.sample(Axis::Row, share, options.seed));
    let standardise = |row: usize, col, value| {
        standardise(
            sampled.as_ref().map_or(row, |(_, region)| region.rows[row] as usize),
            col,
            value,
        )
    };
    let (training, hidden) = split(sampled.as_ref().map_or(data, |(sample, _)| sample), options);
    let height = training.cells.len();
    let width = training.cells.width();
    let most_rows = (MOST_SCORES / width).clamp(MOST_ROWS / 10, MOST_ROWS);
    let rows = sample_rows(height, most_rows, |row| {
        training.cells.count(row) > 0 && hidden.cells.count(row) > 0
    });
    let counts: Vec<u32> = training
        .cells
        .counts_across()
        .into_iter()
        .map(|count| count as u32)
        .collect();
    let judge = |ranker: &Ranker, links: &[Vec<Link>]| {
        let of_row = |place: usize| {
            let row = rows[place];
            let seen = seen_in(&training, row, Some(ranker), standardise);
            let mut chances = ranker.chances(&seen, |col| &links[col as usize], &counts, height);
            seen.cols.iter().for_each(|&col| chances[col as usize] = -1.0);
            let list = best(chances.iter().map(|&chance| f64::from(chance)).enumerate(), TOP);
            ndcg(list.iter().map(|entry| entry.0), hidden.cells.line(row).0, TOP)
        };
        parallel::tabulate(rows.len(), 32, of_row)
    };
    let penalties = &PENALTIES[..if options.effort == Effort::Fast {
        1
    } else {
        PENALTIES.len()
    }];
    let incoming = regress(&training.cells, penalties, options.seed);
    let usual = Ranker {
        penalty: PENALTIES[0],
        popularity: POPULARITY[0],
        threshold,
        disliked: DISLIKED[0],
        half_life: HALF_LIVES[0],
    };
    let total = |gains: &[f64]| gains.iter().sum::<f64>();
    let with_penalty = |position: usize| {
        let ranker = Ranker {
            penalty: penalties[position],
            ..usual
        };
        let links = inverted(width, |col| incoming[col].links(position));
        (judge(&ranker, &links), ranker, links)
    };
    let better = |a: (Vec<f64>, _, _), b: (Vec<f64>, _, _)| if total(&b.0) > total(&a.0) { b } else { a };
    let (mut gains, mut ranker, links) = (0..penalties.len())
        .map(with_penalty)
        .reduce(better)
        .expect("there is a penalty");
    let mut consider = |change: &dyn Fn(Ranker) -> Ranker| {
        let found = judge(&change(ranker), &links);
        if Comparison::of(gains.iter().copied().zip(found.iter().copied())).is_better() {
            ranker = change(ranker);
            gains = found;
        }
    };
    POPULARITY[1..]
        .iter()
        .for_each(|&popularity| consider(&|ranker| Ranker { popularity, ..ranker }));
    DISLIKED[1..]
        .iter()
        .filter(|_| threshold.is_some())
        .for_each(|&disliked| consider(&|ranker| Ranker { disliked, ..ranker }));
    HALF_LIVES[1..]
        .iter()
        .filter(|_| data.times.is_some())
        .for_each(|&half_life| consider(&|ranker| Ranker { half_life, ..ranker }));

    // What a list in random order would gain, on average.
    let by_chance = |&row: &usize| {
        let hits = hidden.cells.line(row).0;
        let open = width - training.cells.count(row);
        let discounts = |count: usize| {
            (0..count.min(TOP))
                .map(|place| 1.0 / (place as f64 + 2.0).log2())
                .sum::<f64>()
        };
        hits.len() as f64 / open as f64 * discounts(open) / discounts(hits.len())
    };
    let against_chance = Comparison::of(rows.iter().map(by_chance).zip(gains));
    (ranker, against_chance.is_better() && against_chance.ratio < 0.8)
}
