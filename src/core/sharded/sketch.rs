//! Tells how many entries differ between two passes, in a few bytes. It is a count sketch (Alon, Matias and Szegedy, 1996).

use mc_numeric::random::mix;
use serde::{Deserialize, Serialize};

/// This many give an estimate within about a tenth.
const BUCKETS: usize = 256;

/// Each entry adds 1 or −1 to one bucket, as its hash decides.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sketch {
    entries: u64,
    buckets: Vec<i32>,
}

impl Default for Sketch {
    fn default() -> Self {
        Self {
            entries: 0,
            buckets: vec![0; BUCKETS],
        }
    }
}

impl Sketch {
    /// Counts an entry, given the hashes of its ids.
    #[inline]
    pub fn count(&mut self, row: u32, col: u32, value: f64) {
        let bits = mix(mix(u64::from(row) << 32 | u64::from(col)) ^ value.to_bits());
        self.entries += 1;
        let bucket = &mut self.buckets[bits as usize % BUCKETS];
        *bucket = bucket.wrapping_add(if bits >> 63 == 0 { 1 } else { -1 });
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.entries = self.entries.saturating_add(other.entries);
        let pairs = self.buckets.iter_mut().zip(&other.buckets);
        pairs.for_each(|(sum, &part)| *sum = sum.wrapping_add(part));
    }

    /// About how many entries have come or gone since the `earlier` one, as a share of those that it had.
    ///
    /// After `n` changes a bucket differs by `√(2n / πB)` on average. Squares would overrate an entry that is repeated.
    pub(super) fn change_since(&self, earlier: &Self) -> f64 {
        let gaps = self
            .buckets
            .iter()
            .zip(&earlier.buckets)
            .map(|(a, &b)| f64::from(a.wrapping_sub(b)).abs());
        std::f64::consts::FRAC_PI_2 * gaps.sum::<f64>().powi(2) / BUCKETS as f64 / earlier.entries as f64
    }
}

#[cfg(test)]
mod tests {
    use super::Sketch;

    fn of(entries: impl Iterator<Item = u32>) -> Sketch {
        let mut sketch = Sketch::default();
        entries.for_each(|entry| sketch.count(entry / 100, entry % 100, 1.0));
        sketch
    }

    #[test]
    fn the_change_counts_what_came_and_went_in_any_order() {
        let before = of(0..100_000);
        assert_eq!(of((0..100_000).rev()).change_since(&before), 0.0);
        assert!((of(5000..110_000).change_since(&before) - 0.15).abs() < 0.03);
        assert!(of((0..100_000).chain([7; 500])).change_since(&before) < 0.02);
    }
}
