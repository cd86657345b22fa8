//! `targeted_evaluate`.

use crate::pg::call::{Call, Returned};
use crate::pg::error::{SqlError, counted};
use crate::pg::output::{Rows, fields};
use crate::pg::store::Recipe;
use crate::pg::workers;
use crate::targeted;

pub fn evaluate(call: &Call) -> Returned {
    let holdout = f64::from_bits(call.required(4, "holdout")?.datum.value() as u64);
    if !(holdout > 0.0 && holdout < 1.0) {
        return Err(SqlError::invalid_argument(
            format!("invalid value {holdout} for \"holdout\""),
            "Give a share between 0 and 1, such as 0.2.",
        ));
    }
    let (input, options) = Recipe::from_call(call, 0, 5)?.check()?;
    let mut rows = Rows::of(call)?;
    let matrix = input.read(&options)?;
    let cells = &matrix.cells;
    let Some(scores) = workers::run(matrix.bytes(), || targeted::evaluate::evaluate(cells, holdout, &options))? else {
        let message = format!("cannot hold out {holdout} of {}", counted(cells.cells(), "observed cell"));
        return Err(SqlError::invalid_argument(message, "Use more cells, or a holdout nearer to 0.5."));
    };
    for score in scores {
        rows.push(fields![score.method, score.rmse, score.mae, score.relative_error, score.coverage, score.seconds]);
    }
    Ok(None)
}
