//! The factors of a model of events, which serve segments and likeness: the leading singular vectors of the mask.

use crate::features::Categories;
use crate::model::{Head, Latent, Profile};
use crate::options::Options;
use crate::schema::Dataset;
use mc_numeric::control::{checkpoint, enter_phase, reserve};
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::{Search, count_weights, weighted_singular};
use mc_numeric::matrix::{Axis, Csr, Observed, Pair};
use ndarray::{ArrayView1, s};

const USUAL_RANK: usize = 15;
/// A line with this many events is half known.
const HALF_KNOWN: f64 = 2.0;

/// A line is known by its direction. Its length says how well, and its posterior variance makes up the rest.
pub fn latent(direction: ArrayView1<f64>, cells: usize) -> Latent {
    let known = cells as f64 / (cells as f64 + HALF_KNOWN);
    let scale = known.sqrt() / direction.dot(&direction).sqrt().max(1e-30);
    let vector = std::iter::once(0.0)
        .chain(direction.iter().map(|entry| entry * scale))
        .collect();
    Latent {
        vector,
        precision: 1.0,
        posterior_variance: (1.0 - known) as f32,
    }
}

/// A row that came after the fit. Like any other, it points along the sum of its columns.
pub fn new_row(head: &Head, cols: &[&Profile]) -> Profile {
    let mut sum = ndarray::Array1::zeros(head.background.rank());
    cols.iter()
        .for_each(|col| sum += &ArrayView1::from(&col.background.vector[1..]));
    Profile::new(latent(sum.view(), cols.len()))
}

/// A line that has only features points the way that its like do. It is no better known than a line with one event.
fn place_by_features(lines: &mut [Profile], categories: &Categories) {
    let size = lines[0].background.vector.len() - 1;
    let mut points =
        ndarray::Array2::from_shape_fn((lines.len(), size), |(line, k)| lines[line].background.vector[k + 1]);
    categories.place_new_lines(&mut points, |line| lines[line].cells > 0);
    for (line, point) in lines.iter_mut().zip(points.rows()).filter(|(line, _)| line.cells == 0) {
        line.background = latent(point, usize::from(point.iter().any(|&entry| entry != 0.0)));
    }
}

/// Every line, with its factors and its count. `strengths` are those of the cells of `data`.
pub fn profiles(data: &Dataset, strengths: Csr, options: &Options) -> Pair<Vec<Profile>> {
    enter_phase("fitting the background");
    let mask = Observed::from_rows(strengths);
    let rank = options.rank.unwrap_or(USUAL_RANK.min(options.max_rank()));
    let _memory = reserve(data.shape().sum() * rank.saturating_sub(USUAL_RANK) * 5 * size_of::<f64>());
    // The first vector only repeats the counts.
    let singular = weighted_singular(&mask, &count_weights(&mask), Search::rough(rank + 1, 6, options.seed));
    let mut cols = ndarray::Array2::zeros((data.shape().cols, rank));
    cols.slice_mut(s![.., ..singular.values.len() - 1])
        .assign(&(&singular.vectors.cols * &ArrayView1::from(&singular.values)).slice(s![.., 1..]));
    drop(singular);
    let lines = |axis: Axis, directions: &ndarray::Array2<f64>| -> Vec<Profile> {
        let of_line = |(line, direction)| {
            checkpoint();
            let cells = mask[axis].count(line);
            Profile {
                cells: cells as u32,
                slot: Some(line as u32),
                ..Profile::new(latent(direction, cells))
            }
        };
        directions.rows().into_iter().enumerate().map(of_line).collect()
    };
    let profiles = lines(Axis::Col, &cols);
    cols.rows_mut()
        .into_iter()
        .zip(&profiles)
        .for_each(|(mut col, profile)| col.assign(&ArrayView1::from(&profile.background.vector[1..])));
    let mut profiles = Pair {
        rows: lines(Axis::Row, &sparse_times(&mask.rows, cols.view())),
        cols: profiles,
    };
    for axis in Axis::BOTH {
        data.categories[axis]
            .iter()
            .for_each(|categories| place_by_features(&mut profiles[axis], categories));
    }
    profiles
}
