//! Whether one answer beats another on the same cases, beyond chance.

/// The standard errors from which a weight or a gain is not chance.
pub const SIGNIFICANT: f64 = 2.5;

/// The mean of some numbers, and its standard error.
pub fn mean_and_error(numbers: impl Iterator<Item = f64>) -> (f64, f64) {
    let [count, sum, squares] = numbers.fold([0.0; 3], |sums, number| {
        [sums[0] + 1.0, sums[1] + number, sums[2] + number * number]
    });
    if count < 2.0 {
        return (sum, f64::INFINITY);
    }
    (
        sum / count,
        ((squares - sum * sum / count).max(0.0) / (count * (count - 1.0))).sqrt(),
    )
}

/// How much less one answer loses than another, on the same cases.
#[derive(Debug, Clone, Copy)]
pub struct Comparison {
    /// The mean difference.
    pub gain: f64,
    /// Our loss over theirs.
    pub ratio: f64,
    error: f64,
}

impl Comparison {
    /// From pairs of losses: ours, and theirs.
    pub fn of(losses: impl Iterator<Item = (f64, f64)>) -> Self {
        let mut totals = (0.0, 0.0);
        let (gain, error) = mean_and_error(losses.map(|(ours, theirs)| {
            totals = (totals.0 + ours, totals.1 + theirs);
            theirs - ours
        }));
        Self {
            gain,
            ratio: totals.0 / totals.1,
            error,
        }
    }

    /// Whether ours is better beyond chance.
    pub fn is_better(self) -> bool {
        self.gain > SIGNIFICANT * self.error
    }
}
