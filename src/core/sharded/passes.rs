//! The passes of a sharded fit, in order. Nothing that a shard says is used before it is checked.

use super::census::Census;
use super::pilot::{Finished, Pilot};
use super::protocol::{Answer, Entry, Task};
use super::rows::Rows;
use super::{Reply, Request, Sketch, Unreadable, decode, encode};
use crate::complete::bayes::{SharedSolver, has_converged};
use crate::model::{EventLine, Model, Sharding, Tag};
use crate::options::{InvalidOption, Options};
use crate::plan::StoppingRule;
use crate::ranking::Popularity;
use crate::schema::{Dataset, Declared, NO_TIME, Reading, Remark, Untidy};
use crate::targeted::{Previous, Storable, budget};
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Axis, Csr, Duplicates};
use std::collections::HashMap;
use std::ops::Range;

/// A fit ends if more than this share of the entries come or go while it runs.
const MOST_CHANGE: f64 = 0.2;
/// The rows come in pages of up to this many bytes from all the shards together.
const PAGE_BYTES: usize = 128 << 20;
/// Buffers on the way may hold this many times a page, which is kept to a quarter of the memory limit.
const COPIES_IN_TRANSIT: usize = 8;

/// Whatever carries requests to the shards.
pub trait Shards<Error> {
    /// Sends `request` to every shard at once, and calls `each` with the replies in any order. A shard that has no
    /// entries need give none.
    fn ask(&mut self, request: &[u8], each: &mut dyn FnMut(&[u8])) -> Result<(), Error>;
}

/// What a fit needs of the server that coordinates it.
pub trait Host {
    type Error;

    fn memory_limit(&self) -> usize;

    /// Runs `job`, which may use the memory limit less the `held` bytes that the caller has.
    fn compute<T: Send>(&self, held: usize, job: impl FnOnce() -> T + Send) -> Result<T, Self::Error>;

    /// Numbers `ids` from zero in their order, with one number for equal ones. They replace any earlier ids of `axis`.
    fn number<'a>(&mut self, axis: Axis, ids: impl Iterator<Item = &'a str>) -> Result<Vec<u32>, Self::Error>;

    /// Tells the user how the source was read, once the ids that were last numbered are those of the sample.
    fn report(&mut self, untidy: Untidy, reading: Reading, remarks: Vec<Remark>);

    /// Any model that is being fitted again, beside the ids that were last numbered, and the bytes that it takes.
    fn previous(&mut self, cells: usize) -> Result<Option<(Previous, usize)>, Self::Error>;
}

/// Why there is no model. Shards are known by the numbers in their replies.
#[derive(Debug)]
pub enum Failure<Error> {
    Host(Error),
    Option(InvalidOption),
    /// No shard has a cell.
    Empty,
    /// A reply from this shard, if that is known, does not answer its request.
    Unreadable(Option<i64>, Unreadable),
    /// A shard tells this id from another that the host holds equal to it.
    EqualIds(i64, Axis, String),
    /// The row with this id has cells in both these shards.
    SplitRow([i64; 2], String),
    /// The sums for the columns of all the shards need these bytes, which are past the memory limit.
    TooManyColumns {
        need: usize,
    },
    /// Too many entries have come or gone since the first pass.
    Changed,
}

type Outcome<T, H> = Result<T, Failure<<H as Host>::Error>>;

fn malformed<Error>(shard: i64) -> Failure<Error> {
    Failure::Unreadable(Some(shard), Unreadable::Malformed)
}

/// A sharded model. Its ids are those that the host last numbered.
pub struct Fitted {
    /// It has no profiles of rows.
    pub storable: Storable,
    pub rows: Rows,
}

struct Passes<'a, H: Host> {
    host: &'a mut H,
    shards: &'a mut dyn Shards<H::Error>,
    options: &'a Options,
    is_events: bool,
    columns: Vec<(String, u32)>,
    /// Of the first pass.
    first: Option<Sketch>,
    sharding: Sharding,
}

