//! `targeted_predict` and `targeted_explain`.

use super::new_rows::row_and_prospects;
use crate::matrix::Axis;
use crate::model::{Estimate, Profile};
use crate::pg::call::{Call, Returned};
use crate::pg::error::Result;
use crate::pg::output::{IntoField, fields, record};
use crate::pg::store;
use crate::targeted::with_events;

#[inline]
fn estimate(call: &Call) -> Result<Estimate> {
    let model = store::open(call.model()?)?;
    if model.stored.head.events && model.stored.head.sharding.is_some() {
        let ((row, prospects), col) = (
            row_and_prospects(&model, call.required(1, "row_id")?)?,
            model.line(Axis::Col, call.required(2, "col_id")?)?,
        );
        return Ok(model.stored.head.estimate(
            row.map(|row| with_events(Profile::clone(&row), &prospects.seen))
                .as_ref(),
            col.as_deref(),
        ));
    }
    let (row, col) = (
        model.profile(Axis::Row, call.required(1, "row_id")?)?,
        model.profile(Axis::Col, call.required(2, "col_id")?)?,
    );
    Ok(model.stored.head.estimate(row.as_deref(), col.as_deref()))
}

pub fn predict(call: &Call) -> Returned {
    Ok(estimate(call)?.value.field())
}

pub fn explain(call: &Call) -> Returned {
    let Estimate {
        value,
        stddev,
        block,
        basis,
        ..
    } = estimate(call)?;
    Ok(Some(record(call, fields![value, stddev, block, basis.name()])))
}
