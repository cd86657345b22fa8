//! All that fills one column of a new row.

use super::calibration::Calibration;
use super::combinations::Combinations;
use super::donors::Donors;
use super::lookup::Lookup;
use super::{TableModel, decode};
use crate::model::codec::Fault;
use crate::schema::Field;
use crate::table::column_model::ColumnModel;
use crate::table::entities::{Relation, Step};
use crate::table::estimate::Estimate;
use crate::table::holes::Thinning;
use serde::{Deserialize, Serialize};

/// Usual rows, and each tier of emptier ones.
pub const KINDS_OF_ROW: usize = 1 + Thinning::TIERS.len();

/// What turns an estimate into a draw.
#[derive(Serialize, Deserialize)]
pub enum Sampler {
    Measure(Donors),
    /// With a calibration for each kind of row.
    Category(Combinations, Box<[Calibration; KINDS_OF_ROW]>),
}

#[derive(Serialize, Deserialize)]
pub struct Filler {
    pub(super) col: usize,
    /// The column's mean, or the shares of its levels.
    pub(super) centre: Estimate,
    /// The stages of a row, with the number of their band. `None` if the column is alone, or does not vary.
    pub(super) of_row: Option<(usize, ColumnModel)>,
    /// Those of related rows, for each kind of row.
    pub(super) steps: [Vec<Step>; KINDS_OF_ROW],
    pub(super) lookups: Vec<Lookup>,
    pub(super) sampler: Sampler,
}

/// What a column's fills rest on, in a usual row.
#[derive(Serialize, Deserialize)]
pub struct Stages {
    /// The weights of the mean, the local models, the regression and the trees.
    pub weights: [f64; 4],
    /// The columns whose values are looked up.
    pub lookups: Vec<usize>,
    /// Whether other rows of the entity count.
    pub uses_entity: bool,
}

impl Filler {
    pub(super) fn stages(&self) -> Stages {
        let looked_up = |step: &Step| match step.relation {
            Relation::SameValue(col) => Some(col),
            _ => None,
        };
        let lookups: Vec<usize> = self.steps[0].iter().filter_map(looked_up).collect();
        Stages {
            weights: self.of_row.as_ref().map_or([1.0, 0.0, 0.0, 0.0], |own| own.1.shares()),
            uses_entity: lookups.len() < self.steps[0].len(),
            lookups,
        }
    }

    /// That of the column `col` of the `model`.
    pub fn decode(payload: &[u8], col: usize, model: &TableModel) -> Result<Self, Fault> {
        decode(payload, |filler: &Self| filler.col == col && filler.is_sound(model))
    }

    fn is_sound(&self, model: &TableModel) -> bool {
        let width = model.fields.len();
        let suits_field = match (&self.sampler, model.fields.get(self.col)) {
            (Sampler::Measure(donors), Some(Field::Measure(_))) => donors.is_sound(),
            (Sampler::Category(combinations, _), Some(Field::Category(levels))) => {
                combinations.is_sound(levels.len(), width)
            }
            _ => false,
        };
        let suits_band = |(band, own): &(usize, ColumnModel)| {
            model
                .bands
                .get(*band)
                .is_some_and(|locals| own.is_sound(self.col, locals))
        };
        let is_step = |step: &Step| {
            step.movement.weights.is_sound() && step.correction.as_ref().is_none_or(|own| own.is_sound(width))
        };
        suits_field
            && self.of_row.as_ref().is_none_or(suits_band)
            && self.steps.iter().flatten().all(is_step)
            && self.lookups.iter().all(|lookup| lookup.by < width && lookup.is_sound())
    }
}
