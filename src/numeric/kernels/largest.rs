//! Picks the few greatest of many scores.
//!
//! A positive float's bits sort as it does, and whole numbers are quicker to compare.

/// The scores that are tested at once.
const CHUNK: usize = 32;

/// A score that at least `count` others reach, and not many more: the `count`th of the maxima of some groups.
#[inline(always)]
fn bar(scores: &[f32], count: usize) -> f32 {
    let groups = (2 * count).next_multiple_of(CHUNK);
    if scores.len() < 2 * groups {
        return 0.0;
    }
    let mut maxima = vec![0i32; groups];
    for scores in scores.chunks(groups) {
        for (most, score) in maxima.iter_mut().zip(scores) {
            *most = (*most).max(score.to_bits().cast_signed());
        }
    }
    f32::from_bits(maxima.select_nth_unstable(groups - count).1.cast_unsigned())
}

/// Adds a key for each of up to [`CHUNK`] scores that reaches the `bar`. The least key is that of the greatest score.
#[inline(always)]
fn keep(scores: &[f32], first: usize, bar: f32, keys: &mut Vec<u64>) {
    let mut passed = 0u32;
    for (k, &score) in scores.iter().enumerate() {
        passed |= u32::from(score >= bar) << k;
    }
    while passed != 0 {
        let k = passed.trailing_zeros() as usize;
        keys.push(u64::from(!scores[k].to_bits()) << 32 | (first + k) as u64);
        passed &= passed - 1;
    }
}

/// The places of the `count` greatest scores that reach `least` and are above zero, rising. Ties go to the earlier place.
pub fn largest(scores: &[f32], count: usize, least: f32) -> Vec<u32> {
    if count == 0 {
        return Vec::new();
    }
    let mut keys: Vec<u64> = Vec::with_capacity(4 * count.min(scores.len()));
    super::vectorised(
        #[inline(always)]
        || {
            let bar = bar(scores, count).max(least).max(f32::MIN_POSITIVE);
            let (chunks, rest) = scores.as_chunks::<CHUNK>();
            for (number, chunk) in chunks.iter().enumerate() {
                keep(chunk, number * CHUNK, bar, &mut keys);
            }
            keep(rest, scores.len() - rest.len(), bar, &mut keys);
        },
    );
    let last = if keys.len() > count {
        *keys.clone().select_nth_unstable(count - 1).1
    } else {
        u64::MAX
    };
    keys.iter().filter(|&&key| key <= last).map(|&key| key as u32).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::gaussian;
    use crate::testing::seeded;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn agrees_with_a_sort(len in 0..2000usize, count in 0..120usize, steps in 1.0..300.0f64, seed: u64) {
            let scores: Vec<f32> = gaussian(1, len, seed).iter().map(|score| (score * steps).round() as f32).collect();
            let mut sorted: Vec<u32> = (0..len as u32).filter(|&place| scores[place as usize] >= 2.0).collect();
            sorted.sort_by(|&a, &b| scores[b as usize].total_cmp(&scores[a as usize]));
            sorted.truncate(count);
            sorted.sort_unstable();
            prop_assert_eq!(largest(&scores, count, 2.0), sorted);
        }
    }
}
