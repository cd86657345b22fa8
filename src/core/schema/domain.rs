//! The scale that some values are on: its ends, whether it has steps, and which values are outliers.

use crate::scale::{half_gap, sorted_sample};
use mc_numeric::control::checkpoint;
use serde::{Deserialize, Serialize};

/// A value is an outlier if a gap this many times as wide as all the nearer values together lies between it and them.
const OUTLIER_GAP: f64 = 4.0;
/// Values that are this common, and not one repeated code, are data however far out they lie.
const COMMON: f64 = 0.02;
/// The most steps of a short rating scale, such as half stars or 0 to 10.
const FEW_STEPS: usize = 11;

/// Where some values lie.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Domain {
    /// The least and the greatest value that is not an outlier.
    pub low: f64,
    pub high: f64,
    pub median: f64,
    /// How many distinct values hold 95% of all, if few do, as for ratings and rounded measures.
    pub steps: Option<usize>,
    /// A value that looks like a code for "missing".
    pub code: Option<f64>,
}

/// Widens a range for as long as values lie near enough to it.
fn spread_over(values: &[f64], mut range: (f64, f64)) -> (f64, f64) {
    loop {
        let margin = 2.0 * OUTLIER_GAP * half_gap(range.1, range.0);
        let least = range.0 - margin;
        let most = range.1 + margin;
        let before = range;
        for chunk in values.chunks(1 << 20) {
            checkpoint();
            for &value in chunk {
                // Few values widen the range, so this test is quicker than taking each one's minimum and maximum.
                if (range.0..=range.1).contains(&value) || !(least..=most).contains(&value) {
                    continue;
                }
                range = (range.0.min(value), range.1.max(value));
            }
        }
        if range == before {
            return range;
        }
    }
}

/// The middle half of a sorted sample. If that is all one value, the range from it to the middle of the others.
fn core(sorted: &[f64], values: &[f64]) -> (f64, f64) {
    let low = sorted[sorted.len() / 4];
    let high = sorted[sorted.len() * 3 / 4];
    if low < high {
        return (low, high);
    }
    let others = sorted_sample(&values.iter().copied().filter(|&value| value != low).collect::<Vec<_>>());
    others
        .get(others.len() / 2)
        .map_or((low, low), |&other| (low.min(other), low.max(other)))
}

/// The count of steps, if the values repeat. Averaged duplicates fall between steps, so these need hold only most values.
fn count_steps(sorted: &[f64]) -> Option<usize> {
    let mut repeats: Vec<usize> = sorted.chunk_by(|a, b| a == b).map(<[f64]>::len).collect();
    repeats.sort_unstable_by(|a, b| b.cmp(a));
    let mut held = 0;
    let steps = 1 + repeats.iter().position(|count| {
        held += count;
        held * 100 >= sorted.len() * 95
    })?;
    let is_scale = |most: usize, each: usize| steps <= most && sorted.len() >= each * most.min(repeats.len());
    (is_scale(FEW_STEPS, 2) || is_scale(101, 10)).then_some(steps)
}

/// A repeated value at one end that is an outlier, or stands apart as the only negative one or as a run of nines.
fn find_code(sorted: &[f64], low: f64, high: f64) -> Option<f64> {
    let runs: Vec<&[f64]> = sorted.chunk_by(|a, b| a == b).collect();
    let [first, second, .., last_but_one, last] = runs[..] else {
        return None;
    };
    let span = last_but_one[0] - second[0];
    let is_code = |&(run, next): &(&[f64], &[f64])| {
        let value = run[0];
        let lone_negative = value <= -1.0 && value.fract() == 0.0 && next[0] >= 0.0 && runs.len() > FEW_STEPS;
        let nines = value.abs() >= 99.0 && (value.abs() + 1.0).log10().fract() == 0.0 && (value - next[0]).abs() > span;
        run.len() >= 3 && (value < low || value > high || lone_negative || nines)
    };
    [(first, second), (last, last_but_one)]
        .into_iter()
        .find(is_code)
        .map(|(run, _)| run[0])
}

impl Domain {
    /// `None` if there are no values.
    pub fn of(values: &[f64]) -> Option<Self> {
        let sorted = sorted_sample(values);
        let median = *sorted.get(sorted.len() / 2)?;
        let (mut low, mut high) = spread_over(&sorted, core(&sorted, values));
        let code = find_code(&sorted, low, high);
        let outliers: Vec<f64> = sorted
            .iter()
            .copied()
            .filter(|&value| (value < low || value > high) && Some(value) != code)
            .collect();
        if outliers.len() as f64 > (COMMON * sorted.len() as f64).max(2.0) {
            low = low.min(outliers[0]);
            high = high.max(outliers[outliers.len() - 1]);
        }
        let (low, high) = spread_over(values, (low, high));
        Some(Self {
            low,
            high,
            median,
            steps: count_steps(&sorted),
            code,
        })
    }

    /// Whether `value` is on the scale, and not an outlier.
    #[inline]
    pub fn holds(&self, value: f64) -> bool {
        self.low <= value && value <= self.high
    }

    /// Half the distance between its ends, which cannot overflow.
    pub fn half_width(&self) -> f64 {
        half_gap(self.high, self.low)
    }

    /// The range outside which a further value would be an outlier.
    pub fn limits(&self) -> (f64, f64) {
        let margin = 2.0 * OUTLIER_GAP * self.half_width();
        ((self.low - margin).max(f64::MIN), (self.high + margin).min(f64::MAX))
    }

    /// Whether the values are on a scale as short as a flag's or a questionnaire's.
    pub fn has_few_steps(&self) -> bool {
        self.steps.is_some_and(|steps| steps <= FEW_STEPS)
    }
}

/// What sort of values a column has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ColumnKind {
    Constant,
    Binary,
    /// A few steps and no others. Small counts with a long tail have only most of their values there.
    Ordinal,
    /// Whole numbers from zero up.
    Count,
    Continuous,
}

impl ColumnKind {
    /// Of values that have this domain.
    pub fn of(values: &[f64], domain: &Domain) -> Self {
        let distinct = || sorted_sample(values).chunk_by(|a, b| a == b).count();
        match domain.has_few_steps().then(distinct) {
            _ if domain.low == domain.high => Self::Constant,
            Some(..=2) => Self::Binary,
            Some(..=FEW_STEPS) => Self::Ordinal,
            _ if domain.low >= 0.0 && values.iter().all(|value| value.fract() == 0.0) => Self::Count,
            _ => Self::Continuous,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn domain(value: impl Fn(f64) -> f64) -> Domain {
        Domain::of(&(0..1000).map(|k| value(f64::from(k))).collect::<Vec<_>>()).unwrap()
    }

    #[test]
    fn rare_values_are_on_the_scale_and_typos_are_not() {
        let ends = |found: Domain| (found.low, found.high, found.code);
        assert_eq!(ends(domain(|k| f64::from(k < 5.0))), (0.0, 1.0, None));
        assert_eq!(
            ends(domain(|k| if k == 7.0 { 55.0 } else { 1.0 + k % 5.0 })),
            (1.0, 5.0, None)
        );
        assert_eq!(
            ends(domain(|k| if k < 100.0 { -999.0 } else { k % 20.0 })),
            (0.0, 19.0, Some(-999.0))
        );
        assert_eq!(domain(|k| (k / 50.0).exp()).high, (999.0f64 / 50.0).exp());
    }

    #[test]
    fn steps_are_counted_where_values_repeat() {
        assert_eq!(domain(|k| k % 9.0 / 2.0).steps, Some(9));
        assert_eq!(domain(f64::sqrt).steps, None);
    }
}
