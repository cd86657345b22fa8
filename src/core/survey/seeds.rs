//! Places where a block may be.
//!
//! A block is a singular vector of some [`View`] that is zero on most lines. The power method finds one from any of its
//! lines, if all but the entries that stand out are set to zero at each step. That sees blocks which are too faint, or
//! too small, for the leading singular vectors themselves. A block that is a good part of the table has no entries that
//! stand out, but does lead those vectors, so their ends are seeds too.

use super::budget::Budget;
use super::null::Null;
use super::race::are_alike;
use super::repeats::{copies, stuck_stretches};
use super::views::View;
use mc_numeric::control::checkpoint;
use mc_numeric::linalg::{Search, Tall, zero_filled_singular};
use mc_numeric::matrix::{Axis, Observed, Pair, Region};
use mc_numeric::random::HashSplit;

/// The starts on each axis of a view, and the steps of each.
const STARTS: usize = 16;
const STEPS: usize = 8;
/// Half of the starts are the lines that weigh most in this many singular vectors.
const VECTORS: usize = 16;
/// Half of the seeds have at most this many lines on a side.
const MOST_LINES: f64 = 40.0;
/// The others may have enough for this many cells in a line.
const MOST_CELLS: f64 = 100.0;
/// At least this many entries stand out.
const FEWEST_LINES: usize = 5;
/// An entry stands out from this many times the median size.
const BULK: f32 = 3.5;
/// That cut is at least this share of the size of the [`FEWEST_LINES`]-th largest entry.
const LOWEST_CUT: f32 = 0.3;
/// It is at most this share.
const HIGHEST_CUT: f32 = 0.45;

/// A few lines, each with a weight.
type Sparse = Vec<(u32, f32)>;

/// Keeps at most `most` entries that stand out.
fn truncate(vector: &mut Sparse, most: usize) {
    let by_size = |a: &(u32, f32), b: &(u32, f32)| b.1.abs().total_cmp(&a.1.abs());
    if vector.len() > FEWEST_LINES {
        let mut size_at = |place: usize| vector.select_nth_unstable_by(place, by_size).1.1.abs();
        let top = size_at(FEWEST_LINES - 1);
        let middle = vector.len() / 2;
        let cut = (BULK * vector.select_nth_unstable_by(middle, by_size).1.1.abs())
            .clamp(LOWEST_CUT * top, HIGHEST_CUT * top);
        vector.retain(|entry| entry.1.abs() >= cut);
    }
    if vector.len() > most {
        vector.select_nth_unstable_by(most, by_size);
        vector.truncate(most);
    }
}

/// The matrix times a vector over the lines of `axis`, at unit length. An entry counts only as far as two or more of
/// those lines agree on it, or else one heavy line would draw every start to itself.
fn multiply(matrix: &Observed, axis: Axis, vector: &Sparse) -> Sparse {
    checkpoint();
    let length = vector.iter().map(|entry| entry.1 * entry.1).sum::<f32>().sqrt();
    let mut sums = vec![(0.0f32, 0.0f32); matrix[axis].width()];
    for &(line, weight) in vector {
        let weight = weight / length;
        for (position, number) in matrix[axis].entries(line as usize) {
            let (term, (sum, squares)) = (weight * number, &mut sums[position]);
            *sum += term;
            *squares += term * term;
        }
    }
    let agreed = |(line, (sum, squares)): (u32, (f32, f32))| {
        (sum.abs() > 0.0).then(|| (line, (sum * sum - squares).max(1e-20).sqrt().copysign(sum)))
    };
    (0..).zip(sums).filter_map(agreed).collect()
}

/// The region that the line `start` leads to, and the work that it took.
fn truncated_power(matrix: &Observed, start: (Axis, usize), most: usize) -> (Region, usize) {
    let mut axis = start.0.other();
    let own = matrix[start.0].entries(start.1).filter(|cell| cell.1 != 0.0);
    let mut vectors: Pair<Sparse> = Pair::oriented(axis, own.map(|cell| (cell.0 as u32, cell.1)).collect(), Vec::new());
    let mut work = 0;
    for _ in 1..STEPS {
        work += vectors[axis]
            .iter()
            .map(|entry| matrix[axis].count(entry.0 as usize))
            .sum::<usize>()
            / 8
            + matrix[axis].width();
        vectors[axis.other()] = multiply(matrix, axis, &vectors[axis]);
        axis = axis.other();
        truncate(&mut vectors[axis], most);
    }
    let members = |vector: &Sparse| {
        let mut lines: Vec<u32> = vector.iter().map(|entry| entry.0).collect();
        lines.sort_unstable();
        lines
    };
    (vectors.map(members), work)
}

