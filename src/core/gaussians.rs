//! Mixtures of Gaussians over the records of a narrow table, fitted by EM on the observed cells.
//!
//! ```text
//! record ~ Σ_k π_k N(μ_k, Σ_k)        estimate = Σ_k P(k | observed) E[missing | observed, k]
//! ```
//!
//! Each `Σ_k` is pulled toward a share of the one Gaussian that fits all records, as if by as many records as there are
//! measures. Several starts are averaged.

use crate::plan::work_per_record;
use mc_numeric::kernels::{Expectation, Expected, Gaussian, Scatter, pack, packed_len, unpack};
use mc_numeric::linalg::{Small, eigen_descending};
use mc_numeric::matrix::Csr;
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use nalgebra::DVector;
use std::ops::Range;

const ROUNDS: usize = 15;
/// The share of the overall covariance that a component's is pulled toward.
const PRIOR_SHARE: f64 = 0.4;
/// The least variance in any direction, which single precision can still invert.
const LEAST_VARIANCE: f64 = 1e-4;
/// A component has this many records for each measure, unless that leaves fewer components than this.
const RECORDS_PER_MEASURE: usize = 10;
const FEWEST_COMPONENTS: usize = 3;
/// The records of one task.
pub const CHUNK: usize = 256;
/// A pass costs no more for this many components than for one, on the widest processors.
const LANES: usize = 16;

/// How large the mixtures may be, and how they start.
#[derive(Clone, Copy)]
pub struct Settings {
    pub most_components: usize,
    /// The most multiplications that a round of one start may cost.
    pub most_work: usize,
    pub starts: usize,
    /// The overall covariance is pulled toward the identity, as if by this many records.
    pub ridge: f64,
    pub seed: u64,
}

impl Settings {
    /// For a full fit.
    pub fn new(starts: usize, seed: u64) -> Self {
        Self {
            most_components: 32,
            most_work: 400_000_000,
            starts,
            ridge: 0.1,
            seed,
        }
    }

    /// The memory that a fit to records of this size takes, about.
    pub fn bytes(&self, size: usize) -> usize {
        40 * self.most_components * size * size * size_of::<f64>()
    }
}

#[derive(Clone)]
struct Component {
    weight: f64,
    mean: DVector<f64>,
    covariance: Small,
}

impl Component {
    fn gaussian(&self) -> Gaussian {
        let size = self.mean.len();
        let padded = &self.covariance + Small::identity(size, size) * LEAST_VARIANCE;
        let (precision, log_determinant) = match padded.clone().cholesky() {
            Some(factor) => (factor.inverse(), factor.ln_determinant()),
            None => {
                let (variances, axes) = eigen_descending(&padded);
                let variances = DVector::from_vec(variances).add_scalar(LEAST_VARIANCE);
                (
                    &axes * Small::from_diagonal(&variances.map(f64::recip)) * axes.transpose(),
                    variances.map(f64::ln).sum(),
                )
            }
        };
        let log_scale = (self.weight.ln() - 0.5 * log_determinant) as f32;
        Gaussian {
            mean: self.mean.iter().map(|&entry| entry as f32).collect(),
            precision: pack(&precision),
            log_scale,
        }
    }

    /// The M-step, with `prior` counting as `strength` records.
    fn update(&mut self, sums: &Scatter, prior: &Small, strength: f64) {
        let shift = DVector::from_column_slice(&sums.first) / (sums.count + 1e-3);
        let scatter = unpack(&sums.second, self.mean.len()) - &shift * shift.transpose() * sums.count;
        self.covariance = (scatter + prior * strength) / (sums.count + strength);
        self.mean += shift;
        self.weight = sums.count + 1e-3;
    }
}

fn as_gaussians(mixtures: &[Vec<Component>]) -> Vec<Vec<Gaussian>> {
    parallel::map(mixtures, |components| {
        components.iter().map(Component::gaussian).collect()
    })
}

