//! `targeted_predict` and `targeted_explain`.

use crate::pg::call::{Call, Returned};
use crate::pg::error::Result;
use crate::pg::output::{IntoField, fields, record};
use crate::pg::store;
use mc_core::model::Estimate;
use mc_numeric::matrix::Axis;

#[inline]
fn estimate(call: &Call) -> Result<Estimate> {
    let model = store::open(call.model()?)?;
    let id = call.required(1, "row_id")?;
    let row = if model.stored.head.lacks_events() {
        model.row_and_chances(id)?.0
    } else {
        model.profile(Axis::Row, id)?
    };
    let col = model.profile(Axis::Col, call.required(2, "col_id")?)?;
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
