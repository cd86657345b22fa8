//! The models that this backend has used lately.
//!
//! Nothing here is trusted from one viewpoint to the next. When the statement, snapshot, user or catalogs change,
//! the model's label is read again through SQL, which checks the caller's rights and names the fit that is visible.
//! Lines are fetched by index as they are asked for, until loading a whole axis would be cheaper.
//! A policy of row-level security can depend on anything, so a model that is subject to one is never kept.

use super::columns::{ColumnCache, Prospects};
use super::read::WholeAxis;
use super::table::part;
use super::updates::UpdateCache;
use super::{ModelTable, Stored};
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::session::Viewpoint;
use crate::pg::settings;
use mc_core::model::Profile;
use mc_core::model::codec::Place;
use mc_core::options::Options;
use mc_numeric::matrix::{Axis, Pair};
use pgrx::pg_sys::Oid;
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Deref;
use std::rc::Rc;

const MOST_MODELS: usize = 8;
/// Fetching one line costs about as much as loading this many with the rest of their axis.
const LINES_PER_FETCH: usize = 200;
/// How many fetched lines are kept, for a model too large to load.
const MOST_FETCHED: usize = 10_000;

thread_local! {
    /// The most recently checked comes last.
    static RECENT: RefCell<Vec<Rc<Opened>>> = const { RefCell::new(Vec::new()) };
}

/// A profile, from a loaded axis or fetched by itself.
#[derive(Clone)]
pub enum Line<'a> {
    Loaded(&'a Profile),
    Fetched(Rc<Profile>),
    /// A row from `targeted_update`, with the place of its record.
    Updated(Rc<Profile>, Place),
}

impl Deref for Line<'_> {
    type Target = Profile;

    #[inline]
    fn deref(&self) -> &Profile {
        match self {
            Self::Loaded(profile) => profile,
            Self::Fetched(profile) | Self::Updated(profile, _) => profile,
        }
    }
}

impl Line<'_> {
    /// Where a row's record is.
    pub fn place(&self) -> Option<Place> {
        match self {
            Self::Updated(_, place) => Some(*place),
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
    oid: Oid,
    pub stored: Stored,
    checked: Cell<Viewpoint>,
    axes: Pair<AxisCache>,
    options: OnceCell<Options>,
    pub(super) columns: ColumnCache,
    /// These two can change within one fit, and so last only as long as a viewpoint.
    updates: RefCell<Option<UpdateCache>>,
    pub(super) prospects: RefCell<HashMap<Option<Place>, Rc<Prospects>>>,
}

#[inline]
pub fn open(oid: Oid) -> Result<Rc<Opened>> {
    let now = Viewpoint::current();
    let current = RECENT.with_borrow(|recent| {
        recent
            .iter()
            .rev()
            .find(|model| model.oid == oid && model.checked.get() == now)
            .cloned()
    });
    current.map_or_else(|| check(oid), Ok)
}

#[cold]
fn check(oid: Oid) -> Result<Rc<Opened>> {
    let known = RECENT.with_borrow_mut(|recent| recent.extract_if(.., |model| model.oid == oid).last());
    // A statement that has followed a dropped model's name stays with the table that it found.
    let in_use = known
        .as_ref()
        .filter(|model| model.checked.get().statement == Viewpoint::current().statement);
    let mut table = ModelTable::open(in_use.map_or(oid, |model| model.stored.table.oid))?;
    let generation = table.generation()?;
    let now = Viewpoint::current();
    let unchanged = |model: &Rc<Opened>| {
        let before = &model.stored.table;
        (model.stored.generation, model.checked.get().user, &before.name) == (generation, now.user, &table.name)
            && (before.filtered, before.newer_than_statement) == (table.filtered, table.newer_than_statement)
            && Axis::BOTH
                .iter()
                .all(|&axis| before.kinds[axis].same_as(table.kinds[axis]))
    };
    let model = match known.filter(unchanged) {
        Some(model) => model,
        None => {
            let fetched = |&kind| RefCell::new((Ids::new(kind), Vec::new()));
            let axes = table.kinds.map(|kind| AxisCache {
                whole: OnceCell::new(),
                fetched: fetched(kind),
                counted: Cell::new(false),
            });
            Rc::new(Opened {
                oid,
                stored: Stored::with_generation(generation, table)?,
                checked: Cell::new(now),
                axes,
                options: OnceCell::new(),
                columns: ColumnCache::default(),
                updates: RefCell::default(),
                prospects: RefCell::default(),
            })
        }
    };
    if model.stored.table.filtered {
        return Ok(model);
    }
    model.checked.set(now);
    model.updates.take();
    model.prospects.take();
    RECENT.with_borrow_mut(|recent| {
        let bytes = |recent: &[Rc<Opened>]| recent.iter().chain([&model]).map(|model| model.bytes()).sum::<usize>();
        while !recent.is_empty() && (recent.len() >= MOST_MODELS || bytes(recent) > settings::max_memory()) {
            recent.remove(0);
        }
        recent.push(Rc::clone(&model));
    });
    Ok(model)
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
        if axis == Axis::Row && !self.updates.borrow().as_ref().is_some_and(UpdateCache::is_empty) {
            // Taken out meanwhile, since a policy on the table could call back into this model.
            let mut updates = self.updates.take().map_or_else(|| UpdateCache::new(&self.stored), Ok)?;
            let updated = updates.find(&self.stored, id)?;
            self.updates.replace(Some(updates));
            if let Some((place, profile)) = updated {
                return Ok(Some(Line::Updated(profile, place)));
            }
        }
        Ok(match self.loaded(axis)? {
            Some(whole) => whole
                .ids
                .find(id)
                .map(|line| Line::Loaded(&whole.profiles[line as usize])),
            None => self.fetch(axis, id)?.map(Line::Fetched),
        })
    }

    /// The lines that the fit stored for `ids`, which are in order.
    pub fn lines(&self, axis: Axis, ids: &Ids) -> Result<Vec<Option<Line<'_>>>> {
        Ok(match self.loaded(axis)? {
            Some(whole) => (0..ids.count())
                .map(|number| Some(Line::Loaded(&whole.profiles[whole.ids.find(ids.get(number))? as usize])))
                .collect(),
            None => self
                .stored
                .lines(axis, ids)?
                .into_iter()
                .map(|line| Some(Line::Fetched(line?.into())))
                .collect(),
        })
    }

    /// As [`Self::line`], but an unknown id has a profile too if it has a place on an ordered axis.
    #[inline]
    pub fn profile(&self, axis: Axis, id: Value) -> Result<Option<Line<'_>>> {
        Ok(match self.line(axis, id)? {
            None if self.stored.head.corrections.grid.is_some() => self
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
