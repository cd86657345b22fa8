//! The survey on small tables with known blocks, and on tables that have none.

use crate::model::{Explanation, Model, Pattern};
use crate::options::Options;
use crate::plan::Purpose;
use crate::schema::Dataset;
use crate::targeted::fit;
use mc_numeric::matrix::{Axis, Csr, Pair, Region};
use mc_numeric::random::{HashSplit, gaussian};
use mc_numeric::testing::{low_rank, seeded, sparse};
use proptest::prelude::*;

fn surveyed(cells: Csr<f64>) -> Model {
    let options = Options::parse(None, None, &serde_json::json!({"effort": "thorough"})).unwrap();
    let data = Dataset {
        has_only_ones: cells.values().iter().all(|&value| value == 1.0),
        ..Dataset::new(cells)
    };
    fit(&data, &options, Purpose::Everything)
}

/// The model's only block.
fn only_block(model: &Model) -> (Region, Explanation) {
    assert_eq!(model.head.blocks.len(), 1);
    let mut region: Region = Pair::from_fn(|axis| model.members(0, axis).map(|member| member.0 as u32).collect());
    Axis::BOTH.into_iter().for_each(|axis| region[axis].sort_unstable());
    (region, model.head.blocks[0].traits.explanation.unwrap())
}

fn corner(rows: u32, cols: u32) -> Region {
    Pair {
        rows: (0..rows).collect(),
        cols: (0..cols).collect(),
    }
}

/// Of rank 4, with heavy-tailed noise that differs by row and by column.
fn unruly(seed: u64) -> impl Fn(usize, usize) -> f64 + Sync {
    let (signal, noise, sizes) = (
        low_rank(300, 80, 4, seed),
        gaussian(300, 160, seed ^ 1),
        gaussian(300, 2, seed ^ 2),
    );
    move |row, col| {
        let size = 0.3 * (sizes[(row, 0)] + sizes[(col, 1)]) + 0.4 * noise[(row, 80 + col)];
        signal[(row, col)] + 0.5 * size.exp() * noise[(row, col)]
    }
}

/// Events whose chance is the product of how busy the row is and how popular the column is.
fn events(seed: u64, is_added: impl Fn(usize, usize) -> bool + Sync) -> Csr<f64> {
    let (sizes, split) = (gaussian(600, 2, seed), HashSplit::new(seed, "events"));
    let is_usual = |row, col| split.draw(row, col) < 0.02 * (0.8 * (sizes[(row, 0)] + sizes[(col, 1)])).exp();
    sparse(600, 300, 1.0, 0, |_, _| 1.0).filter(|row, col, _| is_usual(row, col) || is_added(row, col))
}

proptest! {
    #![proptest_config(seeded(4))]

    #[test]
    fn stuck_copied_and_blank_patches_are_found_and_named(seed: u64) {
        let usual = unruly(seed);
        for pattern in [Pattern::ValueFor(Axis::Row), Pattern::ValueFor(Axis::Col), Pattern::OneValue] {
            let value = |row: usize, col: usize| match pattern {
                _ if row >= 25 || col >= 15 => usual(row, col),
                Pattern::ValueFor(Axis::Row) => usual(row, 0),
                Pattern::ValueFor(Axis::Col) => usual(0, col),
                _ => 0.0,
            };
            let (region, explanation) = only_block(&surveyed(sparse(300, 80, 0.8, seed, value)));
            prop_assert_eq!((region, explanation.pattern), (corner(25, 15), pattern));
            prop_assert!(explanation.noise.unwrap() < 0.05 && (explanation.lift - 1.0).abs() < 0.15);
        }
    }

    #[test]
    fn a_ring_among_events_is_found(seed: u64) {
        let split = HashSplit::new(seed, "ring");
        let model = surveyed(events(seed, |row, col| row < 30 && col < 20 && split.draw(row, col) < 0.8));
        let (region, explanation) = only_block(&model);
        prop_assert!(region.likeness(&corner(30, 20)) > 0.95);
        prop_assert!(explanation.pattern == Pattern::Dense && explanation.noise.is_none() && explanation.lift > 3.0);
    }

    #[test]
    fn tables_with_no_block_give_none(seed: u64) {
        let (usual, split) = (unruly(seed), HashSplit::new(seed, "zeros"));
        let half_zeros = |row, col| if split.draw(row, col) < col as f64 / 90.0 { 0.0 } else { usual(row, col).exp() };
        for (name, cells) in [
            ("heavy tails", sparse(300, 80, 0.8, seed, &usual)),
            ("stars", sparse(300, 80, 0.5, seed, |row, col| (3.6 + usual(row, col)).round().clamp(1.0, 5.0))),
            ("flags", sparse(300, 80, 1.0, seed, |row, col| f64::from(usual(row, col) > 1.0))),
            ("half zeros", sparse(300, 80, 1.0, seed, half_zeros)),
            ("events", events(seed, |_, _| false)),
        ] {
            let surveyed = surveyed(cells).head.blocks.iter().filter(|block| block.traits.is_from_survey).count();
            prop_assert_eq!(surveyed, 0, "{}", name);
        }
    }
}
