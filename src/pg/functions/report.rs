//! Tells the caller what to beware of in a model.

use crate::pg::notices::{counted, notice, remark};
use mc_core::model::{Head, Model};
use mc_core::options::{Method, Options};
use mc_core::schema::Remark;
use mc_numeric::matrix::Axis;

/// As [`report_caveats`], and points out the rows and columns of which nothing is known.
pub fn report_on(model: &Model, options: &Options) {
    for axis in Axis::BOTH {
        let counts = model.profiles[axis].iter().map(|profile| profile.cells);
        report_empty_lines(&model.head, axis, counts, options);
    }
    report_caveats(&model.head, options);
}

/// Given each line's count of cells.
pub fn report_empty_lines(head: &Head, axis: Axis, counts: impl Iterator<Item = u32>, options: &Options) {
    let (empty, noun) = (
        counts.filter(|&count| count == 0).count(),
        axis.orient("row", "column").0,
    );
    if empty > 0 && options.features[axis].is_none() && head.schema.order.value != Some(axis) {
        notice(
            format!(
                "no observed values in {}; estimates there fall back on a typical {noun}",
                counted(empty, noun)
            ),
            None,
        );
    }
}

/// Says whatever should lower the user's trust in a result.
fn report_caveats(head: &Head, options: &Options) {
    if !head.converged {
        remark(Remark::on_stopping_early());
    }
    if let Some((axis, weight)) = head
        .values()
        .and_then(|values| values.stages.heaviest_means())
        .filter(|means| means.1 >= 0.5)
    {
        let noun = axis.orient("row", "column").0;
        notice(
            format!(
                "{noun} means did better than the model on held-out cells, and make up {:.0}% of each estimate",
                100.0 * weight
            ),
            Some("The table shows little pattern beyond them. targeted_evaluate compares the two."),
        );
    }
    // Sensors with their own clocks share no moment, but the order joins them.
    if head.parts > 1 && head.schema.order.value.is_none() {
        let message = format!(
            "the observed cells form {} disconnected parts, which share no row or column",
            head.parts
        );
        notice(
            message,
            Some("Estimates between parts rest on row and column averages alone."),
        );
    }
    if let Some(asked) = options
        .blocks
        .filter(|&asked| asked > head.blocks.len() && options.method != Method::Lmafit)
    {
        notice(
            format!(
                "the matrix has room for {} of the {asked} asked for",
                counted(head.blocks.len(), "block")
            ),
            None,
        );
    }
}