/// Fits the cells that `shards` hold.
pub fn fit<H: Host>(
    host: &mut H,
    shards: &mut dyn Shards<H::Error>,
    declared: &Declared,
    options: &Options,
) -> Outcome<Fitted, H> {
    let mut passes = Passes {
        host,
        shards,
        options,
        is_events: declared.events(options, false).value,
        columns: Vec::new(),
        first: None,
        sharding: Sharding::default(),
    };
    let census = passes.survey()?;
    passes.is_events = declared.events(options, census.only_ones).value;
    if !passes.is_events {
        options.check_values().map_err(Failure::Option)?;
    }
    let (ids, sample) = passes.sample(&census, declared)?;
    options.check_shape(sample.shape()).map_err(Failure::Option)?;
    passes.report(&census, &sample)?;
    let pilot = passes.compute(0, || Pilot::fit(sample, options))?;
    let id_bytes = ids.iter().map(String::len).sum::<usize>().div_ceil(ids.len());
    let (sent_bytes, row_bytes) = Rows::bytes(census.rows, pilot.rank() + 3, id_bytes);
    // Rows that will not fit are refused before the sweeps, and not after them.
    passes.compute(0, || drop(reserve(row_bytes)))?;

    let (mut solver, mut converged) = (None, true);
    if let Some((mut started, stopping)) = passes.compute(pilot.bytes(), || pilot.solver(&census, options))? {
        converged = passes.sweep(&census, &pilot, &mut started, stopping)?;
        solver = Some(started);
    }
    let (previous, bytes) = passes.host.previous(census.cells()).map_err(Failure::Host)?.unzip();
    let held = budget::of_dataset(pilot.data()) + bytes.unwrap_or(0);
    let mut finished = passes.compute(held, || pilot.finish(solver, &census, options, previous.as_ref()))?;
    drop(previous);
    finished.storable.model.head.converged = converged;
    passes.rows(finished, ids, sent_bytes)
}

