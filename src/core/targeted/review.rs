//! Weighs a finished fit's blocks by their evidence. At thorough effort it also revises them, adds those that the
//! survey finds, and hands them to [`adopt`].

use super::adopt::{adopt, cuts};
use super::budget;
use super::forecast;
use super::problem::Problem;
use super::revise::{described, explain, revise, take_in_all_but_loose};
use crate::model::{Block, Fit};
use crate::options::Options;
use crate::plan::Purpose;
use crate::schema::Dataset;
use crate::survey::{Finding, Null, Survey};
use mc_numeric::control::{available, enter_phase};
use mc_numeric::matrix::Region;

/// The most blocks that the survey adds unasked.
pub const MOST_UNASKED: usize = 10;

fn sort_by_evidence(blocks: &mut [Block]) {
    let evidence = |block: &Block| block.traits.explanation.map_or(0.0, |explanation| explanation.evidence);
    blocks.sort_by(|a, b| evidence(b).total_cmp(&evidence(a)));
}

/// The survey's further blocks, by evidence. `suspects` and `hints` are as for [`Survey::search`].
fn search(survey: &mut Survey, suspects: &[Region], hints: &[Region], data: &Dataset, options: &Options) -> Vec<Block> {
    enter_phase("surveying blocks");
    let mut found = survey.search(suspects, hints, options.seed, |finding, null| {
        described(finding, null, data)
    });
    sort_by_evidence(&mut found);
    found
}

/// Appends `further` blocks, with the numbers that follow.
fn append(blocks: &mut Vec<Block>, further: impl IntoIterator<Item = Block>) {
    let last = blocks.iter().map(|block| block.traits.number).max().unwrap_or(0);
    for (number, mut block) in (last + 1..).zip(further) {
        block.traits.number = number;
        blocks.push(block);
    }
}

/// The blocks of a table of events: those that are too dense.
pub fn of_events(data: &Dataset, options: &Options) -> Vec<Block> {
    let mut survey = Survey::new(Null::of_events(&data.cells), options);
    let mut blocks = Vec::new();
    append(
        &mut blocks,
        search(&mut survey, &[], &[], data, options)
            .into_iter()
            .take(options.blocks.unwrap_or(MOST_UNASKED)),
    );
    blocks
}

/// The blocks that a survey finds beyond the `fit`'s own, whose `findings` it has in its null.
fn further_blocks(
    problem: &Problem,
    fit: &Fit,
    mut survey: Survey,
    findings: &[Finding],
    has_cuts: bool,
) -> Vec<Block> {
    let (suspects, mut loose) = (survey.suspects(), Vec::new());
    if has_cuts || !suspects.is_empty() {
        drop(survey);
        survey = Survey::new(forecast::null_for_search(problem, fit, &suspects), problem.options);
        loose = take_in_all_but_loose(&mut survey, &fit.blocks, findings);
    }
    let mut further = search(&mut survey.renewed(), &suspects, &loose, problem.data, problem.options);
    further.retain(|block| {
        let is_the_same = |region: &Region| block.region.repeats(region, true) && region.repeats(&block.region, true);
        !loose.iter().any(is_the_same)
    });
    further
}

/// The `groups` that may make up the number after these `blocks`. Those that repeat none of them come first.
fn spare_groups<'a>(groups: Vec<Block>, blocks: impl Iterator<Item = &'a Block> + Clone, overlap: bool) -> Vec<Block> {
    let is_distinct = |group: &Block| {
        blocks
            .clone()
            .all(|block| !group.region.repeats(&block.region, overlap))
    };
    let (mut spare, repeating): (Vec<Block>, Vec<Block>) = groups.into_iter().partition(is_distinct);
    spare.extend(repeating.into_iter().filter(|_| overlap));
    spare
}

/// Revises the `fit`'s blocks against its `null`, and appends those that the survey finds.
fn extend(problem: &Problem, fit: &mut Fit, null: Null) {
    let (mut survey, has_cuts) = (Survey::new(null, problem.options), !fit.cut_out().is_empty());
    // Groups only make up the number that was asked for, and give way to blocks that have evidence.
    let (known, mut groups): (Vec<Block>, Vec<Block>) = fit.blocks.drain(..).partition(|block| block.traits.is_found());
    groups
        .iter_mut()
        .for_each(|group| _ = explain(group, &survey.null, problem.data));
    // An earlier survey's blocks give way to stronger ones, unless estimates rest on them.
    let unused = known.iter().filter(|block| !block.traits.role.is_supported());
    let unused = Vec::from_iter(unused.map(|block| block.traits.number));
    let gives_way = |block: &Block| unused.contains(&block.traits.number);
    let findings;
    (fit.blocks, findings) = revise(known, &mut survey, problem);

    let staying = fit.blocks.iter().filter(|block| !gives_way(block));
    let room = match problem.plan.blocks.wanted {
        Some(wanted) => wanted.saturating_sub(staying.count()),
        None => MOST_UNASKED.saturating_sub(staying.filter(|block| block.traits.is_from_survey).count()),
    };
    if room == 0 {
        return;
    }
    let mut contenders = further_blocks(problem, fit, survey, &findings, has_cuts);
    contenders.extend(fit.blocks.extract_if(.., |block| gives_way(block)));
    sort_by_evidence(&mut contenders);
    let spare = spare_groups(groups, contenders.iter().chain(&fit.blocks), problem.options.overlap());
    append(&mut fit.blocks, contenders.into_iter().chain(spare).take(room));
}

/// Brings a finished fit's blocks up to what its plan asks for.
/// `may_be_exact` is as for [`super::finish::with_fixed_members`].
pub fn of_values(problem: &Problem, fit: &mut Fit, may_be_exact: bool) {
    let plan = &problem.plan;
    // What an exact background predicts is no block.
    let is_sought = plan.blocks.runs_survey && !fit.exact;
    if fit.exact {
        fit.blocks
            .retain(|block| block.traits.role.is_supported() || !block.traits.is_from_survey);
    }
    // A fit is not refused for the sake of explanations that nobody asked for.
    let has_room = budget::of_survey(problem.data.cells.cells()) < available();
    if !(is_sought || (plan.purpose == Purpose::Everything && !fit.blocks.is_empty() && has_room)) {
        return;
    }
    enter_phase("weighing blocks");
    let null = forecast::null(problem, fit);
    if !is_sought {
        return fit
            .blocks
            .iter_mut()
            .for_each(|block| _ = explain(block, &null, problem.data));
    }
    let fitted_without = cuts(fit);
    extend(problem, fit, null);
    if !plan.purpose.is_for_members() {
        adopt(problem, fit, &fitted_without, may_be_exact);
    }
}
