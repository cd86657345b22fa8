//! What the `effort` option decides.

use crate::complete::bayes::StoppingRule;
use crate::linalg::Search;
use crate::matrix::Pair;
use crate::options::{Effort, Options};

/// Where each search and each solver stops.
pub struct Pace {
    /// The rank grows while the weakest component has more signal than this.
    pub saturated: f64,
    /// For the singular vectors of the mask.
    pub mask: Search,
    /// While the rank and the blocks may still change; once they are chosen; and on all the cells.
    pub rough: StoppingRule,
    pub trial: StoppingRule,
    pub fine: StoppingRule,
}

impl Pace {
    /// For these options.
    pub fn of(options: &Options) -> Self {
        let rough = StoppingRule {
            tolerance: 1e-2,
            streak: 1,
            sweeps: options.max_iterations.unwrap_or(40),
        };
        let fine = |tolerance: f64, streak: usize| StoppingRule {
            tolerance: options.tolerance.unwrap_or(tolerance),
            streak,
            sweeps: options.max_iterations.unwrap_or(200),
        };
        match options.effort {
            Effort::Normal => Self {
                saturated: 1.0,
                mask: Search::rough(16, 5, options.seed),
                rough,
                fine: fine(1e-3, 2),
                trial: fine(3e-3, 1),
            },
            Effort::Fast => Self {
                saturated: 3.0,
                mask: Search::rough(8, 3, options.seed),
                rough,
                fine: fine(5e-3, 1),
                trial: fine(1e-2, 1),
            },
        }
    }
}

/// The rank that the default method starts from. Ratings are too noisy to need as many factors as measures do.
pub fn first_rank(options: &Options, shape: Pair<usize>, is_rating: bool) -> usize {
    let usual = if options.effort == Effort::Fast {
        10
    } else if is_rating {
        14
    } else {
        20
    };
    options
        .rank
        .unwrap_or(options.max_rank().min(usual))
        .min(shape.shorter())
}
