//! Format 3, which this release writes. A head or a profile is a list of tagged sections: its own fields under tag 0,
//! and then a section for each stage that has something there. A later stage thus needs a tag, and no later format.

use super::{Fault, decode_json, encode_json, encode_packed};
use crate::model::{Head, Profile};
use crate::stages::{Lines, Listed, Stage, Terms, each_stage};
use serde::Deserialize;
use std::ops::Range;

/// The tag of a record's own fields.
const OWN: u8 = 0;
/// No sound weight is anywhere near this.
const LARGEST_WEIGHT: f64 = 1e6;

const MALFORMED: Fault = Fault::Damaged("a record's sections are malformed");

/// A tag and its content.
type Section<'a> = Result<(u8, &'a [u8]), Fault>;

fn add(record: &mut Vec<u8>, tag: u8, content: &[u8]) {
    record.extend(encode_packed(&(tag, content.len())));
    record.extend(content);
}

/// The record's own fields, and its other sections with their tags.
fn sections(mut record: &[u8]) -> Result<(&[u8], impl Iterator<Item = Section<'_>>), Fault> {
    let mut all = std::iter::from_fn(move || {
        let next = (!record.is_empty()).then(|| postcard::take_from_bytes::<(u8, &[u8])>(record))?;
        record = next.as_ref().map_or(&[], |next| next.1);
        Some(next.map(|next| next.0).map_err(|_| MALFORMED))
    });
    match all.next().transpose()? {
        Some((OWN, own)) => Ok((own, all)),
        _ => Err(MALFORMED),
    }
}

fn unpack<'a, T: Deserialize<'a>>(content: &'a [u8]) -> Result<T, Fault> {
    postcard::from_bytes(content).map_err(|_| MALFORMED)
}

/// Puts a stage's stored weights in their place.
pub(super) fn set_weights(all: &mut Terms, span: Range<usize>, weights: &[f64]) -> Result<(), Fault> {
    if weights.len() != span.len() || !weights.iter().all(|weight| (0.0..LARGEST_WEIGHT).contains(weight)) {
        return Err(Fault::Damaged("a stage's weights are out of range"));
    }
    all[span].copy_from_slice(weights);
    Ok(())
}

/// A stage's section holds its weights and its parameters.
pub fn encode_head(head: &Head) -> Vec<u8> {
    let mut record = Vec::new();
    add(&mut record, OWN, &encode_json(head));
    if let Some(stages) = head.values().map(|values| &values.stages) {
        each_stage!(S => {
            if let Some(stage) = S::of(&stages.parameters) {
                add(&mut record, S::TAG, &encode_packed(&(&stages.weights[S::SPAN], stage)));
            }
        });
    }
    record
}

pub(super) fn decode_head(record: &[u8]) -> Result<Head, Fault> {
    let (own, others) = sections(record)?;
    let mut head: Head = decode_json(own)?;
    for section in others {
        let (tag, content) = section?;
        let stages = &mut head.values_mut().ok_or(MALFORMED)?.stages;
        each_stage!(S => {
            if tag == S::TAG {
                let (weights, stage): (Vec<f64>, S) = unpack(content)?;
                set_weights(&mut stages.weights, S::SPAN, &weights)?;
                *S::of_mut(&mut stages.parameters) = Some(stage);
                continue;
            }
        });
        return Err(Fault::UnknownStage(tag));
    }
    Ok(head)
}

/// A stage's section holds the line's own weights, if it has any, and the stage's line.
pub fn encode_profile(profile: &Profile) -> Vec<u8> {
    let mut record = Vec::new();
    add(&mut record, OWN, &encode_packed(profile));
    if let Some(lines) = &profile.stages {
        each_stage!(S => {
            let weights = lines.weights.as_ref().map(|weights| &weights[S::SPAN]);
            if weights.is_some() || *S::line(lines) != <S as Stage>::Line::default() {
                add(&mut record, S::TAG, &encode_packed(&(weights, S::line(lines))));
            }
        });
    }
    record
}

/// An unknown tag is passed over. The head has none, so it is of a stage that has no weight.
pub(super) fn decode_profile(record: &[u8]) -> Result<Profile, Fault> {
    let (own, others) = sections(record)?;
    let mut profile: Profile = unpack(own)?;
    for section in others {
        let (tag, content) = section?;
        let lines: &mut Lines = profile.stages.get_or_insert_default();
        each_stage!(S => {
            if tag == S::TAG {
                let weights: Option<Vec<f64>>;
                (weights, *S::line_mut(lines)) = unpack(content)?;
                if let Some(weights) = weights {
                    set_weights(lines.weights.get_or_insert_default(), S::SPAN, &weights)?;
                }
            }
        });
    }
    Ok(profile)
}
