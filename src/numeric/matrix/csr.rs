//! Compressed sparse rows (CSR), or columns. A *line* is a row or a column, whichever the storage runs along.

use crate::control::{checkpoint, zeroed};
use crate::kernels::prefetch;
use crate::parallel;
use bytemuck::Pod;
use std::ops::Range;
use std::sync::Arc;

/// Work is cut into about this many chunks, whatever the thread count, so that sums keep their order.
const CHUNKS: usize = 32;
const CHUNK_CELLS: Range<usize> = 4096..1 << 19;
const CHUNK_LINES: usize = 4096;

/// Cells by line, each line sorted by position. Copies with new values share the positions.
#[derive(Debug, Clone, PartialEq)]
pub struct Csr<T = f32> {
    starts: Arc<Vec<usize>>,
    positions: Arc<Vec<u32>>,
    values: Vec<T>,
    /// How many observations each cell is worth, if not one. Every matrix that is derived from this one keeps them.
    weights: Option<Arc<Vec<f32>>>,
    width: usize,
}

/// Fills the positions and the values of some lines, given where every line starts.
type Writer<'a, T> = dyn Fn(Range<usize>, &[usize], &mut [u32], &mut [T]) + Sync + 'a;

/// Cuts `slice` into consecutive pieces, for threads to fill.
pub fn split_by_lengths<T>(mut slice: &mut [T], lengths: impl Iterator<Item = usize>) -> Vec<&mut [T]> {
    lengths
        .map(|length| slice.split_off_mut(..length).expect("the lengths fit the slice"))
        .collect()
}

/// Each of the `bands` of lines, with its own part of the positions and the values.
pub(super) fn split_cells<'a, T>(
    starts: &[usize],
    bands: &[Range<usize>],
    positions: &'a mut [u32],
    values: &'a mut [T],
) -> impl Iterator<Item = (Range<usize>, (&'a mut [u32], &'a mut [T]))> {
    let lengths = || bands.iter().map(|band| starts[band.end] - starts[band.start]);
    let parts = std::iter::zip(
        split_by_lengths(positions, lengths()),
        split_by_lengths(values, lengths()),
    );
    bands.iter().cloned().zip(parts)
}

pub(super) fn starts_of(counts: impl Iterator<Item = usize>) -> Vec<usize> {
    let running = counts.scan(0, |total, count| {
        *total += count;
        Some(*total)
    });
    std::iter::once(0).chain(running).collect()
}

/// Runs of lines that hold about `cells` cells, or `most_lines` lines if that comes first.
pub(super) fn runs(starts: &[usize], cells: usize, most_lines: usize) -> Vec<Range<usize>> {
    let (mut runs, mut first) = (Vec::new(), 0);
    for end in 1..starts.len() {
        if starts[end] - starts[first] >= cells || end - first == most_lines || end + 1 == starts.len() {
            runs.push(first..end);
            first = end;
        }
    }
    runs
}

fn chunks(starts: &[usize], most_lines: usize) -> Vec<Range<usize>> {
    runs(
        starts,
        (starts[starts.len() - 1] / CHUNKS).clamp(CHUNK_CELLS.start, CHUNK_CELLS.end),
        most_lines,
    )
}

impl<T: Pod + Send + Sync> Csr<T> {
    /// Builds `len` lines. `cells_of` is called twice for each, to count and to fill, and gives rising positions.
    pub fn collect<I: Iterator<Item = (usize, T)>>(
        len: usize,
        width: usize,
        cells_of: impl Fn(usize) -> I + Sync,
    ) -> Self {
        let counts = parallel::tabulate(len, len.div_ceil(CHUNKS), |line| cells_of(line).count());
        let starts = starts_of(counts.into_iter());
        let chunks = chunks(&starts, CHUNK_LINES);
        Self::fill(starts, width, chunks, &|lines, _, positions, values| {
            lines
                .flat_map(&cells_of)
                .enumerate()
                .for_each(|(slot, (position, value))| {
                    positions[slot] = position as u32;
                    values[slot] = value;
                });
        })
    }

    /// Asks for the first cells of a line to be brought into cache.
    #[inline]
    pub fn prefetch(&self, line: usize) {
        const CELLS: usize = 32;
        prefetch(&self.positions, self.starts[line], CELLS);
        prefetch(&self.values, self.starts[line], CELLS);
    }

    /// Allocates the cells and has `write` fill each chunk of lines, in parallel.
    fn fill(starts: Vec<usize>, width: usize, chunks: Vec<Range<usize>>, write: &Writer<T>) -> Self {
        let cells = starts[starts.len() - 1];
        let mut positions = zeroed(cells);
        let mut values = zeroed(cells);
        let parts = split_cells(&starts, &chunks, &mut positions, &mut values);
        parallel::for_each(parts, |(lines, (positions, values))| {
            write(lines, &starts, positions, values)
        });
        Self::from_parts(starts, positions, values, width)
    }

    pub(super) fn from_parts(starts: Vec<usize>, positions: Vec<u32>, values: Vec<T>, width: usize) -> Self {
        Self {
            starts: Arc::new(starts),
            positions: Arc::new(positions),
            values,
            weights: None,
            width,
        }
    }

