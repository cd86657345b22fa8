//! Writes a model's records with ordinary SQL, so that it is as atomic, and as replicated, as any other change.

use super::read::BELOW;
use super::table::{APPEALS, HEAD, LABEL, RECIPE, TRAITS, UPDATED, part};
use super::{ModelTable, Recipe};
use crate::pg::datum::Kept;
use crate::pg::error::Result;
use crate::pg::notices::counted;
use crate::pg::progress::Reporter;
use crate::pg::query::{Mode, Prepared};
use mc_core::model::Profile;
use mc_core::model::codec::{Generation, Place, encode_head, encode_json, encode_links, encode_packed, encode_profile};
use mc_core::targeted::Storable;
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::{self, Datum, Oid};
use std::borrow::Cow;

const RECORDS_PER_INSERT: usize = 64;
const COLUMNS: usize = 6;

pub(super) struct Record {
    pub place: Place,
    /// For `row_id` and `col_id`.
    pub ids: (Option<Datum>, Option<Datum>),
    pub data: Kept,
    pub seen: Option<Kept>,
}

impl Record {
    /// One that has no id.
    pub fn plain(place: Place, data: Kept) -> Self {
        Self {
            place,
            ids: (None, None),
            data,
            seen: None,
        }
    }

    fn arguments(&self) -> [Option<Datum>; COLUMNS] {
        [
            Some(self.place.0.into()),
            Some(self.place.1.into()),
            self.ids.0,
            self.ids.1,
            Some(self.data.datum()),
            self.seen.as_ref().map(Kept::datum),
        ]
    }
}

impl ModelTable {
    /// Replaces the fit. The records of updated rows stay. `row` gives each row's profile and encoded `Seen`.
    pub fn write<'a>(
        &self,
        storable: &Storable,
        id: impl Fn(Axis, usize) -> Datum,
        row: impl Fn(usize) -> (Cow<'a, Profile>, &'a [u8]),
        recipe: &Recipe,
    ) -> Result<()> {
        let Storable { model, ranking, traits } = storable;
        let generation = Generation::new(rand::random());
        let sealed = |place: Place, payload: Vec<u8>| Kept::varying(&generation.seal(place, payload));
        let front = [
            (LABEL, Kept::varying(&generation.label())),
            (HEAD, sealed(HEAD, encode_head(&model.head))),
            (RECIPE, sealed(RECIPE, encode_json(recipe))),
            (APPEALS, sealed(APPEALS, encode_packed(&ranking.appeals))),
            (TRAITS, sealed(TRAITS, encode_packed(traits))),
        ];
        let line = |axis: Axis, line: usize| {
            let place = (part(axis), line as i32);
            let (data, seen) = match axis {
                Axis::Row => {
                    let (profile, seen) = row(line);
                    (encode_profile(&profile), Some(seen.to_vec()))
                }
                Axis::Col => (
                    encode_profile(&model.profiles.cols[line]),
                    ranking.links.get(line).map(|links| encode_links(links)),
                ),
            };
            Record {
                place,
                ids: axis.orient(Some(id(axis, line)), None),
                data: sealed(place, data),
                seen: seen.map(|seen| sealed(place, seen)),
            }
        };
        let lines = Axis::BOTH
            .into_iter()
            .flat_map(|axis| (0..model.head.shape[axis]).map(move |number| line(axis, number)));
        let records = front.into_iter().map(|(place, data)| Record::plain(place, data));
        self.replace_fit(records.chain(lines))
    }

    pub(super) fn replace_fit(&self, records: impl Iterator<Item = Record>) -> Result<()> {
        let mut reporter = Reporter::start();
        let mut report =
            |count: usize| reporter.tick("writing the model", || format!("{} so far", counted(count, "record")));
        report(0);
        self.delete(&format!("part {BELOW} {UPDATED}"))?;
        self.insert(records.zip(1..).map(|(record, count)| {
            report(count);
            record
        }))
    }

    pub(super) fn delete(&self, condition: &str) -> Result<()> {
        let sql = |name: &str| format!("DELETE FROM ONLY {name} WHERE {condition}");
        self.statement(sql, &[], Mode::Volatile, |delete| delete.execute(&[]))
    }

    pub(super) fn insert(&self, mut records: impl Iterator<Item = Record>) -> Result<()> {
        loop {
            let batch: Vec<Record> = records.by_ref().take(RECORDS_PER_INSERT).collect();
            // Each size of statement has a plan of its own, so only powers of two are used.
            let mut rest = &batch[..];
            while let Some(power) = rest.len().checked_ilog2() {
                let part;
                (part, rest) = rest.split_at(1 << power);
                let arguments: Vec<_> = part.iter().flat_map(Record::arguments).collect();
                self.with_insert(part.len(), |insert| insert.execute(&arguments))?;
            }
            if batch.len() < RECORDS_PER_INSERT {
                return Ok(());
            }
        }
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
