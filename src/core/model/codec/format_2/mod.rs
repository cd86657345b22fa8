//! Format 2, which 0.2.0 wrote. The types here are frozen; only their conversions follow the working types.
//!
//! Format 2 is read through these alone, so a change to a working type breaks the build here, and never changes how an
//! old model reads. `migrate.rs` has the conversions that are more than a field for a field.

mod migrate;

use super::Fault;
use super::format_1::square;
use crate::{model, scale, units};
use mc_numeric::linalg::Small;
use mc_numeric::matrix;
use serde::Deserialize;
use std::collections::BTreeMap;

/// Turns a stored value into the working type `T`.
pub(super) trait Thaw<T> {
    fn thaw(self) -> Result<T, Fault>;
}

/// Declares stored structs, each with the working type that has the same fields.
/// A working type that has gained fields names its default after `..`. For any other change, write [`Thaw`] by hand.
macro_rules! frozen {
    ($(struct $name:ident => $module:ident::$working:ident { $($field:ident: $kind:ty,)* $(..$rest:expr)? })*) => {$(
        #[derive(Deserialize)]
        pub(super) struct $name {
            $($field: $kind,)*
        }

        impl Thaw<$module::$working> for $name {
            fn thaw(self) -> Result<$module::$working, Fault> {
                Ok($module::$working { $($field: self.$field.thaw()?,)* $(..$rest)? })
            }
        }
    )*};
}

frozen! {
    struct BoxCox => units::BoxCox {
        lambda: f64,
        unit: f64,
        shift: f64,
        most: f64,
    }

    struct Scale => scale::Scale {
        centre: f64,
        unit: f64,
    }

    struct Gain => units::Gain {
        anchor: f64,
        factor: f64,
    }

    struct Layout => units::Layout {
        axis: Option<Axis>,
        power: bool,
    }

    struct SearchLog => model::SearchLog {
        background_work: u64,
        work: u64,
        rejected: BTreeMap<Rejection, u32>,
    }

    struct Segments => model::Segments {
        all: Vec<Segment>,
        last: u32,
        within: f64,
        total: f64,
        map: Vec<Vec<f64>>,
        ..Default::default()
    }

    struct Segment => model::Segment {
        number: u32,
        size: usize,
        centre: Vec<f64>,
    }

    struct Sharding => model::Sharding {
        shards: usize,
        sample_cells: usize,
        passes: usize,
        bytes: usize,
    }

    struct Component => model::Component {
        noise: f64,
        populations: Pair<Population>,
    }

    struct Population => model::Population {
        unknown: Latent,
        covariance: Square,
        uncertainty: Square,
    }

    struct Latent => model::Latent {
        vector: Vector,
        precision: f32,
        posterior_variance: f32,
    }

    struct BlockHead => model::BlockHead {
        traits: Traits,
        size: Pair<usize>,
        component: Component,
    }

    struct Part => matrix::Part {
        label: u32,
        level: f32,
    }

    struct Membership => model::Membership {
        block: u32,
        score: f32,
        loading: f32,
        latent: Latent,
    }

    struct Tag => model::Tag {
        number: u32,
        score: f32,
        place: u32,
        direction: Vec<f32>,
        ..Default::default()
    }

    struct Trait => model::Trait {
        segment: u32,
        line: u32,
        inside: f64,
        outside: f64,
        cells: u32,
    }
}

#[derive(Deserialize)]
struct Grid {
    axis: Axis,
    step: f64,
    runs: Vec<(f64, f64)>,
    nodes: usize,
}

#[derive(Deserialize)]
pub(super) struct Ranker {
    penalty: (f32, f32),
    popularity: f32,
    threshold: Option<f64>,
    disliked: f32,
    half_life: Option<f32>,
}

#[derive(Deserialize)]
pub(super) struct Head {
    shape: Pair<usize>,
    cells: usize,
    parts: usize,
    units: Transform,
    layout: Layout,
    corrections: Corrections,
    fallback: Option<Fallback>,
    symmetric: bool,
    search: SearchLog,
    is_rating: bool,
    events: bool,
    ranker: Option<Ranker>,
    segments: Pair<Option<Segments>>,
    sharding: Option<Sharding>,
    extra_bytes: Pair<usize>,
    background: Component,
    blocks: Vec<BlockHead>,
    last_block: u32,
    validation: Option<Validation>,
    converged: bool,
    drift: Option<f64>,
    leftover: Option<f64>,
}

#[derive(Deserialize)]
struct Transform {
    power: Option<BoxCox>,
    scale: Scale,
    clip: Option<(f64, f64)>,
    gain: Option<Gain>,
    spread: Option<f64>,
}

#[derive(Deserialize)]
struct Corrections {
    weights: [f64; 9],
    mixture: Option<Axis>,
    grid: Option<Grid>,
    time_scales: [f64; 4],
    latest: f64,
}

#[derive(Deserialize)]
struct Fallback {
    axis: Axis,
    weight: f64,
}

#[derive(Deserialize)]
struct Validation {
    cells: usize,
    rmse: f64,
    standard_rmse: f64,
}

