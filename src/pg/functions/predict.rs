//! `targeted_predict` and `targeted_explain`.

use crate::matrix::Axis;
use crate::model::Estimate;
use crate::pg::call::{Call, Returned};
use crate::pg::error::Result;
use crate::pg::output::{IntoField, fields, record};
use crate::pg::store;

#[inline]
fn estimate(call: &Call) -> Result<Estimate> {
    let model = store::open(call.model()?)?;
    let (row, col) =
        (model.line(Axis::Row, call.required(1, "row_id")?)?, model.line(Axis::Col, call.required(2, "col_id")?)?);
    Ok(model.stored.head.estimate(row.as_ref().map(|row| &*row.1), col.as_ref().map(|col| &*col.1)))
}

pub fn predict(call: &Call) -> Returned {
    Ok(estimate(call)?.value.field())
}

pub fn explain(call: &Call) -> Returned {
    let Estimate { value, stddev, block, basis } = estimate(call)?;
    Ok(Some(record(call, fields![value, stddev, block, basis.name()])))
}
