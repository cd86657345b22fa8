//! `targeted_info` and `targeted_factors`.

use super::table_info;
use crate::pg::call::{Call, Returned};
use crate::pg::datum::{Kept, jsonb};
use crate::pg::output::{Rows, fields};
use crate::pg::store::{self, Cached, ModelTable, Recipe, Stored, WideModel};
use mc_core::model::{Head, Latent, Ranker, Sharding};
use mc_core::scale::Scale;
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::Datum;
use serde_json::json;

pub fn summary(head: &Head, format: u32, recipe: &Recipe) -> Datum {
    let block = |position: usize| {
        let block = &head.blocks[position];
        let traits = &head.blocks[position].traits;
        json!({
            "block": traits.number, "n_rows": block.size.rows, "n_cols": block.size.cols,
            "rank": block.component.rank(), "supported": traits.role.is_supported(), "weight": traits.role.weight(),
            "pattern": block.pattern().to_string(),
            "evidence": traits.explanation.map(|explanation| explanation.evidence),
            "noise": traits.explanation.and_then(|explanation| explanation.noise),
            "lift": traits.explanation.map(|explanation| explanation.lift),
        })
    };
    let values = head.values();
    let stages = values.map(|values| &values.stages);
    let schema = head.schema.to_json();
    let means = stages.and_then(|stages| stages.heaviest_means());
    let sharded = |sharding: Sharding| {
        json!({
            "shards": sharding.shards, "sample_cells": sharding.sample_cells,
            "passes": sharding.passes, "bytes": sharding.bytes,
            "from_the_sample": ["units", "rank", "calibration", "segments", "ranking"],
            "left_out": ["blocks", "corrections"],
        })
    };
    jsonb(&json!({
        "format": format,
        "source": recipe.source,
        "columns": recipe.columns,
        "time": recipe.options["time"].as_str().or(recipe.time.as_deref()),
        "options": recipe.options,
        "requested": {"rank": recipe.rank, "blocks": recipe.blocks},
        "n_rows": head.shape.rows,
        "n_cols": head.shape.cols,
        "n_observed": head.cells,
        "rank": head.background.rank(),
        "blocks": head.by_number().into_iter().map(block).collect::<Vec<_>>(),
        "validation_rmse": head.validation().map(|validation| validation.rmse),
        "feedback": schema["feedback"]["value"],
        "units": schema["units"]["value"],
        "ordered": schema["ordered"]["value"],
        "schema": schema,
        "transform": values.is_some_and(|values| values.layout.power),
        "stages": stages.map_or(json!({}), |stages| stages.to_json()),
        "corrections": stages.map(|stages| stages.corrections()).unwrap_or_default(),
        "means": means.map(|(axis, weight)| json!({"axis": axis.name(), "weight": weight})),
        "ranking": if head.ranker().is_some() { "likely" } else { "estimate" },
        "ranking_settings": head.ranker().map(Ranker::to_json),
        "row_segments": head.segments.rows.as_ref().map(|segments| segments.all.len()),
        "col_segments": head.segments.cols.as_ref().map(|segments| segments.all.len()),
        "sharded": head.sharding.map_or(json!(false), sharded),
        "rejected_blocks": values.map(|values| values.search.rejected.clone()).unwrap_or_default(),
        "converged": head.converged,
        "warm": head.drift.is_some(),
        "kept_links": head.kept_links(),
        "fitted_at": recipe.fitted_at,
        "seconds": recipe.seconds,
    }))
}

pub fn info(call: &Call) -> Returned {
    let mut table = ModelTable::open(call.model()?)?;
    let generation = table.generation()?;
    let recipe = table.recipe(generation)?;
    Ok(Some(if recipe.table.is_some() {
        let stored = WideModel::load(table, generation)?;
        table_info::summary(&stored.model, &stored.layout, generation.format, &recipe)
    } else {
        summary(
            &Stored::with_generation(generation, table)?.head,
            generation.format,
            &recipe,
        )
    }))
}

/// A `real[]` in Rust's memory, so that a large model's arrays do not pile up in the call's.
fn real_array(values: &[f32]) -> Kept {
    // After the length: one dimension, no bitmap of NULLs, the element type, the count, and the lower bound.
    let header = [1, 0, pgrx::pg_sys::FLOAT4OID.to_u32(), values.len() as u32, 1];
    Kept::varying(&[bytemuck::cast_slice(&header), bytemuck::cast_slice::<f32, u8>(values)].concat())
}

pub fn factors(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let model = store::open(call.model()?)?;
    let stored = &model.stored;
    // Only under one linear scale can factors be put in the data's own units.
    let units = stored.head.transform(None, None);
    let is_linear = stored.head.schema.units.value.is_none() && units.power.is_none();
    let scale = if is_linear {
        units.scale
    } else {
        Scale { centre: 0.0, unit: 1.0 }
    };
    for axis in Axis::BOTH {
        let name = Kept::varying(axis.name().as_bytes());
        let whole = model.whole_with_updates(axis)?;
        for line in whole.ids.shown() {
            let id = whole.ids.text(line);
            let profile = &whole.profiles[line];
            let mut put = |block: Option<u32>, latent: &Latent| {
                // In the data's units, with the centre shared, so that two biases and a dot product give the estimate.
                let bias = scale.restore(2.0 * latent.vector[0]) / 2.0;
                let in_units = |factor: &f64| ((factor * scale.unit.sqrt()) as f32).clamp(f32::MIN, f32::MAX);
                let mut factors: Vec<f32> = latent.vector[1..].iter().map(in_units).collect();
                // pgvector has no empty vectors.
                factors.resize(factors.len().max(1), 0.0);
                rows.push(fields![&name, &id, block, bias, &real_array(&factors)]);
            };
            put(None, &profile.background);
            for member in &profile.memberships {
                put(
                    Some(stored.head.blocks[member.block as usize].traits.number),
                    &member.latent,
                );
            }
        }
    }
    Ok(None)
}
