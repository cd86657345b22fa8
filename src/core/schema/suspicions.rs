//! Signs that the values are not what the call takes them for. They give notices, and change no fit.

use super::history::OFTEN_REPEATED;
use super::infer::SAMPLED_CELLS;
use super::{Dataset, Domain, Remark, per_line};
use crate::options::{Feedback, Options};
use mc_numeric::matrix::Axis;

/// Values look like quantities bought if this share of them are 1. Or if as many are whole and above zero, and
/// [`OFTEN_REPEATED`] of the cells occur more than once.
const MOSTLY: f64 = 0.9;

/// Counts from the reading of a source.
#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Tally {
    /// The entries that have a value, and those whose value is a whole number above zero.
    pub entries: usize,
    pub whole: usize,
    /// The cells that had more than one entry.
    pub duplicated: usize,
}

impl Tally {
    /// Counts an entry that has this value.
    #[inline]
    pub fn count(&mut self, value: f64) {
        self.entries += 1;
        self.whole += usize::from(value > 0.0 && f64::from(value as u32) == value);
    }
}

/// Whether the values could all be Unix times from 1980 to 2100, in seconds or in milliseconds.
fn are_unix_times(values: &[f64]) -> bool {
    let are_all_in = |unit: f64| values.iter().all(|value| (3.2e8..4.1e9).contains(&(value / unit)));
    !values.is_empty() && (are_all_in(1.0) || are_all_in(1e3))
}

/// Points out values that may be meant as events: their times, a few quantities among ones, or the quantities of
/// repeated orders.
pub fn suspected_events(data: &Dataset, tally: Tally, options: &Options) -> Option<Remark> {
    let declared = &data.declared;
    let is_guess =
        options.feedback == Feedback::Auto && declared.stored.is_none() && declared.events(options, true).value;
    let values = data.cells.values();
    let is_most = |count: usize, all: usize| count as f64 >= MOSTLY * all as f64;
    let ones = || values.iter().filter(|&&value| value == 1.0).count();
    let is_series = declared.has_timed_ids.rows || declared.has_timed_ids.cols;
    let has_repeats = tally.duplicated as f64 > OFTEN_REPEATED * values.len() as f64 && options.duplicates.is_none();
    let message = if !is_guess || data.has_only_ones {
        return None;
    } else if options.time.is_none() && are_unix_times(values) {
        return Some(Remark {
            message: "the values could be Unix times, but are taken for ratings or measures".into(),
            hint: "If they say when each event happened, name their column with the option time.".into(),
        });
    } else if values.iter().all(|&value| value >= 1.0) && is_most(ones(), values.len()) {
        "nearly every value is 1, but the cells are taken for values since some are not"
    } else if has_repeats && !is_series && is_most(tally.whole, tally.entries) {
        "the values could be the quantities of repeated orders, but are taken for ratings or measures"
    } else {
        return None;
    };
    Some(Remark {
        message: message.into(),
        hint: r#"If they count purchases or clicks, pass options => '{"feedback": "events"}'."#.into(),
    })
}

/// Points out a value that looks like a code for "missing": among all the cells, or in one column of a narrow table.
pub fn suspected_code(data: &Dataset) -> Option<Remark> {
    let whole = Domain::of(data.cells.values())?;
    let in_a_column = || {
        let sample = data.sample(Axis::Row, SAMPLED_CELLS / data.cells.cells() as f64, 0).0;
        let codes = per_line(&sample.cells, Axis::Col, |values| Domain::of(values)?.code);
        // A value that is ordinary in the other columns may be the least of one by chance.
        let is_mostly_a_code = |&code: &f64| {
            let counts = sample.cells.filter(|_, _, value| value == code).counts_across();
            let suspect = counts.iter().zip(&codes).filter(|(_, own)| **own == Some(code));
            2 * suspect.map(|(count, _)| count).sum::<usize>() > counts.iter().sum()
        };
        codes.iter().flatten().copied().find(is_mostly_a_code)
    };
    let has_measures = !whole.has_few_steps() && data.cells.width() <= super::dataset::MOST_MEASURES;
    let code = whole.code.or_else(|| has_measures.then(in_a_column)?)?;
    Some(Remark::on_code(code, ""))
}
