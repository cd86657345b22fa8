//! A source's cells before their repeats are merged. Whatever asks "when" or "how often" reads these.

use super::{Dataset, NO_TIME};
use mc_numeric::control::reserve;
use mc_numeric::matrix::{Assembled, Csr, Duplicates, Pair};
use serde::{Deserialize, Serialize};

/// A source lists repeats one by one if at least this share of its occasions are repeats. Fewer may be slips.
pub(super) const OFTEN_REPEATED: f64 = 0.01;

/// One time that a row had a column: an *entry*, or line of the source, unless that is a return or was undone by one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Occasion {
    pub col: u32,
    pub value: f64,
    /// Only its size beside the others matters.
    pub weight: f64,
    pub time: Option<f64>,
}

impl Occasion {
    /// The greatest weight among some, which is above zero.
    pub fn heaviest(some: &[Self]) -> f64 {
        some.iter().map(|each| each.weight).fold(f64::MIN_POSITIVE, f64::max)
    }
}

/// Whether an entry or a cell with this value counts. Events count only above zero, so returned goods do not.
pub fn has_happened(value: f64, is_events: bool) -> bool {
    !is_events || value > 0.0
}

/// Where one of a source's entries lies.
#[derive(Clone, Copy)]
pub struct Entry {
    pub col: usize,
    /// Among its row's entries.
    pub place: usize,
    pub time: f64,
}

/// How a source's entries become cells.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Reading {
    pub duplicates: Duplicates,
    pub is_events: bool,
    pub has_weights: bool,
    pub has_times: bool,
}

/// The entries of a source that has more of them than cells.
#[derive(Debug, Clone)]
pub struct History {
    /// Each is a value, a weight and a time. A cell's entries follow one another.
    entries: Csr<[f64; 3]>,
    reading: Reading,
    /// The share of the occasions that are not the first of their cells.
    repeated: f64,
}

/// What merging a source's entries came to.
pub struct Merged {
    pub data: Dataset,
    /// The cells that had several entries, and those that were left out as no events.
    pub duplicated: usize,
    pub not_events: usize,
}

impl Reading {
    /// From entries of (value, weight, time), sorted by cell. The error is a cell whose entries cannot be merged.
    pub fn merge(self, entries: Csr<[f64; 3]>) -> Result<Merged, Pair<usize>> {
        let Assembled { rows, duplicated } = entries.merged(self.duplicates)?;
        let counts = |entry: &[f64; 3]| has_happened(entry[0], self.is_events);
        let not_events = rows.values().iter().filter(|cell| !counts(cell)).count();
        let cells = if not_events == 0 {
            rows
        } else {
            rows.filter(|_, _, cell| counts(&cell))
        };
        // A purchase that was returned later keeps its entries, since it stood in the past.
        let history = (entries.cells() > cells.cells()).then(|| {
            let stands = |row: usize, col: usize| not_events == 0 || cells.get(row, col).is_some();
            let of_row = |row: usize| {
                entries
                    .entries(row)
                    .filter(|(col, entry)| counts(entry) && stands(row, *col))
                    .count()
            };
            let occasions: usize = entries.per_line(of_row).into_iter().sum();
            History {
                repeated: 1.0 - cells.cells() as f64 / occasions.max(1) as f64,
                entries,
                reading: self,
            }
        });
        Ok(Merged {
            data: Dataset {
                history,
                ..Dataset::from_observations(&cells, self.has_weights, self.has_times)
            },
            duplicated,
            not_events,
        })
    }
}

impl History {
    /// How many entries there are.
    pub fn count(&self) -> usize {
        self.entries.cells()
    }

    /// Of just these rows.
    pub(super) fn of_rows(&self, rows: &[u32]) -> Self {
        let of_row = |row: usize| self.entries.entries(rows[row] as usize);
        Self {
            entries: Csr::collect(rows.len(), self.entries.width(), of_row),
            ..*self
        }
    }
}

impl Dataset {
    /// The row's occasions, by rising column.
    pub fn occasions(&self, row: usize) -> Vec<Occasion> {
        let Some(History { entries, reading, .. }) = &self.history else {
            let (weights, times) = (self.cells.weights(row), self.times.as_ref());
            let of_cell = |(place, (col, value)): (usize, (usize, f64))| Occasion {
                col: col as u32,
                value,
                weight: weights.map_or(1.0, |weights| weights[place].into()),
                time: times.map(|times| times.line(row).1[place]),
            };
            return self.cells.entries(row).enumerate().map(of_cell).collect();
        };
        let of_entry = |(col, [value, weight, time]): (usize, [f64; 3])| Occasion {
            col: col as u32,
            value,
            weight,
            time: self.times.as_ref().map(|_| time),
        };
        let happened = entries
            .entries(row)
            .filter(|&(col, entry)| has_happened(entry[0], reading.is_events) && self.cells.get(row, col).is_some());
        happened.map(of_entry).collect()
    }

