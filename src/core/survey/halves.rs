//! Tells whether a block is two. With a factor to spare, one model fits two blocks, and no single member gains by
//! leaving. If they share no line, its evidence lies in two opposite corners. If they share all those of one axis, its
//! leading pattern divides the others.

use super::budget::Budget;
use super::finding::Finding;
use super::null::{Inside, Null};
use super::parameters::FIRST_STRAYS;
use crate::discover::describe::loadings;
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

/// The two opposite corners that hold the most of the block's gain over the null, as places in it.
fn opposite_corners(whole: &Finding, null: &Null) -> [Region; 2] {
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
        vectors.map(places)
    })
}

/// The lines of `axis` on each side of the block's leading pattern, with all the lines across, as places in it.
fn sides(whole: &Finding, axis: Axis) -> [Region; 2] {
    let (loadings, across) = (
        &loadings(whole.estimates.clone())[axis],
        whole.region[axis.other()].len() as u32,
    );
    [true, false].map(|side| {
        let places = (0..).zip(loadings).filter(|line| (*line.1 > 0.0) == side);
        Pair::oriented(axis, places.map(|line| line.0).collect(), (0..across).collect())
    })
}

/// The findings at these `places`, the stronger first, if each stands out and together they beat the `whole`.
fn if_better(whole: &Finding, places: [Region; 2], null: &Null, budget: &mut Budget) -> Option<[Finding; 2]> {
    let weighed = |places: &Region| {
        let scores_on =
            |axis: Axis| Vec::from_iter(places[axis].iter().map(|&place| whole.scores[axis][place as usize]));
        let (half, work) = Finding::as_it_is(null, whole.region.part(places), Pair::from_fn(scores_on), whole.rank);
        budget.spend(work);
        half
    };
    let has_room = places.iter().all(|places| places.size().shorter() >= 2);
    let mut halves = has_room.then(|| places.each_ref().map(weighed))?;
    halves.sort_by(|a, b| b.evidence.nats().total_cmp(&a.evidence.nats()));
    let together: f64 = halves.iter().map(|half| half.evidence.nats()).sum();
    (halves.iter().all(|half| half.evidence.stands_out()) && together > whole.evidence.nats()).then_some(halves)
}

/// Its two halves, if it is better told as two.
pub fn halves(whole: &Finding, null: &Null, budget: &mut Budget) -> Option<[Finding; 2]> {
    let corners = (null.has_values && !null.is_symmetric).then(|| opposite_corners(whole, null))?;
    // A block with noise is also better told as its quiet and its loud part, or its high and its low one, without end.
    let has_sides = whole.rank > 0 && whole.is_exact(null);
    let by_sides = has_sides.then(|| sides(whole, null.cells.shape().longer_axis()));
    std::iter::once(corners)
        .chain(by_sides)
        .find_map(|places| if_better(whole, places, null, budget))
}