/// Runs EM for each of the `mixtures`, on the `sample` of the records. The `prior` is a covariance, and the records
/// that it counts as.
fn iterate(records: &Csr, sample: &[usize], mixtures: &mut [Vec<Component>], prior: (&Small, f64), rounds: usize) {
    let size = records.width();
    let empty = vec![
        Scatter {
            count: 0.0,
            first: vec![0.0; size],
            second: vec![0.0; packed_len(size)]
        };
        mixtures.iter().map(Vec::len).sum()
    ];
    for _ in 0..rounds {
        let gaussians = as_gaussians(mixtures);
        let of_chunk = |which: &[usize]| {
            let mut sums = empty.clone();
            Expectation {
                mixtures: &gaussians,
                records,
                which,
                output: Expected::Sums(&mut sums),
            }
            .run();
            sums
        };
        let parts: Vec<Vec<Scatter>> = parallel::map(sample.chunks(sample.len().div_ceil(8).max(CHUNK)), of_chunk);
        for (k, component) in mixtures.iter_mut().flatten().enumerate() {
            let mut sums = empty[k].clone();
            for part in parts.iter().map(|part| &part[k]) {
                sums.count += part.count;
                sums.first
                    .iter_mut()
                    .zip(&part.first)
                    .for_each(|(total, entry)| *total += entry);
                sums.second
                    .iter_mut()
                    .zip(&part.second)
                    .for_each(|(total, entry)| *total += entry);
            }
            component.update(&sums, prior.0, prior.1);
        }
    }
}

/// Mixtures that are fitted in the same passes over a sample of the records.
#[derive(Clone)]
struct Batch {
    sample: Vec<usize>,
    mixtures: Vec<Vec<Component>>,
}

/// A fit that EM can carry on from.
#[derive(Clone)]
pub struct Mixtures {
    /// The one Gaussian of all the records.
    overall: Batch,
    starts: Vec<Batch>,
    ridge: f64,
}

impl Mixtures {
    /// Of at least one record, in standard units.
    pub fn fit(records: &Csr, settings: Settings) -> Self {
        let size = records.width();
        let per_record = work_per_record(size, size - records.cells() / records.len());
        // Each component needs its records, and each record costs every component.
        let affordable = (settings.most_work / (per_record * RECORDS_PER_MEASURE * size)).isqrt();
        let count = (records.len() / (RECORDS_PER_MEASURE * size))
            .min(affordable)
            .clamp(FEWEST_COMPONENTS, settings.most_components);
        let sampled = (settings.most_work / (per_record * count.max(8))).max(RECORDS_PER_MEASURE * size);
        let share = sampled as f64 / records.len() as f64;
        let split = HashSplit::new(settings.seed, "mixture");
        let sample_of = |start: usize| {
            let mut sample: Vec<usize> = (0..records.len())
                .filter(|&record| records.count(record) > 0 && split.draw(record, start) < share)
                .collect();
            sample.sort_by_cached_key(|&record| split.draw(record, start).to_bits());
            sample
        };
        let standard = Component {
            weight: 1.0,
            mean: DVector::zeros(size),
            covariance: Small::identity(size, size),
        };
        let mut fitted = Self {
            overall: Batch {
                sample: sample_of(0),
                mixtures: vec![vec![standard]],
            },
            starts: Vec::new(),
            ridge: settings.ridge,
        };
        fitted.iterate_overall(records, ROUNDS);
        let at_record = |&record: &usize| {
            let mut component = Component {
                weight: 1.0,
                ..fitted.overall.mixtures[0][0].clone()
            };
            records
                .entries(record)
                .for_each(|(at, value)| component.mean[at] = value.into());
            component
        };
        let batch = |starts: Range<usize>| Batch {
            sample: sample_of(starts.start),
            mixtures: starts
                .map(|start| sample_of(start).iter().take(count).map(at_record).collect())
                .collect(),
        };
        // Starts that all see every record can share the passes over them.
        let together = if share >= 1.0 { (LANES / count).max(1) } else { 1 };
        fitted.starts = parallel::map(parallel::runs_of(settings.starts, together), batch);
        fitted.starts.retain(|batch| !batch.mixtures.iter().any(Vec::is_empty));
        fitted.iterate_starts(records, ROUNDS);
        fitted
    }

    fn iterate_overall(&mut self, records: &Csr, rounds: usize) {
        let identity = Small::identity(records.width(), records.width());
        let Batch { sample, mixtures } = &mut self.overall;
        iterate(records, sample, mixtures, (&identity, self.ridge), rounds);
    }

