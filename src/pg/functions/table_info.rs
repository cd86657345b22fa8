//! What `targeted_info` says of a model of a wide table.

use crate::pg::datum::jsonb;
use crate::pg::store::Recipe;
use crate::pg::wide::Layout;
use mc_core::table::stored::{Summary, TableModel};
use pgrx::pg_sys::Datum;
use serde_json::{Map, Value, json};

/// In the order of their weights in a summary.
const STAGES_OF_A_ROW: [&str; 4] = ["mean", "local models", "regression", "trees"];

/// The columns that the model fills.
fn filled(model: &TableModel) -> impl Iterator<Item = (usize, &Summary)> {
    let all = model.summaries.iter().enumerate();
    all.filter_map(|(col, summary)| Some((col, summary.as_ref()?)))
}

fn accuracy(model: &TableModel, layout: &Layout) -> Map<String, Value> {
    let of_column = |(col, Summary { accuracy, .. }): (usize, &Summary)| {
        let slot = &layout.slots[col];
        let own = json!({
            "metric": if model.fields[col].measure().is_some() { "rmse" } else { "share wrong" },
            "error": accuracy.error.map(|error| slot.in_own_units(error)),
            "naive_error": slot.in_own_units(accuracy.naive_error),
            "n_held_out": accuracy.cells,
        });
        (slot.name.clone(), own)
    };
    filled(model).map(of_column).collect()
}

fn schema(model: &TableModel, layout: &Layout) -> Value {
    let of_column = |col: usize| {
        let kind = if model.fields[col].measure().is_some() {
            "measure"
        } else {
            "category"
        };
        let own = json!({"kind": kind, "filled": model.summaries[col].is_some()});
        (layout.slots[col].name.clone(), own)
    };
    json!({
        "columns": Map::from_iter((0..layout.slots.len()).map(of_column)),
        "entity": Vec::from_iter(layout.entity.iter().map(|slot| &slot.name)),
        "order": Vec::from_iter(layout.time.iter().map(|slot| &slot.name)),
    })
}

fn stages(model: &TableModel, layout: &Layout) -> Map<String, Value> {
    let name = |col: usize| layout.slots.get(col).map_or(String::new(), |slot| slot.name.clone());
    let weighed = |(kind, stage): (usize, &str)| {
        let total: f64 = filled(model).map(|own| own.1.stages.weights[kind]).sum();
        (stage.into(), json!({"weight": total / filled(model).count() as f64}))
    };
    let lookups: Map<String, Value> = filled(model)
        .filter(|own| !own.1.stages.lookups.is_empty())
        .map(|(col, own)| (name(col), own.stages.lookups.iter().map(|&by| name(by)).collect()))
        .collect();
    let by_entity: Vec<String> = filled(model)
        .filter(|own| own.1.stages.uses_entity)
        .map(|own| name(own.0))
        .collect();
    let unhelpful = json!({"skipped": "it helped no column"});
    let related = [
        (
            "lookups",
            if lookups.is_empty() {
                unhelpful.clone()
            } else {
                json!({"columns": lookups})
            },
        ),
        (
            "entity's rows",
            match (by_entity.is_empty(), layout.entity.len() + layout.time.len()) {
                (false, _) => json!({"columns": by_entity}),
                (true, 0) => json!({"skipped": "the rows have no entity and no order"}),
                (true, _) => unhelpful,
            },
        ),
        ("matrix", json!({"skipped": "only targeted_impute has it"})),
    ];
    let of_row = STAGES_OF_A_ROW.into_iter().enumerate().map(weighed);
    of_row.chain(related.map(|(stage, own)| (stage.into(), own))).collect()
}

pub fn summary(model: &TableModel, layout: &Layout, format: u32, recipe: &Recipe) -> Datum {
    jsonb(&json!({
        "format": format,
        "source": recipe.source,
        "columns": Vec::from_iter(filled(model).map(|(col, _)| &layout.slots[col].name)),
        "options": recipe.options,
        "requested": recipe.table,
        "n_rows": model.rows,
        "n_cols": model.fields.len(),
        "n_observed": model.cells,
        "accuracy": accuracy(model, layout),
        "schema": schema(model, layout),
        "stages": stages(model, layout),
        "warm": false,
        "fitted_at": recipe.fitted_at,
        "seconds": recipe.seconds,
    }))
}
