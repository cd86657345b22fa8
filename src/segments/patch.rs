//! What a cut block changes in the background's estimates, as a matrix of low rank on the block's own lines.

use crate::linalg::{LowRank, Tall};
use crate::matrix::{Axis, Pair, Region};
use crate::model::{Block, Model};
use ndarray::{ArrayView2, concatenate};

pub(super) struct Patch {
    region: Region,
    change: LowRank,
}

fn at(members: &[u32], tall: ArrayView2<f64>) -> Tall {
    tall.select(
        ndarray::Axis(0),
        &Vec::from_iter(members.iter().map(|&line| line as usize)),
    )
}

impl Patch {
    /// One for each cut block of a model that has this `background`.
    pub fn all(model: &Model, background: &LowRank) -> Vec<Self> {
        if !model.head.blocks.iter().any(|block| block.traits.role.is_cut()) {
            return Vec::new();
        }
        let fit = model.to_fit(&model.head.shape.map(|&len| (0..len as u32).map(Some).collect()));
        let patch = |Block { region, factors, .. }: Block| {
            let own = factors.product();
            let change = Pair::from_fn(|axis| {
                let replaced = at(&region[axis], background[axis].view()) * axis.orient(-1.0, 1.0).0;
                concatenate![ndarray::Axis(1), own[axis], replaced]
            });
            Self { region, change }
        };
        fit.blocks
            .into_iter()
            .filter(|block| block.traits.role.is_cut())
            .map(patch)
            .collect()
    }

    /// The change in one cell, if the block holds it.
    pub fn get(&self, row: usize, col: usize) -> Option<f64> {
        let vector = |axis: Axis, line: usize| {
            let place = self.region[axis].binary_search(&(line as u32)).ok()?;
            Some(self.change[axis].row(place))
        };
        Some(vector(Axis::Row, row)?.dot(&vector(Axis::Col, col)?))
    }

    /// Adds the change (for `Row`) or its transpose (for `Col`), times `dense`, to `product`.
    pub fn add_times(&self, axis: Axis, dense: ArrayView2<f64>, product: &mut Tall) {
        let part = self.change.times(axis, at(&self.region[axis.other()], dense).view());
        for (&line, change) in self.region[axis].iter().zip(part.rows()) {
            product.row_mut(line as usize).scaled_add(1.0, &change);
        }
    }
}
