//! Holds rows out as new ones come: of an entity that the table lacks, or after the end of a series.

use super::series::STRETCH;
use crate::scale::median;
use crate::table::kin::{Gap, Horizon};
use crate::table::order::{Order, Place};
use mc_numeric::random::HashSplit;

/// A long entity is held out in this many runs. With fewer units than this in all, each row is one.
const RUNS: usize = 16;
/// The share of a series' rows that are held out as if nothing came after them.
const FORECAST_SHARE: f64 = 1.0 / 3.0;
/// Reaches past the end of any series.
const ALL_LATER_ROWS: u32 = u32::MAX / 2;

/// Whether there are many entities, and most have few rows. A new row is then likely to be of a new one.
pub fn has_short_entities(order: &Order) -> bool {
    order.entities().count() >= RUNS && median(order.entities().map(|own| own.len() as u32)) as usize <= STRETCH
}

/// For each row, the unit that is held out with it: a short entity, or a run of a long one. The stages of a row thus
/// get no credit for recognising its entity or its time, which is left to the stage of related rows.
pub fn units(order: &Order) -> Option<Vec<u32>> {
    let runs = order.entities().flat_map(|own| match own.len() {
        ..=STRETCH => own.chunks(STRETCH),
        length if order.has_times() => own.chunks(length.div_ceil(RUNS)),
        _ => own.chunks(1),
    });
    let units: Vec<u32> = (0..)
        .zip(runs)
        .flat_map(|(unit, run)| run.iter().map(move |_| unit))
        .collect();
    (*units.last()? as usize + 1 >= RUNS).then_some(units)
}

/// For each row, `None`, or a gap that leaves it past the end of its series. Its distance is even on a log scale.
pub fn forecast_gaps(order: &Order, seed: u64) -> Vec<Option<Gap>> {
    let split = HashSplit::new(seed, "forecasts");
    let gap = |(row, earlier): (usize, usize)| {
        let steps = (earlier as f64 + 1.0).powf(split.draw(row, 1)) as u32;
        (earlier > 0 && split.draw(row, 0) < FORECAST_SHARE).then(|| [steps - 1, ALL_LATER_ROWS])
    };
    order
        .entities()
        .flat_map(|own| 0..own.len())
        .enumerate()
        .map(gap)
        .collect()
}

/// `None` if no entity has two times.
pub fn horizon(order: &Order) -> Option<Horizon> {
    let span = |own: &[Place]| own[own.len() - 1].time - own[0].time;
    let steps = order.entities().flat_map(|own| own.windows(2).map(span));
    let step = median(steps.filter(|&step| step > 0.0));
    let farthest = median(order.entities().map(span).filter(|&span| span > 0.0)) / 2.0;
    (step > 0.0).then_some(Horizon { step, farthest })
}
