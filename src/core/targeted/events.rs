//! Fits the model of a table of events. Its estimates are chances, from links between columns.

use super::event_factors::{latent, profiles};
use super::{budget, review};
use crate::cooccurrence::Unchanged;
use crate::model::{Component, Estimator, EventLine, Events, Head, Model, Population, Predecessor, Profile, Settings};
use crate::options::Options;
use crate::plan::Purpose;
use crate::ranking::{Incoming, Interactions, Ranked, seen_in, tune, usual_settings};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::linalg::Small;
use mc_numeric::matrix::Pair;

/// What a warm refresh takes over.
pub struct Warm<'a> {
    pub settings: Settings,
    /// The columns that keep their links, and the model that has those.
    pub earlier: Option<(Unchanged, &'a Model)>,
}

/// Unless it is `warm`, held-out events choose the settings.
pub fn fit(data: &Dataset, schema: Schema, options: &Options, warm: Option<Warm>, purpose: Purpose) -> Model {
    let _memory = reserve(budget::base(data.cells.cells(), data.shape(), options.method));
    let settings = match (&warm, purpose) {
        (Some(warm), _) => warm.settings,
        (None, Purpose::Members | Purpose::Segments) => usual_settings(data, options),
        (None, _) => tune(data, None, options).settings,
    };
    let kept = |col: usize| {
        let (unchanged, old) = warm.as_ref()?.earlier.as_ref()?;
        let entry = |from: &Predecessor| (from.col, (from.cosine, from.link));
        let list = unchanged.kept(col, |col| old.profiles.cols[col].predecessors().iter().map(entry));
        list.map(Incoming::of)
    };
    let interactions = Interactions::new(data, true);
    let Ranked {
        ranker,
        appeals,
        incoming,
    } = interactions.fit(settings, kept, options.seed);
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
        col.events = Some(EventLine::Col(incoming.predecessors().collect(), appeal).into());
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
