//! `targeted_info`, `targeted_factors` and `targeted_plot`.

use crate::matrix::Axis;
use crate::model::plot::Plot;
use crate::model::{Head, Latent};
use crate::pg::call::{Call, Returned};
use crate::pg::datum::{Kept, Value, jsonb};
use crate::pg::output::{Rows, fields};
use crate::pg::store::{Recipe, Stored};
use crate::pg::workers;
use pgrx::pg_sys::Datum;
use serde_json::json;

pub fn summary(head: &Head, format: u32, recipe: &Recipe) -> Datum {
    let block = |position: usize| {
        let (block, traits) = (&head.blocks[position], &head.blocks[position].traits);
        json!({
            "block": traits.number, "n_rows": block.size.rows, "n_cols": block.size.cols,
            "rank": block.component.rank(), "supported": traits.supported, "weight": traits.weight,
        })
    };
    jsonb(&json!({
        "format": format,
        "source": recipe.source,
        "columns": recipe.columns,
        "options": recipe.options,
        "requested": {"rank": recipe.rank, "blocks": recipe.blocks},
        "n_rows": head.shape.rows,
        "n_cols": head.shape.cols,
        "n_observed": head.cells,
        "rank": head.background.rank(),
        "blocks": head.by_number().into_iter().map(block).collect::<Vec<_>>(),
        "validation_rmse": head.validation.map(|validation| head.scale.restore_spread(validation.rmse)),
        "converged": head.converged,
        "warm": head.drift.is_some(),
        "fitted_at": recipe.fitted_at,
        "seconds": recipe.seconds,
    }))
}

pub fn info(call: &Call) -> Returned {
    let stored = Stored::open(call.model()?)?;
    Ok(Some(summary(&stored.head, stored.generation.format, &stored.table.recipe(stored.generation)?)))
}

/// A `real[]` in Rust's memory, so that a large model's arrays do not pile up in the call's.
fn real_array(values: &[f32]) -> Kept {
    // After the length: one dimension, no bitmap of NULLs, the element type, the count, and the lower bound.
    let header = [1, 0, pgrx::pg_sys::FLOAT4OID.to_u32(), values.len() as u32, 1];
    Kept::varying(&[bytemuck::cast_slice(&header), bytemuck::cast_slice::<f32, u8>(values)].concat())
}

pub fn factors(call: &Call) -> Returned {
    let (mut rows, (model, ids)) = (Rows::of(call)?, Stored::open(call.model()?)?.model()?);
    let scale = model.head.scale;
    for axis in Axis::BOTH {
        let name = Kept::varying(axis.name().as_bytes());
        for line in ids[axis].shown() {
            let (id, profile) = (ids[axis].text(line), &model.profiles[axis][line]);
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
                put(Some(model.head.blocks[member.block as usize].traits.number), &member.latent);
            }
        }
    }
    Ok(None)
}

pub fn plot(call: &Call) -> Returned {
    let stored = Stored::open(call.model()?)?;
    let (model, ids) = stored.model()?;
    let plot = workers::run(0, || Plot::new(&model))?;
    let name =
        |axis: Axis, line: usize| if ids[axis].is_shown(line) { ids[axis].get(line).string() } else { String::new() };
    Ok(Some(Value::text(plot.svg(&stored.table.name, name).as_bytes()).datum))
}
