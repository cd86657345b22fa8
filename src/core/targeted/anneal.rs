//! A way past the rank at which a table with barely enough cells stalls.
//!
//! There, the factors that are still lacking look like noise, and under that noise each new factor fades. They hold only
//! if they all come at once, and the noise is forced down while they settle.

use super::trial::Trial;
use crate::complete::bayes::working_bytes;
use crate::discover::parameters::NEARLY_ALL;
use crate::plan::StoppingRule;
use mc_numeric::control::available;

/// A fit is short of cells if it has this many parameters for each. A narrow table is counted as the square one of its
/// area would be: its few long lines are well known, so it does not stall.
const PARAMETERS_PER_CELL: f64 = 1.0 / 3.0;
/// Its held-out error is then also this many times its noise.
const OVERFIT: f64 = 1.4;
/// The share of the noise that each half sweep leaves.
const COOLING: f64 = 0.9;
const SWEEPS_PER_ROUND: usize = 10;
const MOST_ROUNDS: usize = 20;
/// A round is a gain if it leaves under this share of the held-out squared error.
const GAIN: f64 = 0.9;

/// Whether a fit is short of cells, and yet its lines have enough of them for a higher rank.
fn has_stalled(trial: &Trial) -> bool {
    let (background, cells) = (&trial.fit.background, trial.remainder());
    let (rank, lines) = (background.rank(), cells.occupied());
    let enough = cells.map(|lines| lines.counts().filter(|&count| count > rank).count());
    enough.sum() as f64 > NEARLY_ALL * lines.sum() as f64
        && rank as f64 * 2.0 * lines.area().sqrt() > PARAMETERS_PER_CELL * cells.cells() as f64
        && trial.held_out_error() > OVERFIT * background.noise
}

/// Tries twice the rank under a falling noise, and keeps that if held-out cells gain. Says whether it did.
pub fn anneal(trial: &mut Trial) -> bool {
    let (plan, rank) = (&trial.problem.plan.background, trial.fit.background.rank());
    let shape = trial.problem.shape();
    let has_room = 2 * rank <= plan.most_rank && working_bytes(shape, shape.sum(), 2 * rank) < available();
    if !(plan.anneals && has_room && has_stalled(trial)) {
        return false;
    }
    let stalled = trial.held_out_error();
    let before = trial.fit.background.clone();
    trial.iterate(2 * rank, StoppingRule::exactly(1));
    let mut error = stalled;
    for _ in 0..MOST_ROUNDS {
        trial.iterate_cooled(0, StoppingRule::exactly(SWEEPS_PER_ROUND), COOLING);
        let last = std::mem::replace(&mut error, trial.held_out_error());
        if error > GAIN * last {
            break;
        }
    }
    let has_gained = error < GAIN * stalled;
    if has_gained {
        // The forced noise is no estimate of anything.
        trial.fit.background.noise = error;
        trial.iterate(0, plan.rough);
    } else {
        trial.fit.background = before;
    }
    has_gained
}
