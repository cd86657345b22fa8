//! `targeted_fit`, `targeted_refresh` and `targeted_refit`.

use super::inspect::summary;
use super::request::report_caveats;
use crate::matrix::Axis;
use crate::model::codec::FORMAT;
use crate::model::{Head, Model};
use crate::options::Options;
use crate::pg::call::{Call, Returned};
use crate::pg::error::{Code, Result, SqlError, warning};
use crate::pg::input::{Input, Matrix};
use crate::pg::store::{ModelTable, Recipe, Stored};
use crate::pg::{session, workers};
use crate::targeted::{self, Detail};
use pgrx::pg_sys::{self, Oid};
use std::time::{Instant, SystemTime};

/// The share of its cells that a source must lose for a refresh to warn of it.
const ALARMING_LOSS: f64 = 0.2;

pub fn fit(call: &Call) -> Returned {
    let started = Instant::now();
    session::refuse_if_read_only("targeted_fit()");
    let (name, mut recipe) = (call.required(0, "model")?.string(), Recipe::from_call(call, 1, 5)?);
    let (input, options) = recipe.check()?;
    let table = ModelTable::create(&name, input.kinds)?;
    (recipe.source, recipe.settings) = (input.source.text.clone(), session::current_settings());
    // Recording the columns by name keeps a refresh working after the source gains another.
    let chosen = input.columns.map(|column| Some(input.source.columns[column].name.clone()));
    if input.source.triple(&chosen).is_ok_and(|columns| columns == input.columns) {
        recipe.columns = chosen;
    }
    let matrix = read_cells(&input, &options)?;
    let cells = &matrix.cells;
    let model = workers::run(matrix.bytes(), || targeted::fit(cells, &options, Detail::Everything))?;
    store(&table, &model, &matrix, &options, recipe, started)
}

pub fn refresh(call: &Call) -> Returned {
    session::refuse_if_read_only("targeted_refresh()");
    fit_in_place(call.model()?, call.flag(1) != Some(false), Ok)
}

pub fn refit(call: &Call) -> Returned {
    session::refuse_if_read_only("targeted_refit()");
    fit_in_place(call.model()?, false, |recipe| recipe.with_fit_arguments(call, 1))
}

/// Fits a stored model again, as its owner, by the recipe that `change` makes of its own.
fn fit_in_place(oid: Oid, warm: bool, change: impl FnOnce(Recipe) -> Result<Recipe>) -> Returned {
    let table = ModelTable::open_to_change(oid, pg_sys::ExclusiveLock)?;
    // The snapshot is taken after the lock, to see the work of a refresh that this one waited for.
    session::as_owner(table.owner, || session::with_new_snapshot(|| fit_as_owner(table.oid, warm, change)))
}

fn fit_as_owner(oid: Oid, warm: bool, change: impl FnOnce(Recipe) -> Result<Recipe>) -> Returned {
    let (started, mut table) = (Instant::now(), ModelTable::open(oid)?);
    if table.filtered {
        return Err(table.hidden());
    }
    warn_of_other_writers(&table)?;
    let generation = table.generation()?;
    let recipe = change(table.recipe(generation)?)?;
    session::apply(&recipe.settings);
    let (input, options) = recipe.check()?;
    if let Some(axis) = Axis::BOTH.into_iter().find(|&axis| !input.kinds[axis].same_as(table.kinds[axis])) {
        let (now, before) = (input.kinds[axis].declaration()?, table.kinds[axis].declaration()?);
        let message = format!("the source's {} ids are now {now}, and the model's are {before}", axis.name());
        return Err(SqlError::new(Code::ERRCODE_DATATYPE_MISMATCH, message, "Drop the model and fit it again."));
    }
    let matrix = read_cells(&input, &options)?;
    let cells = &matrix.cells;
    let model = match Stored::with_generation(generation, table.clone()).and_then(|stored| stored.previous(&matrix)) {
        Ok((previous, bytes)) => {
            warn_of_loss(&table, &previous.model.head, cells.cells());
            workers::run(matrix.bytes() + bytes, || targeted::refresh(cells, &options, &previous, warm))?
        }
        Err(error) if error.is_damage() && !warm => {
            workers::run(matrix.bytes(), || targeted::fit(cells, &options, Detail::Everything))?
        }
        Err(error) => return Err(error),
    };
    store(&table, &model, &matrix, &options, recipe, started)
}

fn warn_of_other_writers(table: &ModelTable) -> Result<()> {
    if let [role, ..] = &table.other_writers()?[..] {
        warning(
            format!("{role} may write to model {}, and so change the query that runs as its owner", table.name),
            "Revoke all but SELECT on the model's table.",
        );
    }
    Ok(())
}

fn warn_of_loss(table: &ModelTable, old: &Head, cells: usize) {
    if (cells as f64) < (1.0 - ALARMING_LOSS) * old.cells as f64 {
        warning(
            format!("the source of model {} has shrunk from {} cells to {cells}", table.name, old.cells),
            "If it was only partly loaded, refresh again when it is whole.",
        );
    }
}

fn read_cells(input: &Input, options: &Options) -> Result<Matrix> {
    let matrix = input.read(options)?;
    if matrix.cells.cells() == 0 {
        let message = "the source is empty: it has no observed values";
        return Err(SqlError::new(
            Code::ERRCODE_DATA_EXCEPTION,
            message,
            "Load the source, and try again. No model was changed.",
        ));
    }
    Ok(matrix)
}

fn store(
    table: &ModelTable,
    model: &Model,
    matrix: &Matrix,
    options: &Options,
    mut recipe: Recipe,
    started: Instant,
) -> Returned {
    report_caveats(model, options);
    recipe.fitted_at = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
    recipe.seconds = started.elapsed().as_secs_f64();
    table.write(model, matrix, &recipe)?;
    Ok(Some(summary(&model.head, FORMAT, &recipe)))
}
