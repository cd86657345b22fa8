//! A shard's side of each pass.

use super::{Reply, Task};
use crate::units::Transform;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::{Csr, Observed, Pair};

/// What a sampled cell takes, as it is and encoded.
const BYTES_PER_SENT_CELL: usize = 60;

/// `None` if the task does not suit these cells. A survey's `ids` are left for the caller to fill in.
pub fn perform(task: &Task, cells: &Csr<f64>) -> Option<Reply> {
    enter_phase("working for a coordinator");
    let shape = Pair {
        rows: cells.len(),
        cols: cells.width(),
    };
    match task {
        Task::Survey => {
            let counts = Pair {
                rows: cells.counts().collect(),
                cols: cells.counts_across(),
            };
            let counts = counts.map(|counts: &Vec<usize>| counts.iter().map(|&count| count as u32).collect());
            Some(Reply::Survey {
                ids: Pair::default(),
                counts,
                all_ones: cells.values().iter().all(|&value| value == 1.0),
            })
        }
        Task::Sample(rows) => {
            (rows.is_sorted_by(|a, b| a < b) && rows.last().is_none_or(|&last| (last as usize) < shape.rows))
                .then_some(())?;
            let _memory =
                reserve(rows.iter().map(|&row| cells.count(row as usize)).sum::<usize>() * BYTES_PER_SENT_CELL);
            Some(Reply::Sample(
                rows.iter()
                    .map(|&row| {
                        cells
                            .entries(row as usize)
                            .map(|(col, value)| (col as u32, value))
                            .collect()
                    })
                    .collect(),
            ))
        }
        Task::Project(vectors) => {
            let width = vectors.first()?.len();
            (vectors.len() == shape.cols && width > 0 && vectors.iter().all(|vector| vector.len() == width))
                .then_some(())?;
            let _memory = reserve(shape.sum() * width * 24 + cells.cells() * 8);
            let dense = Tall::from_shape_fn((shape.cols, width), |(col, k)| vectors[col][k].into());
            let sums = sparse_times(&cells.map(|_, _, _| 1.0f32), dense.view());
            Some(Reply::Project(
                sums.rows()
                    .into_iter()
                    .map(|row| row.iter().map(|&sum| sum as f32).collect())
                    .collect(),
            ))
        }
        Task::Sweep(transforms, round) => {
            ([1, shape.cols].contains(&transforms.len())
                && transforms.iter().all(Transform::is_sound)
                && round.suits(shape))
            .then_some(())?;
            let _memory = reserve(cells.cells() * Observed::BYTES_PER_CELL);
            let standardise =
                |_, col: usize, value| transforms[col.min(transforms.len() - 1)].standardise(value) as f32;
            Some(Reply::Sweep(round.run(&Observed::from_rows(cells.map(standardise)))))
        }
    }
}
