//! Watches a scan's memory and reports its progress.

use crate::pg::error::Result;
use crate::pg::memory;
use crate::pg::notices::counted;
use crate::pg::progress::Reporter;
use crate::pg::settings;
use mc_numeric::control::Halt;
use std::time::{Duration, Instant};

/// Memory and progress are looked at after this many rows, or this many bytes of new ids.
const ROWS_PER_CHECK: usize = 1 << 14;
const ID_BYTES_PER_CHECK: usize = 1 << 20;
/// Past the memory limit, rows are counted for this long, so that the refusal can give the whole need.
const COUNTING: Duration = Duration::from_millis(500);

pub struct Meter {
    rows: usize,
    id_bytes_checked: usize,
    /// When the limit was passed, and the rows read by then.
    over_budget: Option<(Instant, usize)>,
    reporter: Reporter,
}

impl Meter {
    pub fn start() -> Self {
        Self {
            rows: 0,
            id_bytes_checked: 0,
            over_budget: None,
            reporter: Reporter::start(),
        }
    }

    /// Counts a row, and says whether to keep it. `need` gives the bytes for the rows kept and this many more.
    #[inline]
    pub fn admit(&mut self, id_bytes: usize, need: impl FnOnce(usize) -> usize) -> Result<bool> {
        if self.rows.is_multiple_of(ROWS_PER_CHECK) || id_bytes > self.id_bytes_checked + ID_BYTES_PER_CHECK {
            self.check(id_bytes, need(self.skipped()))?;
        }
        self.rows += 1;
        Ok(self.over_budget.is_none())
    }

    /// The rows that were only counted.
    pub fn skipped(&self) -> usize {
        self.over_budget.map_or(0, |(_, rows)| self.rows - rows)
    }

    #[cold]
    fn check(&mut self, id_bytes: usize, need: usize) -> Result<()> {
        self.id_bytes_checked = id_bytes;
        self.reporter
            .tick("reading the source", || format!("{} so far", counted(self.rows, "row")));
        match self.over_budget {
            Some((since, _)) if since.elapsed() > COUNTING => Err(Halt::OverBudget { need }.into()),
            Some(_) => Ok(()),
            None if need > settings::max_memory() => {
                self.over_budget = Some((Instant::now(), self.rows));
                Ok(())
            }
            // Growing the lists of ids may double them.
            None => memory::require_memory(0, id_bytes),
        }
    }
}
