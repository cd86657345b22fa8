//! Turns features into a few dozen centred numbers for each line.

use super::{Feature, Members, by_category, quantile};
use ndarray::Array2;

/// The most numbers that a line gets, unless there are more numeric features than this.
const WIDTH: usize = 64;
/// The most numeric features.
pub const MOST_NUMBERS: usize = 256;
/// A number also gets this many triangular bumps along its quantiles, so that its effect need not be a straight line.
const BUMPS: usize = 5;

/// One column of the encoding. Lines that it does not list have its mean.
type Column = Vec<(u32, f64)>;

/// A straight line in the value, and the bumps if `curved`. Nothing if the values are all the same.
fn of_numbers(cells: &[(u32, f64)], curved: bool) -> Vec<Column> {
    let mut sorted: Vec<f64> = cells.iter().map(|cell| cell.1 / 2.0).collect();
    sorted.sort_unstable_by(f64::total_cmp);
    let distinct = sorted.chunk_by(|a, b| a == b).count();
    if distinct < 2 {
        return Vec::new();
    }
    let trim = Some(sorted.len() / 100)
        .filter(|&trim| sorted[trim] < sorted[sorted.len() - 1 - trim])
        .unwrap_or(0);
    let low = sorted[trim];
    let high = sorted[sorted.len() - 1 - trim];
    let column = |encode: &dyn Fn(f64) -> f64| cells.iter().map(|&(line, value)| (line, encode(value / 2.0))).collect();
    let bump =
        |k: usize| column(&|value| (1.0 - (quantile(&sorted, value) * (BUMPS - 1) as f64 - k as f64).abs()).max(0.0));
    let bumps = (0..if curved && distinct > 2 { BUMPS } else { 0 }).map(bump);
    std::iter::once(column(&|value| (value.clamp(low, high) - low) / (high - low)))
        .chain(bumps)
        .collect()
}

/// An indicator for each of the `most` commonest categories. A line that has several gets unit length in all.
fn of_categories(cells: &[(u32, u32)], lines: usize, most: usize) -> Vec<Column> {
    let mut is_known = vec![false; lines];
    cells.iter().for_each(|cell| is_known[cell.0 as usize] = true);
    let indicator = |members: Members| {
        let mut values = vec![0.0; lines];
        members.iter().for_each(|&(line, share)| values[line as usize] = share);
        (0..).zip(values).filter(|cell| is_known[cell.0 as usize]).collect()
    };
    by_category(cells, lines)
        .into_iter()
        .take(most)
        .map(indicator)
        .collect()
}

/// The encoding, if any feature can be used, and the positions of those that cannot.
pub fn encode(features: &[Feature], lines: usize) -> (Option<Array2<f64>>, Vec<usize>) {
    let numeric = features
        .iter()
        .filter(|feature| matches!(feature, Feature::Numbers(_)))
        .count();
    let curved = numeric * (1 + BUMPS) <= WIDTH / 2;
    let room = WIDTH.saturating_sub(numeric * if curved { 1 + BUMPS } else { 1 });
    let each = (room / (features.len() - numeric).max(1)).max(2);
    let _memory = mc_numeric::control::reserve(lines * (WIDTH + 2 * features.len()) * 24);
    let mut columns = Vec::new();
    let mut unused = Vec::new();
    for (position, feature) in features.iter().enumerate() {
        mc_numeric::control::checkpoint();
        let own = match feature {
            Feature::Numbers(cells) => of_numbers(cells, curved),
            Feature::Categories(cells) => of_categories(cells, lines, each),
        };
        if own.is_empty() {
            unused.push(position);
        }
        columns.extend(own);
    }
    let mut encoded = Array2::zeros((lines, columns.len()));
    for (k, column) in columns.iter_mut().enumerate() {
        column.sort_unstable_by_key(|cell| cell.0);
        let mean = column.iter().map(|cell| cell.1).sum::<f64>() / column.len() as f64;
        column
            .iter()
            .for_each(|&(line, value)| encoded[(line as usize, k)] = value - mean);
    }
    ((!columns.is_empty()).then_some(encoded), unused)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_lines_are_average_and_unique_categories_are_unused() {
        let flags = Feature::Numbers(vec![(0, 1.0), (1, 0.0)]);
        let (encoded, unused) = encode(&[flags, Feature::Categories((0..3).map(|k| (k, k)).collect())], 3);
        assert_eq!(
            (encoded, unused),
            (Some(ndarray::array![[0.5], [-0.5], [0.0]]), vec![1])
        );
    }
}
