//! The model of a table of events. Its estimates are chances, from links between columns.
//! Its factors, which serve segments and likeness, are the leading singular vectors of the mask.

use super::{budget, review};
use crate::model::{
    Component, Estimator, EventLine, Events, Head, Latent, Model, Population, Predecessor, Profile, Ranker, Seen,
};
use crate::options::Options;
use crate::plan::Purpose;
use crate::ranking::{regress, seen_in, tune};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::{checkpoint, enter_phase, reserve};
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::{Search, Small, count_weights, weighted_singular};
use mc_numeric::matrix::{Axis, Observed, Pair};
use ndarray::{ArrayView1, s};

const USUAL_RANK: usize = 15;
/// A line with this many events is half known.
const HALF_KNOWN: f64 = 2.0;

/// A line is known by its direction. Its length says how well, and its posterior variance makes up the rest.
pub fn latent(direction: ArrayView1<f64>, cells: usize) -> Latent {
    let known = cells as f64 / (cells as f64 + HALF_KNOWN);
    let scale = known.sqrt() / direction.dot(&direction).sqrt().max(1e-30);
    let vector = std::iter::once(0.0)
        .chain(direction.iter().map(|entry| entry * scale))
        .collect();
    Latent {
        vector,
        precision: 1.0,
        posterior_variance: (1.0 - known) as f32,
    }
}

/// A row's profile, with its columns in it.
pub fn with_events(mut row: Profile, seen: &Seen) -> Profile {
    row.cells = seen.cols.len() as u32;
    row.events = Some(EventLine::of_row(seen).into());
    row
}

/// A row that came after the fit. Like any other, it points along the sum of its columns.
pub fn new_row(head: &Head, cols: &[&Profile], seen: &Seen) -> Profile {
    let mut sum = ndarray::Array1::zeros(head.background.rank());
    cols.iter()
        .for_each(|col| sum += &ArrayView1::from(&col.background.vector[1..]));
    with_events(Profile::new(latent(sum.view(), cols.len())), seen)
}

fn profiles(data: &Dataset, options: &Options) -> Pair<Vec<Profile>> {
    enter_phase("fitting the background");
    let mask = Observed::from_rows(data.cells.map(|_, _, _| 1.0f32));
    let rank = options.rank.unwrap_or(USUAL_RANK.min(options.max_rank()));
    let _memory = reserve(data.shape().sum() * rank.saturating_sub(USUAL_RANK) * 5 * size_of::<f64>());
    // The first vector only repeats the counts.
    let singular = weighted_singular(&mask, &count_weights(&mask), Search::rough(rank + 1, 6, options.seed));
    let mut cols = ndarray::Array2::zeros((data.shape().cols, rank));
    cols.slice_mut(s![.., ..singular.values.len() - 1])
        .assign(&(&singular.vectors.cols * &ArrayView1::from(&singular.values)).slice(s![.., 1..]));
    drop(singular);
    let lines = |axis: Axis, directions: &ndarray::Array2<f64>| -> Vec<Profile> {
        let of_line = |(line, direction)| {
            checkpoint();
            let cells = mask[axis].count(line);
            Profile {
                cells: cells as u32,
                slot: Some(line as u32),
                ..Profile::new(latent(direction, cells))
            }
        };
        directions.rows().into_iter().enumerate().map(of_line).collect()
    };
    let profiles = lines(Axis::Col, &cols);
    cols.rows_mut()
        .into_iter()
        .zip(&profiles)
        .for_each(|(mut col, profile)| col.assign(&ArrayView1::from(&profile.background.vector[1..])));
    Pair {
        rows: lines(Axis::Row, &sparse_times(&mask.rows, cols.view())),
        cols: profiles,
    }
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
