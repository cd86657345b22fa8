//! Chosen entries of `XᵀX`, at a cost for each cell that does not grow with the length of its line.

use crate::control::checkpoint;
use crate::matrix::Csr;
use crate::parallel;
use std::ops::Range;

/// Each band of positions takes a pass over the lines, and its sums stay in cache.
const BANDS: usize = 8;
const LANES: usize = 4;

/// For each position and each of its `others`: the sum, over the lines, of the product of their two values.
pub fn pair_products(lines: &Csr, others: &[Vec<u32>]) -> Vec<Vec<f32>> {
    let of_band = |band: Range<usize>| {
        let others = &others[band.clone()];
        let mut sums: Vec<Vec<f32>> = others.iter().map(|list| vec![0.0; list.len()]).collect();
        // Its length is a power of two, so that indexing needs no check.
        let mut dense = vec![0.0f32; lines.width().next_power_of_two()];
        for line in 0..lines.len() {
            checkpoint();
            let (positions, values) = lines.line(line);
            let [first, end] = [band.start, band.end].map(|edge| positions.partition_point(|&at| (at as usize) < edge));
            let places = positions[first..end].iter().map(|&at| at as usize - band.start);
            if places.clone().all(|place| others[place].is_empty()) {
                continue;
            }
            lines.entries(line).for_each(|(at, value)| dense[at] = value);
            for (place, &own) in places.zip(&values[first..end]) {
                add_picked(&mut sums[place], own, &dense, &others[place]);
            }
            positions.iter().for_each(|&at| dense[at as usize] = 0.0);
        }
        sums
    };
    let bands = parallel::runs_of(others.len(), others.len().div_ceil(BANDS));
    parallel::concatenated(parallel::map(bands, of_band))
}

#[inline]
fn add_picked(sums: &mut [f32], factor: f32, dense: &[f32], places: &[u32]) {
    let Some(mask) = dense.len().checked_sub(1) else { return };
    let pick = |place: u32| dense[place as usize & mask];
    let ((sums, last_sums), (places, last_places)) = (sums.as_chunks_mut::<LANES>(), places.as_chunks::<LANES>());
    for (sums, places) in sums.iter_mut().zip(places) {
        let picked = places.map(pick);
        *sums = std::array::from_fn(|k| sums[k] + factor * picked[k]);
    }
    for (sum, &place) in last_sums.iter_mut().zip(last_places) {
        *sum += factor * pick(place);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sparse;

    #[test]
    fn the_products_are_the_plain_ones() {
        let lines = sparse(90, 70, 0.3, 1, |row, col| ((row + col) % 5) as f64).map(|_, _, value| value as f32);
        let others: Vec<Vec<u32>> = (0..70).map(|at| (at..69).step_by(3).collect()).collect();
        let plain = |a: usize, b: u32| {
            (0..90)
                .filter_map(|line| Some(lines.get(line, a)? * lines.get(line, b as usize)?))
                .sum()
        };
        let of_list = |(at, list): (usize, &Vec<u32>)| list.iter().map(|&other| plain(at, other)).collect();
        let expected: Vec<Vec<f32>> = others.iter().enumerate().map(of_list).collect();
        assert_eq!(pair_products(&lines, &others), expected);
    }
}
