//! A heat map of a model's estimates or events, with its blocks or segments outlined.

mod heat;
mod labels;
mod layout;
mod legend;
mod svg;

use super::Model;
use heat::{Lifts, Measure};
use layout::{Layout, drawable_blocks};
use mc_numeric::linalg::{LowRank, Tall};
use mc_numeric::matrix::Pair;

/// Outside the blocks, lines follow the background's leading pattern.
fn layouts_by_block(model: &Model, drawn: &[usize]) -> Pair<Layout> {
    let rank = model.head.background.rank();
    let factors: LowRank = model
        .profiles
        .map(|lines| Tall::from_shape_fn((lines.len(), rank), |(line, k)| lines[line].background.vector[k + 1]));
    let leading = factors.truncated(|_| 1).1;
    Pair::from_fn(|axis| {
        let lines = model.profiles[axis].iter().enumerate();
        let order = lines.map(|(line, profile)| *leading[axis].get((line, 0)).unwrap_or(&profile.background.vector[0]));
        Layout::by_block(&model.profiles[axis], drawn, &order.collect::<Vec<_>>())
    })
}

/// A picture that is laid out and lacks only the names of its rows and columns.
pub struct Plot<'a> {
    model: &'a Model,
    /// The positions of the blocks that are outlined.
    drawn: Vec<usize>,
    by_segment: bool,
    layouts: Pair<Layout>,
    measure: Measure,
    /// That measure in each bin.
    heat: Tall,
    lifts: Lifts,
}

impl<'a> Plot<'a> {
    /// By segment if the model has no block that was found, and otherwise by block.
    pub fn new(model: &'a Model) -> Self {
        let head = &model.head;
        let segments = head
            .segments
            .rows
            .as_ref()
            .zip(head.segments.cols.as_ref())
            .map(|(rows, cols)| Pair { rows, cols });
        let segments = segments.filter(|both| {
            both.rows.all.len() + both.cols.all.len() > 2 && !head.blocks.iter().any(|block| block.traits.is_found())
        });
        let drawn = if segments.is_some() {
            Vec::new()
        } else {
            drawable_blocks(model)
        };
        let layouts = match &segments {
            Some(segments) => Pair::from_fn(|axis| Layout::by_segment(&model.profiles[axis], segments[axis])),
            None => layouts_by_block(model, &drawn),
        };
        let measure = Measure::of(model, segments.is_some());
        let (heat, lifts) = measure.heat(model, &layouts);
        Self {
            model,
            drawn,
            by_segment: segments.is_some(),
            layouts,
            measure,
            heat,
            lifts,
        }
    }
}
