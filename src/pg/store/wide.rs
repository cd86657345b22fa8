//! The records of a wide table's model. Each column's, and each page, is read when a row first needs it.

use super::recent::{Cached, Recent};
use super::table::{HEAD, LABEL, LAYOUT, RECIPE, part};
use super::write::Record;
use super::{ModelTable, Recipe};
use crate::pg::datum::Kept;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::memory::require_memory;
use crate::pg::notices::megabytes;
use crate::pg::wide::Layout;
use crate::pg::workers::check_for_interrupts;
use mc_core::model::codec::{Fault, Generation, Place, encode_json, encode_packed};
use mc_core::table::stored::{Directory, Filler, Fitted, Page, TableModel};
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::Oid;
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

/// How many times its stored bytes a record takes in memory, about.
const GROWTH: usize = 4;
const MOST_PAGES: usize = 256;
/// A value can have up to 1 GB, and an insertion copies it.
const LARGEST_RECORD: usize = 500 << 20;

thread_local! {
    static RECENT: Recent<WideModel> = const { Recent::new() };
}

fn place(axis: Axis, number: usize) -> Place {
    (part(axis), number as i32)
}

pub struct WideModel {
    pub table: ModelTable,
    pub generation: Generation,
    pub model: TableModel,
    pub layout: Layout,
    fillers: Vec<OnceCell<Filler>>,
    pages: RefCell<HashMap<usize, Rc<Page>>>,
    /// Of all but the pages.
    bytes: Cell<usize>,
    /// The notices that this connection has been given.
    said: RefCell<HashSet<String>>,
}

impl ModelTable {
    /// Replaces the fit.
    pub fn write_wide(&self, fitted: Fitted, layout: &Layout, recipe: &Recipe) -> Result<()> {
        let front = [
            (HEAD, fitted.model.encode()),
            (RECIPE, encode_json(recipe)),
            (LAYOUT, encode_packed(layout)),
        ];
        if let Some(size) = front
            .iter()
            .map(|record| record.1.len())
            .find(|&size| size > LARGEST_RECORD)
        {
            return Err(SqlError::new(
                Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                format!(
                    "the values of the categories take {}, which is too much to store",
                    megabytes(size)
                ),
                "Leave columns of long text out of the argument columns.",
            ));
        }
        let generation = Generation::new(rand::random());
        let fillers = fitted
            .fillers
            .into_iter()
            .map(|(col, bytes)| (place(Axis::Col, col), bytes));
        let pages = fitted
            .pages
            .into_iter()
            .enumerate()
            .map(|(page, bytes)| (place(Axis::Row, page), bytes));
        let sealed = front
            .into_iter()
            .chain(fillers)
            .chain(pages)
            .map(|(place, bytes)| (place, generation.seal(place, bytes)));
        let records = [(LABEL, generation.label())].into_iter().chain(sealed);
        self.replace_fit(records.map(|(place, bytes)| Record::plain(place, Kept::varying(&bytes))))
    }

    /// Decodes a record, and adds the memory that it takes to `held`.
    fn load<T>(
        &self,
        generation: Generation,
        place: Place,
        held: &Cell<usize>,
        decode: impl FnOnce(&[u8]) -> Result<T, Fault>,
    ) -> Result<T> {
        check_for_interrupts();
        let record = self.record(place, 0)?;
        let bytes = GROWTH * record.len();
        require_memory(held.get() + bytes, bytes)?;
        let decoded = self.decoded(generation, place, &record, decode)?;
        held.update(|held| held + bytes);
        Ok(decoded)
    }
}

impl Cached for WideModel {
    fn load(table: ModelTable, generation: Generation) -> Result<Self> {
        let bytes = Cell::new(0);
        let model = table.load(generation, HEAD, &bytes, TableModel::decode)?;
        Ok(Self {
            layout: table.load(generation, LAYOUT, &bytes, |payload| Layout::decode(payload, &model))?,
            fillers: model.fields.iter().map(|_| OnceCell::new()).collect(),
            pages: RefCell::default(),
            said: RefCell::default(),
            table,
            generation,
            model,
            bytes,
        })
    }

    fn origin(&self) -> (&ModelTable, Generation) {
        (&self.table, self.generation)
    }

    fn held_bytes(&self) -> usize {
        self.bytes.get()
    }
}

impl WideModel {
    /// From this backend's cache.
    pub fn open(oid: Oid) -> Result<Rc<Self>> {
        RECENT.with(|recent| recent.open(oid))
    }

    /// Of a column that the model fills.
    pub fn filler(&self, col: usize) -> Result<&Filler> {
        let decode = |payload: &[u8]| Filler::decode(payload, col, &self.model);
        let read = || {
            self.table
                .load(self.generation, place(Axis::Col, col), &self.bytes, decode)
        };
        let slot = &self.fillers[col];
        slot.get()
            .map_or_else(|| read().map(|filler| slot.get_or_init(|| filler)), Ok)
    }

    pub fn page(&self, directory: &Directory, number: usize) -> Result<Rc<Page>> {
        if let Some(page) = self.pages.borrow().get(&number) {
            return Ok(Rc::clone(page));
        }
        let decode = |payload: &[u8]| Page::decode(payload, directory).map(Rc::new);
        // Pages come and go, so each is checked against the limit and none is added to the count.
        let page = self
            .table
            .load(self.generation, place(Axis::Row, number), &self.bytes.clone(), decode)?;
        let mut pages = self.pages.borrow_mut();
        if pages.len() == MOST_PAGES {
            pages.clear();
        }
        pages.insert(number, Rc::clone(&page));
        Ok(page)
    }

    /// Raises a notice, unless this connection has had it. A trigger would else repeat it for every row.
    pub fn say_once(&self, message: String, hint: &str) {
        if self.said.borrow_mut().insert(message.clone()) {
            crate::pg::notices::notice(message, Some(hint));
        }
    }
}
