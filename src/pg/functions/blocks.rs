//! Blocks and their members, from a source or from a stored model.

use super::request::fit_if_any;
use crate::pg::call::{Call, Returned};
use crate::pg::datum::{Kept, array};
use crate::pg::error::notice;
use crate::pg::ids::Ids;
use crate::pg::output::{Rows, fields};
use crate::pg::store::{Recipe, Stored};
use mc_core::model::Model;
use mc_core::plan::Purpose;
use mc_numeric::matrix::{Axis, Pair};
use pgrx::pg_sys;

type Put = fn(&mut Rows, &Model, &Pair<Ids>);

pub fn discover(call: &Call) -> Returned {
    from_source(call, Purpose::Members, put_members)
}

pub fn discover_blocks(call: &Call) -> Returned {
    from_source(call, Purpose::Everything, put_blocks)
}

pub fn stored_members(call: &Call) -> Returned {
    from_stored(call, put_members)
}

pub fn stored_blocks(call: &Call) -> Returned {
    from_stored(call, put_blocks)
}

fn report_no_blocks() {
    notice(
        "the data supports no block",
        Some("To tag every row or column with a group, use svp_segments or targeted_segments. Or pass blocks => k."),
    );
}

fn from_source(call: &Call, purpose: Purpose, put: Put) -> Returned {
    let (input, options) = Recipe::from_call(call, 0, 4)?.check()?;
    let mut rows = Rows::of(call)?;
    let matrix = input.read(&options)?;
    if let Some(model) = fit_if_any(&matrix, &options, purpose)? {
        if model.head.blocks.is_empty() && options.blocks.is_none() {
            report_no_blocks();
        }
        put(&mut rows, &model, &matrix.ids);
    }
    Ok(None)
}

fn from_stored(call: &Call, put: Put) -> Returned {
    let mut rows = Rows::of(call)?;
    let stored = Stored::open(call.model()?)?;
    let (model, ids) = stored.model()?;
    if model.head.blocks.is_empty() && stored.table.recipe(stored.generation)?.blocks.is_none() {
        report_no_blocks();
    }
    put(&mut rows, &model, &ids);
    Ok(None)
}

fn put_members(rows: &mut Rows, model: &Model, ids: &Pair<Ids>) {
    for position in model.head.by_number() {
        for axis in Axis::BOTH {
            let number = model.head.blocks[position].traits.number;
            let name = Kept::varying(axis.name().as_bytes());
            for (line, member) in model.members(position, axis) {
                rows.push(fields![
                    number,
                    &name,
                    &ids[axis].text(line),
                    f64::from(member.score),
                    f64::from(member.loading)
                ]);
            }
        }
    }
}

fn put_blocks(rows: &mut Rows, model: &Model, ids: &Pair<Ids>) {
    for position in model.head.by_number() {
        let members = Pair::from_fn(|axis| {
            let texts: Vec<Kept> = model
                .members(position, axis)
                .map(|(line, _)| ids[axis].text(line))
                .collect();
            array(pg_sys::TEXTOID, texts.iter().map(Kept::datum).collect())
        });
        let block = &model.head.blocks[position];
        let traits = &block.traits;
        let size = block.size;
        let rank = block.component.rank();
        rows.push(fields![
            traits.number,
            size.rows,
            size.cols,
            rank,
            traits.cells,
            traits.pi,
            traits.gamma,
            traits.delta,
            traits.role.is_supported(),
            traits.role.weight(),
            members.rows,
            members.cols
        ]);
    }
}
