//! How old an event is, as a share of the history.

use serde::{Deserialize, Serialize};

/// The history is as long as it would be if all events came at the rate of those between these quantiles.
const BULK: (f64, f64) = (0.1, 0.9);
/// The present is at least this quantile of the times.
const SURELY_PAST: f64 = 0.99;
/// It is later if this many events are, as when a shop opens again.
const FEWEST_AFTER_PAUSE: usize = 100;
/// A time that is later still, by this share of the history, is a stray such as a mistyped year.
const STRAY: f64 = 0.25;
/// Nothing is taken to be older than this, and no pause to be longer.
const OLDEST: f64 = 8.0;

/// The present, and the length of the history, in the source's units of time.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Clock {
    pub now: f64,
    /// An unknown time is taken to be this.
    pub earliest: f64,
    pub span: f64,
}

impl Clock {
    /// From the times of the events. `None` unless two differ.
    pub fn of(mut times: Vec<f64>) -> Option<Self> {
        let last = times.len().checked_sub(1)? as f64;
        let mut quantile = |share: f64| *times.select_nth_unstable_by((share * last) as usize, f64::total_cmp).1;
        let bulk = (quantile(BULK.1) - quantile(BULK.0)) / (BULK.1 - BULK.0);
        let span = if bulk > 0.0 {
            bulk
        } else {
            quantile(1.0) - quantile(0.0)
        };
        let (earliest, surely_past) = (quantile(0.0), quantile(SURELY_PAST));
        times.retain(|&time| time >= surely_past && time - surely_past <= OLDEST * span);
        times.sort_unstable_by(f64::total_cmp);
        let fence = times.get(times.len().saturating_sub(FEWEST_AFTER_PAUSE))? + STRAY * span;
        let now = times.into_iter().rfind(|&time| time <= fence)?;
        Some(Self { now, earliest, span }).filter(Self::is_sound)
    }

    /// What an event at `time` counts for, if that halves with each `half_life`, a share of the history.
    #[inline]
    pub fn decay(&self, time: f64, half_life: f32) -> f32 {
        let age = ((self.now - time.max(self.earliest)) / self.span).clamp(0.0, OLDEST);
        (-age as f32 / half_life).exp2()
    }

    /// Whether it holds nothing that could make an age NaN.
    pub fn is_sound(&self) -> bool {
        self.now.is_finite() && self.earliest.is_finite() && self.span.is_normal() && self.span > 0.0
    }
}

#[cfg(test)]
mod tests {
    use super::Clock;

    #[test]
    fn stray_times_move_neither_the_present_nor_the_length() {
        let times = (0..=1000).map(f64::from).chain([-1e9, 1e9]).collect();
        let clock = Clock::of(times).unwrap();
        assert!(clock.now == 1000.0 && (clock.span - 1000.0).abs() < 5.0);
        assert!((clock.decay(500.0, 0.25) - 0.25).abs() < 0.01 && clock.decay(1e9, 0.25) == 1.0);
        assert_eq!(Clock::of(vec![7.0; 3]), None);
    }

    #[test]
    fn orders_after_a_pause_are_the_present_unless_they_are_few_or_absurdly_late() {
        let now = |count: u32, from: u32| {
            let late = (1..=count).map(|order| f64::from(from + order));
            Clock::of((0..=100_000).map(f64::from).chain(late).collect())
                .unwrap()
                .now
        };
        assert_eq!(now(500, 150_000), 150_500.0);
        assert_eq!(now(5, 150_000), 100_000.0);
        assert_eq!(now(500, 90_000_000), 100_000.0);
    }
}
