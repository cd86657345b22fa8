//! Ids of any type, numbered from zero in an order that depends only on which ids there are.
//!
//! Ids are first told apart by their bytes, which is quick. Sorting then merges those that the type holds equal,
//! such as `1.0` and `1.00`, and keeps the form with the lowest bytes.

mod kind;
mod list;

pub use kind::{IdKind, exact_text};
pub use list::IdList;

use super::datum::{Kept, Type, Value};
use super::error::Result;
use super::query::Column;
use super::scratch::Scratch;
use super::workers::check_for_interrupts;
use super::{environment, text};
use hashbrown::{DefaultHashBuilder, HashTable};
use mc_numeric::matrix::Pair;
use pgrx::pg_sys::{INT2OID, INT4OID};
use std::hash::BuildHasher;

/// Roughly what an id costs besides its content: its entries here, its sorting, and its text form.
const OVERHEAD: usize = 128;
const DIRECT: usize = 1 << 20;
const DIRECT_PER_ID: usize = 1 << 10;

pub struct Ids {
    pub kind: IdKind,
    /// `None` for a stored line that row-level security hides.
    values: Vec<Option<Kept>>,
    hidden: usize,
    /// Each id's fingerprint and number.
    table: HashTable<(u64, u32)>,
    /// For small integers, which most ids are, one more than the id's number. A table this dense stays in cache.
    direct: Vec<u32>,
    hasher: DefaultHashBuilder,
    bytes: usize,
}

