//! What the `effort` option decides.

use crate::complete::bayes::{LOW_START, StoppingRule};
use crate::options::{Effort, Options};
use mc_numeric::linalg::Search;
use mc_numeric::matrix::Pair;

/// Where each search and each solver stops.
pub struct Pace {
    /// The share of the background's noise that its new factors start from.
    pub start: f64,
    /// The rank grows while the weakest component has more signal than this.
    pub saturated: f64,
    /// Of a large table's held-out cells, this many are enough to learn from.
    pub judging_cells: f64,
    /// The share of its usual allowance that the search for blocks gets, and whether it looks for faint ones too.
    pub search_share: f64,
    pub seeds_in_residuals: bool,
    /// For the singular vectors of the mask.
    pub mask: Search,
    /// While the rank and the blocks may still change; once they are chosen; and on all the cells.
    pub rough: StoppingRule,
    pub trial: Option<StoppingRule>,
    pub fine: StoppingRule,
}

impl Pace {
    /// For these options. The values may be on a rating scale, or a narrow table of measures, or neither.
    pub fn of(options: &Options, is_rating: bool, is_table: bool) -> Self {
        // Ratings are mostly noise, and would take many sweeps to come back from a low start.
        let start = if is_rating { 1.0 / 1.5 } else { LOW_START };
        // The last sweeps only fade weak factors, and on ratings that helps no estimate.
        let slack = if is_rating { 2.0 } else { 1.0 };
        // A table has nearly as many factors as measures. Sweeps past the trial's lower its noise and not its error,
        // which would leave its intervals narrower than they were calibrated.
        let last = if is_table { 1e-2 } else { 1e-3 * slack };
        let rough = |tolerance: f64, streak: usize| StoppingRule {
            tolerance,
            streak,
            sweeps: options.max_iterations.unwrap_or(40),
        };
        let fine = |tolerance: f64, streak: usize| StoppingRule {
            tolerance: options.tolerance.unwrap_or(tolerance),
            streak,
            sweeps: options.max_iterations.unwrap_or(200),
        };
        match options.effort {
            Effort::Normal => Self {
                start,
                saturated: 1.0,
                judging_cells: 30_000.0,
                search_share: 1.0,
                seeds_in_residuals: true,
                mask: Search::rough(16, 5, options.seed),
                rough: rough(1e-2, 1),
                trial: Some(fine(3e-3 * slack, 1)),
                fine: fine(last, 2),
            },
            Effort::Fast => Self {
                start,
                saturated: 3.0,
                judging_cells: 10_000.0,
                search_share: 1.0 / 16.0,
                seeds_in_residuals: false,
                mask: Search::rough(8, 2, options.seed),
                rough: rough(4e-2, 2),
                trial: None,
                fine: fine(2e-2, 1),
            },
        }
    }
}

/// The rank that the default method starts from. Ratings are too noisy to need as many factors as measures do.
pub fn first_rank(options: &Options, shape: Pair<usize>, is_rating: bool) -> usize {
    let usual = match (options.effort, is_rating) {
        (Effort::Fast, true) => 10,
        (Effort::Fast, false) | (Effort::Normal, true) => 14,
        (Effort::Normal, false) => 20,
    };
    options
        .rank
        .unwrap_or(options.max_rank().min(usual))
        .min(shape.shorter())
}
