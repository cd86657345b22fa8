//! The stage that users know as "local models", for a narrow table: [mixtures of Gaussians](crate::gaussians) over its
//! records.

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training};
use crate::gaussians::{CHUNK, Mixtures, Settings, moments};
use crate::plan::{Plan, Skipped};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::kernels::{Gaussian, packed_len};
use mc_numeric::matrix::{Axis, Csr, Pair};
use mc_numeric::parallel;
use serde::{Deserialize, Serialize};
use std::ops::Range;

const MOST_IN_A_PROBE: usize = 8;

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

/// The lines of the `records`, given each start's mixture.
fn condition(starts: &[Vec<Gaussian>], records: &Csr) -> Vec<Line> {
    let size = records.width();
    let _memory = reserve(records.len() * size * size_of::<[f32; 2]>());
    let of_chunk = |chunk: Range<usize>| {
        let which: Vec<usize> = chunk.collect();
        let moments = moments(starts, records, &which);
        let of_record = |(&record, moments): (&usize, &[[f32; 2]])| {
            let has_holes = records.count(record) < size;
            if has_holes { moments.to_vec() } else { Vec::new() }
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
        let records = &cells.along(axis);
        let mut settings = Settings::new(training.plan.starts, training.seed);
        let _memory = reserve(settings.bytes(records.width()));
        if training.is_probe {
            (settings.most_components, settings.starts) = (MOST_IN_A_PROBE, 1);
            settings.most_work /= 16;
        }
        let mut starts = Mixtures::fit(records, settings).gaussians();
        let cols = (axis == Axis::Col).then(|| condition(&std::mem::take(&mut starts), records));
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
