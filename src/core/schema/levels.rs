//! Whether the rows fall into distinct groups by their level alone, as sensors in two rooms do and raters do not.

use super::Domain;
use crate::scale::Scale;
use mc_numeric::matrix::Csr;

/// The cells from which a row's mean shows its level.
const FEWEST_CELLS: usize = 5;
/// Each group has at least this share of the rows, and this many.
const LEAST_SHARE: f64 = 0.08;
const FEWEST_ROWS: usize = 5;
/// The gain in log likelihood for each row from which groups are distinct. Evenly spread levels gain nothing, and two
/// equal groups gain this much when their means are four standard deviations apart.
const LEAST_GAIN: f64 = 0.1;

fn scatter(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    values.iter().map(|value| (value - mean).powi(2)).sum()
}

/// The place that splits sorted values with the least scatter left, and how much scatter that removes.
fn best_split(sorted: &[f64], fewest: usize) -> Option<(usize, f64)> {
    let (count, total) = (sorted.len() as f64, sorted.iter().sum::<f64>());
    let sums = sorted
        .iter()
        .scan(0.0, |sum, value| Some(std::mem::replace(sum, *sum + value)));
    let removed = |(place, sum): (usize, f64)| {
        let below = place as f64;
        (
            place,
            (sum - total * below / count).powi(2) * count / (below * (count - below)),
        )
    };
    let allowed = sums
        .enumerate()
        .filter(|(place, _)| *place >= fewest && sorted.len() - place >= fewest);
    allowed.map(removed).max_by(|a, b| a.1.total_cmp(&b.1))
}

/// Of `cells` by row, which have this `domain`.
pub fn form_groups(cells: &Csr<f64>, domain: &Domain) -> bool {
    let scale = Scale::standardising(cells.values());
    let of_row = |row: usize| {
        let usual = cells.line(row).1.iter().filter(|&&value| domain.holds(value));
        let values: Vec<f64> = usual.map(|&value| scale.standardise(value)).collect();
        let count = values.len() as f64;
        let error = scatter(&values) / (count * (count - 1.0));
        // Those who give everything one value stand apart from other raters too.
        (values.len() >= FEWEST_CELLS && error > 1e-20).then(|| (values.iter().sum::<f64>() / count, error))
    };
    let (mut levels, errors): (Vec<f64>, Vec<f64>) = cells.per_line(of_row).into_iter().flatten().unzip();
    levels.sort_unstable_by(f64::total_cmp);
    let count = levels.len() as f64;
    let fewest = FEWEST_ROWS.max((LEAST_SHARE * count) as usize);
    let mut groups = vec![&levels[..]];
    loop {
        let splits = groups
            .iter()
            .enumerate()
            .filter_map(|(k, group)| Some((k, best_split(group, fewest)?)));
        let Some((k, (place, _))) = splits.max_by(|a, b| a.1.1.total_cmp(&b.1.1)) else {
            return false;
        };
        let (lower, upper) = groups.swap_remove(k).split_at(place);
        groups.extend([lower, upper]);
        // No group is tighter than its rows' means are sure.
        let within = groups
            .iter()
            .map(|group| scatter(group))
            .sum::<f64>()
            .max(errors.iter().sum());
        let shares = groups.iter().map(|group| group.len() as f64 / count);
        let entropy: f64 = shares.map(|share| -share * share.ln()).sum();
        // Each group's mean and share are fitted, which gains a little by chance.
        if 0.5 * (scatter(&levels) / within).ln() - entropy > LEAST_GAIN + groups.len() as f64 * count.ln() / count {
            return true;
        }
    }
}
