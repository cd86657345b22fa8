//! The stage that users know as "local models", for a narrow table: a mixture of Gaussians over its records, fitted by EM on the observed cells.
//!
//! ```text
//! record ~ Σ_k π_k N(μ_k, Σ_k)        estimate = Σ_k P(k | observed) E[missing | observed, k]
//! ```
//!
//! Each `Σ_k` is pulled toward a share of the one Gaussian that fits all records, as if by as many records as there are
//! measures. Several starts are averaged.

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training};
use crate::plan::{Plan, Skipped, work_per_record};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::kernels::{Expectation, Expected, Gaussian, Scatter, pack, packed_len, unpack};
use mc_numeric::linalg::{Small, eigen_descending};
use mc_numeric::matrix::{Axis, Csr, Pair};
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use nalgebra::DVector;
use serde::{Deserialize, Serialize};
use std::ops::Range;

const ROUNDS: usize = 15;
/// The share of the overall covariance that a component's is pulled toward.
const PRIOR_SHARE: f64 = 0.4;
/// The least variance in any direction, which single precision can still invert.
const LEAST_VARIANCE: f64 = 1e-4;
/// A component has this many records for each measure, within these bounds on their number.
const RECORDS_PER_MEASURE: usize = 10;
const FEWEST_COMPONENTS: usize = 3;
const MOST_COMPONENTS: usize = 32;
const MOST_IN_A_PROBE: usize = 8;
/// The most multiplications that a round of one start may cost.
const MOST_WORK: usize = 400_000_000;
const CHUNK: usize = 256;
/// A pass costs no more for this many components than for one, on the widest processors.
const LANES: usize = 16;

/// Mixtures of Gaussians over the lines of one axis.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mixture {
    /// The axis of the records.
    pub axis: Axis,
    /// One mixture for each start. They are kept only if the records are rows, which can be updated.
    pub starts: Vec<Vec<Gaussian>>,
}

/// A record's mean and variance for each measure. The variance is zero where it has a cell.
type Line = Vec<[f32; 2]>;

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

/// Runs EM for each of the `mixtures`, on the `sample` of the records.
fn fit(records: &Csr, sample: &[usize], mixtures: &mut [Vec<Component>], prior: &Small, strength: f64) {
    let size = records.width();
    let empty = vec![
        Scatter {
            count: 0.0,
            first: vec![0.0; size],
            second: vec![0.0; packed_len(size)]
        };
        mixtures.iter().map(Vec::len).sum()
    ];
    for _ in 0..ROUNDS {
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
            component.update(&sums, prior, strength);
        }
    }
}

/// One fitted mixture for each start.
fn mixtures(records: &Csr, training: &Training) -> Vec<Vec<Gaussian>> {
    let is_probe = training.is_probe;
    let size = records.width();
    let per_record = work_per_record(size, size - records.cells() / records.len());
    let (most_components, most_work) = if is_probe {
        (MOST_IN_A_PROBE, MOST_WORK / 16)
    } else {
        (MOST_COMPONENTS, MOST_WORK)
    };
    // Each component needs its records, and each record costs every component.
    let affordable = (most_work / (per_record * RECORDS_PER_MEASURE * size)).isqrt();
    let count = (records.len() / (RECORDS_PER_MEASURE * size))
        .min(affordable)
        .clamp(FEWEST_COMPONENTS, most_components);
    let share = (most_work / (per_record * count.max(8))).max(RECORDS_PER_MEASURE * size) as f64 / records.len() as f64;
    let split = HashSplit::new(training.seed, "mixture");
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
    let mut overall = [vec![standard]];
    fit(records, &sample_of(0), &mut overall, &identity, 0.1);
    let overall = &overall[0][0];
    let prior = &overall.covariance * PRIOR_SHARE;
    let at_record = |&record: &usize| {
        let mut mean = overall.mean.clone();
        records.entries(record).for_each(|(at, value)| mean[at] = value.into());
        Component {
            weight: 1.0,
            mean,
            covariance: overall.covariance.clone(),
        }
    };
    let of_starts = |starts: Range<usize>| {
        let start = |start: usize| sample_of(start).iter().take(count).map(at_record).collect();
        let mut mixtures: Vec<Vec<Component>> = starts.clone().map(start).collect();
        if mixtures.iter().any(Vec::is_empty) {
            return vec![vec![overall.gaussian()]];
        }
        fit(records, &sample_of(starts.start), &mut mixtures, &prior, size as f64);
        as_gaussians(&mixtures)
    };
    let starts = if is_probe { 1 } else { training.plan.starts };
    // Starts that all see every record can share the passes over them.
    let together = if share >= 1.0 { (LANES / count).max(1) } else { 1 };
    parallel::concatenated(parallel::map(parallel::runs_of(starts, together), of_starts))
}

