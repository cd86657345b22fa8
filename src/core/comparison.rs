//! Whether one answer beats another on the same cases, beyond chance.

/// The standard errors from which a weight or a gain is not chance.
pub const SIGNIFICANT: f64 = 2.5;

/// The mean of some numbers, and its standard error. Each comes with its group, whose members follow one another.
/// Members of a group may be correlated, as the cells of one hidden run are.
pub fn mean_and_error<G: PartialEq>(numbers: impl Iterator<Item = (G, f64)>) -> (f64, f64) {
    let numbers: Vec<(G, f64)> = numbers.collect();
    let count = numbers.len() as f64;
    let mean = numbers.iter().map(|number| number.1).sum::<f64>() / count.max(1.0);
    let (mut groups, mut squares) = (0.0, 0.0);
    for group in numbers.chunk_by(|a, b| a.0 == b.0) {
        groups += 1.0;
        squares += group.iter().map(|number| number.1 - mean).sum::<f64>().powi(2);
    }
    if groups < 2.0 {
        return (mean, f64::INFINITY);
    }
    (mean, f64::sqrt(squares * groups / (groups - 1.0)) / count)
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
        Self::in_groups(losses.enumerate())
    }

    /// The same, with groups as [`mean_and_error`] takes them.
    pub fn in_groups<G: PartialEq>(losses: impl Iterator<Item = (G, (f64, f64))>) -> Self {
        let mut totals = (0.0, 0.0);
        let (gain, error) = mean_and_error(losses.map(|(group, (ours, theirs))| {
            totals = (totals.0 + ours, totals.1 + theirs);
            (group, theirs - ours)
        }));
        Self {
            gain,
            ratio: totals.0 / totals.1,
            error,
        }
    }

    /// Whether ours is better beyond chance.
    pub fn is_better(self) -> bool {
        self.is_better_by(SIGNIFICANT)
    }

    /// Whether ours is better by this many standard errors.
    pub fn is_better_by(self, sigmas: f64) -> bool {
        self.gain > sigmas * self.error
    }
}

#[cfg(test)]
mod tests {
    use super::mean_and_error;

    #[test]
    fn copies_in_a_group_add_no_certainty() {
        let numbers = [1.0, 2.0, 6.0];
        let copied = numbers.into_iter().enumerate().flat_map(|number| [number; 5]);
        for (mean, error) in [mean_and_error(numbers.into_iter().enumerate()), mean_and_error(copied)] {
            assert!((mean - 3.0).abs() < 1e-12 && (error - (7.0f64 / 3.0).sqrt()).abs() < 1e-12);
        }
    }
}
