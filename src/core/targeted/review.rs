//! Weighs a finished fit's blocks by their evidence. At thorough effort it also sharpens them, adds those that the survey
//! finds, and hands them to [`adopt`].

use super::adopt::{adopt, cuts};
use super::budget;
use super::forecast;
use super::problem::Problem;
use crate::complete::bayes::is_exact;
use crate::discover::describe::loadings;
use crate::model::{Block, Factors, Fit};
use crate::options::Options;
use crate::plan::Purpose;
use crate::schema::Dataset;
use crate::survey::parameters::LEAST_CONTRIBUTION;
use crate::survey::{Finding, Null, Survey};
use mc_numeric::control::{available, enter_phase};
use mc_numeric::matrix::{Cover, Region};

/// The most blocks that the survey adds unasked.
const MOST_UNASKED: usize = 10;
/// A block that a fit's block leads to is the same one if they have more than this share in common.
const SAME_VERSION: f64 = 0.5;

/// A block that changes no estimate. Its model is blank, and only has the right rank.
fn described(finding: &Finding, null: &Null, data: &Dataset) -> Block {
    let mut factors = Factors::blank(finding.region.size(), 1.0);
    factors.pad_to(finding.rank);
    let mut block = Block::new(finding.region.clone(), factors, finding.scores.clone());
    if null.has_values {
        block.loadings = loadings(finding.estimates.clone());
    }
    block.traits.is_from_survey = true;
    block.traits.is_dense = finding.is_dense();
    block.traits.cells = data.cells.within(&block.region, &Cover::default()).cells();
    block.traits.explanation = Some(finding.explain(null, &data.cells));
    block
}

/// The survey's further blocks, by evidence. The `hints` are tried as seeds.
fn search(survey: &mut Survey, hints: &[Region], data: &Dataset, options: &Options) -> Vec<Block> {
    enter_phase("surveying blocks");
    let mut found = survey.search(hints, options.seed, |finding, null| described(finding, null, data));
    let evidence = |block: &Block| block.traits.explanation.map_or(0.0, |explanation| explanation.evidence);
    found.sort_by(|a, b| evidence(b).total_cmp(&evidence(a)));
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
        search(&mut survey, &[], data, options)
            .into_iter()
            .take(options.blocks.unwrap_or(MOST_UNASKED)),
    );
    blocks
}

/// Sets the block's explanation, and gives the finding that it comes from.
fn explain(block: &mut Block, null: &Null, data: &Dataset) -> Finding {
    let rank = if block.traits.is_found() {
        block.factors.rank()
    } else {
        0
    };
    let finding = Finding::as_it_is(null, block.region.clone(), rank);
    block.traits.explanation = Some(finding.explain(null, &data.cells));
    finding
}

/// Puts one of a fit's blocks into the null. Its own model may have more factors than the survey's.
fn take_in(survey: &mut Survey, block: &Block, finding: &Finding) {
    finding.peel(&mut survey.null);
    if block.traits.role.is_supported() {
        survey
            .null
            .peel(&block.region, 0.0, |row, col| block.factors.predict(row, col));
    }
    survey.claim(&block.region);
}

/// Puts a fit's blocks into a null that has seen their cells, and gives those that do not stand out against it.
/// Such a block suits the fit, but may be a real one with many other lines around it, which it would hide.
fn take_in_all_but_loose(survey: &mut Survey, blocks: &[Block], findings: &[Finding]) -> Vec<Region> {
    let mut loose = Vec::new();
    for (block, finding) in blocks.iter().zip(findings) {
        let afresh = Finding::as_it_is(&survey.null, block.region.clone(), finding.rank);
        if afresh.evidence.stands_out() {
            take_in(survey, block, finding);
        } else {
            survey.claim(&block.region);
            loose.push(afresh.region);
        }
    }
    loose
}

