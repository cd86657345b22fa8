//! The bytes of a stored model. `docs/format.md` describes them.
//!
//! Decoding trusts nothing: a record that passes its checksum is still checked against the head,
//! so that no estimate can index out of range or come out as NaN.

mod format_1;
mod format_2;
mod format_3;
mod generation;

pub use format_3::{encode_head, encode_profile};

use super::{Appeal, Component, Head, Latent, Link, Membership, Profile, Ranker, Seen, Tag, Trait};
use format_2::Thaw;
pub use generation::{Generation, Place};
use mc_numeric::matrix::{Axis, Pair};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The format that this release writes.
pub const FORMAT: u32 = 3;
/// The first byte in the head of a wide table's model. Any other head starts with JSON, or with the tag 0.
pub const TABLE_HEAD: u8 = 255;
/// Standardised factors are nowhere near this, and products of numbers under it stay finite.
const LARGEST: f64 = 1e100;

/// Why a record cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("its first record is not a model's label")]
    NotAModel,
    #[error("it has format {0}")]
    Newer(u32),
    #[error("it has a stage with tag {0}")]
    UnknownStage(u8),
    #[error("it is a model of a wide table")]
    OfTable,
    #[error("it is a model of cells")]
    OfCells,
    #[error("{0}")]
    Damaged(&'static str),
}

/// A recipe, or anything else that is stored as JSON.
pub fn encode_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("a model's parts have only string keys")
}

/// The inverse of [`encode_json`], with no further check.
pub fn decode_json<T: DeserializeOwned>(payload: &[u8]) -> Result<T, Fault> {
    serde_json::from_slice(payload).map_err(|_| Fault::Damaged("a record is not the JSON that it should be"))
}

fn modest(number: &f64) -> bool {
    number.abs() < LARGEST
}

/// Whether it has this size, and holds nothing that could make an estimate NaN.
pub fn latent_is_sound(latent: &Latent, size: usize) -> bool {
    latent.vector.len() == size
        && latent.vector.iter().all(modest)
        && (f32::MIN_POSITIVE..f32::MAX).contains(&latent.precision)
        && (0.0..f32::MAX).contains(&latent.posterior_variance)
}

/// The same for both populations and the noise.
pub fn component_is_sound(component: &Component) -> bool {
    let size = component.populations.rows.unknown.vector.len();
    let sound = component.populations.map(|population| {
        let matrices = [&population.covariance, &population.uncertainty];
        latent_is_sound(&population.unknown, size)
            && matrices
                .iter()
                .all(|matrix| matrix.nrows() == size && matrix.iter().all(modest))
    });
    size > 0 && sound.rows && sound.cols && (0.0..LARGEST).contains(&component.noise)
}

/// Of any format.
pub fn decode_head(payload: &[u8], format: u32) -> Result<Head, Fault> {
    let head: Head = match format {
        1 => decode_json::<format_1::Head>(payload)?.try_into()?,
        2 => decode_json::<format_2::Head>(payload)?.thaw()?,
        _ if payload.first() == Some(&TABLE_HEAD) => return Err(Fault::OfTable),
        _ => format_3::decode_head(payload)?,
    };
    let lines = 1..=i32::MAX as usize;
    let sound = component_is_sound(&head.background)
        && lines.contains(&head.shape.rows)
        && lines.contains(&head.shape.cols)
        && head.cells <= head.shape.rows * head.shape.cols
        && head.values().is_none_or(|values| values.units.is_sound())
        && head.is_events() == head.schema.events.value
        && head.ranker().is_none_or(Ranker::is_sound)
        && head.extra_bytes.rows.max(head.extra_bytes.cols) < 1 << 50
        && head.last_block < i32::MAX as u32
        && head.blocks.iter().all(|block| {
            component_is_sound(&block.component)
                && (0.0..=1.0).contains(&block.traits.role.weight())
                && (1..=head.last_block).contains(&block.traits.number)
                && block.size.rows <= head.shape.rows
                && block.size.cols <= head.shape.cols
        });
    if sound {
        Ok(head)
    } else {
        Err(Fault::Damaged("its head contradicts itself"))
    }
}

/// Anything that is stored in postcard's encoding.
pub fn encode_packed(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("a model's lists know their lengths")
}

/// Reads the frozen type `S` from postcard's encoding.
fn thawed<S: DeserializeOwned + Thaw<T>, T>(payload: &[u8]) -> Option<T> {
    postcard::from_bytes::<S>(payload).ok()?.thaw().ok()
}

