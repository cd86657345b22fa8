//! How usual a value is among the others of its line, with no model at all.

use bytemuck::{Pod, Zeroable};
use mc_numeric::matrix::Csr;
use std::ops::Range;

/// A share is taken of a line that has this many more cells, all different. A short line proves little.
const UNSEEN_CELLS: f32 = 30.0;
/// Values that are closer than this, in standard units, count as one: `sqrt(2π · LEAST_VARIANCE)`.
const RESOLUTION: f32 = 0.025;
/// The peak of a normal density is one over this many standard deviations.
const NORMAL_WIDTH: f32 = 2.5;
/// Its middle half spans this many.
const NORMAL_QUARTILES: f32 = 1.35;

/// A value among the others of one line.
#[repr(C)]
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
pub struct Crowding {
    /// How many others there are, and how many of them are equal to it.
    pub others: f32,
    pub equals: f32,
    /// The share that is within [`RESOLUTION`] of it, without its equals, by a nearest-neighbour density. It is zero in a
    /// stretch of one value, since only an exact repeat would look the same.
    near: f32,
    /// In standard units, of an interval in the thick of the line that would hold as many cells as are equal to it.
    pub width: f32,
}

impl Crowding {
    /// Of the value that fills `run`. This many of its cells are its `own`, and prove nothing of it.
    fn of(sorted: &[f64], run: Range<usize>, own: usize, standardise: impl Fn(f64) -> f64) -> Self {
        let reach = sorted.len().isqrt().max(run.len()).div_ceil(2);
        let window = run.start.saturating_sub(reach)..(run.end + reach).min(sorted.len());
        let distance = |first: usize, last: usize| (standardise(sorted[last]) - standardise(sorted[first])) as f32;
        let others = (sorted.len() - own) as f32;
        let share_of = |cells: usize| cells.saturating_sub(run.len() + 1) as f32 / (others + UNSEEN_CELLS);
        let span = distance(window.start, window.end - 1);
        // Where a gross fault has stretched the units, most of a line can lie closer together than any fit resolves.
        let density = if span < RESOLUTION {
            let centre = standardise(sorted[run.start]);
            let up_to = |offset: f32| sorted.partition_point(|&value| standardise(value) < centre + f64::from(offset));
            share_of((up_to(RESOLUTION / 2.0) - up_to(-RESOLUTION / 2.0)).max(window.len())) / RESOLUTION
        } else {
            share_of(window.len()) / span
        };
        let mut crowding = Self {
            others,
            equals: (run.len() - own) as f32,
            near: if own > 1 { 0.0 } else { density * RESOLUTION },
            width: 0.0,
        };
        if run.len() > own {
            let spread = (distance(sorted.len() / 4, sorted.len() * 3 / 4) / NORMAL_QUARTILES).min(1.0);
            crowding.width = crowding.cautious_share() * (NORMAL_WIDTH * spread).min(density.recip());
        }
        crowding
    }

    /// The share of the others that are equal to it.
    pub fn share(self) -> f32 {
        self.equals / self.others.max(1.0)
    }

    /// The same, shrunk if the line is short.
    pub fn cautious_share(self) -> f32 {
        self.equals / (self.others + UNSEEN_CELLS)
    }

    /// The chance of this value, going by the line alone.
    pub fn chance(self) -> f32 {
        self.share().max(self.near)
    }
}

/// Each cell's crowding in its line. `standardise` takes (line, position, value). If the lines `are_series`, a stretch
/// of one value counts only for other stretches, or else a stuck sensor would make its own value look usual.
pub fn crowding(
    lines: &Csr<f64>,
    are_series: bool,
    standardise: impl Fn(usize, usize, f64) -> f64 + Sync,
) -> Csr<Crowding> {
    lines.map_lines(&|line, crowding: &mut [Crowding]| {
        let (positions, values) = lines.line(line);
        let mut order: Vec<(f64, usize)> = values.iter().copied().zip(0..).collect();
        order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let sorted: Vec<f64> = order.iter().map(|entry| entry.0).collect();
        let stretches = values.chunk_by(|a, b| are_series && a == b);
        let own = Vec::from_iter(stretches.flat_map(|stretch| std::iter::repeat_n(stretch.len(), stretch.len())));
        let mut start = 0;
        for run in order.chunk_by(|a, b| a.0 == b.0) {
            for &(_, slot) in run {
                let in_its_units = |value| standardise(line, positions[slot] as usize, value);
                crowding[slot] = Crowding::of(&sorted, start..start + run.len(), own[slot], in_its_units);
            }
            start += run.len();
        }
    })
}
