//! Fits the model of a table of events. Its estimates are chances, from links between columns.

use super::event_factors::{latent, profiles};
use super::{budget, review};
use crate::model::{Component, Estimator, EventLine, Events, Head, Model, Population, Predecessor, Profile, Settings};
use crate::options::Options;
use crate::plan::Purpose;
use crate::ranking::{Interactions, Ranked, seen_in, tune, usual_settings};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::linalg::Small;
use mc_numeric::matrix::Pair;

/// With these `settings`, or else with those that held-out events choose.
pub fn fit(data: &Dataset, schema: Schema, options: &Options, settings: Option<Settings>, purpose: Purpose) -> Model {
    let _memory = reserve(budget::base(data.cells.cells(), data.shape(), options.method));
    let settings = settings.unwrap_or_else(|| match purpose {
        Purpose::Members => usual_settings(data, options),
        _ => tune(data, None, options).settings,
    });
    let interactions = Interactions::new(data, true);
    let Ranked {
        ranker,
        appeals,
        incoming,
    } = interactions.fit(settings, options.seed);
    let tallies = data.categories.cols.as_ref();
    let _tallies = reserve(tallies.map_or(0, |all| all.bytes_of_tallies(&interactions.strengths)));
    let mut profiles = profiles(data, interactions.strengths, options);
    let with_choices = |(row, profile): (usize, Profile)| {
        checkpoint();
        let seen = seen_in(data, row, None, Some(&ranker));
        profile.with_chooser(ranker.chooser(&seen, |col| appeals[col as usize].categories()))
    };
    profiles.rows = profiles.rows.into_iter().enumerate().map(with_choices).collect();
    for ((col, incoming), appeal) in profiles.cols.iter_mut().zip(incoming).zip(appeals) {
        let neighbours = incoming.neighbours.iter().zip(incoming.links(0));
        let predecessors = neighbours.map(|(near, (col, link))| Predecessor {
            col,
            cosine: near.cosine,
            link,
        });
        col.events = Some(EventLine::Col(predecessors.collect(), appeal).into());
    }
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
    let estimator = Estimator::Events(Events { ranker }.into());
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
