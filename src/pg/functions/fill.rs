//! `targeted_fill` and `targeted_fill_explain`.

use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::output::{Rows, fields};
use crate::pg::store::WideModel;
use crate::pg::wide::{Attribute, Record, Slot, label, name_hash};
use crate::pg::{text, workers};
use mc_core::table::stored::{Address, Answer, NewRow, Page};
use mc_numeric::parallel;
use std::rc::Rc;

/// A record's columns, matched to a model's.
struct Matched<'a> {
    stored: &'a WideModel,
    record: Record,
    /// For each of the model's fields: its column in the record, and its number or level there, or else NaN.
    columns: Vec<Option<usize>>,
    values: Vec<f64>,
    /// The fields that are to be filled, in the record's order.
    holes: Vec<usize>,
}

impl<'a> Matched<'a> {
    fn new(stored: &'a WideModel, record: Record) -> Result<Self> {
        let (layout, summaries) = (&stored.layout, &stored.model.summaries);
        let columns: Vec<Option<usize>> = layout
            .slots
            .iter()
            .map(|slot| column_of(slot, &record))
            .collect::<Result<_>>()?;
        let (mut values, mut holes) = (vec![f64::NAN; columns.len()], Vec::new());
        for (col, column) in columns
            .iter()
            .enumerate()
            .filter_map(|(col, column)| Some((col, (*column)?)))
        {
            let read = |value: Value| layout.slots[col].read(&record.columns[column], value, &layout.codes);
            match record.get(column).and_then(read) {
                Some(value) => values[col] = value,
                None if summaries[col].is_some() => holes.push(col),
                None => values[col] = layout.slots[col].read_null(),
            }
        }
        holes.sort_by_key(|&col| columns[col]);
        let matched = Self {
            stored,
            record,
            columns,
            values,
            holes,
        };
        matched.report_absent()?;
        Ok(matched)
    }

    /// A column that the record lacks counts as NULL. But one that has nothing to fill is surely a mistake.
    fn report_absent(&self) -> Result<()> {
        let (layout, summaries, name) = (
            &self.stored.layout,
            &self.stored.model.summaries,
            &self.stored.table.name,
        );
        let quoted = |names: Vec<&String>| {
            text::excerpt(&Vec::from_iter(names.iter().map(|own| format!("\"{own}\""))).join(", "))
        };
        let filled = || (0..summaries.len()).filter(|&col| summaries[col].is_some());
        if filled().all(|col| self.columns[col].is_none()) {
            let names = quoted(filled().map(|col| &layout.slots[col].name).collect());
            return Err(SqlError::new(
                Code::ERRCODE_UNDEFINED_COLUMN,
                format!("the record has none of the columns that model {name} fills: {names}"),
                "Columns are matched by name. Cast a ROW(...) to a table's type, or name its columns in a subquery.",
            ));
        }
        let of_slots = layout
            .slots
            .iter()
            .zip(&self.columns)
            .filter(|own| own.1.is_none())
            .map(|own| &own.0.name);
        let mut absent: Vec<&String> = of_slots.collect();
        for slot in layout.entity.iter().filter(|_| self.stored.model.directory.is_some()) {
            if column_of(slot, &self.record)?.is_none() && !absent.contains(&&slot.name) {
                absent.push(&slot.name);
            }
        }
        if !absent.is_empty() {
            self.stored.say_once(
                format!("the record lacks {}, which model {name} learned from", quoted(absent)),
                "Columns are matched by name. One that is absent counts as NULL, and fills may be less accurate.",
            );
        }
        Ok(())
    }

    /// Where the record lies among the rows that the model keeps. `None` if it keeps none, or the record does not say.
    fn place(&self) -> Result<Option<(Address, Rc<Page>)>> {
        let (layout, record) = (&self.stored.layout, &self.record);
        let Some(directory) = &self.stored.model.directory else {
            return Ok(None);
        };
        let name = |slot: &Slot| Ok(column_of(slot, record)?.map(|column| name_hash(label(record.get(column)))));
        let time = |slot: &Slot| Ok(column_of(slot, record)?.and_then(|column| record.get(column)?.coordinate()));
        let entity: Option<Vec<u64>> = layout.entity.iter().map(name).collect::<Result<_>>()?;
        let time: Option<Vec<f64>> = layout.time.iter().map(time).collect::<Result<_>>()?;
        let found = entity
            .zip(time)
            .and_then(|(entity, time)| directory.locate(&entity, &time));
        found
            .map(|(address, page)| Ok((address, self.stored.page(directory, page)?)))
            .transpose()
    }

