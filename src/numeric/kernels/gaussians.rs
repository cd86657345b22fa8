//! The E-step of a mixture of Gaussians on records with missing values. Each SIMD lane holds one component.
//!
//! With `Λ` a component's precision, and `d` the record less its mean with zeros in the missing places `m`,
//! the missing values have mean `μ_m − Λ_mm⁻¹ (Λ d)_m` and covariance `Λ_mm⁻¹`.

use super::batched::*;
use super::{dispatch, dot_vectors};
use crate::control::checkpoint;
use crate::matrix::Csr;
use pulp::{Simd, WithSimd};
use serde::{Deserialize, Serialize};

/// A component that is less likely than this for a record is left out of its sums.
const NEGLIGIBLE: f32 = 1e-4;

/// One component, as the E-step takes it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Gaussian {
    pub mean: Vec<f32>,
    /// Packed.
    pub precision: Vec<f32>,
    /// `ln(weight) + ln(det Λ) / 2`.
    pub log_scale: f32,
}

/// One component's sums over records, weighted by its responsibility for each.
#[derive(Clone)]
pub struct Scatter {
    pub count: f64,
    /// Of the records' expected deviations from the component's mean, and of their packed outer products.
    pub first: Vec<f64>,
    pub second: Vec<f64>,
}

/// Where the E-step's results go.
pub enum Expected<'a> {
    /// Added to each component's sums.
    Sums(&'a mut [Scatter]),
    /// Each mixture's first two moments of each missing value are added to its place among all the records' values.
    Moments(&'a mut [[f32; 2]]),
}

/// The E-step for some of the `records`.
pub struct Expectation<'a> {
    /// Each is taken by itself, but small ones share a vector's lanes. Their components are numbered end to end.
    pub mixtures: &'a [Vec<Gaussian>],
    pub records: &'a Csr,
    pub which: &'a [usize],
    pub output: Expected<'a>,
}

impl Expectation<'_> {
    /// Runs it with the best instructions that the processor has.
    pub fn run(self) {
        dispatch(self);
    }
}

/// A vector's worth of components, with what they make of the present record.
struct Lanes<S: Simd> {
    mean: Vec<S::f32s>,
    precision: Vec<S::f32s>,
    deviation: Vec<S::f32s>,
    /// Packed, of the missing values.
    covariance: Vec<S::f32s>,
    first: Vec<S::f32s>,
    second: Vec<S::f32s>,
}

struct Scratch<S: Simd> {
    product: Vec<S::f32s>,
    root: Vec<S::f32s>,
    rhs: Vec<S::f32s>,
    shift: Vec<S::f32s>,
}

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    fn new(simd: S, components: &[&Gaussian]) -> Self {
        let size = components[0].mean.len();
        let zeros = |len: usize| vec![simd.splat_f32s(0.0); len];
        let slots: Vec<usize> = (0..S::F32_LANES).map(|lane| lane.min(components.len() - 1)).collect();
        let [mut mean, deviation, first] = [size; 3].map(zeros);
        let [mut precision, covariance, second] = [packed_len(size); 3].map(zeros);
        load::<S>(&mut mean, &slots, |slot| &components[slot].mean);
        load::<S>(&mut precision, &slots, |slot| &components[slot].precision);
        Self {
            mean,
            precision,
            deviation,
            covariance,
            first,
            second,
        }
    }

    /// Conditions on a record, and adds its log density to `logs`.
    #[inline(always)]
    fn condition(
        &mut self,
        simd: S,
        cells: (&[u32], &[f32]),
        missing: &[usize],
        scratch: &mut Scratch<S>,
        logs: &mut [f32],
    ) {
        let count = missing.len();
        self.deviation.fill(simd.splat_f32s(0.0));
        for (&at, &value) in cells.0.iter().zip(cells.1) {
            self.deviation[at as usize] = simd.sub_f32s(simd.splat_f32s(value), self.mean[at as usize]);
        }
        symmetric_times(simd, &self.precision, &self.deviation, &mut scratch.product);
        let root = &mut scratch.root[..packed_len(count)];
        let rhs = &mut scratch.rhs[..count];
        let shift = &mut scratch.shift[..count];
        for (i, &row) in missing.iter().enumerate() {
            rhs[i] = simd.neg_f32s(scratch.product[row]);
            for (j, &col) in missing[..=i].iter().enumerate() {
                root[packed(i, j)] = self.precision[packed(row, col)];
            }
        }
        invert_root(simd, root, shift);
        apply_root(simd, root, rhs, &mut self.covariance[..packed_len(count)], shift);
        let distance = simd.sub_f32s(
            dot_vectors(simd, &scratch.product, &self.deviation),
            dot_vectors(simd, rhs, shift),
        );
        for (&at, &shift) in missing.iter().zip(&*shift) {
            self.deviation[at] = shift;
        }
        add_log_diagonal::<S>(root, count, logs);
        for (at, log) in logs.iter_mut().enumerate() {
            *log -= 0.5 * lane::<S>(distance, at);
        }
    }

    #[inline(always)]
    fn add_to_sums(&mut self, simd: S, share: S::f32s, missing: &[usize]) {
        add_scaled(simd, &mut self.first, share, &self.deviation);
        for (i, &deviation) in self.deviation.iter().enumerate() {
            add_scaled(
                simd,
                &mut self.second[packed(i, 0)..=packed(i, i)],
                simd.mul_f32s(share, deviation),
                &self.deviation,
            );
        }
        for (i, &row) in missing.iter().enumerate() {
            for (j, &col) in missing[..=i].iter().enumerate() {
                let total = &mut self.second[packed(row, col)];
                *total = simd.mul_add_e_f32s(share, self.covariance[packed(i, j)], *total);
            }
        }
    }

    #[inline(always)]
    fn add_to_moments(&self, simd: S, share: S::f32s, missing: &[usize], moments: &mut [[f32; 2]]) {
        for (i, &at) in missing.iter().enumerate() {
            let mean = simd.add_f32s(self.mean[at], self.deviation[at]);
            let square = simd.mul_add_e_f32s(mean, mean, self.covariance[packed(i, i)]);
            moments[at][0] += simd.reduce_sum_f32s(simd.mul_f32s(share, mean));
            moments[at][1] += simd.reduce_sum_f32s(simd.mul_f32s(share, square));
        }
    }
}

