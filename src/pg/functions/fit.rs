//! `targeted_fit`, `targeted_refresh` and `targeted_refit`.

use super::fit_table;
use super::inspect::summary;
use super::report::{report_empty_lines, report_on};
use crate::pg::call::{Call, Returned};
use crate::pg::error::Result;
use crate::pg::ids::IdList;
use crate::pg::input::{Input, Matrix, Roles, empty_source};
use crate::pg::notices::{notice, remark, warning};
use crate::pg::store::{ModelTable, Recipe, Retirement, RowSource, Stored};
use crate::pg::{environment, session, shards, snapshot, workers};
use mc_core::model::Seen;
use mc_core::model::codec::{FORMAT, encode_seen};
use mc_core::options::Options;
use mc_core::plan::Purpose;
use mc_core::sharded;
use mc_core::targeted::{self, Previous, Storable};
use mc_numeric::matrix::{Axis, Pair};
use pgrx::pg_sys::{self, Oid};
use std::borrow::Cow;
use std::time::Instant;

/// The share of its cells that a source must lose for a refresh to warn of it.
const ALARMING_LOSS: f64 = 0.2;

pub fn fit(call: &Call) -> Returned {
    let started = Instant::now();
    session::refuse_if_read_only("targeted_fit()");
    let name = call.required(0, "model")?.string();
    let mut recipe = Recipe::from_call(call, 1, 5)?;
    let (input, options) = recipe.check()?;
    let table = ModelTable::create(&name, input.kinds)?;
    recipe.source = input.source.text.clone();
    recipe.settings = environment::current();
    recipe.valueless = input.roles.value.is_none();
    recipe.time = options.time.clone().filter(|_| recipe.options["time"].is_null());
    // Recording the columns by name keeps a refresh working after the source gains another.
    let Roles { ids, value, .. } = input.roles;
    let names = [Some(ids.rows), Some(ids.cols), value].map(|column| Some(input.source.columns[column?].name.clone()));
    if Roles::choose(&input.source, &names, recipe.valueless, &options).is_ok_and(|roles| roles == input.roles) {
        recipe.columns = names;
    }
    fit_source(&input, &options, None)?.store(&table, &options, recipe, started)
}

/// The stored model that a fit replaces.
#[derive(Clone, Copy)]
struct Earlier<'a> {
    stored: &'a Stored,
    warm: bool,
}

impl Earlier<'_> {
    /// What `read` gives of it, with its bytes, now that the source has this many `cells`. A cold fit does without a
    /// damaged model.
    fn previous(
        self,
        cells: usize,
        read: impl FnOnce(&Stored) -> Result<(Previous, usize)>,
    ) -> Result<Option<(Previous, usize)>> {
        match read(self.stored) {
            Err(error) if error.is_damage() && !self.warm => Ok(None),
            previous => previous
                .inspect(|_| warn_of_loss(&self.stored.table, self.stored.head.cells, cells))
                .map(Some),
        }
    }
}

struct Fitted {
    storable: Storable,
    lines: Lines,
}

/// A model's ids, and what else is stored of its rows.
enum Lines {
    /// With each row's `Seen`, encoded.
    Local(Box<Matrix>, Vec<Vec<u8>>),
    Sharded(Box<sharded::Rows>, Pair<IdList>),
}

fn fit_source(input: &Input, options: &Options, earlier: Option<Earlier>) -> Result<Fitted> {
    if options.sharded {
        let previous = |ids: &Pair<IdList>, cells: usize| {
            earlier.map_or(Ok(None), |earlier| {
                earlier.previous(cells, |stored| stored.previous_among(ids))
            })
        };
        let (sharded::Fitted { storable, rows }, ids) = shards::fit(input, options, &previous)?;
        let lines = Lines::Sharded(rows.into(), ids);
        return Ok(Fitted { storable, lines });
    }
    let matrix = Some(input.read(options)?)
        .filter(|matrix| matrix.cells() > 0)
        .ok_or_else(empty_source)?;
    let data = &matrix.data;
    let previous = earlier.map_or(Ok(None), |earlier| {
        earlier.previous(matrix.cells(), |stored| stored.previous(&matrix, earlier.warm))
    });
    let (previous, bytes) = previous?.unzip();
    let warm = earlier.is_some_and(|earlier| earlier.warm);
    let (storable, seen) = workers::run(matrix.bytes() + bytes.unwrap_or(0), || {
        let model = match &previous {
            Some(previous) => targeted::refresh(data, options, previous, warm),
            None => targeted::fit(data, options, Purpose::Everything),
        };
        let storable = targeted::make_storable(model, data, options, previous.as_ref());
        // This takes a few bytes for each cell, of the 24 that the fit has just given back.
        let seen = data.cells.per_line(|row| encode_seen(&storable.model.seen(data, row)));
        (storable, seen)
    })?;
    let lines = Lines::Local(matrix.into(), seen);
    Ok(Fitted { storable, lines })
}

