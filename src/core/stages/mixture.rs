//! Local models for a narrow table: a mixture of Gaussians over its records, fitted by EM on the observed cells.
//!
//! Each component's covariance is pulled toward a share of the one Gaussian that fits all records, as if by as many
//! records as there are measures. Several starts are averaged.

use crate::model::Model;
use crate::plan::work_per_record;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::kernels::{Expectation, Expected, Gaussian, Scatter, pack, packed_len, unpack};
use mc_numeric::linalg::{Small, eigen_descending};
use mc_numeric::matrix::{Axis, Csr};
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use nalgebra::DVector;

const ROUNDS: usize = 15;
/// The share of the overall covariance that a component's is pulled toward.
const PRIOR_SHARE: f64 = 0.4;
/// The least variance in any direction, which single precision can still invert.
const LEAST_VARIANCE: f64 = 1e-4;
/// A component has this many records for each measure, within these bounds on their number.
const RECORDS_PER_MEASURE: usize = 10;
const COMPONENTS: (usize, usize) = (3, 32);
/// The most multiplications that a record may cost a component, and the most that a round of one start may cost.
const MOST_WORK: (usize, usize) = (40_000, 400_000_000);
/// From this many records, two starts are as good as four.
const MANY_RECORDS: usize = 20_000;
const CHUNK: usize = 256;

/// How hard to try.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Starts {
    /// One start, with few components and records.
    Probe,
    One,
    Several,
}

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

/// Runs EM on the `sample` of the records.
fn fit(
    records: &Csr,
    sample: &[usize],
    mut components: Vec<Component>,
    prior: &Small,
    strength: f64,
) -> Vec<Component> {
    let size = records.width();
    let empty = vec![
        Scatter {
            count: 0.0,
            first: vec![0.0; size],
            second: vec![0.0; packed_len(size)]
        };
        components.len()
    ];
    for _ in 0..ROUNDS {
        let gaussians: Vec<Gaussian> = parallel::map(&components, Component::gaussian);
        let of_chunk = |which: &[usize]| {
            let mut sums = empty.clone();
            Expectation {
                components: &gaussians,
                records,
                which,
                output: Expected::Sums(&mut sums),
            }
            .run();
            sums
        };
        let parts: Vec<Vec<Scatter>> = parallel::map(sample.chunks(sample.len().div_ceil(8).max(CHUNK)), of_chunk);
        for (k, component) in components.iter_mut().enumerate() {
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
            component.update(&sums, prior, strength);
        }
    }
    components
}

/// One fitted mixture for each start.
fn mixtures(records: &Csr, starts: Starts, seed: u64) -> Vec<Vec<Gaussian>> {
    let size = records.width();
    let per_record = work_per_record(size, size - records.cells() / records.len());
    let (most_components, most_work) = if starts == Starts::Probe {
        (8, MOST_WORK.1 / 16)
    } else {
        (COMPONENTS.1, MOST_WORK.1)
    };
    // Each component needs its records, and each record costs every component.
    let affordable = (most_work / (per_record * RECORDS_PER_MEASURE * size)).isqrt();
    let count = (records.len() / (RECORDS_PER_MEASURE * size))
        .min(affordable)
        .clamp(COMPONENTS.0, most_components);
    let share = (most_work / (per_record * count.max(8))).max(RECORDS_PER_MEASURE * size) as f64 / records.len() as f64;
    let split = HashSplit::new(seed, "mixture");
    let sample_of = |start: usize| {
        let mut sample: Vec<usize> = (0..records.len())
            .filter(|&record| records.count(record) > 0 && split.draw(record, start) < share)
            .collect();
        sample.sort_by_cached_key(|&record| split.draw(record, start).to_bits());
        sample
    };
    let identity = Small::identity(size, size);
    let standard = Component {
        weight: 1.0,
        mean: DVector::zeros(size),
        covariance: identity.clone(),
    };
    let overall = fit(records, &sample_of(0), vec![standard], &identity, 0.1).remove(0);
    let prior = &overall.covariance * PRIOR_SHARE;
    let from_start = |start: usize| {
        let sample = sample_of(start);
        let at_record = |&record: &usize| {
            let mut mean = overall.mean.clone();
            records.entries(record).for_each(|(at, value)| mean[at] = value.into());
            Component {
                weight: 1.0,
                mean,
                covariance: overall.covariance.clone(),
            }
        };
        let components: Vec<Component> = sample.iter().take(count).map(at_record).collect();
        if components.is_empty() {
            return vec![overall.gaussian()];
        }
        fit(records, &sample, components, &prior, size as f64)
            .iter()
            .map(Component::gaussian)
            .collect()
    };
    let count = match starts {
        Starts::Probe | Starts::One => 1,
        Starts::Several if records.len() > MANY_RECORDS => 2,
        Starts::Several => 4,
    };
    parallel::map(0..count, from_start)
}

/// Gives each line of `axis` the mixture's estimates of its missing cells. `cells` are standardised, and by row.
pub fn attach(model: &mut Model, cells: &Csr, axis: Axis, starts: Starts, seed: u64) {
    enter_phase("fitting local models");
    let by_column = (axis == Axis::Col).then(|| cells.transposed());
    let records = by_column.as_ref().unwrap_or(cells);
    let size = records.width();
    let _memory =
        reserve(records.len() * size * size_of::<[f32; 2]>() + 40 * COMPONENTS.1 * size * size * size_of::<f64>());
    let mixtures = mixtures(records, starts, seed);
    parallel::for_each(
        model.profiles[axis].chunks_mut(CHUNK).enumerate(),
        |(chunk, profiles)| {
            let which: Vec<usize> = (chunk * CHUNK..).take(profiles.len()).collect();
            let mut moments = vec![[0.0; 2]; which.len() * size];
            for components in &mixtures {
                Expectation {
                    components,
                    records,
                    which: &which,
                    output: Expected::Moments(&mut moments),
                }
                .run();
            }
            let estimate = |sums: &[f32; 2]| {
                let [mean, square] = sums.map(|sum| sum / mixtures.len() as f32);
                if square > 0.0 && square < 1e12 {
                    [mean, (square - mean * mean).max(LEAST_VARIANCE as f32)]
                } else {
                    [0.0; 2]
                }
            };
            for (profile, moments) in profiles.iter_mut().zip(moments.chunks(size)) {
                profile.context_mut().mixture = moments.iter().map(estimate).collect();
            }
        },
    );
    model.head.corrections.mixture = Some(axis);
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
            components: &gaussians,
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
