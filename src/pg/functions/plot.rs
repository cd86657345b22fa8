//! `targeted_plot` and `targeted_plot_labelled`.

use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::Ids;
use crate::pg::query::Mode;
use crate::pg::source::Source;
use crate::pg::store::Stored;
use crate::pg::{text, workers};
use mc_core::model::plot::Plot;
use mc_numeric::matrix::{Axis, Pair};
use std::collections::HashMap;

pub fn plot(call: &Call) -> Returned {
    draw(call, &Pair::default())
}

pub fn labelled(call: &Call) -> Returned {
    draw(
        call,
        &Pair {
            rows: call.string(1),
            cols: call.string(2),
        },
    )
}

/// The label of each line that `given`, a source of ids and labels, has one for.
fn read_labels(axis: Axis, given: &str, ids: &Ids) -> Result<HashMap<usize, String>> {
    let argument = format!("{}_labels", axis.name());
    let mut labels = HashMap::new();
    let source = Source::resolve(&argument, given)?.require_columns(
        2,
        &argument,
        "Its first column holds ids, and its second their labels.",
    )?;
    source.read(&[0, 1], Mode::Volatile, |row| {
        if let Some((id, label)) = row.get(0).zip(row.get(1)) {
            labels.extend(
                ids.look_up(id)?
                    .map(|line| (line as usize, text::excerpt(&label.string()))),
            );
        }
        Ok(())
    })?;
    Ok(labels)
}

fn draw(call: &Call, sources: &Pair<Option<String>>) -> Returned {
    let stored = Stored::open(call.model()?)?;
    let (model, ids) = stored.model()?;
    let labels = Pair::try_from_fn(|axis| {
        sources[axis]
            .as_deref()
            .map_or(Ok(HashMap::new()), |given| read_labels(axis, given, &ids[axis]))
    })?;
    let plot = workers::run(0, || Plot::new(&model))?;
    let name = |axis: Axis, line: usize| {
        labels[axis]
            .get(&line)
            .cloned()
            .or_else(|| ids[axis].is_shown(line).then(|| ids[axis].get(line).string()))
            .unwrap_or_default()
    };
    Ok(Some(Value::text(plot.svg(&stored.table.name, name).as_bytes()).datum))
}
