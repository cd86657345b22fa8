//! What a scan keeps of a source's entries, and how those become a dataset.

use mc_core::schema::{Dataset, Merged, Reading};
use mc_numeric::matrix::{Assembled, Csr, Duplicates, Observation, Pair, Triples};

/// The error is a cell whose entries cannot be merged.
type Merging = Result<Merged, Pair<usize>>;

/// What a scan keeps of each entry: the value alone, unless weights, times or repeats matter.
pub trait Scanned: Observation + Default {
    fn of(observation: [f64; 3]) -> Self;

    /// The dataset of cells that are in order, and not repeated.
    fn dataset(cells: Csr<Self>, reading: Reading) -> Dataset;

    /// `numbers` and `shape` are as [`Triples::assemble`] takes them.
    fn merge(triples: Triples<Self>, numbers: &Pair<Vec<u32>>, shape: Pair<usize>, reading: Reading) -> Merging;

    /// As [`Self::merge`], where each cell is also its mirror. That keeps no history.
    fn merge_mirrored(
        triples: Triples<Self>,
        numbers: &Pair<Vec<u32>>,
        shape: Pair<usize>,
        reading: Reading,
    ) -> Merging {
        let Assembled { rows, duplicated } = triples.assemble(numbers, shape, reading.duplicates)?;
        let mean = |a: Self, b: Self| Observation::merge(&mut [a, b], Duplicates::Mean).unwrap_or(a);
        Ok(Merged {
            data: Self::dataset(rows.symmetrised(mean), reading),
            duplicated,
            not_events: 0,
        })
    }
}

impl Scanned for f64 {
    #[inline]
    fn of(observation: [f64; 3]) -> Self {
        observation[0]
    }

    fn dataset(cells: Csr<Self>, _: Reading) -> Dataset {
        Dataset::new(cells)
    }

    fn merge(triples: Triples<Self>, numbers: &Pair<Vec<u32>>, shape: Pair<usize>, reading: Reading) -> Merging {
        let Assembled { mut rows, duplicated } = triples.assemble(numbers, shape, reading.duplicates)?;
        let counts = if reading.is_events { rows.values() } else { &[] };
        let not_events = counts.iter().filter(|&&count| count <= 0.0).count();
        if not_events > 0 {
            rows = rows.filter(|_, _, count| count > 0.0);
        }
        Ok(Merged {
            data: Dataset::new(rows),
            duplicated,
            not_events,
        })
    }
}

impl Scanned for [f64; 3] {
    #[inline]
    fn of(observation: [f64; 3]) -> Self {
        observation
    }

    fn dataset(cells: Csr<Self>, reading: Reading) -> Dataset {
        Dataset::from_observations(&cells, reading.has_weights, reading.has_times)
    }

    fn merge(triples: Triples<Self>, numbers: &Pair<Vec<u32>>, shape: Pair<usize>, reading: Reading) -> Merging {
        reading.merge(triples.sorted(numbers, shape))
    }
}
