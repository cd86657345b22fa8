//! `targeted_similar`.

use crate::pg::call::{Call, Returned};
use crate::pg::notices::notice;
use crate::pg::output::{Rows, fields};
use crate::pg::{store, text};

pub fn similar(call: &Call) -> Returned {
    let mut rows = Rows::of(call)?;
    let count = call.count(3)?;
    let axis = call.axis(1)?;
    let model = store::open(call.model()?)?;
    let lines = model.whole(axis)?;
    let id = call.required(2, "id")?;
    let Some(line) = model.line(axis, id)? else {
        notice(
            format!("the model has no {} \"{}\"", axis.name(), text::excerpt(&id.string())),
            None,
        );
        return Ok(None);
    };
    for (place, (other, similarity)) in (1u32..).zip(model.stored.head.similar(axis, &lines.profiles, &line, count)) {
        rows.push(fields![place, &lines.ids.text(other), similarity]);
    }
    Ok(None)
}
