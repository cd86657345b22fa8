//! The common noise level, and each line's own precision under a Gamma prior with mean one.

use serde::{Deserialize, Serialize};

/// A line's own noise is pulled toward the common level as if by this many cells, or more if lines look alike.
const PRIOR_CELLS: f64 = 40.0;
/// On a rating scale many lines can be constant by chance, and would draw the common level to zero. No line's noise is
/// then under this share of the mean.
const LEAST_ON_STEPS: f64 = 0.1;
const ROUNDS: usize = 4;

/// The prior on the lines' precisions.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Spread {
    /// `ν`, in cells.
    pub strength: f64,
    /// The least noise that a line is taken to have.
    pub floor: f64,
}

impl Spread {
    /// From each line's count of cells and its sum of squared errors. It gives the noise variance too.
    pub fn learn(lines: &[(f64, f64)], floor: f64, on_steps: bool) -> (Self, f64) {
        let mean = lines.iter().map(|line| line.1).sum::<f64>() / lines.iter().map(|line| line.0).sum::<f64>().max(1.0);
        let floor = if on_steps {
            floor.max(LEAST_ON_STEPS * mean)
        } else {
            floor
        };
        let occupied = || {
            lines
                .iter()
                .filter(|line| line.0 > 0.0)
                .map(|&(count, error)| (count, error.max(count * floor)))
        };
        let (cells, total) = occupied().fold((0.0, 0.0), |sums, (count, error)| (sums.0 + count, sums.1 + error));
        if cells == 0.0 {
            let strength = PRIOR_CELLS;
            return (Self { strength, floor }, floor);
        }
        // The prior's spread matches how much the lines' errors differ beyond chance.
        let beyond_chance = |(count, error): (f64, f64)| count * (error * cells / (count * total) - 1.0).powi(2) - 2.0;
        let strength = (2.0 / (occupied().map(beyond_chance).sum::<f64>() / cells).max(1e-3)).max(PRIOR_CELLS);
        let spread = Self { strength, floor };
        // Long lines can take any common level into their own precisions, so the level is solved for, not stepped toward.
        let mut noise = total / cells;
        for _ in 0..ROUNDS {
            let sums = occupied().fold((0.0, 0.0, 0.0), |sums, line| {
                let precision = spread.precision(line, noise);
                (sums.0 + precision * line.1, sums.1 + precision, sums.2 + 1.0)
            });
            noise = (sums.0 / cells * sums.2 / sums.1).max(floor);
        }
        (spread, noise)
    }

    fn precision(self, (count, error): (f64, f64), noise: f64) -> f64 {
        (self.strength + count) / (self.strength + error.max(count * self.floor) / noise)
    }

    /// `τ_i` for each of these lines.
    pub fn precisions(self, lines: &[(f64, f64)], noise: f64) -> Vec<f32> {
        let of_line = |&line: &(f64, f64)| self.precision(line, noise).max(1e-9) as f32;
        lines.iter().map(of_line).collect()
    }
}

/// From each line's count of cells and its sum of squared errors: the noise variance, and the lines' precisions.
pub fn learn(lines: &[(f64, f64)], floor: f64, on_steps: bool) -> (f64, Vec<f32>) {
    let (spread, noise) = Spread::learn(lines, floor, on_steps);
    (noise, spread.precisions(lines, noise))
}

#[cfg(test)]
mod tests {
    use super::learn;

    #[test]
    fn a_typical_line_has_precision_one() {
        let mut lines = vec![(5000.0, 5000.0 * 0.04); 200];
        lines.extend([(5000.0, 5000.0 * 4.0), (0.0, 0.0)]);
        let (noise, precisions) = learn(&lines, 1e-9, false);
        assert!((noise / 0.04 - 1.0).abs() < 0.02, "{noise}");
        assert!((precisions[0] - 1.0).abs() < 0.02 && (precisions[200] - 0.01).abs() < 1e-3 && precisions[201] == 1.0);
    }
}