/// Weighs one of a fit's blocks, and puts it into the null. It gives way, under the same number, to a version of itself
/// that has more evidence. `None` if it was the survey's own, and no longer stands out. `later` blocks keep their lines,
/// unless blocks may overlap.
fn reviewed(mut block: Block, later: &[Region], survey: &mut Survey, problem: &Problem) -> Option<(Block, Finding)> {
    let own = explain(&mut block, &survey.null, problem.data);
    // Shedding members that contribute next to nothing may lose a little evidence.
    let is_better = |other: &Finding| {
        let slack = if other.region.share_inside(&own.region) == 1.0 {
            LEAST_CONTRIBUTION
        } else {
            0.0
        };
        let is_a_version = other.region != own.region && other.region.likeness(&own.region) > SAME_VERSION;
        let has_room = problem.options.overlap() || !later.iter().any(|region| other.region.repeats(region, false));
        is_a_version && has_room && other.evidence.nats() > (1.0 - slack) * own.evidence.nats()
    };
    let is_settled = block.traits.role.is_cut() && !block.traits.is_from_survey && is_exact(block.factors.noise, 1.0);
    let finding = match (!is_settled)
        .then(|| survey.sharpen(&block.region))
        .flatten()
        .filter(is_better)
    {
        Some(better) => {
            let number = block.traits.number;
            block = described(&better, &survey.null, problem.data);
            block.traits.number = number;
            better
        }
        None if block.traits.is_from_survey && !own.evidence.stands_out() => return None,
        None => own,
    };
    block.traits.is_dense = finding.is_dense();
    take_in(survey, &block, &finding);
    Some((block, finding))
}

/// Reviews the `fit`'s blocks against its `null`, and appends those that the survey finds.
fn extend(problem: &Problem, fit: &mut Fit, null: Null) {
    let (options, has_cuts) = (problem.options, !fit.cut_out().is_empty());
    let mut survey = Survey::new(null, options);
    // Groups only make up the number that was asked for, and give way to blocks that have evidence.
    let (known, mut groups): (Vec<Block>, Vec<Block>) = fit.blocks.drain(..).partition(|block| block.traits.is_found());
    groups
        .iter_mut()
        .for_each(|group| _ = explain(group, &survey.null, problem.data));
    let regions: Vec<Region> = known.iter().map(|block| block.region.clone()).collect();
    let findings: Vec<Finding>;
    (fit.blocks, findings) = (1..)
        .zip(known)
        .filter_map(|(next, block)| reviewed(block, &regions[next..], &mut survey, problem))
        .unzip();

    let earlier = fit
        .blocks
        .iter()
        .filter(|block| block.traits.is_from_survey && !block.traits.role.is_supported());
    let room = match problem.plan.blocks.wanted {
        Some(wanted) => wanted.saturating_sub(fit.blocks.len()),
        None => MOST_UNASKED.saturating_sub(earlier.count()),
    };
    if room == 0 {
        return;
    }
    let mut loose = Vec::new();
    if has_cuts {
        drop(survey);
        survey = Survey::new(forecast::null_without_cuts(problem, fit), options);
        loose = take_in_all_but_loose(&mut survey, &fit.blocks, &findings);
    }
    let mut further = search(&mut survey.renewed(), &loose, problem.data, options);
    let is_the_same = |a: &Region, b: &Region| a.share_inside(b).min(b.share_inside(a)) > SAME_VERSION;
    further.retain(|block| !loose.iter().any(|region| is_the_same(&block.region, region)));
    let is_distinct = |group: &Block| {
        further
            .iter()
            .chain(&fit.blocks)
            .all(|block| !group.region.repeats(&block.region, options.overlap()))
    };
    groups.retain(|group| options.overlap() || is_distinct(group));
    groups.sort_by_key(|group| !is_distinct(group));
    append(&mut fit.blocks, further.into_iter().chain(groups).take(room));
}

/// Brings a finished fit's blocks up to what its plan asks for. `may_be_exact` is as for [`super::finish::with_fixed_members`].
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
    if plan.purpose != Purpose::Members {
        adopt(problem, fit, &fitted_without, may_be_exact);
    }
}
