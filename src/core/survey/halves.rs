//! Tells whether a block is two. With a factor to spare, one model fits two blocks that share no line, and no single
//! member gains by leaving. But its evidence then lies in two opposite corners.

use super::finding::Finding;
use super::null::{Inside, Null};
use super::parameters::FIRST_STRAYS;
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Pair, Region};
use mc_numeric::random::HashSplit;

const POWER_STEPS: usize = 12;

/// The leading singular vectors of one number for each cell, among those whose entries add up to zero.
fn contrast(inside: &Inside, numbers: &[f64]) -> Pair<Vec<f64>> {
    let split = HashSplit::new(0, "halves");
    let mut vectors = inside
        .size
        .map(|&len| Vec::from_iter((0..len).map(|place| split.draw(place, 0) - 0.5)));
    for axis in Axis::BOTH.into_iter().cycle().take(POWER_STEPS) {
        checkpoint();
        let mut next = ndarray::Array1::<f64>::zeros(inside.size[axis]);
        for ((places, _), number) in inside.cells.iter().zip(numbers) {
            next[places[axis] as usize] += number * vectors[axis.other()][places[axis.other()] as usize];
        }
        next -= next.mean().unwrap_or(0.0);
        vectors[axis] = (&next / next.dot(&next).sqrt().max(f64::MIN_POSITIVE)).to_vec();
    }
    vectors
}

/// The two opposite corners that hold the most of the block's gain over the null.
fn corners(whole: &Finding, null: &Null) -> [Region; 2] {
    let inside = null.inside(&whole.region);
    let gains = Vec::from_iter(inside.cells.iter().map(|(places, cell)| {
        let (estimate, noise) = whole.predict(places.rows as usize, places.cols as usize);
        let gain = cell.log_ratio(f64::from(cell.value) - estimate, noise.max(cell.least_variance.into()));
        f64::from(gain.max(FIRST_STRAYS.ln()))
    }));
    let mean = gains.iter().sum::<f64>() / inside.count();
    let vectors = contrast(&inside, &Vec::from_iter(gains.iter().map(|gain| gain - mean)));
    [true, false].map(|side| {
        let places = |vector: &Vec<f64>| {
            (0..)
                .zip(vector)
                .filter(|line| (*line.1 > 0.0) == side)
                .map(|line| line.0)
                .collect()
        };
        whole.region.part(&vectors.map(places))
    })
}

/// Its two halves, the stronger first, if each stands out and together they have more evidence than the `whole`.
pub fn halves(whole: &Finding, null: &Null) -> Option<[Finding; 2]> {
    let corners = (null.has_values && !null.is_symmetric).then(|| corners(whole, null))?;
    let mut halves = corners
        .iter()
        .all(|corner| corner.size().shorter() >= 2)
        .then(|| corners.map(|corner| Finding::as_it_is(null, corner, whole.rank)))?;
    halves.sort_by(|a, b| b.evidence.nats().total_cmp(&a.evidence.nats()));
    let together: f64 = halves.iter().map(|half| half.evidence.nats()).sum();
    (halves.iter().all(|half| half.evidence.stands_out()) && together > whole.evidence.nats()).then_some(halves)
}
