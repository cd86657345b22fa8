//! Fills a wide table, whatever its columns are. `docs/tables.md` has the method.
//!
//! ```text
//! describe the columns → read the key → records → entities → matrix → a value that the column could hold
//! ```
//!
//! Each stage moves a column's estimates toward its own as far as that column's held-out cells agree.

mod column_model;
mod describe;
mod deviations;
mod encoding;
mod entities;
mod estimate;
mod fills;
mod forest;
mod frame;
mod holes;
mod key;
mod kin;
mod local;
mod matrix;
mod monotone;
mod order;
mod parts;
mod plan;
mod question;
mod records;
mod ridge;
mod sampling;
mod side_by_side;
pub mod stored;
mod target;
mod tree;
mod unseen_times;
mod weighting;
mod weights;

pub use fills::Fills;
pub use key::{KeyPart, Role};

use crate::options::Options;
use crate::schema::{FieldType, Remark};
use describe::Table;
use frame::Frame;
use matrix::Outcome;
use mc_numeric::control::reserve;
use mc_numeric::parallel;
use order::Order;
use plan::Plan;
use records::Band;
use sampling::Sampling;
use target::Target;

/// What a fill holds for each cell, and for each row while it sorts them.
const BYTES_PER_CELL: usize = size_of::<f64>() + 2 * size_of::<u32>();
const BYTES_PER_ROW: usize = 120;
/// However long the gaps are, the rows are held out in this many runs or more.
const FEWEST_RUNS: usize = 50;

/// One column of the table. It has a value in some record.
pub struct Column<'a> {
    pub name: &'a str,
    pub declared: FieldType,
    /// For each record, its number or its level. NaN if it has none.
    pub values: Vec<f64>,
    /// The records whose value is wanted.
    pub holes: &'a [u32],
}

/// What the user should hear of a fit.
#[derive(Default)]
pub struct Report {
    pub remarks: Vec<Remark>,
    /// The parts of the key that gave the order, if any did, and those that named the entity.
    pub times: Vec<usize>,
    pub entity: Vec<usize>,
    /// How many records tie in that order with another of their entity.
    pub tied: usize,
}

/// The memory that a fill of so many records and columns needs, its input included. The stages reserve their own
/// besides.
pub fn first_need(records: usize, columns: usize) -> usize {
    records * (BYTES_PER_ROW + columns * BYTES_PER_CELL)
}

/// The length of the gap that a typical hole is in, in the column where that is longest.
fn typical_gap(frame: &Frame, order: Option<&Order>, holes: &[Vec<u32>]) -> usize {
    let of_column = |(col, holes): (usize, &Vec<u32>)| {
        let mut holes = holes.clone();
        holes.sort_unstable();
        let gaps = holes::gaps(frame, order.filter(|order| order.has_times())?, col, &holes);
        gaps.iter()
            .map(|gap| (gap[0] + gap[1] + 1) as usize)
            .sum::<usize>()
            .checked_div(holes.len())
    };
    let longest = parallel::map(holes.iter().enumerate(), of_column)
        .into_iter()
        .flatten()
        .max();
    longest.unwrap_or(1).min(frame.rows() / FEWEST_RUNS).max(1)
}

/// Runs the stages. The frame's first columns have the `holes`, and the rest come from the key.
fn estimate(
    frame: &Frame,
    order: Option<&Order>,
    holes: &[Vec<u32>],
    options: &Options,
    remarks: &mut Vec<Remark>,
) -> Vec<Target> {
    let plan = Plan::new(frame, order, options);
    let sampling = Sampling::new(plan.examples, typical_gap(frame, order, holes), options.seed);
    let varying: Vec<usize> = (0..frame.cols()).filter(|&col| frame.varies(col)).collect();
    let asked = varying
        .iter()
        .filter(|&&col| holes.get(col).is_some_and(|own| !own.is_empty()));
    let mut targets = parallel::map(asked, |&col| Target::new(frame, col, holes[col].clone(), &sampling));
    if targets.is_empty() {
        return targets;
    }
    let parts = parts::split(frame, varying);
    for part in &parts {
        records::fit(frame, part, &mut targets, &sampling, &plan).for_each(Band::fill);
    }
    entities::estimate(frame, order, &mut targets, &parts, &sampling);
    match plan
        .as_matrix
        .then(|| matrix::estimate(frame, holes.len(), order, &mut targets, options))
    {
        Some(Outcome::StoppedEarly) => remarks.push(Remark::on_stopping_early()),
        Some(Outcome::Unused) if options.steers_the_matrix() => remarks.push(Remark {
            message: "the options changed no fill: the low-rank model that they steer did not help any column".into(),
            hint: "Leave them out, to save its time.".into(),
        }),
        _ => {}
    }
    if let Some(order) = order {
        parallel::for_each(&mut targets, |target| monotone::keep(frame, order, target));
    }
    targets
}

/// Of one or more columns that are all as long. The parts of the `key` are not among them.
pub fn fill(columns: Vec<Column>, key: Vec<KeyPart>, options: &Options) -> (Vec<Fills>, Report) {
    let holes: Vec<&[u32]> = columns.iter().map(|column| column.holes).collect();
    let mut table = Table::new(columns, &key, options);
    table.add_key(&key, 0..key.len(), options);
    drop(key);
    let Table {
        mut frame,
        mut order,
        mut report,
    } = table;
    let rows = frame.sort(order.as_mut());
    let holes: Vec<Vec<u32>> = parallel::map(holes, |own| own.iter().map(|&record| rows[record as usize]).collect());
    let targets = estimate(&frame, order.as_ref(), &holes, options, &mut report.remarks);
    let target = |col: usize| {
        targets
            .binary_search_by_key(&col, |target| target.col)
            .ok()
            .map(|place| &targets[place])
    };
    let _memory = reserve(holes.iter().map(Vec::len).sum::<usize>() * Fills::BYTES_PER_HOLE);
    let fills = parallel::map(holes.iter().enumerate(), |(col, holes)| {
        Fills::new(&frame, col, holes, target(col))
    });
    (fills, report)
}

#[cfg(test)]
mod tests;