    /// Fills the holes, with the numbered `draw` if there is one. `each` then gets the record's column, the answer
    /// for it, and the number or level that it took.
    fn fill(&mut self, draw: Option<i32>, mut each: impl FnMut(&Record, usize, &Answer, f64)) -> Result<()> {
        let stored = self.stored;
        let fillers: Vec<_> = self
            .holes
            .iter()
            .map(|&col| stored.filler(col))
            .collect::<Result<_>>()?;
        let place = if fillers.is_empty() { None } else { self.place()? };
        let place = place.as_ref().map(|(address, page)| (*address, &**page));
        let draw = draw.map(|number| (number as u64, self.record.identity()));
        let answers = parallel::serially(|| {
            let row = NewRow::new(&stored.model, std::mem::take(&mut self.values), place);
            match draw {
                Some((number, identity)) => row.draw(fillers, number, identity),
                None => fillers.into_iter().map(|filler| row.fill(filler)).collect(),
            }
        });
        for answer in &answers {
            let column = self.columns[answer.col()].expect("a hole is in the record");
            if let Some(value) = self.put(column, answer)? {
                each(&self.record, column, answer, value);
            }
        }
        Ok(())
    }

    /// Puts the answer in its column, or else the first alternative that the column accepts. Gives the one that it put.
    fn put(&mut self, column: usize, answer: &Answer) -> Result<Option<f64>> {
        let slot = &self.stored.layout.slots[answer.col()];
        let attribute = Attribute::of_record(self.record.places[column], self.record.columns[column].clone());
        for value in [answer.value]
            .into_iter()
            .chain(std::iter::once_with(|| answer.alternatives()).flatten())
        {
            workers::check_for_interrupts();
            if let Some(datum) = slot.write(&attribute, value)? {
                // SAFETY: the column's own type has accepted it.
                unsafe { self.record.set(column, datum) };
                return Ok(Some(value));
            }
        }
        self.stored.say_once(
            format!(
                "column \"{}\" is not filled: its type accepts none of the model's values",
                slot.name
            ),
            "Give it the type that it had in the source, or use targeted_refresh.",
        );
        Ok(None)
    }
}

/// The record's column for a slot, which must be of a like type.
fn column_of(slot: &Slot, record: &Record) -> Result<Option<usize>> {
    let column = record.find(&slot.name)?;
    column
        .iter()
        .try_for_each(|&column| slot.require_like(&record.columns[column]))?;
    Ok(column)
}

pub fn fill(call: &Call) -> Returned {
    let stored = WideModel::open(call.model()?)?;
    let Some(given) = call.value(1) else {
        return Record::require_row_type(call.declared_type(1)).map(|()| None);
    };
    let mut matched = Matched::new(&stored, Record::new(given, call.declared_type(1))?)?;
    if matched.holes.is_empty() {
        return Ok(Some(given.datum));
    }
    matched.fill(call.int(2), |_, _, _, _| {})?;
    matched.record.into_datum().map(Some)
}

pub fn explain(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let stored = WideModel::open(call.model()?)?;
    let record = Record::new(call.required(1, "record")?, call.declared_type(1))?;
    Matched::new(&stored, record)?.fill(None, |record, column, answer, value| {
        let slot = &stored.layout.slots[answer.col()];
        let name = Value::text(&text::to_server(&slot.name)).datum;
        let text = record.get(column).map(|own| Value::text(&own.text_form()).datum);
        let stddev = answer.stddev(value).map(|stddev| slot.in_own_units(stddev));
        rows.push(fields![name, text, stddev, answer.probability(value)]);
    })?;
    Ok(None)
}
