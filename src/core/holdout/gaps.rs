//! How a table's holes lie together, beyond what chance would do: in runs along an order, and across a record's fields.
//!
//! A single hidden cell beside its twin, or between its two neighbours, is an easier question than the real one.
//! Holes that fall at random need nothing of this: a hidden cell then has as many holes around it as a real one has.

use crate::schema::{Dataset, Grid, Schema};
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Csr};
use mc_numeric::random::HashSplit;
use std::cmp::Reverse;
use std::f64::consts::GOLDEN_RATIO;

/// A gap is a run if fewer than this share of random gaps would be as long.
const RARE: f64 = 1e-3;
/// A hidden run has at most this share of the cells, so that enough runs are held out.
const LONGEST_RUN: f64 = 0.02;
/// A small table has many folds, and may have runs of this many cells.
const SHORT_RUN: f64 = 600.0;
/// No run is more than this share of the axis.
const MOST_OF_THE_AXIS: f64 = 0.1;
/// At least this share of the hidden cells are single ones, since a model can be asked about any cell.
const LEAST_SINGLE: f64 = 0.15;
/// Two fields go missing together if their holes have this correlation, with this many standard errors.
const TOGETHER: f64 = 0.5;
const TOGETHER_SIGMAS: f64 = 4.0;
/// The greatest share of the hidden cells that are in whole moments, for the sake of those that the source lacks.
const ABSENT_WEIGHT: f64 = 0.3;
/// Fields are compared on up to this many records, and only if there are no more fields than this.
const SAMPLED_RECORDS: usize = 4096;
const MOST_FIELDS: usize = 512;

/// Groups the cells that are to be hidden together.
pub struct Gaps {
    /// That of the moments or the records. The lines across it are the fields.
    axis: Axis,
    /// For each of its lines, its stretch. Empty if each is a stretch by itself.
    stretches: Vec<Stretch>,
    /// For each field: an earlier one, and the share of the stretches in which it is hidden with that.
    leaders: Vec<(usize, f64)>,
    split: HashSplit,
}

/// Lines that are hidden together.
#[derive(Clone, Copy)]
struct Stretch {
    first: u32,
    /// Its number among the runs, unless it is a single line.
    run: Option<u32>,
}

/// The gaps of all the series.
struct Holes {
    /// The first position and the length of each that is too long for chance.
    runs: Vec<(usize, usize)>,
    /// The positions that the others lack in all.
    singles: usize,
}

impl Holes {
    fn of(series: &Csr<f64>, positions: &[usize]) -> Self {
        let mut gaps = Vec::new();
        for line in 0..series.len() {
            checkpoint();
            let ends = series
                .line(line)
                .0
                .windows(2)
                .map(|pair| [0, 1].map(|k| positions[pair[k] as usize]));
            gaps.extend(
                ends.filter(|[before, after]| after - before > 1)
                    .map(|[before, after]| (before + 1, after - before - 1)),
            );
        }
        // Were the holes random, a gap would be as likely to go on as to start.
        let goes_on = (gaps.len() as f64 / series.cells().max(1) as f64).min(0.99);
        let (runs, short): (_, Vec<_>) = gaps.iter().partition(|gap| goes_on.powf(gap.1 as f64 - 1.0) < RARE);
        Self {
            runs,
            singles: short.iter().map(|gap| gap.1).sum(),
        }
    }

    /// For each position up to `last`, how many runs start or end just before it.
    fn edges(&self, last: usize) -> Vec<u32> {
        let mut edges = vec![0; last + 1];
        self.runs
            .iter()
            .flat_map(|&(start, length)| [start, start + length])
            .for_each(|edge| edges[edge] += 1);
        edges
    }
}

/// Cuts the axis into stretches as long as the gaps of the `series`, whose moments lie at `positions`.
///
/// They end where real gaps do, if any are near. A whole lost day is harder to fill than the halves of two days.
fn stretches(series: &Csr<f64>, positions: &[usize], seed: u64) -> Vec<Stretch> {
    let (holes, last) = (Holes::of(series, positions), positions[positions.len() - 1]);
    let share = LONGEST_RUN.max(SHORT_RUN / series.cells() as f64) * series.len() as f64;
    let longest = (share.min(MOST_OF_THE_AXIS) * (last - positions[0]) as f64) as usize;
    if holes.runs.is_empty() || longest < 2 {
        return Vec::new();
    }
    let in_runs: usize = holes.runs.iter().map(|run| run.1.min(longest)).sum();
    let single_share = (holes.singles as f64 / (holes.singles + in_runs) as f64).max(LEAST_SINGLE);
    let (edges, split) = (holes.edges(last), HashSplit::new(seed, "stretches"));
    let (mut stretches, mut singles, mut runs) = (Vec::with_capacity(positions.len()), 0, 0..);
    while let Some(&start) = positions.get(stretches.len()) {
        let first = stretches.len();
        let length = holes.runs[(split.draw(first, 0) * holes.runs.len() as f64) as usize]
            .1
            .min(longest);
        let near = start + length.div_ceil(2)..=(start + (length + length / 2).min(longest)).min(last);
        let end = near.max_by_key(|&end| (edges[end], Reverse(end.abs_diff(start + length))));
        let lines = first..positions.partition_point(|&position| position < end.unwrap_or(usize::MAX));
        // A stretch is broken into single cells while those are short of their share.
        if (singles as f64 + split.draw(first, 1) * lines.len() as f64) < single_share * lines.end as f64 {
            singles += lines.len();
            stretches.extend(lines.map(|line| Stretch {
                first: line as u32,
                run: None,
            }));
        } else {
            stretches.resize(
                lines.end,
                Stretch {
                    first: first as u32,
                    run: runs.next(),
                },
            );
        }
    }
    stretches
}