impl<H: Host> Passes<'_, H> {
    fn compute<T: Send>(&self, held: usize, job: impl FnOnce() -> T + Send) -> Outcome<T, H> {
        self.host.compute(held, job).map_err(Failure::Host)
    }

    fn reading(&self) -> Reading {
        Reading {
            duplicates: self.options.duplicates(self.is_events),
            is_events: self.is_events,
            has_weights: false,
            has_times: self.options.time.is_some(),
        }
    }

    /// One pass, for the rows with these `draws`. It gives what `accept` makes of each shard's answer, by shard.
    fn ask<T>(
        &mut self,
        task: Task,
        draws: Range<f64>,
        accept: impl Fn(Answer) -> Option<T>,
    ) -> Outcome<Vec<(i64, T)>, H> {
        let (options, reading) = (self.options, self.reading());
        let needs_entries = !matches!(task, Task::Sweep(_) | Task::Rows(_, None));
        let request = encode(&Request {
            missing: options.missing.clone(),
            reading,
            keeps_entries: reading.duplicates == Duplicates::Latest
                || (needs_entries && (reading.has_times || options.repeats)),
            columns: self.columns.clone(),
            seed: options.seed,
            draws,
            task,
        });
        let (mut replies, mut bytes) = (Vec::new(), 0);
        let mut receive = |reply: &[u8]| {
            bytes += request.len() + reply.len();
            replies.push(decode::<Reply>(reply));
        };
        self.shards.ask(&request, &mut receive).map_err(Failure::Host)?;
        self.sharding.passes += 1;
        self.sharding.bytes += bytes;
        let replies: Result<Vec<Reply>, _> = replies.into_iter().collect();
        let mut replies = replies.map_err(|why| Failure::Unreadable(None, why))?;
        // Sums then do not depend on which shard was quickest.
        replies.sort_by_key(|reply| reply.shard);
        if let Some(twice) = replies.windows(2).find(|pair| pair[0].shard == pair[1].shard) {
            return Err(malformed(twice[0].shard));
        }
        let mut sketch = Sketch::default();
        replies.iter().for_each(|reply| sketch.add(&reply.sketch));
        if self
            .first
            .as_ref()
            .is_some_and(|first| replies.is_empty() || sketch.change_since(first) > MOST_CHANGE)
        {
            return Err(Failure::Changed);
        }
        self.first.get_or_insert(sketch);
        let accepted = |Reply { shard, answer, .. }| Ok((shard, accept(answer).ok_or_else(|| malformed(shard))?));
        replies.into_iter().map(accepted).collect()
    }

    /// Numbers `ids`, which come with their shards. It fails if one shard has two equal ones, or two have one row.
    fn number<'a>(&mut self, axis: Axis, ids: impl Iterator<Item = (i64, &'a str)> + Clone) -> Outcome<Vec<u32>, H> {
        let numbers = self
            .host
            .number(axis, ids.clone().map(|id| id.1))
            .map_err(Failure::Host)?;
        let mut holders: Vec<Option<i64>> = vec![None; numbers.len()];
        for ((shard, id), &number) in ids.zip(&numbers) {
            match holders[number as usize].replace(shard) {
                Some(other) if other == shard => return Err(Failure::EqualIds(shard, axis, id.into())),
                Some(other) if axis == Axis::Row => return Err(Failure::SplitRow([other, shard], id.into())),
                _ => {}
            }
        }
        Ok(numbers)
    }

    fn survey(&mut self) -> Outcome<Census, H> {
        let surveys = self.ask(Task::Survey, 0.0..1.0, |answer| match answer {
            Answer::Survey(survey) => Some(survey),
            _ => None,
        })?;
        let ids = surveys
            .iter()
            .flat_map(|(shard, survey)| survey.cols.iter().map(|col| (*shard, col.0.as_str())));
        let numbers = self.number(Axis::Col, ids)?;
        let mut census = Census::new(surveys.into_iter().map(|survey| survey.1).collect(), &numbers);
        if census.cells() == 0 {
            return Err(Failure::Empty);
        }
        self.columns = std::mem::take(&mut census.columns);
        self.sharding.shards = census.shards;
        Ok(census)
    }

    /// The ids of the sample's rows, and its cells.
    fn sample(&mut self, census: &Census, declared: &Declared) -> Outcome<(Vec<String>, Dataset), H> {
        let (cols, reading) = (census.counts.len(), self.reading());
        let is_sound = |entries: &[Entry]| {
            let is_finite = |entry: &Entry| entry.1.is_finite() && entry.2.is_none_or(f64::is_finite);
            entries.is_sorted_by_key(|entry| entry.0)
                && entries
                    .iter()
                    .all(|entry| (entry.0 as usize) < cols && is_finite(entry))
        };
        let share = census.sampled_share(self.host.memory_limit());
        let samples = self.ask(Task::Sample, 0.0..share, |answer| match answer {
            Answer::Sample(rows) if rows.iter().all(|row| is_sound(&row.1)) => Some(rows),
            _ => None,
        })?;
        let ids = samples
            .iter()
            .flat_map(|(shard, rows)| rows.iter().map(|row| (*shard, row.0.as_str())));
        let numbers = self.number(Axis::Row, ids)?;
        let mut rows = vec![Default::default(); numbers.len()];
        for (row, number) in samples.into_iter().flat_map(|sample| sample.1).zip(numbers) {
            rows[number as usize] = row;
        }
        let (ids, entries): (Vec<String>, Vec<Vec<Entry>>) = rows.into_iter().unzip();
        let observation = |&(col, value, time): &Entry| (col as usize, [value, 1.0, time.unwrap_or(NO_TIME)]);
        let merge = || {
            reading.merge(Csr::collect(ids.len(), cols, |row| {
                entries[row].iter().map(observation)
            }))
        };
        let merged = self.compute(0, merge)?;
        let data = Dataset {
            declared: declared.clone(),
            has_only_ones: census.only_ones,
            ..merged
                .map_err(|_| Failure::Unreadable(None, Unreadable::Malformed))?
                .data
        };
        self.sharding.sample_cells = Some(data.cells.cells())
            .filter(|&cells| cells > 0)
            .ok_or(Failure::Changed)?;
        Ok((ids, data))
    }

    fn report(&mut self, census: &Census, sample: &Dataset) -> Outcome<(), H> {
        let (mut untidy, mut remarks, options) = (census.untidy, Vec::new(), self.options);
        if self.is_events {
            untidy.duplicated = 0;
        } else {
            remarks = self.compute(0, || census.remarks(sample, options))?;
        }
        self.host.report(untidy, self.reading(), remarks);
        Ok(())
    }

    /// Says whether the sweeps converged.
    fn sweep(
        &mut self,
        census: &Census,
        pilot: &Pilot,
        solver: &mut SharedSolver,
        stopping: StoppingRule,
    ) -> Outcome<bool, H> {
        // Each shard sends a triangle of sums for each of its columns, which is held as it is and encoded.
        let size = pilot.rank() + 2;
        let held = pilot.bytes() + census.cols_on_shards * size * (20 + 4 * size);
        if held > self.host.memory_limit() {
            return Err(Failure::TooManyColumns { need: held });
        }
        let mut previous = f64::INFINITY;
        for _ in 0..stopping.sweeps {
            let round = solver.round();
            let partials = self.ask(Task::Sweep(pilot.solving(round)), 0.0..1.0, |answer| match answer {
                Answer::Sweep(partial) if round.accepts(&partial) => Some(partial),
                _ => None,
            })?;
            let partials = partials.into_iter().map(|partial| partial.1).collect();
            let misfit = self.compute(held, || solver.merge(partials))?;
            if has_converged(stopping, std::mem::replace(&mut previous, misfit), misfit) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Puts all the rows, whose pages come to about `bytes`, in the place of the `sampled` ones.
    fn rows(&mut self, finished: Finished, sampled: Vec<String>, bytes: usize) -> Outcome<Fitted, H> {
        let Finished {
            mut storable,
            sample_counts,
            placing,
            change,
        } = finished;
        let Model { head, profiles } = &mut storable.model;
        let tagged = sampled.into_iter().zip(std::mem::take(&mut profiles.rows));
        let sampled: HashMap<String, Tag> = tagged.filter_map(|(id, row)| Some((id, row.segment?))).collect();
        let trend = head
            .ranker()
            .and_then(|ranker| Some((ranker.clock?, ranker.settings.trend?.half_life)));
        let mut popularity = Popularity::nothing(head.shape.cols, trend.is_some());
        let mut rows = Rows::new(placing.width(), change);
        let pages = bytes.div_ceil(PAGE_BYTES.min(self.host.memory_limit() / 4 / COPIES_IN_TRANSIT).max(1));
        for page in 0..pages {
            let draws = page as f64 / pages as f64..(page + 1) as f64 / pages as f64;
            let answers = self.ask(Task::Rows(placing.clone(), trend), draws, |answer| match answer {
                Answer::Rows(page, popularity) if rows.accepts(&page) => Some((page, popularity)),
                _ => None,
            })?;
            for (shard, (_, part)) in &answers {
                popularity.add(part).ok_or_else(|| malformed(*shard))?;
            }
            let keep = |(shard, (page, _))| rows.add(head, shard, page, &sampled);
            self.compute(0, || answers.into_iter().for_each(keep))?;
        }
        let numbers = self.number(Axis::Row, rows.ids())?;
        rows.number(&numbers, head);
        if head.cells == 0 {
            return Err(Failure::Changed);
        }
        (head.sharding, head.extra_bytes.rows) = (Some(self.sharding), 0);
        if let Some(ranker) = head.ranker() {
            popularity.apply(&ranker.settings, &sample_counts, &mut storable.ranking.appeals);
        }
        for (col, appeal) in profiles.cols.iter_mut().zip(&storable.ranking.appeals) {
            if let Some(EventLine::Col(_, own)) = col.events.as_deref_mut() {
                own.clone_from(appeal);
            }
        }
        Ok(Fitted { storable, rows })
    }
}
