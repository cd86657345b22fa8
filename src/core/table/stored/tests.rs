//! Models of small, odd tables, from their fit through their bytes to a new row.

use super::*;
use crate::options::Options;
use crate::schema::FieldType;
use crate::table::tests::column;
use crate::table::{Column, KeyPart, Role};
use mc_numeric::random::gaussian;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Each entity has `visits` rows, at the times from 0.
fn fitted(columns: &[(Vec<f64>, FieldType)], visits: usize) -> Fitted {
    let rows = columns[0].0.len();
    let part = |role: Role, rank: &dyn Fn(usize) -> usize| KeyPart {
        role,
        ranks: (0..rows).map(|row| rank(row) as u32).collect(),
        coordinates: (0..=(0..rows).map(rank).max().unwrap()).map(|own| own as f64).collect(),
        is_moment: false,
    };
    let key = (visits > 0).then(|| {
        vec![
            part(Role::GivenEntity, &|row| row / visits),
            part(Role::GivenTime, &|row| row % visits),
        ]
    });
    let all = columns.iter().map(|(values, declared)| Column {
        name: "",
        declared: *declared,
        values: values.clone(),
        holes: &[],
    });
    let (filled, hashes) = (
        Vec::from_iter(0..columns.len()),
        [Vec::from_iter(0..rows as u64), Vec::new()],
    );
    fit(
        all.collect(),
        &filled,
        &key.unwrap_or_default(),
        &hashes,
        &Options::default(),
    )
}

/// The fills, or the draws, of a row that has nothing but its entity and its time.
fn answers(fitted: &Fitted, entity: u64, time: f64, draw: Option<u64>) -> Vec<(usize, f64)> {
    let model = TableModel::decode(&fitted.model.encode()).unwrap();
    let fillers = Vec::from_iter(
        fitted
            .fillers
            .iter()
            .map(|(col, bytes)| Filler::decode(bytes, *col, &model).unwrap()),
    );
    let place = model.directory.as_ref().and_then(|directory| {
        let (address, page) = directory.locate(&[entity], &[time])?;
        Some((address, Page::decode(&fitted.pages[page], directory).unwrap()))
    });
    let record = NewRow::new(
        &model,
        vec![f64::NAN; model.fields.len()],
        place.as_ref().map(|own| (own.0, &own.1)),
    );
    let answers = match draw {
        Some(number) => record.draw(fillers.iter().collect(), number, 0),
        None => fillers.iter().map(|filler| record.fill(filler)).collect(),
    };
    answers.iter().map(|answer| (answer.col(), answer.value)).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_fill_and_every_draw_lies_among_its_columns_values(
        rows in prop_oneof![1..8_usize, 1..90_usize],
        kinds in prop::collection::vec(0..6_usize, 1..5),
        missing_above in -1.5..1.5,
        visits in prop_oneof![0..4_usize, 0..50_usize],
        time in -3.0..60.0,
        draw: Option<u64>,
        seed: u64,
    ) {
        let draws = gaussian(rows, 2 * kinds.len(), seed);
        let of_column = |(col, &kind): (usize, &usize)| {
            column(kind, (0..rows).map(|row| (draws[(row, 2 * col)], draws[(row, 2 * col + 1)])), missing_above)
        };
        let mut columns: Vec<_> = kinds.iter().enumerate().map(of_column).collect();
        // As in SQL, a category has only the levels that occur.
        for (values, declared) in columns.iter_mut().filter(|own| own.1 != FieldType::Number) {
            let seen = Vec::from_iter((0..9).map(f64::from).filter(|level| values.contains(level)));
            values.iter_mut().filter(|own| !own.is_nan()).for_each(|own| *own = seen.partition_point(|level| level < own) as f64);
            *declared = FieldType::Category(seen.len());
        }
        for (col, value) in answers(&fitted(&columns, visits), 0, time, draw) {
            let [low, high] = [f64::min, f64::max].map(|end| columns[col].0.iter().copied().fold(f64::NAN, end));
            prop_assert!((low..=high).contains(&value), "{}", value);
        }
    }
}

#[test]
fn a_row_finds_its_neighbours_wherever_the_pages_end() {
    const VISITS: usize = 400;
    // Two slow waves, each with a gap that is longer than a page.
    let wave = |entity: usize, time: f64| (time / 50.0 + entity as f64).sin();
    let is_in_gap = |time: usize| (100..170).contains(&time);
    let value = |row: usize| {
        if is_in_gap(row % VISITS) {
            f64::NAN
        } else {
            wave(row / VISITS, (row % VISITS) as f64)
        }
    };
    let fitted = fitted(&[((0..2 * VISITS).map(value).collect(), FieldType::Number)], VISITS);
    for (entity, before) in (0..2).flat_map(|entity| (0..VISITS - 1).step_by(31).map(move |time| (entity, time))) {
        let time = before as f64 + 0.5;
        let line = wave(entity, 99.0) + (time - 99.0) / 71.0 * (wave(entity, 170.0) - wave(entity, 99.0));
        let (right, slack) = if is_in_gap(before) {
            (line, 0.25)
        } else {
            (wave(entity, time), 0.01)
        };
        let found = answers(&fitted, entity as u64, time, None)[0].1;
        assert!((found - right).abs() < slack, "{entity} {time}: {found} for {right}");
    }
}