/// Of any format.
pub fn decode_profile(payload: &[u8], format: u32, head: &Head) -> Result<Profile, Fault> {
    let place_is_sound = |background: &Latent, memberships: &[Membership]| {
        latent_is_sound(background, head.background.rank() + 1)
            && memberships.is_sorted_by(|a, b| a.block < b.block)
            && memberships.iter().all(|member| {
                let block = head.blocks.get(member.block as usize);
                block.is_some_and(|block| latent_is_sound(&member.latent, block.component.rank() + 1))
                    && (0.0..=1.0).contains(&member.score)
                    && member.loading.is_finite()
            })
    };
    let sound = |profile: &Profile| {
        place_is_sound(&profile.background, &profile.memberships)
            && profile
                .mirror
                .as_ref()
                .is_none_or(|mirror| place_is_sound(&mirror.0, &mirror.1))
            && profile.part.is_none_or(|part| part.level.is_finite())
            && profile.selection.is_finite()
            && profile.segment.as_ref().is_none_or(Tag::is_sound)
            && profile.units.as_ref().is_none_or(|units| units.is_sound())
            && profile.events.as_ref().is_none_or(|line| line.is_sound())
    };
    let profile = match format {
        1 => postcard::from_bytes::<format_1::Profile>(payload)
            .ok()
            .map(Profile::from),
        2 => postcard::from_bytes::<format_2::Profile>(payload)
            .ok()
            .and_then(|old| old.thaw_beside(head).ok()),
        _ => format_3::decode_profile(payload).ok(),
    };
    profile
        .filter(sound)
        .ok_or(Fault::Damaged("a row or column does not match its head"))
}

fn gaps(cols: impl Iterator<Item = u32>) -> Vec<u32> {
    cols.scan(0, |last, col| Some(col - std::mem::replace(last, col)))
        .collect()
}

/// The inverse of [`gaps`], for columns of the model.
fn add_up(mut gaps: Vec<u32>, head: &Head) -> Option<Vec<u32>> {
    let mut last = 0u32;
    for col in &mut gaps {
        last = last.checked_add(*col).filter(|&col| (col as usize) < head.shape.cols)?;
        *col = last;
    }
    Some(gaps)
}

/// A row's observed columns, as the gaps between them, and then its other lists.
pub fn encode_seen(seen: &Seen) -> Vec<u8> {
    let Seen {
        cols,
        weights,
        disliked,
        counts,
        categories,
    } = seen;
    encode_packed(&(gaps(cols.iter().copied()), weights, disliked, counts, categories))
}

/// Of any format.
pub fn decode_seen(payload: &[u8], format: u32, head: &Head) -> Result<Seen, Fault> {
    let decoded = postcard::take_from_bytes(payload).ok().and_then(|(gaps, rest)| {
        let cols = add_up(gaps, head)?;
        if format < 3 {
            return Some(Seen {
                cols,
                weights: rest.to_vec(),
                ..Seen::default()
            });
        }
        let (weights, disliked, counts, categories) = postcard::from_bytes(rest).ok()?;
        Some(Seen {
            cols,
            weights,
            disliked,
            counts,
            categories,
        })
    });
    decoded
        .filter(Seen::is_sound)
        .ok_or(Fault::Damaged("a row's observed columns do not match its head"))
}

/// The links from one column, which are by rising column.
pub fn encode_links(links: &[Link]) -> Vec<u8> {
    encode_packed(&(
        gaps(links.iter().map(|link| link.0)),
        links.iter().map(|link| link.1).collect::<Vec<_>>(),
    ))
}

/// The inverse of [`encode_links`].
pub fn decode_links(payload: &[u8], head: &Head) -> Result<Vec<Link>, Fault> {
    let sound = postcard::from_bytes::<(Vec<u32>, Vec<f32>)>(payload)
        .ok()
        .filter(|(_, strengths)| strengths.iter().all(|strength| strength.abs() < 1e6));
    let links = sound.and_then(|(gaps, strengths)| Some(add_up(gaps, head)?.into_iter().zip(strengths).collect()));
    links.ok_or(Fault::Damaged("a column's links do not match its head"))
}

/// Each column's appeal. Format 2 has only their counts of cells.
pub fn decode_appeals(payload: &[u8], format: u32, head: &Head) -> Result<Vec<Appeal>, Fault> {
    let of_counts = |counts: Vec<u32>| {
        counts
            .into_iter()
            .map(|count| Appeal::of_count(count, head.shape.rows))
            .collect()
    };
    let appeals: Option<Vec<Appeal>> = if format < 3 {
        postcard::from_bytes(payload).ok().map(of_counts)
    } else {
        postcard::from_bytes(payload).ok()
    };
    appeals
        .filter(|appeals| appeals.len() == head.shape.cols && appeals.iter().all(Appeal::is_sound))
        .ok_or(Fault::Damaged("its columns' appeals do not match its head"))
}

/// The traits of the segments of each axis.
pub fn decode_traits(payload: &[u8], head: &Head) -> Result<Pair<Vec<Trait>>, Fault> {
    let fit = |traits: &Pair<Vec<Trait>>| {
        Axis::BOTH.iter().all(|&axis| {
            traits[axis]
                .iter()
                .all(|found| (found.line as usize) < head.shape[axis.other()])
        })
    };
    thawed::<format_2::Pair<Vec<format_2::Trait>>, _>(payload)
        .filter(fit)
        .ok_or(Fault::Damaged("its segments' traits do not match its head"))
}
