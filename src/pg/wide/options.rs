//! The options that apply to a wide table.

use crate::pg::error::{Result, SqlError};
use crate::pg::notices::notice;
use mc_core::options::{Feedback, Options};

/// What a table is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// By `targeted_impute`.
    Fill,
    /// By `targeted_fit_table`.
    Store,
}

/// Refuses those that cannot be honoured.
pub fn parse_options(given: &serde_json::Value, purpose: Use) -> Result<Options> {
    let mut options = Options::parse(None, None, given)?;
    options.check_time()?;
    let for_cells = [
        ("time", options.time.is_some()),
        ("weight", options.weight.is_some()),
        ("row_features", options.features.rows.is_some()),
        ("col_features", options.features.cols.is_some()),
        ("symmetric", options.symmetric),
        ("repeats", options.repeats),
        ("feedback", options.feedback == Feedback::Events),
    ];
    // Earlier releases of `targeted_impute` accepted these, so it cannot refuse them.
    let idle = [
        ("duplicates", options.duplicates.is_some()),
        ("ranking", options.ranking.is_some()),
        ("row_segments", options.segments.rows.is_some()),
        ("col_segments", options.segments.cols.is_some()),
        ("sharded", options.sharded),
    ];
    let (function, other, refused) = match purpose {
        Use::Fill => ("targeted_impute", "targeted_complete", for_cells.to_vec()),
        Use::Store => ("targeted_fit_table", "targeted_fit", [&for_cells[..], &idle].concat()),
    };
    if let Some((name, _)) = refused.into_iter().find(|option| option.1) {
        return Err(SqlError::invalid_argument(
            format!("option \"{name}\" does not apply to {function}"),
            format!("It describes a table of (row, col, value). Leave it out, or use {other}."),
        ));
    }
    for (name, _) in idle.into_iter().filter(|option| option.1) {
        notice(
            format!("option \"{name}\" has no effect on {function}"),
            Some("Leave it out."),
        );
    }
    options.sharded = false;
    if purpose == Use::Store && options.steers_the_matrix() {
        return Err(SqlError::invalid_argument(
            "the options steer a low-rank model, which targeted_fit_table does not fit",
            "It takes effort, seed, missing, clip, transform, partition_by and \"ordered\": false.",
        ));
    }
    Ok(options)
}
