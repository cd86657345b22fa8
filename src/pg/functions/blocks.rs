//! Blocks and their members, from a source or from a stored model.

use super::one_shot::fit_if_any;
use crate::pg::call::{Call, Returned};
use crate::pg::datum::{Kept, array};
use crate::pg::ids::Ids;
use crate::pg::input::Matrix;
use crate::pg::notices::notice;
use crate::pg::output::{Rows, fields};
use crate::pg::settings;
use crate::pg::store::{Recipe, Stored};
use mc_core::model::{Head, Model, Traits};
use mc_core::options::{Effort, Method, Options};
use mc_core::plan::Purpose;
use mc_core::survey::parameters::LEAST_EVIDENCE;
use mc_core::targeted::{MOST_UNASKED, budget};
use mc_numeric::matrix::{Axis, Pair};
use pgrx::pg_sys;

type Put = fn(&mut Rows, &Model, &Pair<Ids>);

pub fn discover(call: &Call) -> Returned {
    from_source(call, Purpose::Members, put_members)
}

pub fn discover_blocks(call: &Call) -> Returned {
    from_source(call, Purpose::Everything, put_blocks)
}

pub fn explain(call: &Call) -> Returned {
    from_source(call, Purpose::Everything, put_explanations)
}

pub fn stored_members(call: &Call) -> Returned {
    from_stored(call, put_members)
}

pub fn stored_blocks(call: &Call) -> Returned {
    from_stored(call, put_blocks)
}

fn report_no_blocks(options: &Options) {
    let groups = "To tag every row or column with a group, use svp_segments or targeted_segments. Or pass blocks => k.";
    let may_look_harder = options.effort != Effort::Thorough && options.method == Method::Targeted && !options.sharded;
    let harder = if may_look_harder {
        "The option {\"effort\": \"thorough\"} looks harder. "
    } else {
        ""
    };
    notice("the data supports no block", Some(&format!("{harder}{groups}")));
}

/// Says where a list of blocks that nobody gave a length for is less than it seems.
fn report_on_list(head: &Head) {
    let traits = || {
        head.by_number()
            .into_iter()
            .map(|position| &head.blocks[position].traits)
    };
    if traits().filter(|traits| traits.is_from_survey).count() >= MOST_UNASKED {
        notice(
            "there may be more blocks than are listed",
            Some("Pass blocks => k for a longer list."),
        );
    }
    let is_weak = |traits: &&Traits| {
        traits
            .explanation
            .is_some_and(|explanation| explanation.evidence < LEAST_EVIDENCE)
    };
    let weak = Vec::from_iter(traits().filter(is_weak).map(|traits| traits.number.to_string()));
    if !weak.is_empty() {
        notice(
            format!(
                "these blocks improve estimates, but do not stand out from the table: {}",
                weak.join(", ")
            ),
            Some(&format!(
                "In svp_explain, a block stands out from an evidence of {LEAST_EVIDENCE}."
            )),
        );
    }
}

/// Whether the memory limit allows a survey. If not, a notice says so.
fn has_room_for_survey(matrix: &Matrix, options: &Options) -> bool {
    let fit = budget::first_need(matrix.cells(), matrix.data.shape(), false, options);
    let need = matrix.bytes() + fit + budget::of_survey(matrix.cells());
    let has_room = need <= settings::max_memory();
    if !has_room {
        let hint = format!(
            "Raise targeted_mc.max_memory to {} MB, or search a part of the table.",
            need.div_ceil(1 << 20)
        );
        notice(
            "a thorough search needs more memory, so only blocks that improve estimates are reported",
            Some(&hint),
        );
    }
    has_room
}

fn from_source(call: &Call, purpose: Purpose, put: Put) -> Returned {
    let mut recipe = Recipe::from_call(call, 0, 4)?;
    let is_by_default = recipe.default_to_thorough();
    let (input, mut options) = recipe.check()?;
    let mut rows = Rows::of(call)?;
    let matrix = input.read(&options)?;
    // Events have no other search to fall back on.
    let is_events = matrix.data.declared.events(&options, matrix.data.has_only_ones).value;
    let falls_back = is_by_default && options.runs_survey() && !is_events && !has_room_for_survey(&matrix, &options);
    if falls_back {
        options.effort = Effort::Normal;
    }
    if let Some(model) = fit_if_any(&matrix, &options, purpose)? {
        if options.blocks.is_none() {
            report_on_list(&model.head);
        }
        if model.head.blocks.is_empty() && options.blocks.is_none() && !falls_back {
            report_no_blocks(&options);
        }
        put(&mut rows, &model, &matrix.ids);
    }
    Ok(None)
}

fn from_stored(call: &Call, put: Put) -> Returned {
    let mut rows = Rows::of(call)?;
    let stored = Stored::open(call.model()?)?;
    let (model, ids) = stored.model()?;
    let options = stored.table.recipe(stored.generation)?.parse_options()?;
    if model.head.blocks.is_empty() && options.blocks.is_none() {
        report_no_blocks(&options);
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

/// The ids of a block's rows, and of its columns, as `text[]`.
fn member_ids(model: &Model, position: usize, ids: &Pair<Ids>) -> Pair<pg_sys::Datum> {
    Pair::from_fn(|axis| {
        let texts: Vec<Kept> = model
            .members(position, axis)
            .map(|(line, _)| ids[axis].text(line))
            .collect();
        array(pg_sys::TEXTOID, texts.iter().map(Kept::datum).collect())
    })
}

fn put_explanations(rows: &mut Rows, model: &Model, ids: &Pair<Ids>) {
    for position in model.head.by_number() {
        let members = member_ids(model, position, ids);
        let block = &model.head.blocks[position];
        let explanation = block.traits.explanation;
        rows.push(fields![
            block.traits.number,
            &Kept::varying(block.pattern().to_string().as_bytes()),
            explanation.map(|explanation| explanation.evidence),
            explanation.and_then(|explanation| explanation.noise),
            explanation.map(|explanation| explanation.lift),
            block.traits.role.is_supported(),
            block.size.rows,
            block.size.cols,
            members.rows,
            members.cols
        ]);
    }
}

fn put_blocks(rows: &mut Rows, model: &Model, ids: &Pair<Ids>) {
    for position in model.head.by_number() {
        let members = member_ids(model, position, ids);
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
