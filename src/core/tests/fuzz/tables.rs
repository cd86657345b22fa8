//! The records of a wide table's model.

use super::{fuzz_past_refusals, mutate_bytes};
use mc_core::options::Options;
use mc_core::schema::{Field, FieldType};
use mc_core::table::stored::{self, Filler, Fitted, NewRow, Page, TableModel};
use mc_core::table::{Column, KeyPart, Role};
use mc_numeric::{parallel, random};
use rand::RngExt;
use rand::seq::IndexedRandom;
use serde_json::json;

const ENTITIES: usize = 16;
const VISITS: usize = 5;

/// A panel with a skewed walk, a code that gives a price and a class, and a trait of each entity.
fn panel() -> Fitted {
    let (rows, draws) = (ENTITIES * VISITS, random::gaussian(ENTITIES * VISITS, 3, 1));
    let level = |row: usize| draws[(row / VISITS, 0)];
    let column = |declared: FieldType, value: &dyn Fn(usize) -> f64| Column {
        name: "",
        declared,
        values: (0..rows).map(value).collect(),
        holes: &[],
    };
    let columns = vec![
        column(FieldType::Number, &|row| {
            (level(row) + 0.1 * (row % VISITS) as f64 + 0.02 * draws[(row, 1)]).exp()
        }),
        column(FieldType::Category(13), &|row| (row % 13) as f64),
        column(FieldType::Number, &|row| draws[(row % 13, 2)]),
        column(FieldType::Category(3), &|row| (row % 13 % 3) as f64),
        column(FieldType::Category(2), &|row| f64::from(draws[(row / VISITS, 2)] > 0.0)),
    ];
    let part = |role: Role, count: usize, rank: fn(usize) -> usize| KeyPart {
        role,
        ranks: (0..rows).map(|row| rank(row) as u32).collect(),
        coordinates: (0..count).map(|rank| rank as f64).collect(),
        is_moment: false,
    };
    let key = [
        part(Role::GivenEntity, ENTITIES, |row| row / VISITS),
        part(Role::GivenTime, VISITS, |row| row % VISITS),
    ];
    let options = Options::parse(None, None, &json!({"effort": "fast"})).unwrap();
    stored::fit(
        columns,
        &[0, 1, 2, 3, 4],
        &key,
        &[(0..ENTITIES as u64).collect(), Vec::new()],
        &options,
    )
}

fn could_hold(field: &Field, value: f64) -> bool {
    value.is_finite() && (field.measure().is_some() || (value as usize) < field.levels().len())
}

#[test]
fn whatever_the_decoders_of_a_table_accept_is_safe_to_use() {
    let Fitted {
        model, fillers, pages, ..
    } = panel();
    let stages = || model.summaries.iter().flatten().map(|summary| &summary.stages);
    assert!(stages().any(|own| own.uses_entity) && stages().any(|own| !own.lookups.is_empty()));
    let head = model.encode();
    fuzz_past_refusals(|random| {
        let (col, filler) = fillers.choose(random).unwrap();
        let (damaged, entity) = (random.random_range(0..5), random.random_range(0..ENTITIES as u64));
        let given: Vec<bool> = (0..model.fields.len())
            .map(|other| other != *col && random.random())
            .collect();
        let mut record = |is_damaged: bool, bytes: &[u8]| match is_damaged {
            true => mutate_bytes(bytes.to_vec(), random),
            false => bytes.to_vec(),
        };
        let model = TableModel::decode(&record(damaged == 0, &head)).ok()?;
        let filler = Filler::decode(&record(damaged > 1, filler), *col, &model).ok()?;
        let place = model.directory.as_ref().and_then(|directory| {
            let (address, page) = directory.locate(&[entity], &[entity as f64 / 2.0])?;
            Some((
                address,
                Page::decode(&record(damaged == 1, pages.get(page)?), directory).ok()?,
            ))
        });
        let value = |col: usize| if given.get(col) == Some(&true) { 0.0 } else { f64::NAN };
        let row = NewRow::new(
            &model,
            (0..model.fields.len()).map(value).collect(),
            place.as_ref().map(|own| (own.0, &own.1)),
        );
        parallel::serially(|| {
            let fill = row.fill(&filler);
            assert!(fill.stddev(fill.value).is_some() != fill.probability(fill.value).is_some());
            let draw = row.draw(vec![&filler], entity, 0).remove(0);
            let mut values = fill.alternatives().into_iter().chain([fill.value, draw.value]);
            assert!(values.all(|value| could_hold(&model.fields[*col], value)));
        });
        Some(())
    });
}
