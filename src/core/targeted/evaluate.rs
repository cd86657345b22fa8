//! Scores each method on cells that no part of its fit has seen.

use super::budget::INPUT_PER_CELL;
use super::calibrate::NINETY_PERCENT;
use super::fit;
use super::naive_series::NaiveSeries;
use crate::holdout::{Fold, Split, latest_entries};
use crate::model::Model;
use crate::options::{Holdout, Method, Options};
use crate::plan::Purpose;
use crate::scale::Scale;
use crate::schema::{Dataset, infer, per_line};
use crate::stages::Listed;
use crate::stages::means::Mean;
use crate::stages::series::Series;
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Axis, Csr};
use std::time::Instant;

/// How one method did on some hidden cells.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Errors {
    pub cells: usize,
    pub rmse: f64,
    pub mae: f64,
    /// `None` if every hidden value is zero.
    pub relative_error: Option<f64>,
    /// The share inside their 90% intervals, if the method gives any.
    pub coverage: Option<f64>,
}

/// A method's errors, and the time of its fit.
#[derive(Debug, Clone, PartialEq)]
pub struct Score {
    pub method: &'static str,
    pub errors: Errors,
    pub seconds: f64,
}

/// A hidden value, its estimate, and the estimate's standard deviation or NaN.
type Outcome = [f64; 3];

impl Errors {
    fn of(outcomes: &[Outcome]) -> Self {
        // Sums are taken in units of the largest value, where squares cannot overflow.
        let unit = Scale::uncentred(&outcomes.iter().map(|outcome| outcome[0]).collect::<Vec<_>>()).unit;
        let [mut squares, mut errors, mut energy, mut inside] = [0.0; 4];
        for &[value, estimate, stddev] in outcomes {
            let error = (estimate / unit - value / unit).abs();
            squares += error * error;
            errors += error;
            energy += (value / unit).powi(2);
            inside += f64::from(error <= NINETY_PERCENT * (stddev / unit));
        }
        let count = outcomes.len() as f64;
        Self {
            cells: outcomes.len(),
            rmse: (squares / count).sqrt() * unit,
            mae: errors / count * unit,
            relative_error: (energy > 0.0).then(|| squares / energy),
            coverage: outcomes
                .iter()
                .any(|outcome| !outcome[2].is_nan())
                .then(|| inside / count),
        }
    }
}

/// Hides about `share` of the cells: at random, or the latest. Along an order they are hidden in runs as long as the real
/// gaps. Gives the others, and then those.
/// `None` if that leaves no cell hidden, or none to fit.
pub fn split(data: &Dataset, share: f64, options: &Options) -> Option<Split> {
    if options.holdout == Holdout::Latest {
        return latest_entries(data, share);
    }
    let (schema, singly) = (
        infer(data, options).schema,
        Fold::of_single_cells(share, "evaluate", options),
    );
    let in_runs = schema
        .order
        .value
        .map(|_| Fold::first(data, &schema, share, options).reshuffled("evaluate", options));
    // A few long runs can miss the share by far.
    let is_near_share = |fold: &Fold| {
        let hidden = data.cells.filter(|row, col, _| fold.hides(row, col)).cells() as f64;
        (0.5..1.5).contains(&(hidden / (share * data.cells.cells() as f64)))
    };
    let at_random = in_runs.filter(is_near_share).unwrap_or(singly);
    let hides = |row, col| at_random.hides(row, col);
    let training = data.filter(|row, col| !hides(row, col));
    let hidden = data.filter(hides);
    (training.cells.cells() > 0 && hidden.cells.cells() > 0).then_some((training, hidden))
}

fn of_model(model: &Model, hidden: &Dataset) -> Csr<Outcome> {
    hidden.cells.map(|row, col, value| {
        let time = hidden.times.as_ref().and_then(|times| times.get(row, col));
        let estimate = model
            .head
            .estimate_at(model.profiles.rows.get(row), model.profiles.cols.get(col), time);
        [value, estimate.value, estimate.stddev.unwrap_or(f64::NAN)]
    })
}

/// Of the means of the lines of `axis`, or of the one mean of all cells.
fn of_means(training: &Dataset, hidden: &Dataset, axis: Option<Axis>) -> Csr<Outcome> {
    let overall = training
        .cells
        .values()
        .iter()
        .fold(Mean::default(), |mean, &value| mean.with(value));
    let of_line = |values: &[f64]| {
        values
            .iter()
            .fold(Mean::default(), |mean, &value| mean.with(value))
            .get()
    };
    let means = axis
        .map(|axis| per_line(&training.cells, axis, of_line))
        .unwrap_or_default();
    hidden.cells.map(|row, col, value| {
        [
            value,
            axis.and_then(|axis| means[axis.orient(row, col).0])
                .or(overall.get())
                .unwrap_or_default(),
            f64::NAN,
        ]
    })
}