    /// With the values of `weights`, which has the same cells, as its weights.
    pub fn weighted_by(self, weights: Csr) -> Self {
        assert_eq!(self.cells(), weights.cells());
        Self {
            weights: Some(Arc::new(weights.values)),
            ..self
        }
    }

    /// With the weights that its cells have in `source`, where `origin` turns (line, position) into theirs.
    pub(super) fn weighted_as<U>(self, source: &Csr<U>, origin: impl Fn(usize, usize) -> (usize, usize) + Sync) -> Self
    where
        U: Pod + Send + Sync,
    {
        if source.weights.is_none() {
            return self;
        }
        let weights = self.map(|line, position, _| {
            let (line, position) = origin(line, position);
            source.weight(line, position)
        });
        self.weighted_by(weights)
    }

    /// The weights of a line's cells, if there are any.
    #[inline]
    pub fn weights(&self, line: usize) -> Option<&[f32]> {
        self.weights
            .as_ref()
            .map(|weights| &weights[self.starts[line]..self.starts[line + 1]])
    }

    /// The weight of one cell.
    pub fn weight(&self, line: usize, position: usize) -> f32 {
        let slot = || self.line(line).0.binary_search(&(position as u32)).ok();
        self.weights(line)
            .and_then(|weights| Some(weights[slot()?]))
            .unwrap_or(1.0)
    }

    /// How many lines there are.
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// Whether there is no line.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of lines on the other axis.
    pub fn width(&self) -> usize {
        self.width
    }

    /// How many are observed.
    pub fn cells(&self) -> usize {
        self.values.len()
    }

    /// The share that is observed.
    pub fn density(&self) -> f64 {
        self.cells() as f64 / (self.len() as f64 * self.width as f64).max(1.0)
    }

    /// Of all the lines, end to end.
    pub fn values(&self) -> &[T] {
        &self.values
    }

    /// The cells of one line.
    #[inline]
    pub fn count(&self, line: usize) -> usize {
        self.starts[line + 1] - self.starts[line]
    }

    /// The cells of each line.
    pub fn counts(&self) -> impl Iterator<Item = usize> {
        self.starts.windows(2).map(|ends| ends[1] - ends[0])
    }

    /// Its rising positions, and their values.
    #[inline]
    pub fn line(&self, line: usize) -> (&[u32], &[T]) {
        let span = self.starts[line]..self.starts[line + 1];
        (&self.positions[span.clone()], &self.values[span])
    }

