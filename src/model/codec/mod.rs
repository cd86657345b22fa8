//! The bytes of a stored model. `docs/format.md` describes them.
//!
//! Decoding trusts nothing: a record that passes its checksum is still checked against the head,
//! so that no estimate can index out of range or come out as NaN.

mod format_1;

use super::{Component, Head, Latent, Profile};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The format that this release writes.
pub const FORMAT: u32 = 2;
const MAGIC: &[u8] = b"targeted_mc\0";
/// Standardised factors are nowhere near this, and products of numbers under it stay finite.
const LARGEST: f64 = 1e100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("its first record is not a model's label")]
    NotAModel,
    #[error("it has format {0}")]
    Newer(u32),
    #[error("{0}")]
    Damaged(&'static str),
}

/// Names one fit. It is in every record's checksum, so records of two fits cannot mix, and it keys caches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Generation {
    id: u128,
    /// The format of the fit's records.
    pub format: u32,
}

/// Where a record is stored: its part and its slot.
pub type Place = (i16, i32);

impl Generation {
    /// Of a fit that is about to be written. `id` is random.
    pub fn new(id: u128) -> Self {
        Self { id, format: FORMAT }
    }

    pub fn label(self) -> Vec<u8> {
        [MAGIC, &self.format.to_le_bytes(), &self.id.to_le_bytes()].concat()
    }

    pub fn from_label(label: &[u8]) -> Result<Self, Fault> {
        let (format, rest) = label.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or(Fault::NotAModel)?;
        match (u32::from_le_bytes(*format), rest.try_into()) {
            (format @ 1..=FORMAT, Ok(bytes)) => Ok(Self { id: u128::from_le_bytes(bytes), format }),
            (format, _) if format > FORMAT => Err(Fault::Newer(format)),
            _ => Err(Fault::Damaged("its label is malformed")),
        }
    }

    fn checksum(self, place: Place, payload: &[u8]) -> [u8; 4] {
        let mut key = [0; 22];
        key[..16].copy_from_slice(&self.id.to_le_bytes());
        key[16..18].copy_from_slice(&place.0.to_le_bytes());
        key[18..].copy_from_slice(&place.1.to_le_bytes());
        let mut hasher = crc32fast::Hasher::new_with_initial(crc32fast::hash(&key));
        hasher.update(payload);
        hasher.finalize().to_le_bytes()
    }

    /// Appends the checksum.
    pub fn seal(self, place: Place, mut payload: Vec<u8>) -> Vec<u8> {
        payload.extend(self.checksum(place, &payload));
        payload
    }

    pub fn unseal(self, place: Place, record: &[u8]) -> Result<&[u8], Fault> {
        let sound = record.split_last_chunk().filter(|(payload, sum)| self.checksum(place, payload) == **sum);
        sound.map(|(payload, _)| payload).ok_or(Fault::Damaged("a record fails its checksum"))
    }
}

pub fn encode_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("a model's parts have only string keys")
}

pub fn decode_json<T: DeserializeOwned>(payload: &[u8]) -> Result<T, Fault> {
    serde_json::from_slice(payload).map_err(|_| Fault::Damaged("a record is not the JSON that it should be"))
}

fn modest(number: &f64) -> bool {
    number.abs() < LARGEST
}

fn latent_is_sound(latent: &Latent, size: usize) -> bool {
    latent.vector.len() == size
        && latent.vector.iter().all(modest)
        && (f32::MIN_POSITIVE..f32::MAX).contains(&latent.precision)
        && (0.0..f32::MAX).contains(&latent.doubt)
}

fn component_is_sound(component: &Component) -> bool {
    let size = component.populations.rows.unknown.vector.len();
    let sound = component.populations.map(|population| {
        let matrices = [&population.covariance, &population.uncertainty];
        latent_is_sound(&population.unknown, size)
            && matrices.iter().all(|matrix| matrix.nrows() == size && matrix.iter().all(modest))
    });
    size > 0 && sound.rows && sound.cols && (0.0..LARGEST).contains(&component.noise)
}

pub fn decode_head(payload: &[u8], format: u32) -> Result<Head, Fault> {
    let head: Head = match format {
        1 => decode_json::<format_1::Head>(payload)?.try_into()?,
        _ => decode_json(payload)?,
    };
    let lines = 1..=i32::MAX as usize;
    let sound = component_is_sound(&head.background)
        && lines.contains(&head.shape.rows)
        && lines.contains(&head.shape.cols)
        && head.cells <= head.shape.rows * head.shape.cols
        && head.scale.unit > 0.0
        && head.last_block < i32::MAX as u32
        && head.spread.is_none_or(|spread| (0.0..LARGEST).contains(&spread))
        && head.blocks.iter().all(|block| {
            component_is_sound(&block.component)
                && (0.0..=1.0).contains(&block.traits.weight)
                && (1..=head.last_block).contains(&block.traits.number)
                && block.size.rows <= head.shape.rows
                && block.size.cols <= head.shape.cols
        });
    if sound { Ok(head) } else { Err(Fault::Damaged("its head contradicts itself")) }
}

pub fn encode_profile(profile: &Profile) -> Vec<u8> {
    postcard::to_stdvec(profile).expect("a profile's lists know their lengths")
}

pub fn decode_profile(payload: &[u8], format: u32, head: &Head) -> Result<Profile, Fault> {
    let sound = |profile: &Profile| {
        latent_is_sound(&profile.background, head.background.rank() + 1)
            && profile.part.is_none_or(|part| part.level.is_finite())
            && profile.memberships.is_sorted_by(|a, b| a.block < b.block)
            && profile.memberships.iter().all(|member| {
                let block = head.blocks.get(member.block as usize);
                block.is_some_and(|block| latent_is_sound(&member.latent, block.component.rank() + 1))
                    && (0.0..=1.0).contains(&member.score)
                    && member.loading.is_finite()
            })
    };
    let profile = match format {
        1 => postcard::from_bytes::<format_1::Profile>(payload).map(Profile::from),
        _ => postcard::from_bytes(payload),
    };
    profile.ok().filter(sound).ok_or(Fault::Damaged("a row or column does not match its head"))
}

/// A row's observed columns, as the gaps between them.
pub fn encode_seen(cols: &[u32]) -> Vec<u8> {
    let gaps: Vec<u32> = cols.iter().zip([0].iter().chain(cols)).map(|(col, before)| col - before).collect();
    postcard::to_stdvec(&gaps).expect("a list knows its length")
}

pub fn decode_seen(payload: &[u8], head: &Head) -> Result<Vec<u32>, Fault> {
    let fault = Fault::Damaged("a row's observed columns do not match its head");
    let mut cols: Vec<u32> = postcard::from_bytes(payload).map_err(|_| fault)?;
    let mut last = 0u32;
    for col in &mut cols {
        last = last.checked_add(*col).filter(|&col| (col as usize) < head.shape.cols).ok_or(fault)?;
        *col = last;
    }
    Ok(cols)
}
