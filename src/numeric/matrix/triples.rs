//! Collects cells in the order they arrive, and assembles them into an order that does not depend on it.

use super::csr::{runs, split_cells, starts_of};
use super::{Csr, Pair, split_by_lengths};
use crate::control::{Halt, checkpoint, enter_phase, zeroed};
use crate::parallel;
use bytemuck::{Pod, bytes_of};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// Cells wait in segments, so that growing never copies them.
const SEGMENT: usize = 1 << 17;
/// The cells that are sifted at a time, in the first cache.
const SIEVE: usize = 1024;

/// What to make of several values for one cell.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Duplicates {
    #[default]
    Mean,
    Sum,
    Min,
    Max,
    Latest,
    Error,
}

/// What a source says of a cell.
pub trait Observation: Pod + Send + Sync {
    /// Merges several for one cell, in a way that does not depend on their order. `None` if the rule forbids it.
    fn merge(all: &mut [Self], rule: Duplicates) -> Option<Self>;
}

/// A value, its weight and its time.
impl Observation for [f64; 3] {
    fn merge(all: &mut [Self], rule: Duplicates) -> Option<Self> {
        all.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1])));
        let time = all.iter().map(|each| each[2]).fold(f64::MIN, f64::max);
        let counted = || all.iter().filter(|each| rule != Duplicates::Latest || each[2] == time);
        let weight: f64 = counted().map(|each| each[1]).sum::<f64>().min(f64::MAX);
        let least = all[0][0];
        let most = all[all.len() - 1][0];
        let value = match rule {
            Duplicates::Mean | Duplicates::Latest => counted()
                .map(|each| each[0] / (weight / each[1]))
                .sum::<f64>()
                .clamp(least, most),
            Duplicates::Sum => Some(counted().map(|each| each[0]).sum()).filter(|sum: &f64| sum.is_finite())?,
            Duplicates::Min => least,
            Duplicates::Max => most,
            Duplicates::Error => return None,
        };
        Some([value, weight, time])
    }
}

impl Observation for f64 {
    fn merge(all: &mut [Self], rule: Duplicates) -> Option<Self> {
        let mut full: SmallVec<[[f64; 3]; 8]> = all.iter().map(|&value| [value, 1.0, 0.0]).collect();
        Observation::merge(&mut full, rule).map(|merged| merged[0])
    }
}

/// One row of a source, with its ids numbered.
#[derive(Debug, Clone, Copy)]
pub struct Triple<T = f64> {
    pub row: u32,
    pub col: u32,
    pub value: T,
}

/// The cells of a source, as they arrive.
#[derive(Default)]
pub struct Triples<T = f64> {
    full: Vec<Vec<Triple<T>>>,
    open: Vec<Triple<T>>,
}

/// Cells in order, with none repeated.
pub struct Assembled<T = f64> {
    pub rows: Csr<T>,
    /// How many cells had more than one value.
    pub duplicated: usize,
}

impl<T: Observation> Triples<T> {
    /// How many have been added.
    pub fn count(&self) -> usize {
        self.full.len() * SEGMENT + self.open.len()
    }

    /// Adds one, unless the system refuses the memory.
    #[inline(always)]
    pub fn push(&mut self, triple: Triple<T>) -> Result<(), Halt> {
        if self.open.len() == SEGMENT || self.open.capacity() == 0 {
            self.open_segment()?;
        }
        self.open.push(triple);
        Ok(())
    }

    #[cold]
    fn open_segment(&mut self) -> Result<(), Halt> {
        let need = (self.count() + SEGMENT) * size_of::<Triple<T>>();
        if !self.open.is_empty() {
            self.full.push(std::mem::take(&mut self.open));
        }
        self.open
            .try_reserve_exact(SEGMENT)
            .map_err(|_| Halt::OutOfMemory { need })
    }

    /// Renumbers rows and columns by `numbers` and sorts the cells. The error is the first cell that cannot be merged.
    pub fn assemble(
        self,
        numbers: &Pair<Vec<u32>>,
        shape: Pair<usize>,
        duplicates: Duplicates,
    ) -> Result<Assembled<T>, Pair<usize>> {
        tidy(self.by_row(numbers, shape.rows), shape, Some(duplicates))
    }

    /// The same with no merging, so that a position can occur several times in a line.
    pub fn sorted(self, numbers: &Pair<Vec<u32>>, shape: Pair<usize>) -> Csr<T> {
        tidy(self.by_row(numbers, shape.rows), shape, None)
            .expect("only a merge can fail")
            .rows
    }