    /// The row's entries as far as they are known, each as its column, its value and its time. Returns are among them.
    pub fn entries_of(&self, row: usize) -> Vec<(usize, f64, Option<f64>)> {
        let Some(History { entries, reading, .. }) = &self.history else {
            let time = |place: usize| self.times.as_ref().map(|times| times.line(row).1[place]);
            let cells = self.cells.entries(row).enumerate();
            return cells.map(|(place, (col, value))| (col, value, time(place))).collect();
        };
        let of_entry = |(col, [value, _, time]): (usize, [f64; 3])| (col, value, reading.has_times.then_some(time));
        entries.entries(row).map(of_entry).collect()
    }

    /// How many of the source's entries are behind the cells, as far as that is known.
    pub fn entries(&self) -> usize {
        self.history.as_ref().map_or(self.cells.cells(), History::count)
    }

    /// The share of the occasions that are repeats, if the source lists those one by one. If not, its values may count them.
    pub fn listed_repeats(&self) -> Option<f64> {
        Some(self.history.as_ref()?.repeated).filter(|&share| share >= OFTEN_REPEATED)
    }

    /// Computes something from the time of each entry that has one, in no order.
    pub fn with_times<T>(&self, compute: impl FnOnce(Vec<f64>) -> T) -> T {
        let _memory = reserve(self.times.as_ref().map_or(0, |_| self.entries() * size_of::<f64>()));
        compute(match (&self.times, &self.history) {
            (None, _) => Vec::new(),
            (Some(times), None) => times.values().to_vec(),
            (_, Some(history)) => {
                let mut times: Vec<f64> = history.entries.values().iter().map(|entry| entry[2]).collect();
                times.retain(|&time| time != NO_TIME);
                times
            }
        })
    }

    /// What a source would give that had only the entries which pass `keep`. That also gets the row.
    pub fn with_entries(&self, keep: impl Fn(usize, Entry) -> bool + Sync) -> Self {
        let Some(History { entries, reading, .. }) = &self.history else {
            return self.filter(|row, col| {
                let place = self.cells.line(row).0.partition_point(|&other| (other as usize) < col);
                let time = self.times.as_ref().map_or(0.0, |times| times.line(row).1[place]);
                keep(row, Entry { col, place, time })
            });
        };
        let keep = &keep;
        let kept = Csr::collect(entries.len(), entries.width(), |row| {
            let all = entries.entries(row).enumerate();
            all.filter(move |&(place, (col, [_, _, time]))| keep(row, Entry { col, place, time }))
                .map(|(_, entry)| entry)
        });
        // Only a sum that overflows without its other terms can fail to merge.
        let by_mean = Reading {
            duplicates: Duplicates::Mean,
            ..*reading
        };
        let merged = reading.merge(kept.clone()).or_else(|_| by_mean.merge(kept));
        self.with_cells_of(merged.expect("a mean can always be taken").data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purchase_that_is_repeated_or_returned_later_stays_in_the_past() {
        let reading = Reading {
            duplicates: Duplicates::Sum,
            is_events: true,
            has_weights: false,
            has_times: true,
        };
        let entries = [
            (0, [1.0, 1.0, 10.0]),
            (0, [2.0, 1.0, 30.0]),
            (1, [1.0, 1.0, 10.0]),
            (1, [-1.0, 1.0, 25.0]),
        ];
        let merged = reading.merge(Csr::collect(1, 2, |_| entries.into_iter())).unwrap();
        assert_eq!((merged.duplicated, merged.not_events), (2, 1));
        assert_eq!(merged.data.cells.entries(0).collect::<Vec<_>>(), [(0, 3.0)]);
        assert_eq!(merged.data.listed_repeats(), Some(0.5));
        let bought = |col: u32, value: f64, time: f64| Occasion {
            col,
            value,
            weight: 1.0,
            time: Some(time),
        };
        assert_eq!(merged.data.occasions(0), [bought(0, 1.0, 10.0), bought(0, 2.0, 30.0)]);
        let past = merged.data.with_entries(|_, entry| entry.time < 20.0);
        assert_eq!(past.occasions(0), [bought(0, 1.0, 10.0), bought(1, 1.0, 10.0)]);
    }
}
