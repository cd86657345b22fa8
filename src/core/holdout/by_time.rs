//! Splits for a question about the future.

use mc_numeric::control::reserve;
use mc_numeric::matrix::Csr;
use mc_numeric::random::HashSplit;

/// Whether a cell is among the latest `share` of all. If many are tied for the latest, all of those are.
pub fn after_one_time(times: &Csr<f64>, share: f64) -> impl Fn(usize, usize) -> bool + Sync {
    let _memory = reserve(size_of_val(times.values()));
    let mut earlier = times.values().to_vec();
    let place = (((1.0 - share) * earlier.len() as f64) as usize).saturating_sub(1);
    let latest = earlier.iter().copied().fold(f64::MIN, f64::max);
    earlier.retain(|&time| time < latest);
    let last_kept = match earlier.len().checked_sub(1) {
        Some(last) => *earlier.select_nth_unstable_by(place.min(last), f64::total_cmp).1,
        None => latest,
    };
    move |row, col| times.get(row, col) > Some(last_kept)
}

/// Whether a cell is among the latest `share` of its row. `rounding` decides for rows too short for a whole cell.
pub fn latest_of_each_row(times: &Csr<f64>, share: f64, rounding: HashSplit) -> impl Fn(usize, usize) -> bool + Sync {
    let last_kept = times.per_line(|row| {
        let mut sorted = times.line(row).1.to_vec();
        sorted.sort_unstable_by(f64::total_cmp);
        let hidden = (share * sorted.len() as f64 + rounding.draw(row, 0)) as usize;
        sorted.get(sorted.len().saturating_sub(hidden + 1)).copied()
    });
    move |row, col| times.get(row, col) > last_kept[row]
}
