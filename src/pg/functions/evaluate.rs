//! `targeted_evaluate` and its variants.

use crate::pg::call::{Call, Returned};
use crate::pg::error::{Result, SqlError};
use crate::pg::input::Matrix;
use crate::pg::notices::{counted, notice};
use crate::pg::output::{Rows, fields};
use crate::pg::store::Recipe;
use crate::pg::workers;
use mc_core::options::{Feedback, Holdout, Options};
use mc_core::schema::Dataset;
use mc_core::targeted::evaluate::{self, Errors};
use mc_core::targeted::evaluate_ranking::{Evaluation, evaluate_ranking};

/// A source to evaluate on, with the share of it to hide.
struct Request {
    matrix: Matrix,
    options: Options,
    holdout: f64,
}

impl Request {
    /// `holdout` is the argument at `position`, and `FIT` follows it. Only rankings can be evaluated on events.
    fn read(call: &Call, position: usize, of_values: bool) -> Result<Self> {
        let holdout = call.required(position, "holdout")?.float().unwrap_or_default();
        if !(holdout > 0.0 && holdout < 1.0) {
            let message = format!("invalid value {holdout} for \"holdout\"");
            return Err(SqlError::invalid_argument(
                message,
                "Give a share between 0 and 1, such as 0.2.",
            ));
        }
        let (mut input, options) = Recipe::from_call(call, 0, position + 1)?.check()?;
        if of_values && (input.roles.value.is_none() || options.feedback == Feedback::Events) {
            return Err(SqlError::invalid_argument(
                "events have no values to estimate",
                "Use targeted_evaluate_ranking.",
            ));
        }
        input.declared.needs_values = of_values;
        Ok(Self {
            matrix: input.read(&options)?,
            options,
            holdout,
        })
    }

    /// Says where lists will not score as they would in use.
    fn point_out_unfair_split(&self) {
        if self.options.time.is_some() && self.options.holdout == Holdout::Random {
            notice(
                "a random split lets the model see the future, so these scores flatter it",
                Some(r#"Add "split": "latest" to the options, to fit on the past and score on what came next."#),
            );
        }
        if self.options.repeats && self.matrix.data.listed_repeats().is_none() {
            notice(
                "hardly any cell occurs twice in the source, so no repeat can be hidden and found",
                Some("To score repeats, give a row for each purchase in place of their counts."),
            );
        }
    }

    fn run<T: Send>(&self, evaluate: impl FnOnce(&Dataset, f64, &Options) -> Option<T> + Send) -> Result<T> {
        let Self {
            matrix,
            options,
            holdout,
        } = self;
        let data = &matrix.data;
        workers::run(matrix.bytes(), || evaluate(data, *holdout, options))?.ok_or_else(|| {
            let message = format!(
                "cannot hold out {holdout} of {}",
                counted(matrix.cells(), "observed cell")
            );
            let hint = if options.holdout == Holdout::Latest {
                "A split by time needs times that differ. Lists also need rows with cells both before and after it."
            } else {
                "Use more cells, or a holdout nearer to 0.5. Lists need rows with more than one cell."
            };
            SqlError::invalid_argument(message, hint)
        })
    }
}

pub fn evaluate(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    for score in Request::read(call, 4, true)?.run(evaluate::evaluate)? {
        let Errors {
            rmse,
            mae,
            relative_error,
            coverage,
            ..
        } = score.errors;
        rows.push(fields![
            score.method,
            rmse,
            mae,
            relative_error,
            coverage,
            score.seconds
        ]);
    }
    Ok(None)
}

pub fn evaluate_columns(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let request = Request::read(call, 4, true)?;
    for (col, ours, naive) in request.run(evaluate::evaluate_columns)? {
        rows.push(fields![
            &request.matrix.ids.cols.text(col),
            ours.cells,
            ours.rmse,
            naive.rmse,
            ours.coverage
        ]);
    }
    Ok(None)
}

pub fn ranking(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let count = call.count(4)?;
    if count == 0 {
        return Err(SqlError::invalid_argument(
            "invalid value 0 for \"n\"",
            "Give the length of the lists, such as 10.",
        ));
    }
    let request = Request::read(call, 5, false)?;
    request.point_out_unfair_split();
    let Evaluation {
        scores,
        repeated,
        better_naive,
    } = request.run(|data, holdout, options| evaluate_ranking(data, count, holdout, options))?;
    if repeated > 0.0 {
        notice(
            format!(
                "{:.0}% of the hidden cells repeat earlier ones, and count for nothing, since lists offer only what is new",
                (100.0 * repeated).ceil()
            ),
            Some(r#"For events, "repeats": true lists and scores a row's own columns too."#),
        );
    }
    if let Some(method) = better_naive {
        notice(
            format!("\"{method}\" scored higher than the model's lists"),
            Some("A row's past says little here about what it chooses next. Use that simpler list, or add features."),
        );
    }
    for score in scores {
        rows.push(fields![
            score.method,
            score.ndcg,
            score.recall,
            score.coverage,
            score.seconds
        ]);
    }
    Ok(None)
}