impl Ids {
    pub fn new(kind: IdKind) -> Self {
        Self {
            kind,
            values: Vec::new(),
            hidden: 0,
            table: HashTable::new(),
            direct: Vec::new(),
            hasher: DefaultHashBuilder::default(),
            bytes: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// The memory that these ids take, about.
    pub fn bytes(&self) -> usize {
        self.bytes + size_of_val(&self.direct[..])
    }

    /// The part of that which grows with their count.
    pub fn own_bytes(&self) -> usize {
        self.bytes
    }

    /// The numbers of the ids that are not hidden.
    pub fn shown(&self) -> impl Iterator<Item = usize> {
        (0..self.count()).filter(|&number| self.is_shown(number))
    }

    pub fn is_shown(&self, number: usize) -> bool {
        self.values[number].is_some()
    }

    /// Keeps a number free, for an id that the caller may not see.
    pub fn push_hidden(&mut self) {
        self.values.push(None);
        self.hidden += 1;
    }

    /// An id that is not hidden.
    #[inline]
    pub fn get(&self, number: usize) -> Value<'_> {
        self.value_of(self.values[number].as_ref())
    }

    #[inline]
    fn value_of<'a>(&self, kept: Option<&'a Kept>) -> Value<'a> {
        self.kind.value(kept.expect("a hidden id is never asked for"))
    }

    /// The whole of an id that is passed by value, so that finding one follows no pointer. Otherwise a hash.
    #[inline]
    fn fingerprint(&self, id: Value, content: &[u8]) -> u64 {
        if self.kind.stored.by_value {
            id.datum.value() as u64
        } else {
            self.hasher.hash_one(content)
        }
    }

    /// Finds an id with the very same bytes. `id` has been through [`IdKind::convert`].
    #[inline(always)]
    pub fn find_identical(&self, id: Value) -> Option<u32> {
        match self.direct.get(id.datum.value()) {
            Some(&entry) if entry > 0 => Some(entry - 1),
            _ => self.find_hashed(id),
        }
    }

    fn find_hashed(&self, id: Value) -> Option<u32> {
        let content = id.bytes();
        let print = self.fingerprint(id, content);
        let same = |&(other, number): &(u64, u32)| {
            other == print && (self.kind.stored.by_value || self.get(number as usize).bytes() == content)
        };
        self.table.find(self.hasher.hash_one(print), same).map(|entry| entry.1)
    }

    /// Finds an equal id, among ids that are in order.
    #[inline]
    pub fn find(&self, id: Value) -> Option<u32> {
        self.find_identical(id).or_else(|| self.search(id))
    }

    /// As [`Self::find`], for an id of any type.
    #[inline(always)]
    pub fn look_up(&self, id: Value) -> Result<Option<u32>> {
        match self.find_small_integer(id) {
            None => Ok(self.kind.convert(id)?.and_then(|id| self.find(id))),
            found => Ok(found),
        }
    }

    /// The usual case, which needs no converted copy of the id. `None` settles nothing.
    #[inline(always)]
    fn find_small_integer(&self, id: Value) -> Option<u32> {
        let number = id.integer().filter(|_| self.kind.stored.oid == Type::BIGINT.oid)?;
        self.direct.get(usize::try_from(number).ok()?)?.checked_sub(1)
    }

    fn search(&self, id: Value) -> Option<u32> {
        if self.kind.is_bytewise() {
            return None;
        }
        let order = |kept: &Option<Kept>| self.kind.compare(self.value_of(kept.as_ref()), id);
        let found = match self.hidden {
            0 => self.values.binary_search_by(order).ok(),
            _ => self.shown().find(|&number| order(&self.values[number]).is_eq()),
        };
        found.map(|number| number as u32)
    }

    pub fn push(&mut self, id: Value) -> u32 {
        assert_eq!(id.kind, self.kind.stored);
        let number = self.values.len() as u32;
        self.values.push(Some(Kept::new(id)));
        self.list_directly(id, number);
        let id = self.get(number as usize);
        let hasher = self.hasher.clone();
        let print = self.fingerprint(id, id.bytes());
        let length = id.bytes().len();
        self.bytes += OVERHEAD + 3 * length;
        self.table
            .insert_unique(hasher.hash_one(print), (print, number), |entry| {
                hasher.hash_one(entry.0)
            });
        number
    }

    /// A few ids are not worth a large table, so one that came early may be listed only when it is met again.
    fn list_directly(&mut self, id: Value, number: u32) {
        let word = id.datum.value();
        if self.kind.stored.by_value && word < DIRECT.min(self.count() * DIRECT_PER_ID) {
            self.direct.resize(self.direct.len().max(word + 1), 0);
            self.direct[word] = number + 1;
        }
    }

    /// The number of an id from the column that the kind was made for, which is added if it is new.
    #[inline(always)]
    pub fn intern(&mut self, id: Value) -> Result<u32> {
        self.find_small_integer(id).map_or_else(|| self.intern_any(id), Ok)
    }

    fn intern_any(&mut self, id: Value) -> Result<u32> {
        let id = self.kind.convert(id)?.expect("a column's ids are of its kind");
        let Some(number) = self.find_identical(id) else {
            return Ok(self.push(id));
        };
        self.list_directly(id, number);
        Ok(number)
    }

    /// The distinct ids in order, and the new number of each present one.
    pub fn sorted(&self) -> (Self, Vec<u32>) {
        let mut sorted = Self::new(self.kind);
        let numbers = list::number_in_order(self.kind, self.count(), |old| self.get(old), |id| _ = sorted.push(id));
        (sorted, numbers)
    }

    /// The first half of them, and the second.
    pub fn halves(&self) -> [Self; 2] {
        let mut halves = [Self::new(self.kind), Self::new(self.kind)];
        for number in 0..self.count() {
            halves[2 * number / self.count()].push(self.get(number));
        }
        halves
    }

    /// [`Self::sorted`], for both axes.
    pub fn both_sorted(rows: &Self, cols: &Self) -> (Pair<Self>, Pair<Vec<u32>>) {
        let rows = rows.sorted();
        let cols = cols.sorted();
        (
            Pair {
                rows: rows.0,
                cols: cols.0,
            },
            Pair {
                rows: rows.1,
                cols: cols.1,
            },
        )
    }

    /// A test that `expression`, which is this `column`, is among these ids, and its argument `$1`. `None` if there is none.
    pub fn among(&self, expression: &str, column: &Column) -> Option<(String, Value<'_>)> {
        let only = (self.count() == 1).then(|| (self.kind.equals(expression, "$1"), self.get(0)));
        // Citus looks in the wrong shard for one value of a domain that has a constraint, but not for a list of them.
        if only.is_some() && column.declared.0 == column.kind.oid {
            return only;
        }
        self.among_list(expression, column.kind).or(only)
    }

    fn among_list(&self, expression: &str, kind: Type) -> Option<(String, Value<'_>)> {
        // PostgreSQL hashes a list only if it has the column's own type. Otherwise each row is compared with all of it.
        let narrow = matches!(kind.oid, INT2OID | INT4OID).then_some(kind);
        let fits = |id: &Value| {
            narrow
                .zip(id.integer())
                .is_none_or(|(kind, id)| matches!(id >> (8 * kind.length - 1), 0 | -1))
        };
        let ids = (0..self.count())
            .map(|number| self.get(number))
            .filter(fits)
            .map(|id| id.datum);
        let array = self
            .kind
            .is_indexable()
            .then(|| narrow.unwrap_or(self.kind.stored).array_of(ids.collect()))??;
        Some((self.kind.equals(expression, "ANY ($1)"), array))
    }

    /// Where each of these sorted ids lies, if they are numbers or times. One that is not finite is put far past the others.
    pub fn coordinates(&self) -> Option<Vec<f64>> {
        const FAR: f64 = 1e6;
        self.kind.stored.has_coordinates().then_some(())?;
        let each = (0..self.count()).inspect(|_| check_for_interrupts());
        let all: Vec<Option<f64>> = each.map(|number| self.get(number).coordinate()).collect();
        let (first, last) = (
            all.iter().position(Option::is_some)?,
            all.iter().rposition(Option::is_some)?,
        );
        let step = FAR * (all[last]? - all[first]?).max(1.0);
        let placed = |(number, own): (usize, &Option<f64>)| {
            let end = number.clamp(first, last);
            own.or(all[end].map(|at| at + step * (number as f64 - end as f64)))
                .filter(|at| at.is_finite())
        };
        all.iter().enumerate().map(placed).collect()
    }

    /// The id as a `text` value.
    pub fn text(&self, number: usize) -> Kept {
        check_for_interrupts();
        Kept::varying(&self.get(number).text_form())
    }

    /// In forms that any server reads back as the same ids, whatever its settings.
    pub fn portable_texts(&self) -> Result<Vec<String>> {
        let text_of = |number: usize| text::from_server(&self.get(number).output()).into_owned();
        environment::with_settings(&environment::PORTABLE_TEXT, || Scratch::map(0..self.count(), text_of))
    }

    pub fn texts(&self) -> Vec<Kept> {
        (0..self.count()).map(|number| self.text(number)).collect()
    }
}