#[derive(Deserialize)]
pub(super) struct Traits {
    number: u32,
    role: Role,
    cells: usize,
    pi: Option<f64>,
    gamma: Option<f64>,
    delta: Option<f64>,
}

#[derive(Deserialize)]
pub(super) struct Profile {
    cells: u32,
    part: Option<Part>,
    background: Latent,
    memberships: Vec<Membership>,
    slot: Option<u32>,
    mean: f64,
    selection: f32,
    segment: Option<Tag>,
    units: Option<Box<Transform>>,
    context: Option<Box<Context>>,
    mirror: Option<Box<(Latent, Vec<Membership>)>>,
}

#[derive(Deserialize)]
struct Context {
    mixture: Vec<[f32; 2]>,
    series: Vec<[f32; 2]>,
    node: Option<f64>,
    residuals: Vec<(u32, f32)>,
    timeline: Vec<(f64, f32)>,
    neighbours: Vec<Neighbour>,
    features: Vec<f32>,
}

#[derive(Deserialize)]
struct Neighbour {
    col: u32,
    together: f32,
    covarying: f32,
}

type Vector = smallvec::SmallVec<[f64; 22]>;

#[derive(Deserialize)]
pub(super) struct Pair<T> {
    rows: T,
    cols: T,
}

/// A matrix, as a list of columns.
#[derive(Deserialize)]
struct Square(Vec<Vec<f64>>);

#[derive(Deserialize)]
enum Axis {
    Row,
    Col,
}

#[derive(Deserialize)]
enum Role {
    Cut,
    Forced,
    Blended(f64),
    Tentative(f64),
    Descriptive,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Rejection {
    LowScore,
    TooSmall,
    TooLarge,
    Untested,
    NoGain,
    CutFailed,
    OutOfBudget,
}

impl Thaw<Small> for Square {
    fn thaw(self) -> Result<Small, Fault> {
        square(self.0)
    }
}

impl Thaw<matrix::Axis> for Axis {
    fn thaw(self) -> Result<matrix::Axis, Fault> {
        Ok(match self {
            Self::Row => matrix::Axis::Row,
            Self::Col => matrix::Axis::Col,
        })
    }
}

impl Thaw<model::Role> for Role {
    fn thaw(self) -> Result<model::Role, Fault> {
        Ok(match self {
            Self::Cut => model::Role::Cut,
            Self::Forced => model::Role::Forced,
            Self::Blended(weight) => model::Role::Blended(weight),
            Self::Tentative(weight) => model::Role::Tentative(weight),
            Self::Descriptive => model::Role::Descriptive,
        })
    }
}

impl Thaw<BTreeMap<model::Rejection, u32>> for BTreeMap<Rejection, u32> {
    fn thaw(self) -> Result<BTreeMap<model::Rejection, u32>, Fault> {
        let working = |reason| match reason {
            Rejection::LowScore => model::Rejection::LowScore,
            Rejection::TooSmall => model::Rejection::TooSmall,
            Rejection::TooLarge => model::Rejection::TooLarge,
            Rejection::Untested => model::Rejection::Untested,
            Rejection::NoGain => model::Rejection::NoGain,
            Rejection::CutFailed => model::Rejection::CutFailed,
            Rejection::OutOfBudget => model::Rejection::OutOfBudget,
        };
        let counts = self.into_iter().map(|(reason, count)| (working(reason), count));
        Ok(counts.collect())
    }
}

/// Lists the types that are stored just as they are worked on.
macro_rules! unchanged {
    ($($kind:ty),*) => {$(
        impl Thaw<Self> for $kind {
            fn thaw(self) -> Result<Self, Fault> {
                Ok(self)
            }
        }
    )*};
}

unchanged! { bool, u32, u64, usize, f32, f64, Vector }

impl<T, S: Thaw<T>> Thaw<Option<T>> for Option<S> {
    fn thaw(self) -> Result<Option<T>, Fault> {
        self.map(S::thaw).transpose()
    }
}

impl<T, S: Thaw<T>> Thaw<Box<T>> for Box<S> {
    fn thaw(self) -> Result<Box<T>, Fault> {
        S::thaw(*self).map(Box::new)
    }
}

impl<T, S: Thaw<T>> Thaw<Vec<T>> for Vec<S> {
    fn thaw(self) -> Result<Vec<T>, Fault> {
        self.into_iter().map(S::thaw).collect()
    }
}

impl<T, U, A: Thaw<T>, B: Thaw<U>> Thaw<(T, U)> for (A, B) {
    fn thaw(self) -> Result<(T, U), Fault> {
        Ok((self.0.thaw()?, self.1.thaw()?))
    }
}

impl<T, S: Thaw<T>> Thaw<matrix::Pair<T>> for Pair<S> {
    fn thaw(self) -> Result<matrix::Pair<T>, Fault> {
        Ok(matrix::Pair {
            rows: self.rows.thaw()?,
            cols: self.cols.thaw()?,
        })
    }
}
