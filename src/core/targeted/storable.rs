//! What a stored model has beyond its estimates: segments with their traits, and a ranking.

use super::budget;
use super::rank::{RankedColumns, rank};
use super::refresh::Previous;
use super::tagging::segment;
use crate::model::{Appeal, Link, Model, Trait};
use crate::options::Options;
use crate::schema::Dataset;
use crate::segments;
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Axis, Pair};

/// A model, with what is stored beside its head and its profiles.
pub struct Storable {
    pub model: Model,
    pub ranking: RankedColumns,
    pub traits: Pair<Vec<Trait>>,
}

/// Makes a model that has just been fitted to `data` ready to store.
pub fn make_storable(mut model: Model, data: &Dataset, options: &Options, previous: Option<&Previous>) -> Storable {
    model.head.extra_bytes = model
        .profiles
        .map(|lines| lines.iter().map(|line| line.extra_bytes()).sum());
    let _memory = reserve(budget::of_lines(data.shape()) + model.head.extra_bytes.sum());
    segment(&mut model, data, &Axis::BOTH, options, previous);
    let traits = Pair::from_fn(|axis| segments::traits(&model, data, axis));
    let ranking = rank(&mut model, data, options, options.ranking(), previous);
    let of_col = |(links, appeal): (&Vec<Link>, &Appeal)| size_of_val(&links[..]) + appeal.bytes();
    model.head.extra_bytes.cols += ranking.links.iter().zip(&ranking.appeals).map(of_col).sum::<usize>();
    Storable { model, ranking, traits }
}
