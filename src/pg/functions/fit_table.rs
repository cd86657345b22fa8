//! `targeted_fit_table`, and the refresh of what it stores.

use super::fit::warn_of_loss;
use super::table_info::summary;
use crate::pg::call::{Call, Returned};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::IdKind;
use crate::pg::source::Source;
use crate::pg::store::{Cached, ModelTable, Recipe, TableArguments, WideModel};
use crate::pg::wide::{Field, Layout, Reading, Slot, Template, Use, parse_options};
use crate::pg::{environment, session, workers};
use mc_core::model::codec::{FORMAT, Generation};
use mc_core::options::{Options, Ordered};
use mc_core::table::stored::{self, Fitted};
use mc_numeric::matrix::Pair;
use std::time::Instant;

pub fn fit_table(call: &Call) -> Returned {
    let started = Instant::now();
    session::refuse_if_read_only("targeted_fit_table()");
    let name = call.required(0, "model")?.string();
    let source = Source::resolve("source", &call.required(1, "source")?.string())?;
    let recipe = Recipe {
        source: source.text.clone(),
        table: Some(TableArguments::of(call, 2)),
        options: Recipe::options_of(call, 4)?,
        settings: environment::current(),
        ..Recipe::default()
    };
    let table = ModelTable::create(&name, Pair::try_from_fn(|_| IdKind::bigint())?)?;
    let (fitted, layout) = fit_source(&source, &recipe)?;
    store(&table, fitted, &layout, recipe, started)
}

/// For use as the model's owner. It starts afresh, so the fit that it replaces may be damaged.
pub fn fit_again(table: ModelTable, generation: Generation, recipe: Recipe, started: Instant) -> Returned {
    if recipe.rank.or(recipe.blocks).is_some() {
        return Err(SqlError::invalid_argument(
            format!(
                "{} is a model of a wide table, which has no rank and no blocks",
                table.name
            ),
            "Give only options.",
        ));
    }
    environment::apply(&recipe.settings);
    let (fitted, layout) = fit_source(&Source::resolve("source", &recipe.source)?, &recipe)?;
    match WideModel::load(table.clone(), generation) {
        Err(error) if error.is_damage() => {}
        before => warn_of_loss(&table, before?.model.cells, fitted.model.cells),
    }
    store(&table, fitted, &layout, recipe, started)
}

fn fit_source(source: &Source, recipe: &Recipe) -> Result<(Fitted, Layout)> {
    let arguments = recipe.table.as_ref().expect("it is the recipe of a wide table");
    let options = parse_options(&recipe.options, Use::Store)?;
    if options.ordered == Ordered::Rows && arguments.order_by.is_none() {
        return Err(SqlError::invalid_argument(
            "a new row has no place in the order in which the source is read",
            "Leave out the option ordered, and name a column with order_by.",
        ));
    }
    // Records are matched by name.
    source
        .columns
        .iter()
        .try_for_each(|column| source.named(&column.name).map(drop))?;
    let template = Template::of_source(source)?;
    let mut reading = Reading::of(source, &template, arguments, &options, Use::Store, |_| {})?;
    let filled: Vec<usize> = (0..reading.fields.len())
        .filter(|&col| reading.fields[col].is_filled)
        .collect();
    if filled.is_empty() {
        return Err(SqlError::new(
            Code::ERRCODE_DATA_EXCEPTION,
            "the source has no value in any column that is to be filled",
            "Check the source and the argument columns, and load the data before fitting.",
        ));
    }
    let (held, key) = (reading.bytes(), reading.ordering.take_key());
    let hashes = reading.ordering.hashes()?;
    let columns = reading.fields.iter_mut().map(Field::take_column).collect();
    let fitted = workers::run(held, || stored::fit(columns, &filled, &key, &hashes, &options))?;
    reading.ordering.report(&fitted.report);
    let layout = layout(&reading, &fitted, &options)?;
    Ok((fitted, layout))
}

fn layout(reading: &Reading, fitted: &Fitted, options: &Options) -> Result<Layout> {
    let (ordering, report) = (&reading.ordering, &fitted.report);
    let (own, of_key) = fitted.model.fields.split_at(reading.fields.len());
    let own = reading
        .fields
        .iter()
        .zip(own)
        .map(|(field, described)| Ok(Slot::new(field.name(), field.coding(described)?)));
    let of_key = fitted
        .key_fields
        .iter()
        .zip(of_key)
        .map(|(&part, described)| ordering.slot(part, Some(described)));
    Ok(Layout {
        slots: own.chain(of_key).collect::<Result<_>>()?,
        entity: report
            .entity
            .iter()
            .map(|&part| ordering.entity_slot(part))
            .collect::<Result<_>>()?,
        time: report
            .times
            .iter()
            .map(|&part| ordering.slot(part, None))
            .collect::<Result<_>>()?,
        codes: options.missing.clone(),
    })
}

fn store(table: &ModelTable, fitted: Fitted, layout: &Layout, mut recipe: Recipe, started: Instant) -> Returned {
    recipe.stamp(started);
    let summary = summary(&fitted.model, layout, FORMAT, &recipe);
    table.write_wide(fitted, layout, &recipe)?;
    Ok(Some(summary))
}
