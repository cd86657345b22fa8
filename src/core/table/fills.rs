//! From estimates to values that a column could hold.

use super::estimate::{Estimate, MOST_LEVELS};
use super::frame::Frame;
use super::target::Target;
use crate::schema::Field;
use mc_numeric::parallel;
use smallvec::SmallVec;

/// How many of a hole's likeliest levels are kept, in case the column refuses the first.
const RANKED: usize = 4;
/// A level must be this many times as likely as the commonest to come before it. Nearer ties are mostly noise.
const MARGIN: f64 = 1.15;
/// The holes of one task.
const CHUNK: usize = 4096;

/// The levels that have a chance, in the order in which they are tried as a fill.
pub(super) fn likeliest(estimate: &Estimate) -> SmallVec<[u32; MOST_LEVELS]> {
    estimate.ranked(MARGIN)
}

/// What a column's holes are to hold, in their order.
pub enum Fills {
    Numbers(Vec<f64>),
    Levels {
        /// For each hole, its likeliest levels from the top. The commonest makes up the number if few have a chance.
        likeliest: Vec<[u32; RANKED]>,
        /// All the levels, from the commonest.
        commonest: Vec<u32>,
    },
}

impl Fills {
    /// At most, while they are being made.
    pub(super) const BYTES_PER_HOLE: usize = 2 * size_of::<[u32; RANKED]>();

    /// For the `holes`, which are rows. A column with no target has no holes, or does not vary.
    pub(super) fn new(frame: &Frame, col: usize, holes: &[u32], target: Option<&Target>) -> Self {
        let centre = frame.centre(col);
        let estimate = |hole: usize| {
            target.map_or(&centre, |target| {
                &target.fills[target.holes.partition_point(|&row| row < holes[hole])]
            })
        };
        match &frame.fields[col] {
            Field::Measure(measure) => Self::Numbers(parallel::tabulate(holes.len(), CHUNK, |hole| {
                measure.fill(estimate(hole).value())
            })),
            Field::Category(levels) => {
                let of_hole = |hole: usize| {
                    let ranked = likeliest(estimate(hole));
                    std::array::from_fn(|place| levels[*ranked.get(place).unwrap_or(&0) as usize].0)
                };
                Self::Levels {
                    likeliest: parallel::tabulate(holes.len(), CHUNK, of_hole),
                    commonest: levels.iter().map(|level| level.0).collect(),
                }
            }
        }
    }
}
