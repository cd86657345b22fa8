//! Puts the blocks that a fit already has to the survey's measure. Each may give way to a better version of itself.

use super::problem::Problem;
use crate::complete::bayes::is_exact;
use crate::discover::describe::loadings;
use crate::model::{Block, Factors};
use crate::schema::Dataset;
use crate::survey::parameters::LEAST_CONTRIBUTION;
use crate::survey::{Finding, Null, Survey};
use mc_numeric::matrix::{Cover, Region};

/// Two regions are versions of one block if their members have this F-score.
const SAME_VERSION: f64 = 0.5;

/// A block that changes no estimate. Its model is blank, and only has the right rank.
pub fn described(finding: &Finding, null: &Null, data: &Dataset) -> Block {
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

/// The block's evidence as it stands.
fn weighed(block: &Block, null: &Null) -> Finding {
    let rank = if block.traits.is_found() {
        block.factors.rank()
    } else {
        0
    };
    let finding = Finding::as_it_is(null, block.region.clone(), block.scores.clone(), rank).0;
    if block.traits.role.is_supported() {
        finding.or_under(null, &block.factors)
    } else {
        finding
    }
}

/// Sets the block's explanation, and gives the finding that it comes from.
pub fn explain(block: &mut Block, null: &Null, data: &Dataset) -> Finding {
    let finding = weighed(block, null);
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
pub fn take_in_all_but_loose(survey: &mut Survey, blocks: &[Block], findings: &[Finding]) -> Vec<Region> {
    let mut loose = Vec::new();
    for (block, finding) in blocks.iter().zip(findings) {
        let afresh = weighed(block, &survey.null);
        if afresh.evidence.stands_out() {
            take_in(survey, block, finding);
        } else {
            survey.claim(&block.region);
            loose.push(afresh.region);
        }
    }
    loose
}

/// What a block leads to if that has more evidence, or else the block's `own` finding. It keeps off the `barred` lines.
fn sharpened(own: Finding, barred: &[Region], survey: &mut Survey) -> Finding {
    let is_better = |other: &Finding| {
        // Shedding members that contribute next to nothing may lose a little evidence.
        let slack = LEAST_CONTRIBUTION * f64::from(other.region.share_inside(&own.region) == 1.0);
        let is_a_version = other.region != own.region && other.region.likeness(&own.region) > SAME_VERSION;
        let has_room = !barred.iter().any(|region| other.region.repeats(region, false));
        is_a_version && has_room && other.evidence.nats() > (1.0 - slack) * own.evidence.nats()
    };
    survey.sharpen(&own.region).filter(is_better).unwrap_or(own)
}

/// What becomes of one block: itself, a better version under the same number, or its separate parts, of which the later
/// ones have no number yet. Nothing, if it was the survey's own and no longer stands out.
fn versions(mut block: Block, barred: &[Region], survey: &mut Survey, data: &Dataset) -> Vec<(Block, Finding)> {
    let own = explain(&mut block, &survey.null, data);
    if block.traits.role.is_cut() && !block.traits.is_from_survey && is_exact(block.factors.noise, 1.0) {
        return vec![(block, own)];
    }
    let whole = sharpened(own, barred, survey);
    let mut parts = survey.separate(whole);
    if parts[0].region == block.region {
        let is_kept = !block.traits.is_from_survey || parts[0].evidence.stands_out();
        return Vec::from_iter(is_kept.then(|| (block, parts.remove(0))));
    }
    let mut versions = Vec::from_iter(
        parts
            .into_iter()
            .map(|part| (described(&part, &survey.null, data), part)),
    );
    versions[0].0.traits.number = block.traits.number;
    versions
}

/// The `known` blocks' versions, each with its finding. They are put into the survey's null.
pub fn revise(known: Vec<Block>, survey: &mut Survey, problem: &Problem) -> (Vec<Block>, Vec<Finding>) {
    let regions = Vec::from_iter(known.iter().map(|block| block.region.clone()));
    let mut last = known.iter().map(|block| block.traits.number).max().unwrap_or(0);
    let mut room = problem
        .plan
        .blocks
        .wanted
        .unwrap_or(usize::MAX)
        .saturating_sub(known.len());
    let mut revised = Vec::new();
    for (next, block) in (1..).zip(known) {
        let barred = if problem.options.overlap() {
            &[]
        } else {
            &regions[next..]
        };
        for (part, (mut block, finding)) in versions(block, barred, survey, problem.data).into_iter().enumerate() {
            if part > 0 && room == 0 {
                break;
            } else if part > 0 {
                (last, room) = (last + 1, room - 1);
                block.traits.number = last;
            }
            block.traits.is_dense = finding.is_dense();
            take_in(survey, &block, &finding);
            revised.push((block, finding));
        }
    }
    revised.into_iter().unzip()
}
