//! Fills the gaps in several series at once, as a Gaussian process whose covariance is `C ⊗ K`.
//!
//! `K` is stationary along the series, and is learned as their pooled spectrum, which finds cycles with no period given.
//! `C` is the covariance between the series' innovations. The missing values of `Z` minimise `tr(Zᵀ C⁻¹ Z K⁻¹)`, by
//! conjugate gradients, and the spectrum and `C` are then learned again from the filled series.

use mc_numeric::control::checkpoint;
use mc_numeric::linalg::{Small, Tall, gram, pseudo_inverse, to_array};
use mc_numeric::parallel;
use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView1, Axis};
use realfft::num_complex::Complex64;
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use std::sync::Arc;

/// Of the first round, and of a later one, which starts close to its answer. Stopping this early also leaves a long gap
/// near its start, which the background gave.
const FIRST_ITERATIONS: usize = 60;
const LATER_ITERATIONS: usize = 20;
/// They also stop once the squared residual has fallen to this share.
const TOLERANCE: f64 = 1e-7;
/// Each frequency's power is averaged over at least this many series and neighbouring frequencies together.
const PERIODOGRAMS: usize = 24;

/// Fourier transforms of one length.
pub struct Fourier {
    forward: Arc<dyn RealToComplex<f64>>,
    inverse: Arc<dyn ComplexToReal<f64>>,
}

impl Fourier {
    /// Of the least length from `len` that is even and has only small factors.
    pub fn at_least(len: usize) -> Self {
        let is_smooth = |&len: &usize| {
            [2, 3, 5].iter().fold(len, |rest, &prime| {
                (0..)
                    .map(|k| rest / usize::pow(prime, k))
                    .find(|rest| rest % prime != 0)
                    .unwrap_or(1)
            }) == 1
        };
        let len = (len.next_multiple_of(2)..)
            .step_by(2)
            .find(is_smooth)
            .expect("there is a power of two");
        let mut planner = RealFftPlanner::new();
        Self {
            forward: planner.plan_fft_forward(len),
            inverse: planner.plan_fft_inverse(len),
        }
    }

    /// Of the series that it transforms.
    pub fn length(&self) -> usize {
        self.forward.len()
    }

    fn transform(&self, series: impl Iterator<Item = f64>) -> Vec<Complex64> {
        checkpoint();
        let mut spectrum = self.forward.make_output_vec();
        self.forward
            .process(&mut series.collect::<Vec<_>>(), &mut spectrum)
            .expect("the lengths match");
        spectrum
    }

    fn restore(&self, mut spectrum: Vec<Complex64>) -> Vec<f64> {
        let mut series = self.inverse.make_output_vec();
        let last = spectrum.len() - 1;
        [0, last].into_iter().for_each(|end| spectrum[end].im = 0.0);
        self.inverse
            .process(&mut spectrum, &mut series)
            .expect("the lengths match");
        series.iter_mut().for_each(|value| *value /= self.length() as f64);
        series
    }

    /// Multiplies each row's spectrum by `response`.
    fn filter(&self, rows: &Tall, response: &[f64]) -> Tall {
        let mut filtered = Tall::zeros(rows.dim());
        parallel::for_each(filtered.rows_mut().into_iter().zip(rows.rows()), |(mut out, row)| {
            let mut spectrum = self.transform(row.iter().copied());
            spectrum
                .iter_mut()
                .zip(response)
                .for_each(|(entry, gain)| *entry *= gain);
            out.assign(&ArrayView1::from(&self.restore(spectrum)));
        });
        filtered
    }

    /// Half the mean squared difference between observed values at each lag, made never to fall.
    pub fn variogram(&self, series: &Tall, missing: &Tall) -> Vec<f64> {
        let mut sums = [(); 2].map(|()| self.forward.make_output_vec());
        for (values, missing) in series.rows().into_iter().zip(missing.rows()) {
            let [mask, first, second] = [0, 1, 2].map(|power| {
                self.transform(
                    values
                        .iter()
                        .zip(missing)
                        .map(|(value, gap)| value.powi(power) * (1.0 - gap)),
                )
            });
            for k in 0..mask.len() {
                sums[0][k] += (second[k].conj() * mask[k]).re - first[k].norm_sqr();
                sums[1][k] += mask[k].norm_sqr();
            }
        }
        let [squares, pairs] = sums.map(|sum| self.restore(sum));
        let mut variogram = vec![0.0];
        let mut pending = (0.0, 0.0);
        for lag in 1..=self.length() / 2 {
            pending = (pending.0 + squares[lag], pending.1 + pairs[lag]);
            // Lags with few pairs are pooled with the next ones.
            if pending.1 >= PERIODOGRAMS as f64 {
                let level = (pending.0 / pending.1).max(variogram[variogram.len() - 1]).max(1e-9);
                variogram.resize(lag + 1, level);
                pending = (0.0, 0.0);
            }
        }
        variogram.push(variogram[variogram.len() - 1].max(1.0));
        variogram
    }

