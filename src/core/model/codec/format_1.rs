//! Format 1, which 0.1.0 wrote. The types here are frozen; only their conversions follow the working types.

use super::Fault;
use crate::model;
use crate::schema::Schema;
use crate::units::Transform;
use mc_numeric::linalg::Small;
use mc_numeric::matrix;
use serde::Deserialize;

#[derive(Deserialize)]
struct Pair<T> {
    rows: T,
    cols: T,
}

#[derive(Deserialize)]
struct Latent {
    vector: Vec<f64>,
    precision: f32,
    doubt: f32,
}

#[derive(Deserialize)]
struct Population {
    unknown: Latent,
    covariance: Vec<Vec<f64>>,
    uncertainty: Vec<Vec<f64>>,
}

#[derive(Deserialize)]
struct Component {
    noise: f64,
    populations: Pair<Population>,
}

#[derive(Deserialize)]
struct Traits {
    number: u32,
    cut: bool,
    supported: bool,
    weight: f64,
    cells: usize,
    pi: Option<f64>,
    gamma: Option<f64>,
    delta: Option<f64>,
}

#[derive(Deserialize)]
struct Block {
    traits: Traits,
    size: Pair<usize>,
    component: Component,
}

#[derive(Deserialize)]
struct Scale {
    centre: f64,
    unit: f64,
}

#[derive(Deserialize)]
struct Validation {
    cells: usize,
    rmse: f64,
}

#[derive(Deserialize)]
pub(super) struct Head {
    shape: Pair<usize>,
    cells: usize,
    parts: usize,
    scale: Scale,
    clip: Option<(f64, f64)>,
    spread: Option<f64>,
    background: Component,
    blocks: Vec<Block>,
    validation: Option<Validation>,
    converged: bool,
    drift: Option<f64>,
}

#[derive(Deserialize)]
struct Membership {
    block: u32,
    score: f32,
    loading: f32,
    latent: Latent,
}

#[derive(Deserialize)]
pub(super) struct Profile {
    cells: u32,
    /// The part's label, and the line's level.
    part: Option<(u32, f32)>,
    background: Latent,
    memberships: Vec<Membership>,
}

impl From<Pair<usize>> for matrix::Pair<usize> {
    fn from(Pair { rows, cols }: Pair<usize>) -> Self {
        Self { rows, cols }
    }
}

impl From<Latent> for model::Latent {
    fn from(old: Latent) -> Self {
        Self {
            vector: old.vector.as_slice().into(),
            precision: old.precision,
            posterior_variance: old.doubt,
        }
    }
}

/// Earlier releases stored no reasons.
pub(super) fn earlier_schema() -> Schema {
    Schema::of_values("an earlier release fitted the model")
}

pub(super) fn square(columns: Vec<Vec<f64>>) -> Result<Small, Fault> {
    if columns.iter().any(|column| column.len() != columns.len()) {
        return Err(Fault::Damaged("a matrix is not square"));
    }
    Ok(Small::from_vec(columns.len(), columns.len(), columns.concat()))
}

impl TryFrom<Population> for model::Population {
    type Error = Fault;

    fn try_from(old: Population) -> Result<Self, Fault> {
        Ok(Self {
            unknown: old.unknown.into(),
            covariance: square(old.covariance)?,
            uncertainty: square(old.uncertainty)?,
        })
    }
}

impl TryFrom<Component> for model::Component {
    type Error = Fault;

    fn try_from(Component { noise, populations }: Component) -> Result<Self, Fault> {
        let populations = matrix::Pair {
            rows: populations.rows.try_into()?,
            cols: populations.cols.try_into()?,
        };
        Ok(Self { noise, populations })
    }
}

impl TryFrom<Block> for model::BlockHead {
    type Error = Fault;

    fn try_from(old: Block) -> Result<Self, Fault> {
        let Traits {
            number,
            cut,
            supported,
            weight,
            cells,
            pi,
            gamma,
            delta,
        } = old.traits;
        let role = match (cut, supported) {
            (true, true) => model::Role::Cut,
            (true, false) => model::Role::Forced,
            (false, true) => model::Role::Blended(weight),
            (false, false) => model::Role::Tentative(weight),
        };
        let traits = model::Traits {
            number,
            role,
            cells,
            pi,
            gamma,
            delta,
            ..Default::default()
        };
        Ok(Self {
            traits,
            size: old.size.into(),
            component: old.component.try_into()?,
        })
    }
}

impl TryFrom<Head> for model::Head {
    type Error = Fault;

    fn try_from(old: Head) -> Result<Self, Fault> {
        let scale = crate::scale::Scale {
            centre: old.scale.centre,
            unit: old.scale.unit,
        };
        let units = Transform {
            clip: old.clip,
            spread: old.spread,
            ..Transform::linear(scale)
        };
        let validation = |Validation { cells, rmse }| model::Validation {
            cells,
            rmse: scale.restore_spread(rmse),
            standard_rmse: rmse,
            refutes_exactness: false,
        };
        let values = model::Values {
            validation: old.validation.map(validation),
            ..model::Values::new(units)
        };
        let estimator = model::Estimator::Values(values.into());
        Ok(Self {
            parts: old.parts,
            last_block: old.blocks.iter().map(|block| block.traits.number).max().unwrap_or(0),
            blocks: old
                .blocks
                .into_iter()
                .map(TryInto::try_into)
                .collect::<Result<_, _>>()?,
            converged: old.converged,
            drift: old.drift,
            ..Self::new(
                old.shape.into(),
                old.cells,
                earlier_schema(),
                estimator,
                old.background.try_into()?,
            )
        })
    }
}

impl From<Profile> for model::Profile {
    fn from(old: Profile) -> Self {
        let membership = |Membership {
                              block,
                              score,
                              loading,
                              latent,
                          }| model::Membership {
            block,
            score,
            loading,
            latent: latent.into(),
        };
        Self {
            cells: old.cells,
            part: old.part.map(|(label, level)| matrix::Part { label, level }),
            memberships: old.memberships.into_iter().map(membership).collect(),
            ..Self::new(old.background.into())
        }
    }
}
