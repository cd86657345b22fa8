//! Fills a measure in a panel at times when no entity has it, as between two censuses.
//!
//! No held-out cell is like those holes: it always has other entities' values at its time, and lies twice as far from
//! its own. So the straight line is weighed against the rest of the row by their variances. That of the line is a
//! random walk's: `s² a b / (a + b)` at the distances `a` and `b` from two values, and `s² a` past the last one.

use super::estimate::Estimate;
use super::frame::Frame;
use super::kin::{Groups, neighbours};
use super::order::Order;
use super::target::Target;
use mc_numeric::control::checkpoint;

/// A time needs this many rows for its lack of values to be more than chance.
const FEWEST_ROWS: u32 = 3;

/// The `s²` of the entities' `values`, about their common drift. `None` if none has two.
fn step_variance(order: &Order, values: &[f64]) -> Option<f64> {
    let given: Vec<_> = order
        .places()
        .iter()
        .zip(values)
        .filter(|(_, value)| !value.is_nan())
        .collect();
    let pairs = given
        .array_windows()
        .filter(|[a, b]| a.0.entity == b.0.entity && a.0.time < b.0.time);
    let steps: Vec<(f64, f64)> = pairs.map(|[a, b]| (b.0.time - a.0.time, b.1 - a.1)).collect();
    let drift = steps.iter().map(|step| step.1).sum::<f64>() / steps.iter().map(|step| step.0).sum::<f64>();
    let squares: f64 = steps
        .iter()
        .map(|(time, change)| (change - drift * time).powi(2) / time)
        .sum();
    Some(squares / steps.len() as f64).filter(|variance| variance.is_finite())
}

/// For each such hole, its place among the target's holes and its fill. The target has the estimates from the rest of
/// each row, and `times` groups the rows by their time.
pub fn fills(frame: &Frame, order: &Order, times: &Groups, target: &Target) -> Option<Vec<(usize, Estimate)>> {
    let measure = frame.fields[target.col].measure()?;
    let is_unseen = times.lacking(&frame.values[target.col], FEWEST_ROWS);
    let holes = Vec::from_iter(
        target
            .holes
            .iter()
            .map(|&row| row as usize)
            .enumerate()
            .filter(|hole| is_unseen(hole.1)),
    );
    if holes.is_empty() {
        return None;
    }
    let values = frame.numbers(target.col, |value| measure.to_scale(value, true));
    let (per_step, around) = (step_variance(order, &values)?, neighbours(order.places(), &values));
    let powered = |estimate: &Estimate| measure.powered(estimate.value());
    let errors = target
        .held_out
        .iter()
        .zip(&target.truths)
        .map(|(own, truth)| (powered(own) - powered(truth)).powi(2));
    let of_row = errors.sum::<f64>() / target.truths.len() as f64;
    let fill = |(place, row): (usize, usize)| {
        checkpoint();
        let around = around(row, [0; 2])?;
        let [a, b] = around.distances;
        let of_line = per_step
            * if around.is_past_end {
                a
            } else {
                a * b / (a + b).max(f64::MIN_POSITIVE)
            };
        let weight = of_line / (of_line + of_row).max(f64::MIN_POSITIVE);
        // A straight line in the user's units is the answer to beat.
        let [first, second] = around.values.map(|value| measure.expected(value, 0.0, true));
        let line = powered(&Estimate::number(first + around.share() * (second - first)));
        let mixed = line + weight * (powered(&target.fills[place]) - line);
        Some((place, Estimate::number(measure.expected(mixed, 0.0, true))))
    };
    Some(holes.into_iter().filter_map(fill).collect())
}
