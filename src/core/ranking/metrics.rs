//! Scoring a list of recommendations.

/// The normalised discounted cumulative gain of a list that had room for `n`, where `hits` is sorted and not empty.
pub fn ndcg(list: impl Iterator<Item = usize>, hits: &[u32], n: usize) -> f64 {
    let gain = |place: usize| 1.0 / (place as f64 + 2.0).log2();
    let found = list
        .enumerate()
        .filter(|&(_, col)| hits.binary_search(&(col as u32)).is_ok())
        .map(|(place, _)| gain(place));
    found.sum::<f64>() / (0..n.min(hits.len())).map(gain).sum::<f64>()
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
        assert_eq!(super::ndcg([7, 8, 3].into_iter(), &[3], 10), 0.5);
    }
}
