//! The passes of a sharded fit, in order. Nothing that a shard says is used before it is checked.

use super::partitions::Partitions;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::Ids;
use crate::pg::input::{Input, Matrix, duplicates, empty_source};
use crate::pg::scratch::Scratch;
use crate::pg::workers::{self, Reporter};
use crate::pg::{environment, settings, snapshot, text};
use mc_core::complete::bayes::has_converged;
use mc_core::model::Factors;
use mc_core::options::Options;
use mc_core::plan::StoppingRule;
use mc_core::sharded::{Census, Pilot, Reply, Request, Task};
use mc_core::targeted::{Previous, Storable};
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::{Axis, Pair, Region};

/// The cells of the sample, unless the memory limit allows fewer, at this many bytes for each.
const SAMPLE_CELLS: usize = 2_000_000;
const BYTES_PER_SAMPLED_CELL: usize = 400;

struct Passes<'a> {
    partitions: Partitions,
    options: &'a Options,
    events: bool,
    /// The partitions that have rows.
    shards: Vec<usize>,
    done: usize,
    reporter: Reporter,
}

impl Passes<'_> {
    fn send(&mut self, tasks: impl Iterator<Item = Task>) -> Result<Vec<Option<Reply>>> {
        self.done += 1;
        self.reporter
            .tick("waiting for the shards", || format!("pass {}", self.done));
        let request = |task| Request {
            missing: self.options.missing.clone(),
            duplicates: duplicates(self.options, self.events),
            events: self.events,
            task,
        };
        self.partitions.ask(self.shards.iter().copied().zip(tasks.map(request)))
    }

    /// Gives what `accept` makes of each shard's reply. It gets the shard's place among those that have rows.
    fn ask<T>(
        &mut self,
        tasks: impl Iterator<Item = Task>,
        mut accept: impl FnMut(usize, Reply) -> Option<T>,
    ) -> Result<Vec<T>> {
        let replies = self.send(tasks)?.into_iter().enumerate();
        replies
            .map(|(k, reply)| {
                reply
                    .and_then(|reply| accept(k, reply))
                    .ok_or_else(|| self.partitions.malformed(self.shards[k]))
            })
            .collect()
    }

    fn survey(&mut self, input: &Input) -> Result<(Census, Pair<Ids>)> {
        let mut ids = input.kinds.map(|&kind| Ids::new(kind));
        let mut found = Vec::new();
        let mut only_ones = true;
        for (shard, reply) in self.send(std::iter::repeat(Task::Survey))?.into_iter().enumerate() {
            match reply {
                None => {}
                Some(Reply::Survey {
                    ids: texts,
                    counts,
                    all_ones,
                }) if texts.map(Vec::len) == counts.map(Vec::len) && !texts.cols.is_empty() => {
                    let numbers = Pair::try_from_fn(|axis| {
                        texts[axis]
                            .chunks(4096)
                            .try_fold(Vec::new(), |numbers, texts| intern_all(&mut ids[axis], texts, numbers))
                    })?;
                    only_ones &= all_ones;
                    found.push((shard, numbers, counts));
                }
                Some(_) => return Err(self.partitions.malformed(shard)),
            }
        }
        let (ids, renumbered) = Ids::both_sorted(&ids.rows, &ids.cols);
        self.events = input.declared.events(self.options, only_ones).value;
        let mut census = Census {
            regions: Vec::new(),
            counts: ids.map(|ids| vec![0; ids.count()]),
            declared: input.declared.clone(),
            has_only_ones: only_ones,
        };
        let mut holders: Vec<Option<usize>> = vec![None; ids.rows.count()];
        self.shards.clear();
        for (shard, numbers, counts) in found {
            let region: Region = Pair::from_fn(|axis| {
                numbers[axis]
                    .iter()
                    .map(|&number| renumbered[axis][number as usize])
                    .collect()
            });
            self.require_distinct(shard, &region, &ids)?;
            if let Some((row, other)) = region
                .rows
                .iter()
                .find_map(|&row| Some((row, holders[row as usize].replace(shard)?)))
            {
                let id = text::excerpt(&ids.rows.get(row as usize).string());
                let message = format!(
                    "row {id} has cells in both {} and {}",
                    self.partitions.name(other),
                    self.partitions.name(shard)
                );
                return Err(SqlError::new(
                    Code::ERRCODE_INTEGRITY_CONSTRAINT_VIOLATION,
                    message,
                    "Partition the source by its row id.",
                ));
            }
            for axis in Axis::BOTH {
                region[axis]
                    .iter()
                    .zip(&counts[axis])
                    .for_each(|(&line, &count)| census.counts[axis][line as usize] += count as usize);
            }
            self.shards.push(shard);
            census.regions.push(region);
        }
        Ok((census, ids))
    }

    /// Fails if ids that a shard tells apart are one id here.
    fn require_distinct(&self, shard: usize, region: &Region, ids: &Pair<Ids>) -> Result<()> {
        for axis in Axis::BOTH {
            let mut lines = region[axis].clone();
            lines.sort_unstable();
            if let Some(same) = lines.windows(2).find(|pair| pair[0] == pair[1]) {
                let id = text::excerpt(&ids[axis].get(same[0] as usize).string());
                let message = format!("it has several {} ids that are all equal to \"{id}\" here", axis.name());
                let hint = "Give its table the same types and collations as the foreign table.";
                return Err(self
                    .partitions
                    .blame(shard, SqlError::new(Code::ERRCODE_DATATYPE_MISMATCH, message, hint)));
            }
        }
        Ok(())
    }

    /// The (column, value) cells of each of `rows`.
    fn sample(&mut self, census: &Census, rows: &[u32]) -> Result<Vec<Vec<(u32, f64)>>> {
        let wanted = |region: &Region| -> (Vec<u32>, Vec<usize>) {
            (0..)
                .zip(&region.rows)
                .filter_map(|(own, row)| Some((own, rows.binary_search(row).ok()?)))
                .unzip()
        };
        let mut cells = vec![Vec::new(); rows.len()];
        self.ask(
            census.regions.iter().map(|region| Task::Sample(wanted(region).0)),
            |k, reply| {
                let (Reply::Sample(lines), region) = (reply, &census.regions[k]) else {
                    return None;
                };
                for (place, line) in wanted(region).1.into_iter().zip(lines) {
                    let renumber = |(col, value): (u32, f64)| {
                        Some((*region.cols.get(col as usize)?, value)).filter(|_| value.is_finite())
                    };
                    cells[place] = line.into_iter().map(renumber).collect::<Option<Vec<_>>>()?;
                    cells[place].sort_unstable_by_key(|cell| cell.0);
                    cells[place].dedup_by_key(|cell| cell.0);
                }
                wanted(region)
                    .1
                    .iter()
                    .all(|&place| cells[place].len() == census.counts.rows[rows[place] as usize])
                    .then_some(())
            },
        )?;
        Ok(cells)
    }

    fn project(&mut self, census: &Census, pilot: &Pilot) -> Result<Tall> {
        let mut projected = Tall::zeros((census.counts.rows.len(), pilot.width()));
        self.ask(
            census.regions.iter().map(|region| pilot.projection(region)),
            |k, reply| {
                let Reply::Project(sums) = reply else { return None };
                for (&row, sums) in census.regions[k].rows.iter().zip(&sums) {
                    projected
                        .row_mut(row as usize)
                        .iter_mut()
                        .zip(sums)
                        .for_each(|(entry, &sum)| *entry = sum.into());
                }
                sums.iter().flatten().all(|sum| sum.is_finite()).then_some(())
            },
        )?;
        Ok(projected)
    }

    /// Also says whether the sweeps converged.
    fn sweep(
        &mut self,
        census: &Census,
        pilot: &Pilot,
        projected: Tall,
        stopping: StoppingRule,
        held: usize,
    ) -> Result<(Factors, bool)> {
        let options = self.options;
        let regions = &census.regions;
        let mut solver = workers::run(held, || pilot.solver(projected, options))?;
        let mut previous = f64::INFINITY;
        let mut converged = false;
        for _ in 0..stopping.sweeps {
            let rounds = workers::run(held, || solver.rounds(regions))?;
            let partials = self.ask(
                regions
                    .iter()
                    .zip(rounds)
                    .map(|(region, round)| pilot.sweep(region, round)),
                |k, reply| match reply {
                    Reply::Sweep(partial) if solver.accepts(&regions[k], &partial) => Some(partial),
                    _ => None,
                },
            )?;
            let misfit = workers::run(held, || solver.merge(regions, partials))?;
            converged = has_converged(stopping, std::mem::replace(&mut previous, misfit), misfit);
            if converged {
                break;
            }
        }
        Ok((workers::run(held, || solver.finish())?, converged))
    }
}

