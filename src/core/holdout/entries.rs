//! Splits of a source's entries, made before repeats are merged: a purchase that is repeated later stays in the past.

use crate::schema::{Dataset, Entry};
use mc_numeric::random::HashSplit;

/// The entries to fit, and the hidden ones. A cell can be in both.
pub type Split = (Dataset, Dataset);

fn split(data: &Dataset, hides: impl Fn(usize, Entry) -> bool + Sync) -> Option<Split> {
    let training = data.with_entries(|row, entry| !hides(row, entry));
    let hidden = data.with_entries(hides);
    (training.cells.cells() > 0 && hidden.cells.cells() > 0).then_some((training, hidden))
}

/// Hides the latest `share` of the entries. If many are tied for the latest, it hides all of those.
/// `None` if either side would be empty.
pub fn latest_entries(data: &Dataset, share: f64) -> Option<Split> {
    let last_kept = data.with_times(|mut earlier| {
        let place = (((1.0 - share) * earlier.len() as f64) as usize).saturating_sub(1);
        let latest = earlier.iter().copied().fold(f64::MIN, f64::max);
        earlier.retain(|&time| time < latest);
        let place = place.min(earlier.len().checked_sub(1)?);
        Some(*earlier.select_nth_unstable_by(place, f64::total_cmp).1)
    })?;
    split(data, |_, entry| entry.time > last_kept)
}

/// Hides each entry with a chance of `share`. `None` if either side would be empty.
pub fn random_entries(data: &Dataset, share: f64, draws: HashSplit) -> Option<Split> {
    split(data, |row, entry| draws.draw(row, entry.place) < share)
}

/// The same for whole cells, with all their entries.
pub fn random_cells(data: &Dataset, share: f64, draws: HashSplit) -> Option<Split> {
    split(data, |row, entry| draws.draw(row, entry.col) < share)
}