/// Scores the naive answers and each method. `None` as for [`split`].
pub fn evaluate(data: &Dataset, holdout: f64, options: &Options) -> Option<Vec<Score>> {
    let _memory = reserve(
        data.cells.cells() * INPUT_PER_CELL + (holdout * (data.cells.cells() * size_of::<Outcome>()) as f64) as usize,
    );
    let (training, hidden) = split(data, holdout, options)?;
    let variant = |method: Method, blocks: Option<usize>| {
        let mut variant = options.clone();
        variant.method = method;
        variant.blocks = blocks;
        variant
    };
    let score = |method: &'static str, started: Instant, outcomes: Csr<Outcome>| Score {
        method,
        errors: Errors::of(outcomes.values()),
        seconds: started.elapsed().as_secs_f64(),
    };
    let naive =
        |method: &'static str, axis: Option<Axis>| score(method, Instant::now(), of_means(&training, &hidden, axis));
    let fitted = |method: &'static str, options: Options, purpose: Purpose| {
        let started = Instant::now();
        let model = fit(&training, &options, purpose);
        let seconds = started.elapsed().as_secs_f64();
        (
            Score {
                seconds,
                ..score(method, started, of_model(&model, &hidden))
            },
            model.head,
        )
    };
    let mut scores = vec![
        naive("mean", None),
        naive("column means", Some(Axis::Col)),
        naive("row means", Some(Axis::Row)),
    ];
    let (targeted, head) = fitted(
        "targeted",
        variant(Method::Targeted, options.blocks),
        Purpose::Estimates,
    );
    if let Some(axis) = head.schema.order.value {
        let period = head
            .values()
            .and_then(|values| Series::of(&values.stages.parameters)?.period);
        let (series, means) = (
            NaiveSeries::new(&training, axis),
            of_means(&training, &hidden, Some(axis.other())),
        );
        let or_mean = |estimate: &(dyn Fn(usize, usize) -> Option<f64> + Sync)| {
            means.map(|row, col, [value, mean, stddev]| [value, estimate(row, col).unwrap_or(mean), stddev])
        };
        scores.push(score(
            "linear interpolation",
            Instant::now(),
            or_mean(&series.straight_lines()),
        ));
        scores.push(score(
            "time-of-day means",
            Instant::now(),
            or_mean(&series.time_of_day_means(period)),
        ));
    }
    scores.extend([
        fitted("biases", variant(Method::Targeted, None), Purpose::Biases).0,
        fitted("lmafit", variant(Method::Lmafit, None), Purpose::Estimates).0,
        fitted("paper", variant(Method::Paper, options.blocks), Purpose::Estimates).0,
        fitted("global", variant(Method::Targeted, Some(0)), Purpose::Estimates).0,
        targeted,
    ]);
    Some(scores)
}

/// For each column that has hidden cells: its number, the model's errors, and those of the column's mean.
pub fn evaluate_columns(data: &Dataset, holdout: f64, options: &Options) -> Option<Vec<(usize, Errors, Errors)>> {
    let _memory = reserve(
        data.cells.cells() * INPUT_PER_CELL
            + (3.0 * holdout * (data.cells.cells() * size_of::<Outcome>()) as f64) as usize,
    );
    let (training, hidden) = split(data, holdout, options)?;
    let ours = of_model(&fit(&training, options, Purpose::Estimates), &hidden).transposed();
    let naive = of_means(&training, &hidden, Some(Axis::Col)).transposed();
    let columns = (0..ours.len()).filter(|&col| ours.count(col) > 0);
    Some(
        columns
            .map(|col| (col, Errors::of(ours.line(col).1), Errors::of(naive.line(col).1)))
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::HashSplit;
    use mc_numeric::testing::{low_rank, sparse};

    #[test]
    fn hidden_values_reach_no_fit() {
        // Shifting only the hidden values moves each error by the shift, so the mean square is a parabola in it.
        let truth = low_rank(60, 50, 30, 1);
        let split = HashSplit::new(0, "evaluate");
        let mean_squares = [-40.0, 0.0, 40.0].map(|shift| {
            let value = |row, col| truth[(row, col)] + if split.draw(row, col) < 0.3 { shift } else { 0.0 };
            let scores = evaluate(&Dataset::new(sparse(60, 50, 0.7, 2, value)), 0.3, &Options::default()).unwrap();
            scores.iter().map(|score| score.errors.rmse.powi(2)).collect::<Vec<_>>()
        });
        let [low, middle, high] = mean_squares;
        assert_eq!(middle.len(), 8);
        for ((low, middle), high) in low.iter().zip(middle).zip(high) {
            assert!((low + high - 2.0 * middle - 3200.0).abs() < 1e-6);
        }
    }
}