/// For each field, the earlier one whose holes are most like its own. Only the `records` count.
fn leaders(data: &Dataset, axis: Axis, records: &[usize]) -> Vec<(usize, f64)> {
    let observed = |field: usize| {
        checkpoint();
        let has_cell = |&record: &usize| {
            let (row, col) = axis.orient(record, field);
            u64::from(data.cells.get(row, col).is_some())
        };
        let word = |records: &[usize]| records.iter().map(has_cell).fold(0, |word, bit| word << 1 | bit);
        records.chunks(64).map(word).collect()
    };
    let masks: Vec<Vec<u64>> = mc_numeric::parallel::tabulate(data.shape()[axis.other()], 16, observed);
    let count = records.len() as f64;
    let share = |a: usize, b: usize| {
        let both = masks[a].iter().zip(&masks[b]).map(|(a, b)| (a & b).count_ones());
        f64::from(both.sum::<u32>()) / count
    };
    let own: Vec<f64> = (0..masks.len()).map(|field| share(field, field)).collect();
    let correlation = |a: usize, b: usize| {
        (share(a, b) - own[a] * own[b]) / (own[a] * (1.0 - own[a]) * own[b] * (1.0 - own[b])).sqrt()
    };
    let leader = |field: usize| {
        let earlier = (0..field).map(|other| (other, correlation(field, other)));
        let together = earlier.filter(|other| other.1 > TOGETHER.max(TOGETHER_SIGMAS / count.sqrt()));
        together
            .reduce(|best, other| if other.1 > best.1 { other } else { best })
            .unwrap_or_default()
    };
    (0..masks.len()).map(leader).collect()
}

impl Gaps {
    /// `None` if the holes look random.
    pub fn of(data: &Dataset, schema: &Schema, seed: u64) -> Option<Self> {
        let shape = data.shape();
        let records = if data.declared.table.is_some() {
            Axis::Row
        } else {
            shape.longer_axis()
        };
        let axis = schema.order.value.unwrap_or(records);
        let coordinates = data.coordinates_or_places(axis);
        let grid = schema
            .order
            .value
            .and_then(|axis| Grid::new(axis, &coordinates, 8 * shape[axis]));
        let position = |(line, &at): (usize, &f64)| grid.as_ref().map_or(line, |grid| grid.node_without_pauses(at));
        let positions: Vec<usize> = coordinates.iter().enumerate().map(position).collect();
        let absent: usize = positions
            .windows(2)
            .map(|pair| (pair[1] - pair[0]).saturating_sub(1))
            .sum();
        let holes_per_field = shape[axis] as f64 * (1.0 - data.cells.density());
        let mut leaders = vec![(0, 0.0); shape[axis.other()]];
        if holes_per_field > 0.0 && leaders.len() <= MOST_FIELDS {
            let counts = if axis == Axis::Row {
                data.cells.counts().collect()
            } else {
                data.cells.counts_across()
            };
            // Nothing can be learned of a whole record that is hidden, but a series can fill a whole moment.
            let is_asked = |&line: &usize| counts[line] > 0 || schema.order.value.is_some();
            let sample = (0..shape[axis])
                .step_by(shape[axis].div_ceil(SAMPLED_RECORDS))
                .filter(is_asked);
            leaders = self::leaders(data, axis, &sample.collect::<Vec<_>>());
        }
        // A moment that the source lacks is a hole in every series. It may never be asked for, so it counts for less.
        let whole_moments = ABSENT_WEIGHT * absent as f64 / (absent as f64 + holes_per_field / ABSENT_WEIGHT).max(1.0);
        for leader in leaders.iter_mut().skip(1).filter(|leader| leader.1 < whole_moments) {
            *leader = (0, whole_moments);
        }
        leaders
            .iter_mut()
            .for_each(|leader| leader.1 = leader.1.min(1.0 - LEAST_SINGLE));
        let stretches = match schema.order.value {
            Some(axis) => stretches(&data.cells.along(axis.other()), &positions, seed),
            None => Vec::new(),
        };
        (!stretches.is_empty() || leaders.iter().any(|leader| leader.1 > 0.0)).then_some(Self {
            axis,
            stretches,
            leaders,
            split: HashSplit::new(seed, "fields"),
        })
    }

    /// One cell of those that this one is hidden with, and the same for all of them.
    #[inline(never)]
    pub fn representative(&self, row: usize, col: usize) -> (usize, usize) {
        let (line, mut field) = self.axis.orient(row, col);
        let stretch = self.stretches.get(line).map_or(line, |stretch| stretch.first as usize);
        let apart = self.split.draw(stretch, 0);
        while self.leaders[field].1 > apart {
            field = self.leaders[field].0;
        }
        self.axis.orient(stretch, field)
    }

    /// The draw of such a cell. Those of a field's runs are a golden ratio apart, so each fold gets its share.
    pub fn draw(&self, split: HashSplit, row: usize, col: usize) -> f64 {
        let (line, field) = self.axis.orient(row, col);
        match self.stretches.get(line).and_then(|stretch| stretch.run) {
            Some(run) => (split.draw(u32::MAX as usize, field) + f64::from(run) * GOLDEN_RATIO).fract(),
            None => split.draw(row, col),
        }
    }
}
