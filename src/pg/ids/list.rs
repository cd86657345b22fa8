//! Putting ids in order, and a plain list of such ids.

use super::{IdKind, Ids};
use crate::pg::datum::{Kept, Value};
use crate::pg::error::Result;
use crate::pg::scratch::Scratch;
use crate::pg::workers::check_for_interrupts;
use crate::pg::{environment, text};

/// Calls `keep` with the distinct ones among `count` ids, in order, and gives the number that each id has among those.
pub(super) fn number_in_order<'a>(
    kind: IdKind,
    count: usize,
    get: impl Fn(usize) -> Value<'a>,
    mut keep: impl FnMut(Value<'a>),
) -> Vec<u32> {
    let compare = |a: &u32, b: &u32| {
        check_for_interrupts();
        kind.compare(get(*a as usize), get(*b as usize))
    };
    let form = |number: &u32| Some(get(*number as usize)).map(|id| (id.bytes(), id.datum.value()));
    let mut order: Vec<u32> = (0..count as u32).collect();
    order.sort_unstable_by(|a, b| compare(a, b).then_with(|| form(a).cmp(&form(b))));
    let mut numbers = vec![0; count];
    for (number, equal) in (0..).zip(order.chunk_by(|a, b| compare(a, b).is_eq())) {
        keep(get(equal[0] as usize));
        equal.iter().for_each(|&old| numbers[old as usize] = number);
    }
    numbers
}

/// Distinct ids in order. It is slower to search than [`super::Ids`], and takes a third of the memory.
pub struct IdList {
    kind: IdKind,
    values: Vec<Kept>,
}

impl IdList {
    pub fn empty(kind: IdKind) -> Self {
        Self {
            kind,
            values: Vec::new(),
        }
    }

    /// From [`super::Ids::portable_texts`]. It also gives the number of each.
    pub fn read<'a>(kind: IdKind, texts: impl Iterator<Item = &'a str>) -> Result<(Self, Vec<u32>)> {
        let id_of = |form: &str| Kept::new(kind.stored.input(&text::to_server(form)));
        let given = environment::with_settings(&environment::PORTABLE_TEXT, || Scratch::map(texts, id_of))?;
        let mut values = Vec::with_capacity(given.len());
        let numbers = number_in_order(
            kind,
            given.len(),
            |old| kind.value(&given[old]),
            |id| values.push(Kept::new(id)),
        );
        Ok((Self { kind, values }, numbers))
    }

    pub fn count(&self) -> usize {
        self.values.len()
    }

    pub fn get(&self, number: usize) -> Value<'_> {
        self.kind.value(&self.values[number])
    }

    pub fn to_ids(&self) -> Ids {
        let mut ids = Ids::new(self.kind);
        for number in 0..self.count() {
            check_for_interrupts();
            ids.push(self.get(number));
        }
        ids
    }

    /// `id` is of the list's own kind.
    pub fn find(&self, id: Value) -> Option<usize> {
        self.values
            .binary_search_by(|own| self.kind.compare(self.kind.value(own), id))
            .ok()
    }
}
