//! The models that this backend has used lately.
//!
//! Nothing here is trusted from one viewpoint to the next. When the statement, snapshot, user or catalogs change,
//! the model's label is read again through SQL, which checks the caller's rights and names the fit that is visible.
//! What was cached for that fit then serves any user.
//! A policy of row-level security can depend on anything, so a model that is subject to one is never kept.

use super::ModelTable;
use crate::pg::error::Result;
use crate::pg::settings;
use crate::pg::snapshot::Viewpoint;
use mc_core::model::codec::Generation;
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

const MOST_MODELS: usize = 8;

/// One fit of a model, as far as it has been read.
pub trait Cached: Sized {
    fn load(table: ModelTable, generation: Generation) -> Result<Self>;

    /// What it was loaded from.
    fn origin(&self) -> (&ModelTable, Generation);

    /// The memory that it may come to, about.
    fn held_bytes(&self) -> usize;

    /// Forgets whatever can change without a new fit.
    fn change_viewpoint(&self) {}
}

struct Entry<T> {
    /// As it was asked for.
    oid: Oid,
    checked: Viewpoint,
    model: Rc<T>,
}

/// The most recently checked comes last. They are not freed at exit, when PostgreSQL can no longer be called.
pub struct Recent<T>(RefCell<ManuallyDrop<Vec<Entry<T>>>>);

impl<T: Cached> Recent<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(ManuallyDrop::new(Vec::new())))
    }

    fn find(&self, is_wanted: impl Fn(&Entry<T>) -> bool) -> Option<Rc<T>> {
        let entries = self.0.borrow();
        entries
            .iter()
            .rfind(|entry| is_wanted(entry))
            .map(|entry| Rc::clone(&entry.model))
    }

    #[inline]
    pub fn open(&self, oid: Oid) -> Result<Rc<T>> {
        let now = Viewpoint::current();
        let current = self.find(|entry| entry.oid == oid && entry.checked == now);
        current.map_or_else(|| self.check(oid), Ok)
    }

    #[cold]
    fn check(&self, oid: Oid) -> Result<Rc<T>> {
        // A statement that has followed a dropped model's name stays with the table that it found.
        let in_use = self.find(|entry| entry.oid == oid && entry.checked.statement == Viewpoint::current().statement);
        let mut table = ModelTable::open(in_use.map_or(oid, |model| model.origin().0.oid))?;
        let generation = table.generation()?;
        let checked = Viewpoint::current();
        let is_unchanged = |(before, fit): (&ModelTable, Generation)| {
            (fit, before.oid, before.owner, &before.name) == (generation, table.oid, table.owner, &table.name)
                && (before.filtered, before.newer_than_statement) == (table.filtered, table.newer_than_statement)
                && Axis::BOTH
                    .iter()
                    .all(|&axis| before.kinds[axis].same_as(table.kinds[axis]))
        };
        let model = match self.find(|entry| entry.oid == oid && is_unchanged(entry.model.origin())) {
            Some(model) => model,
            None => Rc::new(T::load(table, generation)?),
        };
        if model.origin().0.filtered {
            return Ok(model);
        }
        model.change_viewpoint();
        let mut entries = self.0.borrow_mut();
        entries.retain(|other| other.oid != oid);
        let bytes = |others: &[Entry<T>]| {
            model.held_bytes() + others.iter().map(|other| other.model.held_bytes()).sum::<usize>()
        };
        while !entries.is_empty() && (entries.len() >= MOST_MODELS || bytes(&entries) > settings::max_memory()) {
            entries.remove(0);
        }
        entries.push(Entry {
            oid,
            checked,
            model: Rc::clone(&model),
        });
        Ok(model)
    }
}