/// Halves the numbers in a region, or else one strong block would draw every start.
fn deflate(matrix: &mut Observed, region: &Region) {
    for axis in Axis::BOTH {
        let places = region.places(axis.other(), matrix[axis].width());
        matrix[axis].update_lines(&region[axis], |_, position, number| {
            places[position].map_or(number, |_| number / 2.0)
        });
    }
}

/// The four ways to pair an end of the leading left singular vector with an end of the right one. An end is the entries
/// of one sign that are beyond the root mean square.
fn corners(vectors: &Pair<Tall>) -> Vec<Region> {
    let end = |axis: Axis, sign: f64| -> Vec<u32> {
        let typical = (vectors[axis].nrows() as f64).sqrt().recip();
        let entries = (0..).zip(vectors[axis].column(0));
        let beyond = entries.filter(|(_, entry)| sign * **entry > typical);
        beyond.map(|(line, _)| line).collect()
    };
    let corner = |(left, right)| Pair {
        rows: end(Axis::Row, left),
        cols: end(Axis::Col, right),
    };
    Vec::from([(1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)].map(corner))
}

/// Seeds from one view. A start is the line with the most energy, or with the most leverage, that no seed has had.
fn in_view(mut matrix: Observed, seed: u64, budget: &mut Budget) -> Vec<Region> {
    let split = HashSplit::new(seed, "starts");
    let energy =
        matrix.map(|lines| lines.per_line(|line| f64::from(lines.sums(line, |_, number| [number * number])[0])));
    let vectors = zero_filled_singular(&matrix, Search::rough(VECTORS, 3, seed)).vectors;
    // Chance has a part, so that a later pass starts elsewhere.
    let leverage = vectors.map(|vectors| {
        Vec::from_iter(
            (0..)
                .zip(vectors.rows())
                .map(|(line, vector)| vector.dot(&vector) * (1.0 + split.draw(line, 0))),
        )
    });
    budget.spend(6 * matrix.cells());
    let (mut merits, mut seeds) = ([energy, leverage], corners(&vectors));
    for turn in 0..STARTS {
        let best = |merits: &Vec<f64>| {
            (0..merits.len())
                .max_by(|&a, &b| merits[a].total_cmp(&merits[b]))
                .unwrap_or(0)
        };
        let starts = merits[turn % 2].map(best);
        let most = [MOST_LINES, MOST_CELLS / matrix.rows.density()][turn / 2 % 2] as usize;
        let found = Pair::side_by_side(|axis| truncated_power(&matrix, (axis, starts[axis]), most));
        for (region, work) in [found.rows, found.cols] {
            budget.spend(work);
            for (merits, axis) in merits
                .iter_mut()
                .flat_map(|merits| [&mut merits.rows, &mut merits.cols].into_iter().zip(Axis::BOTH))
            {
                merits[starts[axis]] = 0.0;
                region[axis].iter().for_each(|&line| merits[line as usize] /= 2.0);
            }
            deflate(&mut matrix, &region);
            seeds.push(region);
        }
    }
    seeds
}

/// Seeds that are unlike each other, and unlike those already `tried`. The `hints` come first.
pub fn seeds(null: &Null, hints: &[Region], tried: &[Region], seed: u64, budget: &mut Budget) -> Vec<Region> {
    let in_views: Vec<Region> = View::all(null)
        .flat_map(|view| in_view(view.matrix(null), seed, budget))
        .collect();
    let mut seeds: Vec<Region> = Vec::new();
    let repeats = null.has_values.then(|| [stuck_stretches(null), copies(null)].concat());
    for mut seed in hints.iter().cloned().chain(repeats.unwrap_or_default()).chain(in_views) {
        Axis::BOTH
            .into_iter()
            .for_each(|axis| seed[axis].retain(|&line| !null.barred.touches(axis, line as usize)));
        if null.has_room_in(&seed) && tried.iter().chain(&seeds).all(|other| !are_alike(other, &seed)) {
            seeds.push(seed);
        }
    }
    seeds
}
