//! A shard's side of each pass.

use super::protocol::{Answer, Page, Solving, Summarising, Survey, Task};
use super::{Reply, Request, Sketch};
use crate::model::Clock;
use crate::ranking::{Interactions, Popularity};
use crate::schema::{Dataset, Tally, Untidy};
use crate::units::Transform;
use mc_numeric::control::{checkpoint, enter_phase, reserve};
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::Csr;
use mc_numeric::parallel::runs_of;

/// What a sampled entry takes, as it is and encoded.
const BYTES_PER_SENT_ENTRY: usize = 80;
/// Rows are solved this many at a time, since each takes 2 kB meanwhile.
const BAND_ROWS: usize = 1 << 14;

/// The rows of one shard that a request is for.
pub struct Holding {
    pub shard: i64,
    /// Its columns are as [`Request::number_columns`] numbers them.
    pub data: Dataset,
    /// Empty unless [`Request::needs_row_ids`].
    pub row_ids: Vec<String>,
    /// For each of the shard's own columns, the equal forms that its id has there. A model would keep the first.
    pub col_forms: Vec<Vec<String>>,
    /// Of the rows' ids.
    pub hashes: Vec<u32>,
    pub sketch: Sketch,
    pub untidy: Untidy,
    pub tally: Tally,
}

/// `None` if the request does not suit these cells.
pub fn perform(request: &Request, holding: Holding) -> Option<Reply> {
    enter_phase("working for a coordinator");
    let (cells, known) = (&holding.data.cells, request.known_columns());
    let answer = match &request.task {
        Task::Survey => Answer::Survey(survey(request, &holding)),
        Task::Sample => sample(&holding, known),
        Task::Sweep(solving) => Answer::Sweep(solving.round.sweep(solving.bands(cells, known)?)),
        Task::Rows(summarising, trend) => {
            Answer::Rows(page(&holding, summarising, known)?, popularity(&holding.data, *trend)?)
        }
    };
    Some(Reply {
        shard: holding.shard,
        sketch: holding.sketch,
        answer,
    })
}

fn survey(request: &Request, holding: &Holding) -> Survey {
    let Holding {
        data,
        col_forms,
        hashes,
        ..
    } = holding;
    let counts = data.cells.counts_across().into_iter().map(|count| count as u32);
    let occupied = hashes.iter().zip(data.cells.counts()).filter(|row| row.1 > 0);
    Survey {
        cols: col_forms.iter().cloned().zip(counts).collect(),
        rows: data.cells.len() as u32,
        entries: data.entries() as u32,
        least_draw: occupied.map(|row| *row.0).map(request.draw()).fold(1.0, f64::min),
        only_ones: data.has_only_ones,
        untidy: holding.untidy,
        tally: holding.tally,
    }
}

fn sample(Holding { data, row_ids, .. }: &Holding, known: usize) -> Answer {
    let _memory = reserve(data.entries() * BYTES_PER_SENT_ENTRY);
    let of_row = |(row, id): (usize, &String)| {
        checkpoint();
        let entries = data.entries_of(row).into_iter().filter(|entry| entry.0 < known);
        let entries = entries.map(|(col, value, time)| (col as u32, value, time));
        (id.clone(), entries.collect())
    };
    Answer::Sample(row_ids.iter().enumerate().map(of_row).collect())
}

/// The cells in the first `known` columns, as `change` gives them, some rows at a time.
fn bands(cells: &Csr<f64>, known: usize, change: impl Fn(usize, f64) -> f32 + Sync) -> impl Iterator<Item = Csr> {
    runs_of(cells.len(), BAND_ROWS).map(move |rows| {
        Csr::collect(rows.len(), known, |row| {
            let entries = cells.entries(rows.start + row).filter(|cell| cell.0 < known);
            entries.map(|(col, value)| (col, change(col, value)))
        })
    })
}

impl Solving {
    /// In standard units. `None` if it does not suit this many columns.
    fn bands(&self, cells: &Csr<f64>, known: usize) -> Option<impl Iterator<Item = Csr>> {
        let Self { transforms, round } = self;
        (round.suits(known) && [1, known].contains(&transforms.len()) && transforms.iter().all(Transform::is_sound))
            .then(|| bands(cells, known, |col, value| self.standardise(col, value)))
    }

    fn standardise(&self, col: usize, value: f64) -> f32 {
        self.transforms[col.min(self.transforms.len() - 1)].standardise(value) as f32
    }
}

fn page(Holding { data, row_ids, .. }: &Holding, summarising: &Summarising, known: usize) -> Option<Page> {
    let cells = &data.cells;
    let mut summaries = Vec::new();
    let reserve_summaries = || reserve(cells.len() * summarising.width() * 4 * size_of::<f32>());
    match summarising {
        Summarising::Solve(solving) => {
            let (bands, _memory) = (solving.bands(cells, known)?, reserve_summaries());
            for side in solving.round.solve(bands) {
                for row in 0..side.lines() {
                    summaries.extend(side.vector(row).iter().map(|&entry| entry as f32));
                    summaries.extend([side.precision[row], side.posterior_variance[row]]);
                }
            }
        }
        Summarising::Sum(vectors) => {
            let width = summarising.width();
            (vectors.len() == known && width > 0 && vectors.iter().all(|vector| vector.len() == width)).then_some(())?;
            let _memory = (
                reserve_summaries(),
                reserve((known + BAND_ROWS.min(cells.len())) * width * 16),
            );
            let vectors = Tall::from_shape_fn((known, width), |(col, k)| vectors[col][k].into());
            for band in bands(cells, known, |_, _| 1.0) {
                summaries.extend(sparse_times(&band, vectors.view()).iter().map(|&sum| sum as f32));
            }
        }
    }
    let counts = cells.per_line(|row| cells.line(row).0.partition_point(|&col| (col as usize) < known) as u32);
    Some(Page {
        ids: row_ids.iter().flat_map(|id| [id, "\0"]).collect(),
        left_out: cells.cells() as u32 - counts.iter().sum::<u32>(),
        counts,
        summaries,
    })
}

fn popularity(data: &Dataset, trend: Option<(Clock, f32)>) -> Option<Popularity> {
    let (clock, half_life) = trend.unzip();
    clock.is_none_or(|clock| clock.is_sound()).then_some(())?;
    let mut interactions = Interactions::new(data, false);
    interactions.clock = clock;
    Some(Popularity::of(&interactions, half_life))
}
