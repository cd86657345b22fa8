//! How a table's holes lie, so that a held-out cell can be hidden in the same way.

use super::frame::Frame;
use super::order::Order;
use super::target::Target;
use mc_numeric::random::HashSplit;

/// The rows in which two columns are compared.
const COMPARED_ROWS: usize = 2000;
/// A column goes missing with another if that takes away this share of its values, beyond doubt by these standard
/// errors.
const TOGETHER: f64 = 0.2;
const TOGETHER_SIGMAS: f64 = 4.0;

/// The columns that are often missing where a target column is, such as a weight that is taken with a height.
/// They are hidden with it as they are in one of its real holes.
pub struct Companions<'a> {
    frame: &'a Frame,
    target: &'a Target,
    /// In rising order.
    cols: Vec<usize>,
    split: HashSplit,
}

impl<'a> Companions<'a> {
    /// Among the columns `others`.
    pub fn new(frame: &'a Frame, target: &'a Target, others: &[usize], seed: u64) -> Self {
        let (holes, examples) = (&target.holes[..], &target.examples[..]);
        let missing_share = |rows: &[u32], col: usize| {
            let compared = rows.iter().step_by(rows.len().div_ceil(COMPARED_ROWS));
            let count = compared.len() as f64;
            (
                compared.filter(|&&row| frame.get(row as usize, col).is_none()).count() as f64 / count,
                count,
            )
        };
        let goes_with = |&col: &usize| {
            let [(there, holes), (elsewhere, examples)] = [holes, examples].map(|rows| missing_share(rows, col));
            let pooled = (there * holes + elsewhere * examples) / (holes + examples);
            let error = (pooled * (1.0 - pooled) * (1.0 / holes + 1.0 / examples)).sqrt();
            there - elsewhere > (TOGETHER * (1.0 - elsewhere)).max(TOGETHER_SIGMAS * error)
        };
        let mut cols: Vec<usize> = others
            .iter()
            .copied()
            .filter(|col| !holes.is_empty() && goes_with(col))
            .collect();
        cols.sort_unstable();
        Self {
            frame,
            target,
            cols,
            split: HashSplit::new(seed, "companions"),
        }
    }

    /// Whether `col` is hidden while the target is estimated in one of its examples.
    pub fn hides(&self, case: usize, col: usize) -> bool {
        let Target { holes, examples, .. } = self.target;
        let draw = || self.split.draw(examples[case] as usize, self.target.col);
        let lacks_it = |hole: usize| self.frame.get(holes[hole] as usize, col).is_none();
        col == self.target.col
            || self.target.thinning.is_some_and(|thinning| thinning.hides(case, col))
            || (self.cols.binary_search(&col).is_ok() && self.target.like_hole(draw()).is_some_and(lacks_it))
    }
}

/// Hides a random share of each example's other cells, since a new row may lack far more than any row of the table.
#[derive(Clone, Copy)]
pub struct Thinning {
    split: HashSplit,
    /// The least and the greatest share.
    shares: [f64; 2],
    /// The column of the order's time, which a row has wherever it has neighbours.
    time: Option<usize>,
}

impl Thinning {
    /// The bounds of each *tier* of probes. They go past 1, so that many keep nothing.
    pub const TIERS: [[f64; 2]; 2] = [[0.25, 0.6], [0.6, 1.05]];
    /// These stand in the place of a column, for an example's own draws.
    const SHARE: usize = u32::MAX as usize;
    const ENTITY: usize = Self::SHARE - 1;

    pub fn new(seed: u64, shares: [f64; 2], time: Option<usize>) -> Self {
        let split = HashSplit::new(seed ^ shares[0].to_bits(), "thinning");
        Self { split, shares, time }
    }

    pub fn hides(self, case: usize, col: usize) -> bool {
        let [least, most] = self.shares;
        (Some(col) != self.time || self.hides_entity(case))
            && self.split.draw(case, col) < least + (most - least) * self.split.draw(case, Self::SHARE)
    }

    /// Whether the example stands for a row of an entity that the table lacks.
    pub fn hides_entity(self, case: usize) -> bool {
        self.split.draw(case, Self::ENTITY) < 0.5
    }
}

/// For each of some `holes` in a column, how many rows of its entity just before and just after it lack a value too.
pub fn gaps(frame: &Frame, order: &Order, col: usize, holes: &[u32]) -> Vec<[u32; 2]> {
    let (places, values) = (order.places(), &frame.values[col]);
    let is_in_gap = |row: usize, of: usize| values[row].is_nan() && places[row].entity == places[of].entity;
    let mut gap = 0..0;
    let around = |&row: &u32| {
        let row = row as usize;
        if !gap.contains(&row) {
            let before = (0..row).rev().take_while(|&other| is_in_gap(other, row)).count();
            gap = row - before
                ..row
                    + 1
                    + (row + 1..values.len())
                        .take_while(|&other| is_in_gap(other, row))
                        .count();
        }
        [row - gap.start, gap.end - row - 1].map(|count| count as u32)
    };
    holes.iter().map(around).collect()
}
