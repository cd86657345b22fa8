//! Whole fills of small, odd tables.

use super::*;
use mc_numeric::control::{Halt, run};
use mc_numeric::random::gaussian;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Values of one of six kinds, from standard normal numbers. The first is always given.
pub(super) fn column(
    kind: usize,
    draws: impl Iterator<Item = (f64, f64)>,
    missing_above: f64,
) -> (Vec<f64>, FieldType) {
    let value = |(row, (draw, chance)): (usize, (f64, f64))| match kind {
        _ if row > 0 && chance > missing_above => f64::NAN,
        0 => draw,
        1 => (8.0 * draw).exp(),
        2 => 1e307 * draw.clamp(-5.0, 5.0),
        3 => {
            if draw > 0.0 {
                7.0
            } else {
                -999.0
            }
        }
        4 => 0.0,
        _ => (draw.abs() * 3.0).min(8.0).floor(),
    };
    (
        draws.enumerate().map(value).collect(),
        if kind == 5 {
            FieldType::Category(9)
        } else {
            FieldType::Number
        },
    )
}

fn filled(columns: &[(Vec<f64>, FieldType)], key: Vec<KeyPart>) -> Vec<Fills> {
    let holes_of = |values: &[f64]| {
        (0..values.len() as u32)
            .filter(|&row| values[row as usize].is_nan())
            .collect()
    };
    let holes: Vec<Vec<u32>> = columns.iter().map(|column| holes_of(&column.0)).collect();
    let columns = columns.iter().zip(&holes).map(|((values, declared), holes)| Column {
        name: "",
        declared: *declared,
        values: values.clone(),
        holes,
    });
    fill(columns.collect(), key, &Options::default()).0
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_hole_gets_a_value_that_its_column_could_hold(
        rows in prop_oneof![1..8_usize, 1..60_usize],
        kinds in prop::collection::vec(0..6_usize, 1..5),
        missing_above in -1.5..1.5,
        visits in 0..12_usize,
        has_time: bool,
        seed: u64,
    ) {
        let draws = gaussian(rows, 2 * kinds.len(), seed);
        let of_column = |(col, &kind): (usize, &usize)| {
            column(kind, (0..rows).map(|row| (draws[(row, 2 * col)], draws[(row, 2 * col + 1)])), missing_above)
        };
        let columns: Vec<_> = kinds.iter().enumerate().map(of_column).collect();
        let part = |role: Role, rank: &dyn Fn(usize) -> usize| {
            let ranks: Vec<u32> = (0..rows).map(|row| rank(row) as u32).collect();
            let coordinates = (0..=*ranks.iter().max().unwrap()).map(f64::from).collect();
            KeyPart { role, ranks, coordinates, is_moment: false }
        };
        let time = if has_time { Role::GivenTime } else { Role::Number };
        let key = (visits > 0).then(|| vec![part(Role::Number, &|row| row / visits), part(time, &|row| row % visits)]);
        for ((values, _), fills) in columns.iter().zip(filled(&columns, key.unwrap_or_default())) {
            let found: Vec<f64> = match fills {
                Fills::Numbers(numbers) => numbers,
                Fills::Levels { likeliest, .. } => likeliest.iter().map(|ranked| ranked[0].into()).collect(),
            };
            prop_assert_eq!(found.len(), values.iter().filter(|value| value.is_nan()).count());
            let [low, high] = [f64::min, f64::max].map(|end| values.iter().copied().fold(f64::NAN, end));
            prop_assert!(found.iter().all(|fill| (low..=high).contains(fill)), "{:?}", found);
        }
    }
}

#[test]
fn the_trees_count_their_memory() {
    let draws = gaussian(4000, 6, 1);
    let of_column = |col: usize| {
        column(
            0,
            draws
                .rows()
                .into_iter()
                .map(|row| ((9.0 * row[0]).sin() + 0.1 * row[col].abs(), row[col + 3])),
            1.0,
        )
    };
    let columns = [0, 1, 2].map(of_column);
    let with_limit = |megabytes: usize| {
        let mut phase = "";
        let outcome = run(
            1,
            megabytes << 20,
            || filled(&columns, Vec::new()).len(),
            |monitor| phase = monitor.progress().phase,
        );
        (outcome, phase)
    };
    assert!(matches!(with_limit(8), (Err(Halt::OverBudget { .. }), "growing trees")));
    assert_eq!(with_limit(64).0, Ok(3));
}
