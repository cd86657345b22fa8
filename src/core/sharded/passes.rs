//! The passes of a sharded fit, in order. Nothing that a shard says is used before it is checked.

use super::Unreadable;
use super::census::Census;
use super::exchange::Exchange;
use super::host::{Failure, Host, Outcome, Shards, malformed};
use super::pilot::{Finished, Pilot};
use super::protocol::{Answer, Entry, LONG_AGO, Task};
use super::rows::Rows;
use crate::complete::bayes::{SharedSolver, has_converged};
use crate::model::{EventLine, Model, Sharding, Tag};
use crate::options::Options;
use crate::plan::StoppingRule;
use crate::ranking::Popularity;
use crate::schema::{Dataset, Declared, NO_TIME};
use crate::targeted::{Storable, budget};
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Axis, Csr, Pair};
use std::collections::HashMap;

/// The rows come in pages of up to this many bytes from all the shards together.
const PAGE_BYTES: usize = 128 << 20;
/// And of up to this fraction of the memory limit, so that eight copies on the way take a quarter of that.
const PAGES_IN_LIMIT: usize = 32;

/// A sharded model. Its ids are those that the host last numbered.
pub struct Fitted {
    /// It has no profiles of rows.
    pub storable: Storable,
    pub rows: Rows,
}

/// Fits the cells that `shards` hold.
pub fn fit<H: Host>(
    host: &mut H,
    shards: &mut dyn Shards<H::Error>,
    declared: &Declared,
    options: &Options,
) -> Outcome<Fitted, H> {
    let mut exchange = Exchange {
        host,
        shards,
        options,
        is_events: declared.events(options, false).value,
        columns: Vec::new(),
        first: None,
        sharding: Sharding::default(),
    };
    let census = exchange.survey()?;
    exchange.is_events = declared.events(options, census.only_ones).value;
    if !exchange.is_events {
        options.check_values().map_err(Failure::Option)?;
    }
    let (ids, sample) = exchange.sample(&census, declared)?;
    options.check_shape(sample.shape()).map_err(Failure::Option)?;
    exchange.report(&census, &sample)?;
    let pilot = exchange.compute(0, || Pilot::fit(sample, options))?;
    let id_bytes = ids.iter().map(String::len).sum::<usize>().div_ceil(ids.len());
    let row_bytes = Rows::bytes_per_row(pilot.summary_width(), id_bytes);
    let col_bytes = budget::of_lines(Pair {
        rows: 0,
        cols: census.counts.len(),
    });
    // Rows that will not fit are refused before the sweeps, and not after them.
    exchange.compute(col_bytes, || drop(reserve(census.rows * row_bytes)))?;

    let (mut solver, mut converged) = (None, true);
    if let Some((mut started, stopping)) = exchange.compute(pilot.bytes(), || pilot.solver(&census, options))? {
        converged = exchange.sweep(&census, &pilot, &mut started, stopping)?;
        solver = Some(started);
    }
    let (previous, bytes) = exchange.host.previous(census.cells()).map_err(Failure::Host)?.unzip();
    let held = budget::of_dataset(pilot.data()) + bytes.unwrap_or(0);
    let mut finished = exchange.compute(held, || pilot.finish(solver, &census, options, previous.as_ref()))?;
    drop(previous);
    finished.storable.model.head.converged = converged;
    exchange.rows(finished, ids, census.rows, id_bytes)
}

impl<H: Host> Exchange<'_, H> {
    fn survey(&mut self) -> Outcome<Census, H> {
        let surveys = self.ask(Task::Survey, 0.0..1.0, |answer| match answer {
            Answer::Survey(survey) if survey.cols.iter().all(|col| !col.0.is_empty()) => Some(survey),
            _ => None,
        })?;
        let ids = surveys
            .iter()
            .flat_map(|(shard, survey)| survey.cols.iter().map(|col| (*shard, col.0[0].as_str())));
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
        let known = |time: Option<f64>| time.filter(|&time| time > LONG_AGO).unwrap_or(NO_TIME);
        let observation = |&(col, value, time): &Entry| (col as usize, [value, 1.0, known(time)]);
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
        let sums = census.cols_on_shards * size * (20 + 4 * size);
        let held = pilot.bytes() + sums;
        if held > self.host.memory_limit() && sums > pilot.bytes() {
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

    /// Replaces the `sampled` rows with all of them. There are about `count`, and an id takes about `id_bytes`.
    fn rows(&mut self, finished: Finished, sampled: Vec<String>, count: usize, id_bytes: usize) -> Outcome<Fitted, H> {
        let Finished {
            mut storable,
            sample_counts,
            summarising,
            change,
        } = finished;
        let Model { head, profiles } = &mut storable.model;
        let tagged = sampled.into_iter().zip(std::mem::take(&mut profiles.rows));
        let sampled: HashMap<String, Tag> = tagged.filter_map(|(id, row)| Some((id, row.segment?))).collect();
        let trend = head
            .ranker()
            .and_then(|ranker| Some((ranker.clock?, ranker.settings.trend?.half_life)));
        let mut popularity = Popularity::nothing(head.shape.cols, trend.is_some());
        let mut rows = Rows::new(summarising.width(), change);
        let page_bytes = (self.host.memory_limit() / PAGES_IN_LIMIT).clamp(1, PAGE_BYTES);
        let pages = (count * Rows::bytes_in_page(summarising.width(), id_bytes))
            .div_ceil(page_bytes)
            .max(1);
        for page in 0..pages {
            let draws = page as f64 / pages as f64..(page + 1) as f64 / pages as f64;
            let answers = self.ask(Task::Rows(summarising.clone(), trend), draws, |answer| match answer {
                Answer::Rows(page, popularity) if rows.accepts(&page) => Some((page, popularity)),
                _ => None,
            })?;
            for (shard, (_, part)) in &answers {
                popularity.add(part).ok_or_else(|| malformed(*shard))?;
            }
            let keep = |(shard, (page, _))| rows.add(head, shard, page, &sampled);
            self.compute(0, || answers.into_iter().for_each(keep))?;
        }
        // Rows may have come since the survey.
        let bytes = rows.counts().count() * Rows::bytes_per_row(summarising.width(), id_bytes);
        self.compute(0, || drop(reserve(bytes)))?;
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