    fn by_row(mut self, numbers: &Pair<Vec<u32>>, rows: usize) -> ByRow<T> {
        enter_phase("sorting cells");
        self.full.push(self.open);
        group_by_row(self.full, numbers, rows)
    }
}

impl<T: Observation> Csr<T> {
    /// With the values of each repeated position merged. The error is the first cell that cannot be.
    pub fn merged(&self, duplicates: Duplicates) -> Result<Assembled<T>, Pair<usize>> {
        let positions = (0..self.len()).flat_map(|line| self.line(line).0).copied().collect();
        let shape = Pair {
            rows: self.len(),
            cols: self.width(),
        };
        tidy(
            (starts_of(self.counts()), positions, self.values().to_vec()),
            shape,
            Some(duplicates),
        )
    }
}

/// Where each row starts, and the cells' positions and values, in any order within a row.
type ByRow<T> = (Vec<usize>, Vec<u32>, Vec<T>);

/// Sorts each row, and merges its duplicates if there is a rule for them.
fn tidy<T: Observation>(
    (starts, mut positions, mut values): ByRow<T>,
    shape: Pair<usize>,
    duplicates: Option<Duplicates>,
) -> Result<Assembled<T>, Pair<usize>> {
    let bands = runs(&starts, SEGMENT / 8, SEGMENT / 8);
    let parts = split_cells(&starts, &bands, &mut positions, &mut values);
    let tidied = parallel::map(parts, |(band, (positions, values))| {
        let mut scratch = Scratch {
            keys: Vec::new(),
            unsorted: Vec::new(),
            same_cell: Vec::new(),
        };
        let of_row = |row: usize| {
            let span = starts[row] - starts[band.start]..starts[row + 1] - starts[band.start];
            tidy_row(
                &mut positions[span.clone()],
                &mut values[span],
                duplicates,
                &mut scratch,
            )
        };
        band.clone().map(of_row).collect::<Vec<_>>()
    });
    let mut kept = Vec::with_capacity(shape.rows);
    let mut duplicated = 0;
    for (row, outcome) in tidied.into_iter().flatten().enumerate() {
        let (count, merged) = outcome.map_err(|col| Pair { rows: row, cols: col })?;
        kept.push(count);
        duplicated += merged;
    }
    let new_starts = starts_of(kept.iter().copied());
    for row in (0..shape.rows).filter(|&row| new_starts[row] != starts[row]) {
        checkpoint();
        positions.copy_within(starts[row]..starts[row] + kept[row], new_starts[row]);
        values.copy_within(starts[row]..starts[row] + kept[row], new_starts[row]);
    }
    positions.truncate(new_starts[shape.rows]);
    values.truncate(new_starts[shape.rows]);
    Ok(Assembled {
        rows: Csr::from_parts(new_starts, positions, values, shape.cols),
        duplicated,
    })
}

fn group_by_row<T: Observation>(mut segments: Vec<Vec<Triple<T>>>, numbers: &Pair<Vec<u32>>, rows: usize) -> ByRow<T> {
    parallel::for_each(&mut segments, |segment| {
        for cell in segment {
            cell.row = numbers.rows[cell.row as usize];
            cell.col = numbers.cols[cell.col as usize];
        }
    });
    let mut counts = vec![0; rows];
    for segment in &segments {
        checkpoint();
        segment.iter().for_each(|cell| counts[cell.row as usize] += 1);
    }
    let starts = starts_of(counts.into_iter());
    let mut positions = zeroed(starts[rows]);
    let mut values = zeroed(starts[rows]);
    let mut next = starts.clone();
    // Each thread takes a band of rows. The order within a row does not matter, since it is sorted next.
    let bands = runs(&starts, starts[rows].div_ceil(rayon::current_num_threads()), usize::MAX);
    let next = split_by_lengths(&mut next, bands.iter().map(|band| band.len()));
    let parts = split_cells(&starts, &bands, &mut positions, &mut values).zip(next);
    parallel::for_each(parts, |((band, (positions, values)), next)| {
        let mut ours = [Triple {
            row: 0,
            col: 0,
            value: T::zeroed(),
        }; SIEVE];
        for segment in segments.iter().flat_map(|segment| segment.chunks(SIEVE)) {
            checkpoint();
            // Keeping a cell by moving the count on, with no branch, is quicker when rows arrive in no order.
            let mut count = 0;
            for cell in segment {
                ours[count] = *cell;
                count += usize::from((cell.row as usize).wrapping_sub(band.start) < band.len());
            }
            for cell in &ours[..count] {
                let slot = &mut next[cell.row as usize - band.start];
                let at = *slot - starts[band.start];
                positions[at] = cell.col;
                values[at] = cell.value;
                *slot += 1;
            }
        }
    });
    (starts, positions, values)
}

