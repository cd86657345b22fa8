//! What the survey of all the shards found, and the sample that this allows.

use super::protocol::Survey;
use crate::options::Options;
use crate::schema::{Dataset, Remark, Tally, Untidy, suspected_code, suspected_events};

/// The entries of the sample, unless the memory limit allows fewer, at this many bytes for each and for each row.
const SAMPLE_ENTRIES: f64 = 2e6;
const BYTES_PER_SAMPLED_ENTRY: usize = 400;
const BYTES_PER_SAMPLED_ROW: usize = 6000;

pub struct Census {
    /// Those that have rows.
    pub shards: usize,
    pub rows: usize,
    pub entries: usize,
    /// Each column's cells.
    pub counts: Vec<usize>,
    /// Each form of a column's id, with that column's number.
    pub columns: Vec<(String, u32)>,
    /// The sum over the shards of their columns.
    pub cols_on_shards: usize,
    pub only_ones: bool,
    pub untidy: Untidy,
    tally: Tally,
    least_draw: f64,
}

impl Census {
    /// `numbers` are those of each survey's columns in turn.
    pub fn new(surveys: Vec<Survey>, numbers: &[u32]) -> Self {
        let total = |get: fn(&Tally) -> usize| surveys.iter().map(|own| get(&own.tally)).fold(0, usize::saturating_add);
        let mut census = Self {
            untidy: surveys
                .iter()
                .map(|survey| survey.untidy)
                .fold(Untidy::default(), Untidy::plus),
            tally: Tally {
                entries: total(|tally| tally.entries),
                whole: total(|tally| tally.whole),
                duplicated: 0,
            },
            shards: surveys.len(),
            rows: surveys.iter().map(|survey| survey.rows as usize).sum(),
            entries: surveys.iter().map(|survey| survey.entries as usize).sum(),
            counts: vec![0; numbers.iter().max().map_or(0, |&highest| highest as usize + 1)],
            columns: Vec::new(),
            cols_on_shards: numbers.len(),
            only_ones: surveys.iter().all(|survey| survey.only_ones),
            least_draw: surveys.iter().map(|survey| survey.least_draw).fold(1.0, f64::min),
        };
        for ((forms, count), &number) in surveys.into_iter().flat_map(|survey| survey.cols).zip(numbers) {
            census.counts[number as usize] += count as usize;
            census.columns.extend(forms.into_iter().map(|form| (form, number)));
        }
        census.columns.sort_unstable();
        census.columns.dedup();
        census
    }

    pub fn cells(&self) -> usize {
        self.counts.iter().sum()
    }

    /// What the values of a `sample` may have been meant as.
    pub fn remarks(&self, sample: &Dataset, options: &Options) -> Vec<Remark> {
        let share = sample.cells.cells() as f64 / self.cells() as f64;
        let duplicated = (share * self.untidy.duplicated as f64) as usize;
        let tally = Tally {
            duplicated,
            ..self.tally
        };
        suspected_code(sample)
            .into_iter()
            .chain(suspected_events(sample, tally, options))
            .collect()
    }

    /// The rows whose draws are under this are the sample. At least one has cells.
    pub fn sampled_share(&self, memory_limit: usize) -> f64 {
        let bytes = self.entries * BYTES_PER_SAMPLED_ENTRY + self.rows * BYTES_PER_SAMPLED_ROW;
        let share = (SAMPLE_ENTRIES / self.entries as f64).min(memory_limit as f64 / bytes as f64);
        share.max(self.least_draw.next_up())
    }
}