/// Adds the numbers of the ids that have these text forms.
fn intern_all(ids: &mut Ids, texts: &[String], mut numbers: Vec<u32>) -> Result<Vec<u32>> {
    workers::check_for_interrupts();
    workers::require_memory(2 * ids.bytes(), 0)?;
    let read = || {
        for form in texts {
            numbers.push(ids.intern(ids.kind.stored.input(&text::to_server(form)))?);
        }
        Ok(())
    };
    Scratch::once(|| environment::with_settings(&environment::PORTABLE_TEXT, read))?;
    Ok(numbers)
}

/// Gives the model, and its ids as a matrix with no cells. `previous` matches the stored model, if any, to that.
pub fn fit(
    input: &Input,
    options: &Options,
    previous: impl FnOnce(&Matrix, usize) -> Result<Option<(Previous, usize)>>,
) -> Result<(Storable, Matrix)> {
    let partitions = Partitions::of(input)?;
    let events = input.declared.events(options, false).value;
    let mut passes = Passes {
        shards: (0..partitions.count()).collect(),
        partitions,
        options,
        events,
        done: 0,
        reporter: Reporter::start(),
    };
    snapshot::with_new(|| {
        let (census, ids) = passes.survey(input)?;
        if census.cells() == 0 {
            return Err(empty_source());
        }
        let matrix = Matrix::without_cells(ids)?;
        let rows = census.choose_sample(
            SAMPLE_CELLS.min(settings::max_memory() / BYTES_PER_SAMPLED_CELL),
            options.seed,
        );
        options.check_shape(Pair {
            rows: rows.len(),
            cols: census.counts.cols.len(),
        })?;
        let cells = passes.sample(&census, &rows)?;
        let pilot = workers::run(matrix.bytes(), || Pilot::fit(&census, rows, cells, options))?;
        let held = matrix.bytes() + pilot.bytes();
        workers::require_memory(held, 0)?;
        let projected = passes.project(&census, &pilot)?;
        let (factors, converged) = match pilot.stopping(options) {
            None => (workers::run(held, || pilot.factors_of_events(&projected))?, true),
            Some(stopping) => passes.sweep(&census, &pilot, projected, stopping, held + pilot.message_bytes())?,
        };
        let (previous, bytes) = previous(&matrix, census.cells())?.unzip();
        let done = (passes.done, passes.partitions.bytes.get());
        Ok((
            workers::run(held + bytes.unwrap_or(0), || {
                pilot.finish(&factors, done, converged, options, previous)
            })?,
            matrix,
        ))
    })
}
