//! Fits the model of a table of events. Its estimates are chances, from links between columns.

use super::event_factors::{latent, profiles};
use super::{budget, review};
use crate::model::{
    Component, Estimator, EventLine, Events, Head, Model, Population, Predecessor, Profile, Ranker, Seen,
};
use crate::options::Options;
use crate::plan::Purpose;
use crate::ranking::{regress, seen_in, tune};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::linalg::Small;
use mc_numeric::matrix::Pair;

/// A row's profile, with its columns in it.
pub fn with_events(mut row: Profile, seen: &Seen) -> Profile {
    row.cells = seen.cols.len() as u32;
    row.events = Some(EventLine::of_row(seen).into());
    row
}

/// With the settings of `ranker`, or else with those that held-out events choose.
pub fn fit(data: &Dataset, schema: Schema, options: &Options, ranker: Option<Ranker>, purpose: Purpose) -> Model {
    let _memory = reserve(budget::base(data.cells.cells(), data.shape(), options.method));
    let ranker = ranker.unwrap_or_else(|| tune(data, options, None, |_, _, _| 0.0).0);
    let incoming = regress(&data.cells, &[ranker.penalty], options.seed);
    let mut profiles = profiles(data, options);
    for (col, incoming) in profiles.cols.iter_mut().zip(incoming) {
        let neighbours = incoming.neighbours.iter().zip(incoming.links(0));
        let predecessors = neighbours.map(|(near, (col, link))| Predecessor {
            col,
            cosine: near.cosine,
            link,
        });
        col.events = Some(EventLine::Col(predecessors.collect()).into());
    }
    let with_seen = |(row, profile)| {
        checkpoint();
        with_events(profile, &seen_in(data, row, Some(&ranker), |_, _, _| 0.0))
    };
    profiles.rows = profiles.rows.into_iter().enumerate().map(with_seen).collect();
    let size = profiles.cols[0].background.vector.len();
    let unknown = latent(ndarray::Array1::zeros(size - 1).view(), 0);
    let population = Population {
        unknown,
        covariance: Small::identity(size, size),
        uncertainty: Small::zeros(size, size),
    };
    let background = Component {
        noise: 1.0,
        populations: Pair::from_fn(|_| population.clone()),
    };
    let estimator = Estimator::Events(Events { ranker });
    let mut model = Model {
        head: Head::new(data.shape(), data.cells.cells(), schema, estimator, background),
        profiles,
    };
    // Blocks of events change no estimate.
    if options.runs_survey() && purpose != Purpose::Estimates {
        model.add_blocks(&review::of_events(data, options));
    }
    model
}
