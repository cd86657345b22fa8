//! Ties each record to its fit and its place, by a checksum.

use super::{FORMAT, Fault};

const MAGIC: &[u8] = b"targeted_mc\0";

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

    /// Under which this release seals a model's updated rows, which it writes in its own format.
    /// Beside an older fit, their checksums tell them from the rows that 0.2.0 wrote.
    pub fn of_updates(self) -> Self {
        Self::new(if self.format < FORMAT { !self.id } else { self.id })
    }

    /// Under which 0.2.0 sealed them.
    pub fn of_older_updates(self) -> Self {
        Self { format: 2, ..self }
    }

    /// The bytes of a model's first record.
    pub fn label(self) -> Vec<u8> {
        [MAGIC, &self.format.to_le_bytes(), &self.id.to_le_bytes()].concat()
    }

    /// The inverse of [`Self::label`].
    pub fn from_label(label: &[u8]) -> Result<Self, Fault> {
        let (format, rest) = label
            .strip_prefix(MAGIC)
            .and_then(<[u8]>::split_first_chunk)
            .ok_or(Fault::NotAModel)?;
        match (u32::from_le_bytes(*format), rest.try_into()) {
            (format @ 1..=FORMAT, Ok(bytes)) => Ok(Self {
                id: u128::from_le_bytes(bytes),
                format,
            }),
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

    /// The payload, if its checksum holds.
    pub fn unseal(self, place: Place, record: &[u8]) -> Result<&[u8], Fault> {
        let sound = record
            .split_last_chunk()
            .filter(|(payload, sum)| self.checksum(place, payload) == **sum);
        sound
            .map(|(payload, _)| payload)
            .ok_or(Fault::Damaged("a record fails its checksum"))
    }
}