    /// One over the pooled power at each frequency.
    fn inverse_spectrum(&self, series: &Tall) -> Vec<f64> {
        let mut power = vec![0.0; self.length() / 2 + 1];
        for row in series.rows() {
            power
                .iter_mut()
                .zip(self.transform(row.iter().copied()))
                .for_each(|(total, entry)| *total += entry.norm_sqr() / series.len() as f64);
        }
        let smoothed = |power: &[f64], half_width: usize| {
            let window = |k: usize| &power[k.saturating_sub(half_width)..power.len().min(k + half_width + 1)];
            (0..power.len())
                .map(|k| window(k).iter().sum::<f64>() / window(k).len() as f64)
                .collect::<Vec<_>>()
        };
        let power = smoothed(&power, PERIODOGRAMS / series.nrows() / 2);
        // A trough that chance has dug would be filled to fit, and deepen with each round.
        power
            .iter()
            .zip(smoothed(&power, 15))
            .map(|(own, around)| 1.0 / (own.max(0.1 * around) + 1e-6))
            .collect()
    }
}

fn mix(mixing: &Tall, rows: &Tall) -> Tall {
    let mut mixed = Tall::zeros(rows.dim());
    let panels = rows.axis_chunks_iter(Axis(1), 512);
    parallel::for_each(
        panels.zip(mixed.axis_chunks_iter_mut(Axis(1), 512)),
        |(panel, mut out)| {
            general_mat_mul(1.0, mixing, &panel, 0.0, &mut out);
        },
    );
    mixed
}

fn inner(a: &Tall, b: &Tall) -> f64 {
    checkpoint();
    a.rows().into_iter().zip(b.rows()).map(|(a, b)| a.dot(&b)).sum()
}

/// Improves the values of `series`, a row each, where `missing` is one. For each series, gives the variance of a lone
/// missing value: when the other series have theirs at that node, and when none has. Then it gives `C`.
pub fn fill(fourier: &Fourier, series: &mut Tall, missing: &Tall, rounds: usize) -> (Vec<[f64; 2]>, Small) {
    let (count, nodes) = series.dim();
    let (mut variances, mut covariance) = (Vec::new(), Small::zeros(0, 0));
    for round in 0..rounds {
        let response = fourier.inverse_spectrum(series);
        let whitened = fourier.filter(series, &response);
        let sample = gram(series.t(), whitened.t()) / nodes as f64;
        let shrinkage = count as f64 / (count + nodes) as f64;
        covariance = Small::from_fn(count, count, |i, j| {
            if i == j {
                sample[(i, i)] + 1e-3
            } else {
                (1.0 - shrinkage) * sample[(i, j)]
            }
        });
        let precision = to_array(&pseudo_inverse(&covariance));
        let mean_response = response.iter().sum::<f64>() / response.len() as f64;
        variances = (0..count)
            .map(|i| [1.0 / precision[(i, i)], covariance[(i, i)]].map(|own| own / mean_response))
            .collect();

        let jacobi = precision.diag().mapv(f64::recip).insert_axis(Axis(1));
        let mut residual = -mix(&precision, &whitened) * missing;
        let mut direction = &residual * &jacobi;
        let mut progress = inner(&residual, &direction);
        let converged = TOLERANCE * progress;
        for _ in 0..if round == 0 { FIRST_ITERATIONS } else { LATER_ITERATIONS } {
            if progress < converged {
                break;
            }
            let image = mix(&precision, &fourier.filter(&direction, &response)) * missing;
            let step = progress / inner(&direction, &image);
            if !step.is_finite() {
                break;
            }
            series.scaled_add(step, &direction);
            residual.scaled_add(-step, &image);
            let scaled = &residual * &jacobi;
            let before = std::mem::replace(&mut progress, inner(&residual, &scaled));
            direction = direction * (progress / before) + scaled;
        }
    }
    (variances, covariance)
}