struct Scratch<T> {
    keys: Vec<u64>,
    unsorted: Vec<T>,
    same_cell: Vec<T>,
}

/// Tidies one row in place. Gives the cells kept and merged, or the column at fault.
fn tidy_row<T: Observation>(
    positions: &mut [u32],
    values: &mut [T],
    duplicates: Option<Duplicates>,
    scratch: &mut Scratch<T>,
) -> Result<(usize, usize), usize> {
    checkpoint();
    if positions.is_sorted_by(|a, b| a < b) {
        return Ok((positions.len(), 0));
    }
    // Sorting whole numbers is much quicker than sorting pairs, so each key is a position and where its value was.
    let Scratch {
        keys,
        unsorted,
        same_cell,
    } = scratch;
    keys.clear();
    keys.extend(
        positions
            .iter()
            .zip(0..)
            .map(|(&position, from): (_, u64)| u64::from(position) << 32 | from),
    );
    keys.sort_unstable();
    unsorted.clear();
    unsorted.extend_from_slice(values);
    let (mut kept, mut merged) = (0, 0);
    for keys in keys.chunk_by(|a, b| a >> 32 == b >> 32) {
        let value = |key: &u64| unsorted[*key as u32 as usize];
        positions[kept] = (keys[0] >> 32) as u32;
        values[kept] = value(&keys[0]);
        if keys.len() > 1 {
            same_cell.clear();
            same_cell.extend(keys.iter().map(value));
            merged += 1;
            let Some(rule) = duplicates else {
                same_cell.sort_unstable_by(|a, b| bytes_of(a).cmp(bytes_of(b)));
                positions[kept..kept + keys.len()].fill((keys[0] >> 32) as u32);
                values[kept..kept + keys.len()].copy_from_slice(same_cell);
                kept += keys.len();
                continue;
            };
            values[kept] = T::merge(same_cell, rule).ok_or(positions[kept] as usize)?;
        }
        kept += 1;
    }
    Ok((kept, merged))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assemble(cells: &[(u32, u32, f64)], duplicates: Duplicates) -> Result<Assembled, Pair<usize>> {
        let mut triples = Triples::default();
        cells
            .iter()
            .for_each(|&(row, col, value)| triples.push(Triple { row, col, value }).unwrap());
        triples.assemble(
            &Pair {
                rows: vec![0, 1],
                cols: vec![2, 1, 0],
            },
            Pair { rows: 2, cols: 3 },
            duplicates,
        )
    }

    #[test]
    fn duplicates_merge_by_the_rule() {
        let cells = [(1, 1, 7.0), (0, 0, 4.0), (0, 2, 9.0), (0, 0, 1.0)];
        for (rule, value) in [
            (Duplicates::Mean, 2.5),
            (Duplicates::Sum, 5.0),
            (Duplicates::Min, 1.0),
            (Duplicates::Max, 4.0),
        ] {
            let Assembled { rows, duplicated } = assemble(&cells, rule).unwrap();
            assert_eq!(duplicated, 1);
            assert_eq!(rows.entries(0).collect::<Vec<_>>(), [(0, 9.0), (2, value)]);
            assert_eq!(rows.entries(1).collect::<Vec<_>>(), [(1, 7.0)]);
        }
        assert_eq!(
            assemble(&cells, Duplicates::Error).err(),
            Some(Pair { rows: 0, cols: 2 })
        );
    }

    #[test]
    fn weights_and_times_count_in_a_merge() {
        let merged = |rule| Observation::merge(&mut [[5.0, 3.0, 1.0], [1.0, 1.0, 2.0]], rule);
        assert_eq!(
            (merged(Duplicates::Mean), merged(Duplicates::Latest)),
            (Some([4.0, 4.0, 2.0]), Some([1.0, 1.0, 2.0]))
        );
    }

    #[test]
    fn a_mean_never_overflows_and_a_sum_says_when_it_does() {
        let cells = [(0, 0, f64::MAX); 3];
        assert_eq!(assemble(&cells, Duplicates::Mean).unwrap().rows.values(), [f64::MAX]);
        assert!(assemble(&cells, Duplicates::Sum).is_err());
    }
}