/// The lines of the `records`, given each start's mixture.
fn condition(starts: &[Vec<Gaussian>], records: &Csr) -> Vec<Line> {
    let size = records.width();
    let _memory = reserve(records.len() * size * size_of::<[f32; 2]>());
    let estimate = |sums: &[f32; 2]| {
        let [mean, square] = sums.map(|sum| sum / starts.len() as f32);
        if square > 0.0 && square < 1e12 {
            [mean, (square - mean * mean).max(LEAST_VARIANCE as f32)]
        } else {
            [0.0; 2]
        }
    };
    let of_chunk = |chunk: Range<usize>| {
        let which: Vec<usize> = chunk.collect();
        let mut moments = vec![[0.0; 2]; which.len() * size];
        Expectation {
            mixtures: starts,
            records,
            which: &which,
            output: Expected::Moments(&mut moments),
        }
        .run();
        let of_record = |(&record, moments): (&usize, &[[f32; 2]])| {
            let has_holes = records.count(record) < size;
            moments.iter().take_while(|_| has_holes).map(estimate).collect()
        };
        which.iter().zip(moments.chunks(size)).map(of_record).collect()
    };
    parallel::concatenated(parallel::map(parallel::runs_of(records.len(), CHUNK), of_chunk))
}

impl Stage for Mixture {
    const NAME: &'static str = "local models";
    const HAS_PROBE: bool = true;
    type Line = Line;

    fn applies(_: &Dataset, _: &Schema, plan: &Plan) -> Result<(), Skipped> {
        plan.row_stages.and(plan.records).map(drop)
    }

    fn fit(training: &Training) -> Option<Fitted<Self>> {
        enter_phase("fitting local models");
        let (axis, cells) = (training.plan.records.ok()?, &training.cells.standard);
        let by_column = (axis == Axis::Col).then(|| cells.transposed());
        let records = by_column.as_ref().unwrap_or(cells);
        let _memory = reserve(40 * MOST_COMPONENTS * records.width().pow(2) * size_of::<f64>());
        let mut starts = mixtures(records, training);
        let cols = by_column.map(|records| condition(&std::mem::take(&mut starts), &records));
        Some(Fitted {
            stage: Self { axis, starts },
            lines: Pair::oriented(Axis::Col, cols.unwrap_or_default(), Vec::new()),
        })
    }

    fn rows(&self, cells: &Cells, _: &Known<Line>) -> Vec<Line> {
        let size = cells.standard.width();
        let suits = |own: &Gaussian| own.mean.len() == size && own.precision.len() == packed_len(size);
        let is_whole = |components: &Vec<Gaussian>| !components.is_empty() && components.iter().all(suits);
        if self.starts.is_empty() || !self.starts.iter().all(is_whole) {
            return Vec::new();
        }
        condition(&self.starts, &cells.standard)
    }

    fn predict(&self, row: At<Line>, col: At<Line>, _: Option<f64>, proposals: &mut [Proposal]) {
        let (record, measure) = self.axis.orient(row, col);
        let own = measure.slot.and_then(|slot| record.line.get(slot as usize));
        if let Some(&[mean, variance]) = own.filter(|own| own[1] > 0.0) {
            proposals[0] = Proposal::Estimate(mean.into(), variance);
        }
    }

    fn bytes(line: &Line) -> usize {
        size_of_val(&line[..])
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        super::example_table(600, 6, seed, |row, col, effects| {
            effects[(row, 0)].signum() * effects[(0, col)] + effects[(row, 1)].abs()
        })
    }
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
