//! Cuts a very wide table into parts of related columns, so that the time of the stages stays linear in the cells.

use super::frame::Frame;
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::parallel;
use ndarray::{Array1, Array2};

/// A table with more columns than this is cut, into parts of up to so many. The matrix stage then spans them all.
pub const MOST_UNPARTED: usize = 100;
const MOST_IN_A_PART: usize = 32;
/// The rows in which columns are compared.
const COMPARED_ROWS: usize = 500;

/// The sizes of the columns' correlations. A missing value counts as the mean.
fn correlations(frame: &Frame, cols: &[usize]) -> Array2<f32> {
    let rows: Vec<usize> = (0..frame.rows())
        .step_by(frame.rows().div_ceil(COMPARED_ROWS))
        .collect();
    let mut all = Array2::zeros((cols.len(), rows.len()));
    for (&col, mut own) in cols.iter().zip(all.rows_mut()) {
        checkpoint();
        let values: Vec<Option<f64>> = rows
            .iter()
            .map(|&row| Some(frame.as_number(col, frame.get(row, col)?)))
            .collect();
        let mean = values.iter().flatten().sum::<f64>() / values.iter().flatten().count() as f64;
        let centred = Array1::from_iter(
            values
                .iter()
                .map(|value| value.map_or(0.0, |value| (value - mean) as f32)),
        );
        own.assign(&(&centred / centred.dot(&centred).sqrt().max(f32::MIN_POSITIVE)));
    }
    let mut products = Array2::zeros((cols.len(), cols.len()));
    let bands = products
        .axis_chunks_iter_mut(ndarray::Axis(0), 64)
        .zip(all.axis_chunks_iter(ndarray::Axis(0), 64));
    parallel::for_each(bands, |(mut band, own)| band.assign(&own.dot(&all.t()).abs()));
    products
}

/// Of the columns `cols`. They are taken in the order in which Prim's algorithm joins them by their correlations, so a
/// column is seldom parted from the one that is most like it.
pub fn split(frame: &Frame, cols: Vec<usize>) -> Vec<Vec<usize>> {
    if cols.len() <= MOST_UNPARTED {
        return vec![cols];
    }
    let _memory = reserve(4 * cols.len() * (cols.len() + 2 * COMPARED_ROWS));
    let correlations = correlations(frame, &cols);
    let (mut left, mut joined): (Vec<(usize, f32)>, _) =
        ((0..cols.len()).map(|slot| (slot, 0.0)).collect(), Vec::new());
    while let Some(nearest) = (0..left.len()).max_by(|&a, &b| left[a].1.total_cmp(&left[b].1)) {
        let slot = left.swap_remove(nearest).0;
        joined.push(cols[slot]);
        left.iter_mut()
            .for_each(|other| other.1 = other.1.max(correlations[(slot, other.0)]));
    }
    let count = cols.len().div_ceil(MOST_IN_A_PART);
    (0..count)
        .map(|part| joined[part * cols.len() / count..(part + 1) * cols.len() / count].to_vec())
        .collect()
}
