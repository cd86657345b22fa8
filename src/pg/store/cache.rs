//! A model of cells, as far as this backend has read it.
//!
//! Lines are fetched by index as they are asked for, until loading a whole axis would be cheaper.

use super::column_cache::{ColumnCache, RowChances};
use super::read::WholeAxis;
use super::recent::{Cached, Recent};
use super::table::part;
use super::updates::{Lookup, UpdateCache, UpdatedRow};
use super::{ModelTable, RowSource, Stored};
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::settings;
use mc_core::model::Profile;
use mc_core::model::codec::{Generation, Place};
use mc_core::options::Options;
use mc_numeric::matrix::{Axis, Pair};
use pgrx::pg_sys::Oid;
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Deref;
use std::rc::Rc;

/// Fetching one line costs about as much as loading this many with the rest of their axis.
const LINES_PER_FETCH: usize = 200;
/// How many fetched lines are kept, for a model too large to load.
const MOST_FETCHED: usize = 10_000;

thread_local! {
    static RECENT: Recent<Opened> = const { Recent::new() };
}

/// A profile, from a loaded axis or fetched by itself.
#[derive(Clone)]
pub enum Line<'a> {
    Loaded(&'a Profile),
    Fetched(Rc<Profile>),
    /// A row from `targeted_update`.
    Updated(Rc<UpdatedRow>),
}

impl Deref for Line<'_> {
    type Target = Profile;

    #[inline]
    fn deref(&self) -> &Profile {
        match self {
            Self::Loaded(profile) => profile,
            Self::Fetched(profile) => profile,
            Self::Updated(row) => &row.profile,
        }
    }
}

impl Line<'_> {
    /// Where a row's record is.
    pub fn place(&self) -> Option<Place> {
        match self {
            Self::Updated(row) => Some(row.place),
            _ => Some((part(Axis::Row), self.slot? as i32)),
        }
    }
}

/// `None` for an id that the model lacks.
type Fetched = Option<Rc<Profile>>;

struct AxisCache {
    whole: OnceCell<WholeAxis>,
    /// The ids that were asked for, and what each turned out to be.
    fetched: RefCell<(Ids, Vec<Fetched>)>,
    counted: Cell<bool>,
}

pub struct Opened {
    pub stored: Stored,
    /// How many viewpoints it has been checked from.
    checks: Cell<u64>,
    axes: Pair<AxisCache>,
    options: OnceCell<Options>,
    pub(super) columns: ColumnCache,
    source: RefCell<Option<Rc<RowSource>>>,
    updates: RefCell<Option<Box<UpdateCache>>>,
    /// Whether `updates` has caught up with the viewpoint.
    has_caught_up: Cell<bool>,
    /// These last only as long as a viewpoint.
    pub(super) row_chances: RefCell<HashMap<Option<Place>, Rc<RowChances>>>,
}

#[inline]
pub fn open(oid: Oid) -> Result<Rc<Opened>> {
    RECENT.with(|recent| recent.open(oid))
}

impl Cached for Opened {
    fn load(table: ModelTable, generation: Generation) -> Result<Self> {
        let fetched = |&kind| RefCell::new((Ids::new(kind), Vec::new()));
        Ok(Self {
            axes: table.kinds.map(|kind| AxisCache {
                whole: OnceCell::new(),
                fetched: fetched(kind),
                counted: Cell::new(false),
            }),
            stored: Stored::with_generation(generation, table)?,
            checks: Cell::new(0),
            options: OnceCell::new(),
            columns: ColumnCache::default(),
            source: RefCell::default(),
            updates: RefCell::default(),
            has_caught_up: Cell::new(false),
            row_chances: RefCell::default(),
        })
    }

    fn origin(&self) -> (&ModelTable, Generation) {
        (&self.stored.table, self.stored.generation)
    }

    fn held_bytes(&self) -> usize {
        self.bytes() + self.updates.borrow().as_deref().map_or(0, UpdateCache::bytes)
    }

    fn change_viewpoint(&self) {
        self.checks.update(|count| count + 1);
        self.has_caught_up.set(false);
        if self.stored.table.newer_than_statement {
            // It is read under snapshots of its own, which the journal knows nothing of.
            self.updates.take();
        }
        self.row_chances.take();
    }
}

impl Opened {
    fn bytes(&self) -> usize {
        self.stored.bytes(Axis::Row) + self.stored.bytes(Axis::Col)
    }

    pub fn whole(&self, axis: Axis) -> Result<&WholeAxis> {
        let slot = &self.axes[axis].whole;
        slot.get()
            .map_or_else(|| self.stored.whole(axis).map(|whole| slot.get_or_init(|| whole)), Ok)
    }

    /// The axis, if it has been loaded whole or is so small that it might as well be.
    pub(super) fn loaded(&self, axis: Axis) -> Result<Option<&WholeAxis>> {
        match self.axes[axis].whole.get() {
            None if self.worth_loading(axis) => self.whole(axis).map(Some),
            whole => Ok(whole),
        }
    }

