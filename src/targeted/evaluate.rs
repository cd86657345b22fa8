//! Scores each method on cells that no part of its fit has seen.

use super::budget::INPUT_PER_CELL;
use super::calibrate::NINETY_PERCENT;
use super::{Detail, fit};
use crate::control::reserve;
use crate::matrix::{Lines, Scale};
use crate::options::{Method, Options};
use crate::random::Lottery;
use std::time::Instant;

#[derive(Debug, Clone, PartialEq)]
pub struct Score {
    pub method: &'static str,
    pub rmse: f64,
    pub mae: f64,
    /// `None` if every hidden value is zero.
    pub relative_error: Option<f64>,
    pub coverage: Option<f64>,
    pub seconds: f64,
}

/// `estimate` gives a cell's value and standard deviation.
fn score(
    method: &'static str,
    hidden: &Lines<f64>,
    started: Instant,
    estimate: impl Fn(usize, usize) -> (f64, Option<f64>) + Sync,
) -> Score {
    let seconds = started.elapsed().as_secs_f64();
    // Sums are taken in units of the largest value, where squares cannot overflow.
    let unit = Scale::uncentred(hidden.values()).unit;
    let of_row = |row: usize| {
        hidden.entries(row).fold([0.0; 5], |sums, (col, value)| {
            let (guess, stddev) = estimate(row, col);
            let error = (guess / unit - value / unit).abs();
            let inside = stddev.is_some_and(|stddev| error <= NINETY_PERCENT * (stddev / unit));
            let terms = [error * error, error, (value / unit).powi(2), f64::from(inside), f64::from(stddev.is_some())];
            std::array::from_fn(|k| sums[k] + terms[k])
        })
    };
    let rows = hidden.per_line(of_row);
    let [squares, errors, energy, inside, with_stddev] =
        std::array::from_fn(|k| rows.iter().map(|row| row[k]).sum::<f64>());
    let count = hidden.cells() as f64;
    Score {
        method,
        rmse: (squares / count).sqrt() * unit,
        mae: errors / count * unit,
        relative_error: (energy > 0.0).then(|| squares / energy),
        coverage: (with_stddev > 0.0).then(|| inside / count),
        seconds,
    }
}

/// Hides about `holdout` of the cells. `None` if that leaves no cell hidden, or none to fit.
pub fn evaluate(cells: &Lines<f64>, holdout: f64, options: &Options) -> Option<Vec<Score>> {
    let _memory = reserve(cells.cells() * INPUT_PER_CELL);
    let lottery = Lottery::new(options.seed, "evaluate");
    let part = |hidden: bool| {
        cells.filter_map(|row, col, value| ((lottery.draw(row, col) < holdout) == hidden).then_some(value))
    };
    let (training, hidden) = (part(false), part(true));
    if training.cells() == 0 || hidden.cells() == 0 {
        return None;
    }
    let started = Instant::now();
    let mean =
        training.values().iter().map(|value| value / training.cells() as f64).sum::<f64>().clamp(f64::MIN, f64::MAX);
    let mut scores = vec![score("mean", &hidden, started, |_, _| (mean, None))];
    let variant = |method: Method, blocks: Option<usize>| {
        let mut variant = options.clone();
        (variant.method, variant.blocks) = (method, blocks);
        variant
    };
    for (method, options) in [
        ("biases", options.biases_only()),
        ("lmafit", variant(Method::Lmafit, None)),
        ("paper", variant(Method::Paper, options.blocks)),
        ("global", variant(Method::Targeted, Some(0))),
        ("targeted", variant(Method::Targeted, options.blocks)),
    ] {
        let started = Instant::now();
        let model = fit(&training, &options, Detail::Estimates);
        scores.push(score(method, &hidden, started, |row, col| {
            let estimate = model.estimate(row, col);
            (estimate.value, estimate.stddev)
        }));
    }
    Some(scores)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{low_rank, sparse};

    #[test]
    fn hidden_values_reach_no_fit() {
        // Shifting only the hidden values moves each error by the shift, so the mean square is a parabola in it.
        let (truth, lottery) = (low_rank(60, 50, 30, 1), Lottery::new(0, "evaluate"));
        let mean_squares = [-40.0, 0.0, 40.0].map(|shift| {
            let value = |row, col| truth[(row, col)] + if lottery.draw(row, col) < 0.3 { shift } else { 0.0 };
            let scores = evaluate(&sparse(60, 50, 0.7, 2, value), 0.3, &Options::default()).unwrap();
            scores.iter().map(|score| score.rmse.powi(2)).collect::<Vec<_>>()
        });
        let [low, middle, high] = mean_squares;
        assert_eq!(middle.len(), 6);
        for ((low, middle), high) in low.iter().zip(middle).zip(high) {
            assert!((low + high - 2.0 * middle - 3200.0).abs() < 1e-6);
        }
    }
}
