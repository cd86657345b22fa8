//! Reads a source into a matrix, and tells the user what was untidy about it.

use super::datum::Value;
use super::error::{Code, Result, SqlError, counted, notice};
use super::ids::{IdKind, Ids};
use super::query::Mode;
use super::source::Source;
use super::values::ValueReader;
use super::workers::{self, Reporter, TrimOnDrop};
use super::{settings, text};
use crate::control::Halt;
use crate::matrix::{Assembled, Duplicates, Lines, Pair, Triple, Triples};
use crate::options::Options;
use crate::targeted::budget;
use std::time::{Duration, Instant};

/// Memory and progress are looked at after this many rows, or this many bytes of new ids.
const ROWS_PER_CHECK: usize = 1 << 14;
const ID_BYTES_PER_CHECK: usize = 1 << 20;
/// Past the memory limit, rows are counted for this long, so that the refusal can give the whole need.
const COUNTING: Duration = Duration::from_millis(500);

pub struct Matrix {
    pub ids: Pair<Ids>,
    pub cells: Lines<f64>,
    _trim: TrimOnDrop,
}

/// A source with its row, column and value columns chosen.
pub struct Input {
    pub source: Source,
    pub columns: [usize; 3],
    pub kinds: Pair<IdKind>,
}

fn cell_name(row: Value, col: Value) -> String {
    format!("row {}, column {}", text::excerpt(&row.string()), text::excerpt(&col.string()))
}

/// The state of a scan.
struct Scan<'a> {
    options: &'a Options,
    ids: Pair<Ids>,
    triples: Triples,
    rows: usize,
    null_ids: usize,
    not_numbers: usize,
    id_bytes_checked: usize,
    /// When the limit was passed, and the rows read by then.
    over_budget: Option<(Instant, usize)>,
    reporter: Reporter,
}

impl Scan<'_> {
    fn id_bytes(&self) -> usize {
        self.ids.rows.bytes() + self.ids.cols.bytes()
    }

    /// The least that a fit of the rows so far would need.
    fn need(&self) -> usize {
        let cells = self.triples.count() + self.over_budget.map_or(0, |(_, rows)| self.rows - rows);
        self.id_bytes() + budget::first_need(cells, self.ids.map(Ids::count), self.options)
    }

    #[cold]
    fn check(&mut self) -> Result<()> {
        self.id_bytes_checked = self.id_bytes();
        self.reporter.tick(|| format!("reading the source, {} so far", counted(self.rows, "row")));
        match self.over_budget {
            Some((since, _)) if since.elapsed() > COUNTING => Err(Halt::OverBudget { need: self.need() }.into()),
            Some(_) => Ok(()),
            None if self.need() > settings::max_memory() => {
                self.over_budget = Some((Instant::now(), self.rows));
                Ok(())
            }
            // Growing the lists of ids may double them.
            None => workers::require_memory(0, self.id_bytes()),
        }
    }

    fn report_untidiness(&self, duplicated: usize) {
        if self.null_ids > 0 {
            notice(format!("skipped {} with a NULL id", counted(self.null_ids, "row")), None);
        }
        if self.not_numbers > 0 {
            notice(
                format!("treated {} (NaN, empty, NA or the like) as missing", counted(self.not_numbers, "value")),
                None,
            );
        }
        let padded = |ids: &Ids| {
            let texts = (0..ids.count()).map(|number| ids.get(number)).filter(|id| id.kind.is_text());
            texts.filter(|id| id.bytes().trim_ascii().len() < id.bytes().len()).count()
        };
        if let padded @ 1.. = padded(&self.ids.rows) + padded(&self.ids.cols) {
            let hint = "Ids are compared exactly. If the spaces are not meant, use trim() in a source query.";
            notice(format!("found {} with spaces at the start or end", counted(padded, "id")), Some(hint));
        }
        if duplicated > 0 {
            let rule = format!("{:?}", self.options.duplicates.unwrap_or_default()).to_lowercase();
            let hint = "The option duplicates chooses mean, sum, min, max or error.";
            notice(
                format!("found duplicate values for {}, and took their {rule}", counted(duplicated, "cell")),
                Some(hint),
            );
        }
    }
}

