//! Scoring a list of recommendations.

/// The normalised discounted cumulative gain of a list that had room for `n`.
/// There is at least one hit. Their columns are sorted, and each has a gain above zero.
pub fn ndcg(list: impl Iterator<Item = usize>, (hits, gains): (&[u32], &[f32]), n: usize) -> f64 {
    let discounted = |(place, gain): (usize, f32)| f64::from(gain) / (place as f64 + 2.0).log2();
    let gain = |(place, col): (usize, usize)| Some((place, gains[hits.binary_search(&(col as u32)).ok()?]));
    let mut ideal = gains.to_vec();
    ideal.sort_unstable_by(|a, b| b.total_cmp(a));
    list.enumerate().filter_map(gain).map(discounted).sum::<f64>()
        / ideal.into_iter().take(n).enumerate().map(discounted).sum::<f64>()
}

/// At most `most` of the rows that `qualify`, spread over all of them.
pub fn sample_rows(rows: usize, most: usize, qualify: impl Fn(usize) -> bool) -> Vec<usize> {
    let all: Vec<usize> = (0..rows).filter(|&row| qualify(row)).collect();
    all.iter().copied().step_by(all.len().div_ceil(most).max(1)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_hit_in_third_place_counts_half() {
        assert_eq!(super::ndcg([7, 8, 3].into_iter(), (&[3], &[4.0]), 10), 0.5);
    }
}
