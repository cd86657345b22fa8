//! A model of a wide table that is kept, to fill other rows later. `docs/tables.md` has the method.
//!
//! It has the stages that [`super::fill`] has, but for the matrix, and is stored in three kinds of record:
//!
//! | type | how many | read |
//! | --- | --- | --- |
//! | [`TableModel`] | one | when the model is opened |
//! | [`Filler`] | one for each column that it fills | when a row lacks that column |
//! | [`Page`] | one for each few dozen rows, if the rows of an entity inform each other | when a row falls in it |

mod accuracy;
mod answer;
mod calibration;
mod columns;
mod combinations;
mod donors;
mod draws;
mod filler;
mod fit;
mod holdout;
mod lookup;
mod new_row;
mod relatives;
mod series;
mod trend;

pub use accuracy::Accuracy;
pub use answer::Answer;
pub use filler::{Filler, Stages};
pub use fit::{Fitted, fit};
pub use new_row::NewRow;
pub use series::{Address, Directory, Page};

use super::local::Local;
use crate::model::codec::{self, Fault};
use crate::schema::Field;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use trend::Trend;

/// What is told of a column that the model fills.
#[derive(Serialize, Deserialize)]
pub struct Summary {
    pub accuracy: Accuracy,
    pub stages: Stages,
}

/// All that the columns share.
#[derive(Serialize, Deserialize)]
pub struct TableModel {
    /// The table's columns, and then the parts of its key that help as columns.
    pub fields: Arc<Vec<Field>>,
    /// For each of those, `None` if it only helps.
    pub summaries: Vec<Option<Summary>>,
    /// The local models of each band of columns, in each view.
    bands: Vec<Vec<Local>>,
    /// One for each set of related columns that has any.
    trends: Vec<Trend>,
    /// `None` if it keeps no entity's rows.
    pub directory: Option<Directory>,
    pub rows: usize,
    pub cells: usize,
    seed: u64,
}

/// A record of the model, if it passes `is_sound`. That rules out whatever could index out of range or never end.
pub fn decode<T: DeserializeOwned>(payload: &[u8], is_sound: impl FnOnce(&T) -> bool) -> Result<T, Fault> {
    let decoded = postcard::from_bytes(payload).ok().filter(is_sound);
    decoded.ok_or(Fault::Damaged("a record does not match its head"))
}

impl TableModel {
    pub fn encode(&self) -> Vec<u8> {
        [vec![codec::TABLE_HEAD], codec::encode_packed(self)].concat()
    }

    pub fn decode(payload: &[u8]) -> Result<Self, Fault> {
        let own = payload.strip_prefix(&[codec::TABLE_HEAD]).ok_or(Fault::OfCells)?;
        decode(own, |model: &Self| {
            let is_band =
                |band: &Vec<Local>| !band.is_empty() && band.iter().all(|local| local.is_sound(&model.fields));
            model.fields.iter().all(Field::is_sound)
                && model.summaries.len() == model.fields.len()
                && model.trends.iter().all(|trend| trend.is_sound(&model.fields))
                && model.bands.iter().all(is_band)
        })
    }
}

#[cfg(test)]
mod tests;
