//! A background and its blocks, in the form that solvers work on.

use super::{Factors, Traits};
use mc_numeric::matrix::{Cover, Pair, Region};

/// Some rows and columns, with a model of their own.
#[derive(Debug, Clone)]
pub struct Block {
    pub region: Region,
    /// Numbered by place in the region, as are `scores` and `loadings`.
    pub factors: Factors,
    pub scores: Pair<Vec<f32>>,
    pub loadings: Pair<Vec<f32>>,
    pub traits: Traits,
}

impl Block {
    /// With members, and as yet no model.
    pub fn unfitted(region: Region, scores: Pair<Vec<f32>>) -> Self {
        let factors = Factors::blank(region.size(), 1.0);
        Self::new(region, factors, scores)
    }

    /// With nothing yet measured.
    pub fn new(region: Region, factors: Factors, scores: Pair<Vec<f32>>) -> Self {
        let loadings = region.map(|members| vec![0.0; members.len()]);
        Self {
            region,
            factors,
            scores,
            loadings,
            traits: Traits::default(),
        }
    }
}

/// A cell that several blocks hold belongs to the first of them.
#[derive(Debug, Clone)]
pub struct Fit {
    pub background: Factors,
    pub blocks: Vec<Block>,
    pub converged: bool,
    /// The background has no noise.
    pub exact: bool,
    /// As in [`super::Head`], if it has been measured.
    pub leftover: Option<f64>,
}

/// The cells that `blocks` hold.
pub fn cover<'a>(shape: Pair<usize>, blocks: impl IntoIterator<Item = &'a Block>) -> Cover {
    Cover::new(shape, blocks.into_iter().map(|block| &block.region))
}

/// A background with some blocks laid over it, the first on top.
#[derive(Clone, Copy)]
pub struct Layers<'a> {
    pub background: &'a Factors,
    pub blocks: &'a [Block],
}

impl Layers<'_> {
    /// A cell's estimate and its variance.
    #[inline]
    pub fn predict(self, row: usize, col: usize) -> (f64, f64) {
        let rest = self.background.predict(row, col);
        let in_block = |block: &Block| {
            let place = |members: &[u32], line: usize| members.binary_search(&(line as u32)).ok();
            let own = block
                .factors
                .predict(place(&block.region.rows, row)?, place(&block.region.cols, col)?);
            Some(block.traits.blend(own, rest))
        };
        self.blocks.iter().find_map(in_block).unwrap_or(rest)
    }
}

impl Fit {
    /// With nothing yet measured.
    pub fn new(background: Factors, blocks: Vec<Block>) -> Self {
        Self {
            background,
            blocks,
            converged: true,
            exact: false,
            leftover: None,
        }
    }

    /// A view for estimating cells.
    pub fn layers(&self) -> Layers<'_> {
        Layers {
            background: &self.background,
            blocks: &self.blocks,
        }
    }

    /// The cells that the background is fitted without.
    pub fn cut_out(&self) -> Cover {
        cover(
            self.background.shape(),
            self.blocks.iter().filter(|block| block.traits.role.is_cut()),
        )
    }

    /// The cells of the dense blocks among those. A ring's cells exist only for the ring's sake, so the rest of the
    /// model must not even learn that they exist.
    pub fn set_apart(&self) -> Cover {
        let is_apart = |block: &&Block| block.traits.role.is_cut() && block.traits.is_dense;
        cover(self.background.shape(), self.blocks.iter().filter(is_apart))
    }

    /// The cells that the block at `position` yields to earlier ones.
    pub fn taken_before(&self, position: usize) -> Cover {
        cover(self.background.shape(), &self.blocks[..position])
    }
}