impl Input {
    pub fn new(source: &str, names: &[Option<String>; 3]) -> Result<Self> {
        let source = Source::resolve("source", source)?;
        let columns = source.triple(names)?;
        let kinds = Pair::try_from_fn(|axis| IdKind::of(&source.columns[axis.orient(columns[0], columns[1]).0]))?;
        Ok(Self { source, columns, kinds })
    }

    fn scan<'a>(&self, options: &'a Options) -> Result<Scan<'a>> {
        let mut values = ValueReader::for_column(&self.source.columns[self.columns[2]])?;
        let mut scan = Scan {
            options,
            ids: self.kinds.map(|&kind| Ids::new(kind)),
            triples: Triples::default(),
            rows: 0,
            null_ids: 0,
            not_numbers: 0,
            id_bytes_checked: 0,
            over_budget: None,
            reporter: Reporter::start(),
        };
        self.source.read(self.columns, Mode::Parallel, |row, [row_at, col_at, value_at]| {
            if scan.rows.is_multiple_of(ROWS_PER_CHECK) || scan.id_bytes() > scan.id_bytes_checked + ID_BYTES_PER_CHECK
            {
                scan.check()?;
            }
            scan.rows += 1;
            if scan.over_budget.is_some() {
                return Ok(());
            }
            let (Some(row_id), Some(col_id)) = (row.get(row_at), row.get(col_at)) else {
                scan.null_ids += 1;
                return Ok(());
            };
            let (row_number, col_number) = (scan.ids.rows.intern(row_id)?, scan.ids.cols.intern(col_id)?);
            match row.get(value_at).map(|value| values.read(value)) {
                None => {}
                Some(Err(bad)) => return Err(bad.at(&cell_name(row_id, col_id))),
                Some(Ok(value)) if value.is_nan() => scan.not_numbers += 1,
                Some(Ok(value)) => scan.triples.push(Triple { row: row_number, col: col_number, value })?,
            }
            Ok(())
        })?;
        workers::require_memory(scan.need(), scan.id_bytes())?;
        Ok(scan)
    }

    pub fn read(&self, options: &Options) -> Result<Matrix> {
        let mut scan = self.scan(options)?;
        let ((rows, row_numbers), (cols, col_numbers)) = (scan.ids.rows.sorted(), scan.ids.cols.sorted());
        let (ids, numbers) = (Pair { rows, cols }, Pair { rows: row_numbers, cols: col_numbers });
        let (triples, shape, rule) =
            (std::mem::take(&mut scan.triples), ids.map(Ids::count), options.duplicates.unwrap_or_default());
        let assembled = workers::run(0, || triples.assemble(&numbers, shape, rule))?;
        let Assembled { rows: cells, duplicated } = assembled.map_err(|at| {
            let cell = cell_name(ids.rows.get(at.rows), ids.cols.get(at.cols));
            match rule {
                Duplicates::Error => SqlError::new(
                    Code::ERRCODE_CARDINALITY_VIOLATION,
                    format!("duplicate values at {cell}"),
                    "Remove them, or set the option duplicates to mean, sum, min or max.",
                ),
                _ => SqlError::new(
                    Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
                    format!("the sum of the values at {cell} is out of range for float8"),
                    "Scale the values in a source query.",
                ),
            }
        })?;
        scan.report_untidiness(duplicated);
        if cells.cells() > 0 {
            options.check_shape(shape)?;
        }
        Ok(Matrix { ids, cells, _trim: TrimOnDrop })
    }
}

impl Matrix {
    /// The bytes that the matrix takes.
    pub fn bytes(&self) -> usize {
        self.ids.rows.bytes() + self.ids.cols.bytes() + self.cells.cells() * budget::INPUT_PER_CELL
    }
}
