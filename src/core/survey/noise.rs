//! The null's noise: Student's t with four degrees of freedom, and a scale for each row, each column and each level of
//! the estimate.

use super::parameters::{LEAST_VARIANCE, PRIOR_CELLS};
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Cover, Csr};

/// How many levels there are.
const LEVELS: usize = 24;
const LEVELS_PER_UNIT: f32 = 4.0;

/// What a model that has not seen a cell expects there, in standard units: the mean and the variance.
pub type Forecast = [f32; 2];

/// The background's forecast of every cell.
pub struct Forecasts {
    pub cells: Csr<Forecast>,
    /// It does not answer for these, so its errors there say nothing of the noise.
    pub cut_out: Cover,
}

/// What a cell's scale depends on.
#[derive(Clone, Copy)]
enum Group {
    Row,
    Col,
    Level,
}

/// Of noise with a scale of one.
pub fn density(z: f64) -> f64 {
    0.375 / (1.0 + z * z / 4.0).sqrt().powi(5)
}

/// The chance that such noise is under `z`, which may be infinite.
pub fn distribution(z: f64) -> f64 {
    let bounded = 2.0 * z.signum() / (1.0 + 4.0 / (z * z)).sqrt();
    0.5 + 0.375 * bounded * (1.0 - bounded * bounded / 12.0)
}

/// The square of each cell's scale: its forecast's variance, times a factor for each of its groups. By EM.
pub fn squared_scales(values: &Csr, forecasts: &Forecasts) -> Csr {
    let Forecasts {
        cells: forecasts,
        cut_out,
    } = forecasts;
    use Group::*;
    let mut factors = [values.len(), values.width(), LEVELS].map(|len| vec![1.0f32; len]);
    let groups = |row: usize, col: usize, [mean, _]: Forecast| {
        [
            row,
            col,
            ((mean * LEVELS_PER_UNIT + LEVELS as f32 / 2.0) as usize).min(LEVELS - 1),
        ]
    };
    let squared_scale = |factors: &[Vec<f32>; 3], row: usize, col: usize, forecast: Forecast| {
        let [row, col, level] = groups(row, col, forecast);
        (forecast[1] * factors[0][row] * factors[1][col] * factors[2][level]).max(LEAST_VARIANCE)
    };
    for kind in [Level, Level, Col, Row, Level, Col, Row, Level].map(|kind| kind as usize) {
        let mut sums = vec![(0.0, 0.0); factors[kind].len()];
        for row in 0..values.len() {
            checkpoint();
            let cells = forecasts.entries(row).zip(values.line(row).1);
            for ((col, forecast), &value) in cells.filter(|((col, _), _)| !cut_out.holds(row, *col)) {
                let square = (value - forecast[0]).powi(2) / squared_scale(&factors, row, col, forecast);
                let weight = 5.0 / (4.0 + square);
                let (squares, weights) = &mut sums[groups(row, col, forecast)[kind]];
                *squares += f64::from(weight * square);
                *weights += f64::from(weight);
            }
        }
        for (factor, (squares, weights)) in factors[kind].iter_mut().zip(sums) {
            *factor = ((f64::from(*factor) * squares + PRIOR_CELLS) / (weights + PRIOR_CELLS)) as f32;
        }
    }
    forecasts.map(|row, col, forecast| squared_scale(&factors, row, col, forecast))
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;
    use mc_numeric::testing::sparse;

    #[test]
    fn the_distribution_matches_tables_and_the_density_is_its_slope() {
        for (z, chance) in [
            (f64::NEG_INFINITY, 0.0),
            (-2.776, 0.025),
            (0.0, 0.5),
            (1.533, 0.9),
            (4.604, 0.995),
        ] {
            assert!((distribution(z) - chance).abs() < 1e-4, "{z}");
        }
        for z in [-7.0, -0.3, 0.0, 2.0] {
            assert!(((distribution(z + 1e-5) - distribution(z - 1e-5)) / 2e-5 - density(z)).abs() < 1e-7);
        }
    }

    #[test]
    fn scales_follow_the_noise_of_rows_and_of_columns() {
        let (noise, size) = (gaussian(200, 200, 1), |line: usize| [0.5, 2.0][line % 2]);
        let values = sparse(200, 200, 1.0, 0, |row, col| noise[(row, col)] * size(row) * size(col));
        let scales = squared_scales(
            &values.map(|_, _, value| value as f32),
            &Forecasts {
                cells: values.map(|_, _, _| [0.0, 1.0]),
                cut_out: Cover::default(),
            },
        );
        let ratio = (scales.get(1, 1).unwrap() / scales.get(0, 0).unwrap()).sqrt();
        assert!((10.0..20.0).contains(&ratio), "{ratio} is far from 16");
    }
}
