//! An entity's values that never fall, as a meter's totals, or never rise, stay so once they are filled.

use super::estimate::Estimate;
use super::frame::Frame;
use super::order::{Order, Place};
use super::target::Target;
use crate::stages::readings::Readings;
use mc_numeric::control::{checkpoint, reserve};

/// Holds each of the target's fills between the values on either side of it, in the entities that are monotone.
pub fn keep(frame: &Frame, order: &Order, target: &mut Target) {
    let Some(measure) = frame.fields[target.col].measure().filter(|_| order.has_times()) else {
        return;
    };
    let _memory = reserve(2 * size_of::<(f64, f64)>() * frame.rows());
    let (mut holes, mut end) = (target.holes.iter().zip(&mut target.fills).peekable(), 0);
    for places in order.entities() {
        checkpoint();
        let point = |(row, place): (usize, &Place)| Some((place.time, measure.standard(frame.get(row, target.col)?)));
        let readings = Readings::new((end..).zip(places).filter_map(point).collect());
        end += places.len();
        while let Some((&row, fill)) = holes.next_if(|hole| (*hole.0 as usize) < end) {
            if let Some((low, high)) = readings.bounds(order.places()[row as usize].time) {
                *fill = Estimate::number(fill.value().max(low).min(high));
            }
        }
    }
}