    /// Those that the model was fitted with.
    pub fn options(&self) -> Result<&Options> {
        let read = || self.stored.table.recipe(self.stored.generation)?.parse_options();
        self.options
            .get()
            .map_or_else(|| read().map(|options| self.options.get_or_init(|| options)), Ok)
    }

    /// The line with this id, of whatever type. `None` if the model has no such line.
    #[inline]
    pub fn line(&self, axis: Axis, id: Value) -> Result<Option<Line<'_>>> {
        let Some(id) = self.stored.table.kinds[axis].convert(id)? else {
            return Ok(None);
        };
        if axis == Axis::Row
            && let Some(row) = self.updated(id)?
        {
            return Ok(Some(Line::Updated(row)));
        }
        self.fitted(axis, id)
    }

    /// The line that the fit stored for an id of the model's own kind.
    #[inline]
    pub(super) fn fitted(&self, axis: Axis, id: Value) -> Result<Option<Line<'_>>> {
        Ok(match self.loaded(axis)? {
            Some(whole) => whole
                .ids
                .find(id)
                .map(|line| Line::Loaded(&whole.profiles[line as usize])),
            None => self.fetch(axis, id)?.map(Line::Fetched),
        })
    }

    #[inline]
    fn updated(&self, id: Value) -> Result<Option<Rc<UpdatedRow>>> {
        if self.has_caught_up.get()
            && let Some(Lookup::Known(row)) = self.updates.borrow().as_ref().map(|updates| updates.look_up(id))
        {
            return Ok(row);
        }
        self.with_updates(|updates| updates.find(self, id))
    }

    /// The cache is taken out meanwhile, since a policy or the source could call back into this model.
    #[cold]
    fn with_updates<T: Default>(&self, action: impl FnOnce(&mut UpdateCache) -> Result<T>) -> Result<T> {
        if self.stored.head.symmetric {
            return Ok(T::default());
        }
        let mut updates = self
            .updates
            .take()
            .map_or_else(|| UpdateCache::new(&self.stored).map(Box::new), Ok)?;
        if !self.has_caught_up.get() {
            updates.catch_up(&self.stored)?;
        }
        let checks = self.checks.get();
        let result = action(&mut updates)?;
        self.updates.replace(Some(updates));
        self.has_caught_up.set(self.checks.get() == checks);
        Ok(result)
    }

    /// A copy of the axis, with the updated rows in place of the fit's, and the new ones last.
    pub fn whole_with_updates(&self, axis: Axis) -> Result<WholeAxis> {
        let mut whole = self.stored.whole(axis)?;
        if axis == Axis::Row {
            self.with_updates(|updates| updates.lay_over(self, &mut whole))?;
        }
        Ok(whole)
    }

    /// The source, with its settings applied. For use inside [`crate::pg::session::as_owner`].
    pub(super) fn source(&self) -> Result<Rc<RowSource>> {
        let resume = || {
            self.stored
                .table
                .recipe(self.stored.generation)?
                .resume(&self.stored.table)
                .map(Rc::new)
        };
        let source = self
            .source
            .take()
            .filter(|source| source.apply_if_current())
            .map_or_else(resume, Ok)?;
        self.source.replace(Some(Rc::clone(&source)));
        Ok(source)
    }

    /// As [`Self::line`], but an unknown id has a profile too if it has a place on an ordered axis.
    #[inline]
    pub fn profile(&self, axis: Axis, id: Value) -> Result<Option<Line<'_>>> {
        Ok(match self.line(axis, id)? {
            None if self.stored.head.schema.order.value == Some(axis) => self
                .stored
                .head
                .newcomer(axis, self.stored.table.kinds[axis].coordinate(id)?)
                .map(|profile| Line::Fetched(profile.into())),
            line => line,
        })
    }

    fn worth_loading(&self, axis: Axis) -> bool {
        let fetches = self.axes[axis].fetched.borrow().1.len();
        let cheaper = (fetches + 1).min(MOST_FETCHED) * LINES_PER_FETCH >= self.stored.head.shape[axis]
            || !self.stored.table.kinds[axis].is_indexable();
        cheaper && self.bytes() <= settings::max_memory()
    }

    fn fetch(&self, axis: Axis, id: Value) -> Result<Fetched> {
        let cache = &self.axes[axis];
        let known = cache.fetched.borrow().0.find_identical(id);
        if let Some(number) = known {
            return Ok(cache.fetched.borrow().1[number as usize].clone());
        }
        let line = self.stored.line(axis, id)?.map(Rc::new);
        if line.is_none() && !cache.counted.get() && !self.stored.table.filtered {
            self.stored.check_count(axis)?;
            cache.counted.set(true);
        }
        let (ids, lines) = &mut *cache.fetched.borrow_mut();
        if lines.len() == MOST_FETCHED {
            *ids = Ids::new(ids.kind);
            *lines = Vec::new();
        }
        ids.push(id);
        lines.push(line.clone());
        Ok(line)
    }
}
