//! The coordinator's side: choosing a sample, starting from its fit, and putting the model together.

use super::Task;
use crate::complete::bayes::{Features, Round, SharedSolver};
use crate::model::{Appeal, Component, EventLine, Factors, Model, Profile, Sharding, Side};
use crate::options::Options;
use crate::plan::{Plan, Purpose, StoppingRule};
use crate::schema::{Dataset, Declared};
use crate::targeted::{self, Previous, Storable, budget};
use crate::units::{Layout, Units};
use mc_numeric::control::{checkpoint, enter_phase, reserve};
use mc_numeric::linalg::{Search, Tall, count_weights, weighted_singular};
use mc_numeric::matrix::{Axis, Csr, Observed, Pair, Region};
use mc_numeric::random::HashSplit;

/// The singular vectors of the mask that serve as features.
const MASK_VECTORS: usize = 16;

/// What a survey found.
pub struct Census {
    /// Each shard's own rows and columns, by their numbers in the whole.
    pub regions: Vec<Region>,
    pub counts: Pair<Vec<usize>>,
    pub declared: Declared,
    pub has_only_ones: bool,
}

impl Census {
    /// How many cells there are in all.
    pub fn cells(&self) -> usize {
        self.counts.rows.iter().sum()
    }

    /// Rows that have about `cells` cells between them, and at least one. They do not depend on how rows are sharded.
    pub fn choose_sample(&self, cells: usize, seed: u64) -> Vec<u32> {
        let split = HashSplit::new(seed, "shards");
        let share = cells as f64 / self.cells() as f64;
        let occupied = || (0..self.counts.rows.len()).filter(|&row| self.counts.rows[row] > 0);
        let least = occupied().map(|row| split.draw(row, 0)).fold(1.0, f64::min);
        occupied()
            .filter(|&row| split.draw(row, 0) <= share.max(least))
            .map(|row| row as u32)
            .collect()
    }
}

/// A sample of whole rows over all the columns, and its fit.
pub struct Pilot<'a> {
    census: &'a Census,
    rows: Vec<u32>,
    data: Dataset,
    model: Model,
    /// The columns' places in the singular vectors of the sample's mask, and the same weighted for summing over a row.
    mask: (Tall, Tall),
}

impl<'a> Pilot<'a> {
    /// `cells` holds each of `rows`' (column, value) cells, by rising column.
    pub fn fit(census: &'a Census, rows: Vec<u32>, cells: Vec<Vec<(u32, f64)>>, options: &Options) -> Self {
        let entries = |row: usize| cells[row].iter().map(|&(col, value)| (col as usize, value));
        let data = Dataset {
            declared: census.declared.clone(),
            has_only_ones: census.has_only_ones,
            ..Dataset::new(Csr::collect(rows.len(), census.counts.cols.len(), entries))
        };
        drop(cells);
        let _memory = reserve(budget::of_dataset(&data));
        let model = targeted::fit(&data, options, Purpose::Estimates);
        let mask = Observed::from_rows(data.cells.map(|_, _, _| 1.0f32));
        let weights = count_weights(&mask);
        let vectors = weighted_singular(&mask, &weights, Search::rough(MASK_VECTORS, 5, options.seed))
            .vectors
            .cols;
        let weighted = &vectors * &weights.cols;
        Self {
            census,
            rows,
            data,
            model,
            mask: (vectors, weighted),
        }
    }

    /// When the sweeps over the shards end. `None` for events, which need none.
    pub fn stopping(&self, options: &Options) -> Option<StoppingRule> {
        let head = &self.model.head;
        (!head.is_events()).then(|| {
            Plan::new(&self.data, &head.schema, options, Purpose::Estimates)
                .background
                .sharded
        })
    }

    fn layout(&self) -> Layout {
        self.model.head.values().map(|values| values.layout).unwrap_or_default()
    }

    /// What it holds, about.
    pub fn bytes(&self) -> usize {
        budget::of_dataset(&self.data) + budget::of_lines(self.census.counts.map(Vec::len))
    }

    /// What the requests and the replies of one sweep take, about.
    pub fn message_bytes(&self) -> usize {
        let size = self.model.head.background.rank() + 2;
        self.census
            .regions
            .iter()
            .map(|region| region.rows.len() * (400 + 60 * size) + region.cols.len() * size * (40 + 2 * size))
            .sum()
    }

    /// How many numbers [`Self::projection`] asks for each row.
    pub fn width(&self) -> usize {
        if self.model.head.is_events() {
            self.model.head.background.rank() + 1
        } else {
            self.mask.1.ncols()
        }
    }

    /// Asks a shard for its rows' features or, for events, their directions.
    pub fn projection(&self, region: &Region) -> Task {
        let vector = |&col: &u32| match self.model.head.is_events() {
            true => self.model.profiles.cols[col as usize]
                .background
                .vector
                .iter()
                .map(|&entry| entry as f32)
                .collect(),
            false => self
                .mask
                .1
                .row(col as usize)
                .iter()
                .map(|&entry| entry as f32)
                .collect(),
        };
        Task::Project(region.cols.iter().map(vector).collect())
    }

