//! `targeted_fit` and `targeted_refresh`.

use super::inspect::summary;
use super::request::report_caveats;
use crate::matrix::{Axis, Pair};
use crate::model::Model;
use crate::options::Options;
use crate::pg::call::{Call, Returned};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::Ids;
use crate::pg::input::{Input, Matrix};
use crate::pg::store::{ModelTable, Recipe, Stored};
use crate::pg::{session, workers};
use crate::targeted::{self, Detail};
use std::time::{Instant, SystemTime};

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
    let (table, warm) = (ModelTable::open_to_refresh(call.model()?)?, call.flag(1) != Some(false));
    // The snapshot is taken after the lock, to see the work of a refresh that this one waited for.
    session::as_owner(table.owner, || session::with_new_snapshot(|| refit(&table, warm)))
}

fn refit(table: &ModelTable, warm: bool) -> Returned {
    let (started, generation) = (Instant::now(), table.generation()?);
    let recipe = table.recipe(generation)?;
    session::apply(&recipe.settings);
    let (input, options) = recipe.check()?;
    if let Some(axis) = Axis::BOTH.into_iter().find(|&axis| !input.kinds[axis].same_as(table.kinds[axis])) {
        let (now, before) = (input.kinds[axis].declaration()?, table.kinds[axis].declaration()?);
        let message = format!("the source's {} ids are now {now}, and the model's are {before}", axis.name());
        return Err(SqlError::new(Code::ERRCODE_DATATYPE_MISMATCH, message, "Drop the model and fit it again."));
    }
    let old = Stored::with_generation(generation, table.clone())
        .and_then(|stored| Ok((stored.model()?, stored.bytes(Axis::Row) + stored.bytes(Axis::Col))));
    let matrix = read_cells(&input, &options)?;
    let cells = &matrix.cells;
    let model = match old {
        Ok(((old, old_ids), bytes)) => {
            let former = Pair::from_fn(|axis| former_numbers(&matrix.ids[axis], &old_ids[axis]));
            workers::run(matrix.bytes() + bytes, || targeted::refresh(cells, &options, &old, &former, warm))?
        }
        Err(error) if error.is_damage() && !warm => {
            workers::run(matrix.bytes(), || targeted::fit(cells, &options, Detail::Everything))?
        }
        Err(error) => return Err(error),
    };
    store(table, &model, &matrix, &options, recipe, started)
}

fn former_numbers(ids: &Ids, old: &Ids) -> Vec<Option<u32>> {
    (0..ids.count()).inspect(|_| workers::check_for_interrupts()).map(|line| old.find(ids.get(line))).collect()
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
    Ok(Some(summary(&model.head, &recipe)))
}