    fn iterate_starts(&mut self, records: &Csr, rounds: usize) {
        let prior = &self.overall.mixtures[0][0].covariance * PRIOR_SHARE;
        parallel::for_each(&mut self.starts, |Batch { sample, mixtures }| {
            iterate(records, sample, mixtures, (&prior, records.width() as f64), rounds);
        });
    }

    /// After further `rounds` of EM without some of the records, which then judge it as new ones would.
    /// One batch of starts is enough for that.
    pub fn without(&self, records: &Csr, is_left_out: impl Fn(usize) -> bool, rounds: usize) -> Self {
        let mut rest = self.clone();
        rest.starts.truncate(1);
        for batch in rest.starts.iter_mut().chain([&mut rest.overall]) {
            batch.sample.retain(|&record| !is_left_out(record));
        }
        rest.iterate_overall(records, rounds);
        rest.iterate_starts(records, rounds);
        rest
    }

    /// One mixture for each start, as the E-step takes it.
    pub fn gaussians(&self) -> Vec<Vec<Gaussian>> {
        if self.starts.is_empty() {
            return as_gaussians(&self.overall.mixtures);
        }
        self.starts
            .iter()
            .flat_map(|batch| as_gaussians(&batch.mixtures))
            .collect()
    }
}

/// For `which` of the records, the mean and the variance of each measure, over the `starts`.
/// Both are zero where the record has a cell, or is too far from every component for single precision.
pub fn moments(starts: &[Vec<Gaussian>], records: &Csr, which: &[usize]) -> Vec<[f32; 2]> {
    let mut moments = vec![[0.0; 2]; which.len() * records.width()];
    Expectation {
        mixtures: starts,
        records,
        which,
        output: Expected::Moments(&mut moments),
    }
    .run();
    for sums in &mut moments {
        let [mean, square] = sums.map(|sum| sum / starts.len() as f32);
        *sums = if square > 0.0 && square < 1e12 {
            [mean, (square - mean * mean).max(LEAST_VARIANCE as f32)]
        } else {
            [0.0; 2]
        };
    }
    moments
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn expectations_match_the_conditional_distributions() {
        let component = |k: u64| {
            let root = Small::from_iterator(5, 5, gaussian(5, 5, k));
            Component {
                weight: 1.0 + k as f64,
                mean: DVector::from_iterator(5, gaussian(5, 1, !k)),
                covariance: &root * root.transpose() + Small::identity(5, 5),
            }
        };
        let components: Vec<Component> = (0..11).map(component).collect();
        let observed = [0, 2, 3];
        let values = DVector::from_vec(vec![0.5, -1.0, 2.0]);
        let records = Csr::collect(1, 5, |_| {
            observed.into_iter().zip(values.iter().map(|&value| value as f32))
        });
        let mut moments = [[0.0; 2]; 5];
        let gaussians: Vec<Gaussian> = components.iter().map(Component::gaussian).collect();
        Expectation {
            mixtures: &[gaussians],
            records: &records,
            which: &[0],
            output: Expected::Moments(&mut moments),
        }
        .run();
        for at in [1, 4] {
            let mut sums = [0.0; 3];
            for Component {
                weight,
                mean,
                covariance,
            } in &components
            {
                let inverse = covariance
                    .select_rows(&observed)
                    .select_columns(&observed)
                    .try_inverse()
                    .unwrap();
                let deviation = &values - mean.select_rows(&observed);
                let cross = covariance.column(at).select_rows(&observed);
                let density =
                    weight * inverse.determinant().sqrt() * (-0.5 * deviation.dot(&(&inverse * &deviation))).exp();
                let mean = mean[at] + cross.dot(&(&inverse * deviation));
                let variance = covariance[(at, at)] - cross.dot(&(&inverse * &cross));
                sums = [
                    sums[0] + density * mean,
                    sums[1] + density * (mean * mean + variance),
                    sums[2] + density,
                ];
            }
            assert!(
                (0..2).all(|k| (f64::from(moments[at][k]) - sums[k] / sums[2]).abs() < 2e-3),
                "{moments:?} {sums:?}"
            );
        }
    }
}
