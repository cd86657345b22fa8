//! A row's drift over time: the mean of its residuals `e` around a cell's time, over each of several spans `s`.
//!
//! ```text
//! shift_s(t) = Σ_j k_j e_j / (2 + Σ_j k_j)        k_j = exp(−|t − t_j| / s)
//! ```

use super::{At, Cells, Fitted, Known, Proposal, Stage, Training, WholeRow};
use crate::plan::{Plan, Skipped, require};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::matrix::Pair;
use serde::{Deserialize, Serialize};

const SPANS: usize = 4;
/// A mean is shrunk as if by this much weight on zero.
const SHRINKAGE: f32 = 2.0;
/// How many of a row's cells count, on each side of a time.
const NEAREST: usize = 48;
/// The cells from which the typical gap between a row's times is found.
const SAMPLED_CELLS: usize = 100_000;

/// Residuals that are near in time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Time {
    /// From about the typical gap toward the whole history.
    pub spans: [f64; SPANS],
    /// The time of a cell that is asked for without one.
    pub latest: f64,
}

/// A row's (time, residual) cells, by rising time.
type Timeline = Vec<(f64, f32)>;

fn mean_around(timeline: &[(f64, f32)], time: f64, span: f64) -> f64 {
    let (before, after) = timeline.split_at(timeline.partition_point(|cell| cell.0 < time));
    let distance = |cell: &&(f64, f32)| ((cell.0 - time).abs() / span) as f32;
    let is_near = |cell: &&(f64, f32)| distance(cell) < 8.0;
    let earlier = before.iter().rev().take(NEAREST).take_while(is_near);
    let (mut sum, mut total) = (0.0, SHRINKAGE);
    for cell in earlier.chain(after.iter().take(NEAREST).take_while(is_near)) {
        let weight = (-distance(&cell)).exp();
        sum += weight * cell.1;
        total += weight;
    }
    f64::from(sum / total)
}

impl Time {
    fn shifts(&self, timeline: &Timeline, time: Option<f64>) -> [Proposal; SPANS] {
        self.spans
            .map(|span| Proposal::Shift(mean_around(timeline, time.unwrap_or(self.latest), span)))
    }
}

impl Stage for Time {
    const NAME: &'static str = "time";
    const TERMS: usize = SPANS;
    type Line = Timeline;

    fn applies(data: &Dataset, _: &Schema, plan: &Plan) -> Result<(), Skipped> {
        require(data.times.is_some(), "the option time is not given").and(plan.residual_stages)
    }

    fn fit(training: &Training) -> Option<Fitted<Self>> {
        enter_phase("ordering by time");
        let times = training.cells.data.times.as_ref()?;
        let (mut gaps, mut ties) = (Vec::new(), 0);
        for row in (0..times.len()).step_by(1 + times.cells() / SAMPLED_CELLS) {
            let mut own = times.line(row).1.to_vec();
            own.sort_unstable_by(f64::total_cmp);
            let steps = own.windows(2).map(|pair| pair[1] - pair[0]);
            ties += steps.clone().filter(|&gap| gap == 0.0).count();
            gaps.extend(steps.filter(|&gap| gap > 0.0 && gap.is_finite()));
        }
        gaps.sort_unstable_by(f64::total_cmp);
        let widen = |(first, last): (f64, f64), &time: &f64| (first.min(time), last.max(time));
        let (first, latest) = times.values().iter().fold((f64::MAX, f64::MIN), widen);
        // Where most cells share their time, as with dates, one span must tell that time from the next.
        let in_gaps = if ties > gaps.len() { 0.25 } else { 3.0 };
        let shortest = gaps
            .get(gaps.len() / 2)
            .map_or(1.0, |gap| (in_gaps * gap).clamp(f64::MIN_POSITIVE, f64::MAX));
        let ratio = ((latest - first) / shortest).clamp(1.0, 1e12).powf(1.0 / SPANS as f64);
        let spans = std::array::from_fn(|k| (shortest * ratio.powi(k as i32)).min(f64::MAX));
        Some(Fitted {
            stage: Self { spans, latest },
            lines: Pair::default(),
        })
    }

    fn rows(&self, cells: &Cells, _: &Known<Timeline>) -> Vec<Timeline> {
        let Some(times) = &cells.data.times else {
            return Vec::new();
        };
        let residuals = cells.residuals();
        let _memory = reserve(residuals.cells() * size_of::<(f64, f32)>());
        residuals.per_line(|row| {
            let timed = |(col, residual)| Some((times.get(row, col)?, residual));
            let mut timeline: Timeline = residuals.entries(row).filter_map(timed).collect();
            timeline.sort_by(|a, b| a.0.total_cmp(&b.0));
            timeline
        })
    }

    fn predict(&self, row: At<Timeline>, _: At<Timeline>, time: Option<f64>, proposals: &mut [Proposal]) {
        proposals.copy_from_slice(&self.shifts(row.line, time));
    }

    fn whole_rows<'a>(&'a self, cols: Vec<At<'a, Timeline>>) -> WholeRow<'a, Timeline> {
        Box::new(move |row| self.shifts(row.line, None).repeat(cols.len()))
    }

    fn bytes(line: &Timeline) -> usize {
        size_of_val(&line[..])
    }

    #[cfg(test)]
    fn example(seed: u64) -> Dataset {
        let day = |row: usize, col: usize| (row + col) % 4;
        let mut data = super::example_table(150, 40, seed, |row, col, effects| effects[(row, day(row, col))]);
        data.times = Some(data.cells.map(|row, col, _| (1000 * day(row, col) + col) as f64));
        data
    }
}
