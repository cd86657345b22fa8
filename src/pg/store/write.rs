//! Writes a model's records with ordinary SQL, so that it is as atomic, and as replicated, as any other change.

use super::table::{COUNTS, HEAD, LABEL, RECIPE, TRAITS, part};
use super::{ModelTable, Recipe};
use crate::pg::datum::Kept;
use crate::pg::error::Result;
use crate::pg::input::Matrix;
use crate::pg::query::{Mode, Prepared};
use mc_core::model::codec::{Generation, Place, encode_json, encode_links, encode_packed, encode_seen};
use mc_core::targeted::Equipped;
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::{self, Datum, Oid};

const RECORDS_PER_INSERT: usize = 64;
const COLUMNS: usize = 6;

struct Record {
    place: Place,
    id: Option<Datum>,
    data: Kept,
    seen: Option<Kept>,
}

impl Record {
    fn arguments(&self) -> [Option<Datum>; COLUMNS] {
        let id_on = |axis: Axis| self.id.filter(|_| self.place.0 == part(axis));
        let part = Datum::from(self.place.0);
        let slot = Datum::from(self.place.1);
        [
            Some(part),
            Some(slot),
            id_on(Axis::Row),
            id_on(Axis::Col),
            Some(self.data.datum()),
            self.seen.as_ref().map(Kept::datum),
        ]
    }
}

impl ModelTable {
    /// Replaces whatever the table holds.
    pub fn write(&self, equipped: &Equipped, matrix: &Matrix, recipe: &Recipe) -> Result<()> {
        let Equipped { model, links, traits } = equipped;
        let counts: Vec<u32> = model.profiles.cols.iter().map(|col| col.cells).collect();
        let generation = Generation::new(rand::random());
        let sealed = |place: Place, payload: Vec<u8>| Kept::varying(&generation.seal(place, payload));
        let front = [
            (LABEL, Kept::varying(&generation.label())),
            (HEAD, sealed(HEAD, encode_json(&model.head))),
            (RECIPE, sealed(RECIPE, encode_json(recipe))),
            (COUNTS, sealed(COUNTS, encode_packed(&counts))),
            (TRAITS, sealed(TRAITS, encode_packed(traits))),
        ];
        let total = front.len() + model.head.shape.sum();
        let line = |axis: Axis, line: usize| {
            let place = (part(axis), line as i32);
            Record {
                place,
                id: Some(matrix.ids[axis].get(line).datum),
                data: sealed(place, encode_packed(&model.profiles[axis][line])),
                seen: match axis {
                    Axis::Row => Some(sealed(place, encode_seen(&model.seen(&matrix.data, line)))),
                    Axis::Col => links.get(line).map(|links| sealed(place, encode_links(links))),
                },
            }
        };
        let lines = Axis::BOTH
            .into_iter()
            .flat_map(|axis| (0..model.head.shape[axis]).map(move |number| line(axis, number)));
        let mut records = front
            .into_iter()
            .map(|(place, data)| Record {
                place,
                id: None,
                data,
                seen: None,
            })
            .chain(lines);

        self.statement(
            |name| format!("DELETE FROM ONLY {name}"),
            &[],
            Mode::Volatile,
            |delete| delete.execute(&[]),
        )?;

        for (size, batches) in [
            (RECORDS_PER_INSERT, total / RECORDS_PER_INSERT),
            (1, total % RECORDS_PER_INSERT),
        ] {
            self.with_insert(size, |insert| {
                (0..batches).try_for_each(|_| {
                    let batch: Vec<Record> = records.by_ref().take(size).collect();
                    insert.execute(&batch.iter().flat_map(Record::arguments).collect::<Vec<_>>())
                })
            })?;
        }
        Ok(())
    }

    fn with_insert(&self, records: usize, work: impl FnOnce(&Prepared) -> Result<()>) -> Result<()> {
        let ids = self.kinds.map(|kind| kind.stored.oid);
        let types: [Oid; COLUMNS] = [
            pg_sys::INT2OID,
            pg_sys::INT4OID,
            ids.rows,
            ids.cols,
            pg_sys::BYTEAOID,
            pg_sys::BYTEAOID,
        ];
        let tuple = |record: usize| {
            (1..=COLUMNS)
                .map(|k| format!("${}", record * COLUMNS + k))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let tuples = (0..records).map(tuple).collect::<Vec<_>>().join("), (");
        let sql = |name: &str| format!("INSERT INTO {name} (part, slot, row_id, col_id, data, seen) VALUES ({tuples})");
        self.statement(sql, &types.repeat(records), Mode::Volatile, work)
    }
}