impl Fitted {
    fn store(&self, table: &ModelTable, options: &Options, mut recipe: Recipe, started: Instant) -> Returned {
        let storable = &self.storable;
        let model = &storable.model;
        recipe.stamp(started);
        match &self.lines {
            Lines::Local(matrix, seen) => {
                report_on(model, options);
                let row = |row: usize| (Cow::Borrowed(&model.profiles.rows[row]), &seen[row][..]);
                table.write(storable, |axis, line| matrix.ids[axis].get(line).datum, row, &recipe)?;
            }
            Lines::Sharded(rows, ids) => {
                report_empty_lines(&model.head, Axis::Row, rows.counts(), options);
                report_on(model, options);
                let nothing = encode_seen(&Seen::default());
                let row = |row: usize| (Cow::Owned(rows.profile(&model.head, row)), &nothing[..]);
                table.write(storable, |axis, line| ids[axis].get(line).datum, row, &recipe)?;
            }
        }
        Ok(Some(summary(&model.head, FORMAT, &recipe)))
    }
}

/// How a stored model is fitted again. Only new arguments let it forget its schema.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Again {
    Warm,
    Cold,
    WithNewArguments,
}

pub fn refresh(call: &Call) -> Returned {
    session::refuse_if_read_only("targeted_refresh()");
    let again = if call.flag(1) == Some(false) {
        Again::Cold
    } else {
        Again::Warm
    };
    fit_in_place(call.model()?, again, Ok)
}

pub fn refit(call: &Call) -> Returned {
    session::refuse_if_read_only("targeted_refit()");
    fit_in_place(call.model()?, Again::WithNewArguments, |recipe| {
        let was_sharded = recipe.options["sharded"] == true;
        let recipe = recipe.with_fit_arguments(call, 1)?;
        if was_sharded && recipe.options["sharded"].is_null() {
            notice(
                "the model will no longer be sharded, so all its cells are read into this server",
                Some("The new arguments replace all the old ones. Give the option sharded again to keep it."),
            );
        }
        Ok(recipe)
    })
}

/// Fits a stored model again, as its owner, by the recipe that `change` makes of its own.
fn fit_in_place(oid: Oid, again: Again, change: impl FnOnce(Recipe) -> Result<Recipe>) -> Returned {
    // This lock keeps other refreshes out, and holds up neither readers nor `targeted_update`.
    let table = ModelTable::open_to_change(oid, pg_sys::ShareUpdateExclusiveLock)?;
    // The snapshot is taken after the lock, to see the work of a refresh that this one waited for.
    session::as_owner(table.owner, || {
        snapshot::with_new(|| fit_as_owner(table.oid, again, change))
    })
}

fn fit_as_owner(oid: Oid, again: Again, change: impl FnOnce(Recipe) -> Result<Recipe>) -> Returned {
    let started = Instant::now();
    let mut table = ModelTable::open(oid)?.unfiltered()?;
    let generation = table.generation()?;
    let recipe = change(table.recipe(generation)?)?;
    warn_of_other_writers(&table)?;
    if recipe.table.is_some() {
        return fit_table::fit_again(table, generation, recipe, started);
    }
    let (retirement, RowSource { mut input, options, .. }) = Retirement::plan(&table, &recipe)?;
    let warm = again == Again::Warm;
    let stored = match Stored::with_generation(generation, table.clone()) {
        Err(error) if error.is_damage() && !warm => None,
        stored => Some(stored?),
    };
    let kept = stored.as_ref().filter(|_| again != Again::WithNewArguments);
    input.declared.stored = kept.map(|stored| stored.head.schema.clone());
    let fitted = fit_source(&input, &options, stored.as_ref().map(|stored| Earlier { stored, warm }))?;
    if let Some(schema) = &input.declared.stored {
        let changes = fitted.storable.model.head.schema.changes_since(schema);
        changes.into_iter().for_each(remark);
    }
    let summary = fitted.store(&table, &options, recipe, started)?;
    retirement.carry_out(&table)?;
    Ok(summary)
}

fn warn_of_other_writers(table: &ModelTable) -> Result<()> {
    if let [role, ..] = &table.other_writers()?[..] {
        warning(
            format!(
                "{role} may write to model {}, and so change the query that runs as its owner",
                table.name
            ),
            "Revoke all but SELECT on the model's table.",
        );
    }
    Ok(())
}

pub fn warn_of_loss(table: &ModelTable, before: usize, cells: usize) {
    if (cells as f64) < (1.0 - ALARMING_LOSS) * before as f64 {
        warning(
            format!(
                "the source of model {} has shrunk from {before} cells to {cells}",
                table.name
            ),
            "If it was only partly loaded, refresh again when it is whole.",
        );
    }
}