    /// The same, in pairs.
    #[inline]
    pub fn entries(&self, line: usize) -> impl Iterator<Item = (usize, T)> + use<'_, T> {
        let (positions, values) = self.line(line);
        positions
            .iter()
            .zip(values)
            .map(|(&position, &value)| (position as usize, value))
    }

    /// The value, if the cell is observed.
    pub fn get(&self, line: usize, position: usize) -> Option<T> {
        let (positions, values) = self.line(line);
        positions
            .binary_search(&(position as u32))
            .ok()
            .map(|slot| values[slot])
    }

    /// Runs of at most `most_lines` lines with similar numbers of cells.
    pub fn chunks(&self, most_lines: usize) -> Vec<Range<usize>> {
        chunks(&self.starts, most_lines)
    }

    /// Computes something for each line, in parallel.
    pub fn per_line<U: Send>(&self, compute: impl Fn(usize) -> U + Sync) -> Vec<U> {
        parallel::map_ranges(self.chunks(CHUNK_LINES), compute)
    }

    /// The same cells with new values, from (line, position, value).
    pub fn map<U: Pod + Send>(&self, change: impl Fn(usize, usize, T) -> U + Sync) -> Csr<U> {
        self.map_lines(&|line, values| {
            for (slot, (position, value)) in values.iter_mut().zip(self.entries(line)) {
                *slot = change(line, position, value);
            }
        })
    }

    /// The same cells with new values, which `write` gives a line at a time.
    pub fn map_lines<U: Pod + Send>(&self, write: &(dyn Fn(usize, &mut [U]) + Sync)) -> Csr<U> {
        let mut values = zeroed(self.cells());
        let chunks = self.chunks(CHUNK_LINES);
        let lengths = chunks
            .iter()
            .map(|lines| self.starts[lines.end] - self.starts[lines.start]);
        parallel::for_each(
            chunks.iter().zip(split_by_lengths(&mut values, lengths)),
            |(lines, mut values)| {
                for line in lines.clone() {
                    write(
                        line,
                        values
                            .split_off_mut(..self.count(line))
                            .expect("a chunk holds its lines"),
                    );
                }
            },
        );
        Csr {
            starts: Arc::clone(&self.starts),
            positions: Arc::clone(&self.positions),
            values,
            weights: self.weights.clone(),
            width: self.width,
        }
    }

    /// Changes the values of some lines in place, from (line, position, value).
    pub fn update_lines(&mut self, lines: &[u32], change: impl Fn(usize, usize, T) -> T) {
        for line in lines.iter().map(|&line| line as usize) {
            checkpoint();
            for slot in self.starts[line]..self.starts[line + 1] {
                self.values[slot] = change(line, self.positions[slot] as usize, self.values[slot]);
            }
        }
    }

    /// Changes every value in place.
    pub fn update(&mut self, change: impl Fn(T) -> T + Sync) {
        parallel::for_each(self.values.chunks_mut(CHUNK_CELLS.end / 8), |values| {
            values.iter_mut().for_each(|value| *value = change(*value));
        });
    }

    /// The cells whose (line, position, value) pass `keep`.
    pub fn filter(&self, keep: impl Fn(usize, usize, T) -> bool + Sync) -> Self {
        self.select(&self.map(|line, position, value| u8::from(keep(line, position, value))))
    }

    /// The cells that have a one in `marks`, where the others have a zero.
    fn select(&self, marks: &Csr<u8>) -> Self {
        let count = |line: usize| marks.line(line).1.iter().map(|&mark| u32::from(mark)).sum::<u32>() as usize;
        let starts = starts_of(marks.per_line(count).into_iter());
        if starts == *self.starts {
            return self.map(|_, _, value| value);
        }
        let kept = Self::fill(
            starts,
            self.width,
            self.chunks(CHUNK_LINES),
            &|lines, _, positions, values| {
                let cells = self.starts[lines.start]..self.starts[lines.end];
                let mut slot = 0;
                let given = self.positions[cells.clone()].iter().zip(&self.values[cells.clone()]);
                // A cell that is not kept is overwritten by the next, which is quicker than a branch.
                for ((&position, &value), &mark) in given.zip(&marks.values[cells]) {
                    let Some(place) = positions.get_mut(slot) else { break };
                    *place = position;
                    values[slot] = value;
                    slot += usize::from(mark);
                }
            },
        );
        kept.weighted_as(self, |line, position| (line, position))
    }

    /// A square matrix with each cell's mirror too. Where it has both, `merge` gives their one value.
    pub fn symmetrised(&self, merge: impl Fn(T, T) -> T + Sync) -> Self {
        let mirror = &self.transposed();
        let merge = &merge;
        Self::collect(self.len(), self.width, |line| {
            let mut ours = self.entries(line).peekable();
            let mut theirs = mirror.entries(line).peekable();
            std::iter::from_fn(move || match (ours.peek(), theirs.peek()) {
                (Some(a), Some(b)) if a.0 == b.0 => Some((a.0, merge(ours.next()?.1, theirs.next()?.1))),
                (Some(a), Some(b)) if a.0 > b.0 => theirs.next(),
                _ => ours.next().or_else(|| theirs.next()),
            })
        })
    }

    /// The number of cells at each position.
    pub fn counts_across(&self) -> Vec<usize> {
        let count = |positions: &[u32]| {
            let mut counts = vec![0; self.width];
            for positions in positions.chunks(CHUNK_CELLS.end) {
                checkpoint();
                positions.iter().for_each(|&position| counts[position as usize] += 1);
            }
            counts
        };
        let (first, second) = self.positions.split_at(self.cells() / 2);
        let (first, second) = parallel::join(|| count(first), || count(second));
        first.into_iter().zip(second).map(|(a, b)| a + b).collect()
    }

    /// The same cells, by the lines across.
    pub fn transposed(&self) -> Self {
        let starts = starts_of(self.counts_across().into_iter());
        // Each task writes a band of positions and searches every line for it, so short lines get few bands.
        let bands = (self.cells() / self.len().max(1) / 32)
            .clamp(2, CHUNKS)
            .next_multiple_of(2);
        let bands = runs(&starts, self.cells().div_ceil(bands).max(CHUNK_CELLS.start), usize::MAX);
        Self::fill(starts, self.len(), bands, &|band, starts, new_positions, new_values| {
            let mut next: Vec<usize> = starts[band.clone()]
                .iter()
                .map(|start| start - starts[band.start])
                .collect();
            for line in 0..self.len() {
                checkpoint();
                let (positions, values) = self.line(line);
                let first = positions.partition_point(|&position| (position as usize) < band.start);
                for (&position, &value) in positions[first..].iter().zip(&values[first..]) {
                    let Some(slot) = next.get_mut(position as usize - band.start) else {
                        break;
                    };
                    new_positions[*slot] = line as u32;
                    new_values[*slot] = value;
                    *slot += 1;
                }
            }
        })
        .weighted_as(self, |line, position| (position, line))
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{seeded, sparse};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(seeded(24))]

        #[test]
        fn transposing_moves_every_cell(rows in 0..300usize, cols in 0..300usize, share in 0.0..1.0, seed: u64) {
            let lines = sparse(rows, cols, share, seed, |row, col| (row * 1000 + col) as f64);
            let turned = lines.transposed();
            prop_assert_eq!((turned.len(), turned.width(), turned.cells()), (cols, rows, lines.cells()));
            for col in 0..cols {
                prop_assert!(turned.entries(col).all(|(row, value)| value == (row * 1000 + col) as f64));
            }
            prop_assert_eq!(turned.transposed(), lines);
        }
    }
}