    /// Starts from the sample's fit. `projected` is what the shards gave for each row.
    pub fn solver(&self, mut projected: Tall, options: &Options) -> SharedSolver<'a> {
        let counts = &self.census.counts;
        let mean = self.census.cells() as f64 / counts.rows.len() as f64;
        projected
            .rows_mut()
            .into_iter()
            .zip(&counts.rows)
            .for_each(|(mut row, &count)| row /= (count as f64 + mean).sqrt());
        let vectors = Pair {
            rows: &projected,
            cols: &self.mask.0,
        };
        let features = Pair::from_fn(|axis| Features::standardised(counts[axis].iter().copied(), vectors[axis], None));
        let sample = Pair {
            rows: self.rows.clone(),
            cols: (0..counts.cols.len() as u32).collect(),
        };
        let old_numbers = Pair::from_fn(|axis| sample.places(axis, counts[axis].len()));
        let is_fitted = |axis: Axis, line: usize| {
            old_numbers[axis][line].is_some_and(|line| self.model.profiles[axis][line as usize].cells > 0)
        };
        let scale_width = Units::new(&self.data.cells, self.layout(), options.clip()).scale_width();
        SharedSolver::new(
            self.model.to_fit(&old_numbers).background,
            counts,
            features,
            is_fitted,
            scale_width,
        )
    }

    /// Asks the shard that holds `region` to take part in a sweep.
    pub fn sweep(&self, region: &Region, round: Round) -> Task {
        let Model { head, profiles } = &self.model;
        let cols = if self.layout().axis.is_some() {
            &region.cols[..]
        } else {
            &region.cols[..1]
        };
        Task::Sweep(
            cols.iter()
                .map(|&col| head.transform(None, profiles.cols.get(col as usize)).clone())
                .collect(),
            round.into(),
        )
    }

    /// The factors of a model of events, from what the shards gave for each row.
    pub fn factors_of_events(&self, projected: &Tall) -> Factors {
        let everything = self.model.head.shape.map(|&len| (0..len as u32).map(Some).collect());
        let mut factors = self.model.to_fit(&everything).background;
        let latents: Vec<_> = projected
            .rows()
            .into_iter()
            .zip(&self.census.counts.rows)
            .map(|(sum, &count)| targeted::event_latent(sum.slice(ndarray::s![1..]), count))
            .collect();
        factors.sides.rows = Side::from_latents(&factors.sides.rows.population, latents.iter().map(Some));
        factors
    }

    /// The model of all the rows. Its segments and its ranking are found on the sample, with the final `factors`.
    pub fn finish(
        self,
        factors: &Factors,
        (passes, bytes): (usize, usize),
        converged: bool,
        options: &Options,
        mut previous: Option<Previous>,
    ) -> Storable {
        enter_phase("building the model");
        let Self {
            census,
            rows,
            data,
            mut model,
            ..
        } = self;
        let latent = |axis: Axis, line: usize| {
            let side = &factors.sides[axis];
            if census.counts[axis][line] > 0 {
                side.latent(line)
            } else {
                side.population.unknown.clone()
            }
        };
        model.head.background = Component::of(factors);
        for (profile, &row) in model.profiles.rows.iter_mut().zip(&rows) {
            *profile = Profile {
                background: latent(Axis::Row, row as usize),
                part: None,
                ..profile.clone()
            };
        }
        for (col, profile) in model.profiles.cols.iter_mut().enumerate() {
            *profile = Profile {
                background: latent(Axis::Col, col),
                cells: census.counts.cols[col] as u32,
                part: None,
                ..profile.clone()
            };
        }
        if let Some(Previous { old_numbers, .. }) = &mut previous {
            old_numbers.rows = rows.iter().map(|&row| old_numbers.rows[row as usize]).collect();
        }
        let mut storable = targeted::make_storable(model, &data, options, previous.as_ref());
        let Model { head, profiles } = &mut storable.model;
        head.sharding = Some(Sharding {
            shards: census.regions.len(),
            sample_cells: data.cells.cells(),
            passes,
            bytes,
        });
        head.shape = census.counts.map(Vec::len);
        head.cells = census.cells();
        head.parts = 1;
        // Popularity comes from all the rows.
        for (appeal, col) in storable.ranking.appeals.iter_mut().zip(&mut profiles.cols) {
            appeal.share = Appeal::of_count(col.cells, head.shape.rows).share;
            if let Some(EventLine::Col(_, own)) = col.events.as_deref_mut() {
                own.share = appeal.share;
            }
        }
        head.converged = converged;
        head.extra_bytes.rows = 0;
        let mut sampled = rows.iter().zip(std::mem::take(&mut profiles.rows)).peekable();
        for (row, &cells) in census.counts.rows.iter().enumerate() {
            checkpoint();
            let mut profile = Profile {
                cells: cells as u32,
                slot: Some(row as u32),
                ..Profile::new(latent(Axis::Row, row))
            };
            profile.segment = match sampled.next_if(|(sampled, _)| **sampled as usize == row) {
                Some((_, sampled)) => sampled.segment,
                None => head.tag_new_row(&profile, std::iter::empty()),
            };
            profiles.rows.push(profile);
        }
        for segment in head.segments.rows.iter_mut().flat_map(|segments| &mut segments.all) {
            segment.size = profiles
                .rows
                .iter()
                .filter(|row| row.segment.as_ref().is_some_and(|tag| tag.number == segment.number))
                .count();
        }
        storable
    }
}
