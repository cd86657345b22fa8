//! Sums of long slices in double precision.

use crate::control::checkpoint;

/// The numbers that are summed at once, in registers.
const BLOCK: usize = 16;
/// The numbers between two checkpoints.
const RUN: usize = 1 << 16;

/// Sums whole blocks of `WIDTH` from `start`, and gives where they end.
#[inline(always)]
fn combine_blocks<const WIDTH: usize>(sum: &mut [f64], terms: &[(f64, &[f64])], mut start: usize) -> usize {
    while start + WIDTH <= sum.len() {
        let mut block = [0.0; WIDTH];
        for &(weight, values) in terms {
            for (total, value) in block.iter_mut().zip(&values[start..start + WIDTH]) {
                *total += weight * value;
            }
        }
        sum[start..start + WIDTH].copy_from_slice(&block);
        start += WIDTH;
    }
    start
}

/// Sets `sum` to that of the (weight, values) terms. Each has at least as many values as `sum`.
pub fn combine(sum: &mut [f64], terms: &[(f64, &[f64])]) {
    for start in (0..sum.len()).step_by(RUN) {
        checkpoint();
        let end = sum.len().min(start + RUN);
        let sum = &mut sum[..end];
        super::vectorised(
            #[inline(always)]
            || {
                let start = combine_blocks::<BLOCK>(sum, terms, start);
                let start = combine_blocks::<4>(sum, terms, start);
                combine_blocks::<1>(sum, terms, start);
            },
        );
    }
}

/// The inner product of two slices of one length.
pub fn inner(a: &[f64], b: &[f64]) -> f64 {
    ndarray::aview1(a).dot(&ndarray::aview1(b))
}

/// The same, with each product multiplied by its weight.
pub fn weighted_inner(a: &[f64], b: &[f64], weights: &[f64]) -> f64 {
    let [(a, last_a), (b, last_b), (weights, last)] = [a, b, weights].map(<[f64]>::as_chunks::<BLOCK>);
    let sums = super::vectorised(
        #[inline(always)]
        || {
            let mut sums = [0.0; BLOCK];
            for ((a, b), weights) in a.iter().zip(b).zip(weights) {
                for k in 0..BLOCK {
                    sums[k] += a[k] * b[k] * weights[k];
                }
            }
            sums
        },
    );
    (0..last.len())
        .map(|k| last_a[k] * last_b[k] * last[k])
        .chain(sums)
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::gaussian;

    #[test]
    fn the_sums_are_the_plain_ones_at_any_length() {
        for len in [0, 3, 23, RUN + 21] {
            let values = gaussian(2, len + 1, 1).into_raw_vec_and_offset().0;
            let (a, b) = values.split_at(len + 1);
            let mut sum = vec![f64::NAN; len];
            combine(&mut sum, &[(2.0, a), (-0.5, &b[1..])]);
            assert!((0..len).all(|k| sum[k] == 2.0 * a[k] - 0.5 * b[k + 1]));
            let plain: f64 = (0..len).map(|k| a[k] * b[k] * sum[k]).sum();
            assert!((weighted_inner(&a[..len], &b[..len], &sum) - plain).abs() < 1e-8);
        }
    }
}