/// Turns log weights into shares that add up to one.
#[inline(always)]
pub fn softmax(logs: &mut [f32]) {
    let most = logs.iter().copied().fold(f32::MIN, f32::max);
    logs.iter_mut()
        .for_each(|log| *log = if *log > most - 20.0 { (*log - most).exp() } else { 0.0 });
    let total: f32 = logs.iter().sum();
    logs.iter_mut().for_each(|share| *share /= total.max(f32::MIN_POSITIVE));
}

impl WithSimd for Expectation<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self {
            mixtures,
            records,
            which,
            mut output,
        } = self;
        let components: Vec<&Gaussian> = mixtures.iter().flatten().collect();
        let size = records.width();
        let mut groups: Vec<Lanes<S>> = components
            .chunks(S::F32_LANES)
            .map(|group| Lanes::new(simd, group))
            .collect();
        let zeros = |len: usize| vec![simd.splat_f32s(0.0); len];
        let mut scratch = Scratch::<S> {
            product: zeros(size),
            root: zeros(packed_len(size)),
            rhs: zeros(size),
            shift: zeros(size),
        };
        let mut shares = vec![0.0; groups.len() * S::F32_LANES];
        let mut missing = Vec::with_capacity(size);
        for (slot, &record) in which.iter().enumerate() {
            checkpoint();
            let cells = records.line(record);
            let mut observed = cells.0.iter().peekable();
            missing.clear();
            missing.extend((0..size).filter(|&at| observed.next_if(|&&next| next as usize == at).is_none()));
            if missing.is_empty() && matches!(output, Expected::Moments(_)) {
                continue;
            }
            let logs = &mut shares[..components.len()];
            logs.iter_mut()
                .zip(&components)
                .for_each(|(log, component)| *log = component.log_scale);
            for (group, logs) in groups.iter_mut().zip(logs.chunks_mut(S::F32_LANES)) {
                group.condition(simd, cells, &missing, &mut scratch, logs);
            }
            let mut rest = logs;
            for mixture in mixtures {
                softmax(rest.split_off_mut(..mixture.len()).expect("each component has a place"));
            }
            for (group, &share) in groups.iter_mut().zip(S::as_simd_f32s(&shares).0) {
                match &mut output {
                    _ if simd.reduce_sum_f32s(share) < NEGLIGIBLE => {}
                    Expected::Sums(_) => group.add_to_sums(simd, share, &missing),
                    Expected::Moments(moments) => {
                        group.add_to_moments(simd, share, &missing, &mut moments[slot * size..])
                    }
                }
            }
            if let Expected::Sums(sums) = &mut output {
                sums.iter_mut()
                    .zip(&shares)
                    .for_each(|(sum, &share)| sum.count += f64::from(share));
            }
        }
        let Expected::Sums(sums) = output else { return };
        for (component, sum) in sums.iter_mut().enumerate() {
            let group = &groups[component / S::F32_LANES];
            let at = component % S::F32_LANES;
            for (totals, parts) in [(&mut sum.first, &group.first), (&mut sum.second, &group.second)] {
                totals
                    .iter_mut()
                    .zip(parts)
                    .for_each(|(total, &part)| *total += f64::from(lane::<S>(part, at)));
            }
        }
    }
}
