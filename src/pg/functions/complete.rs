//! `targeted_complete`.

use super::one_shot::fit_if_any;
use crate::pg::call::{Call, Returned};
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::Ids;
use crate::pg::input::Matrix;
use crate::pg::notices::notice;
use crate::pg::output::{Field, IntoField, Rows, fields};
use crate::pg::packed::{Packed, Texts};
use crate::pg::progress::Reporter;
use crate::pg::query::Mode;
use crate::pg::settings;
use crate::pg::source::Source;
use crate::pg::store::Recipe;
use crate::pg::workers;
use hashbrown::HashMap;
use mc_core::model::{Estimate, Model, Profile, WholeRows};
use mc_core::plan::Purpose;
use mc_numeric::control::enter_phase;
use mc_numeric::matrix::{Axis, Csr, Pair};
use mc_numeric::parallel;

pub fn complete(call: &Call) -> Returned {
    let (input, options) = Recipe::from_call(call, 0, 6)?.check()?;
    let pairs = |given: String| {
        Source::resolve("cells", &given)?.require_columns(
            2,
            "cells",
            "Its first two columns are the row and column ids.",
        )
    };
    let wanted = call.string(4).map(pairs).transpose()?;
    let include_observed = call.flag(5) == Some(true);
    let mut rows = Rows::of(call)?;
    let matrix = input.read(&options)?;
    if wanted.is_none() && count_output(&matrix, include_observed)? == 0 && matrix.cells() > 0 {
        notice(
            "the matrix is fully observed: no cell is missing",
            Some("Pass include_observed => true for the observed cells."),
        );
        return Ok(None);
    }
    let model = fit_if_any(&matrix, &options, Purpose::Estimates)?;
    match (wanted, model) {
        (Some(wanted), model) => put_wanted(&mut rows, &wanted, options.time.is_some(), &matrix, model.as_ref())?,
        (None, Some(model)) => put_all(&mut rows, &matrix, &model, include_observed)?,
        (None, None) => {}
    }
    Ok(None)
}

fn count_output(matrix: &Matrix, include_observed: bool) -> Result<usize> {
    let shape = matrix.ids.map(Ids::count);
    let limit = settings::max_output_cells();
    let count = shape.rows * shape.cols - if include_observed { 0 } else { matrix.cells() };
    if count <= limit {
        return Ok(count);
    }
    Err(SqlError::new(
        Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
        format!("the result would have {count} cells, more than targeted_mc.max_output_cells ({limit})"),
        "Ask for the cells that you need with cells => '...', use targeted_fit and targeted_recommend, or raise targeted_mc.max_output_cells.",
    ))
}

#[inline]
fn result_row(ids: Pair<Field>, estimate: Option<Estimate>, observed: Option<f64>) -> [Field; 6] {
    let value = observed.or(estimate.map(|estimate| estimate.value));
    let stddev = observed.map(|_| 0.0).or(estimate.and_then(|estimate| estimate.stddev));
    fields![
        ids.rows,
        ids.cols,
        value,
        stddev,
        estimate.and_then(|estimate| estimate.block),
        observed.is_some()
    ]
}

fn put_all(rows: &mut Rows, matrix: &Matrix, model: &Model, include_observed: bool) -> Result<()> {
    let whole = workers::run(matrix.bytes(), || WholeRows::new(model))?;
    let texts = matrix.ids.map(Ids::texts);
    let mut reporter = Reporter::start();
    for (row, row_id) in texts.rows.iter().enumerate() {
        reporter.tick("writing results", || format!("row {row} of {}", texts.rows.len()));
        let estimate = whole.row(row);
        let mut cells = matrix.data.cells.entries(row).peekable();
        rows.extend(texts.cols.iter().enumerate().filter_map(|(col, col_id)| {
            let observed = cells.next_if(|cell| cell.0 == col).map(|cell| cell.1);
            let ids = Pair {
                rows: row_id.field(),
                cols: col_id.field(),
            };
            (observed.is_none() || include_observed).then(|| result_row(ids, Some(estimate(col)), observed))
        }));
    }
    Ok(())
}

/// Cells that were asked for. Looking them up together, on the workers, hides the waits for memory.
#[derive(Default)]
struct Asked {
    /// As they were given, so that the result joins to the request.
    ids: Vec<Pair<Option<Packed>>>,
    texts: Texts,
    /// `None` for an id that is unknown or NULL.
    lines: Vec<Pair<Option<u32>>>,
    /// For an unknown id on an ordered axis, by the cell's place in the batch.
    newcomers: HashMap<usize, Profile>,
    /// Empty unless the cells have times.
    times: Vec<Option<f64>>,
}

impl Asked {
    const MOST_CELLS: usize = 1 << 15;
    const MOST_BYTES: usize = 1 << 20;
    /// Fewer cells than this are not worth starting threads for.
    const FEW_CELLS: usize = 1 << 10;

    fn add(&mut self, ids: Pair<Option<Value>>, known: &Pair<Ids>, model: Option<&Model>) -> Result<()> {
        let lines = Pair::try_from_fn(|axis| ids[axis].map_or(Ok(None), |id| known[axis].look_up(id)))?;
        if let Some((head, axis)) = model.and_then(|model| Some((&model.head, model.head.schema.order.value?)))
            && let Some(id) = ids[axis].filter(|_| lines[axis].is_none())
        {
            let coordinate = known[axis].kind.coordinate(id)?;
            self.newcomers.extend(
                head.newcomer(axis, coordinate)
                    .map(|profile| (self.lines.len(), profile)),
            );
        }
        self.lines.push(lines);
        self.ids
            .push(Pair::from_fn(|axis| ids[axis].map(|id| self.texts.add(id))));
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.ids.len() == Self::MOST_CELLS || self.texts.bytes() > Self::MOST_BYTES
    }

    fn answer(self, rows: &mut Rows, cells: &Csr<f64>, model: Option<&Model>) -> Result<()> {
        let look_up = |cell: usize| {
            let ids = self.ids[cell];
            let lines = self.lines[cell];
            let Some(model) = model.filter(|_| ids.rows.is_some() && ids.cols.is_some()) else {
                return (None, None);
            };
            let is_ordered = |axis: Axis| model.head.schema.order.value == Some(axis);
            let profile = |axis: Axis| match lines[axis] {
                Some(line) => Some(&model.profiles[axis][line as usize]),
                None => self.newcomers.get(&cell).filter(|_| is_ordered(axis)),
            };
            let time = self.times.get(cell).copied().flatten();
            let observed = lines
                .rows
                .zip(lines.cols)
                .and_then(|(row, col)| cells.get(row as usize, col as usize));
            (
                Some(model.head.estimate_at(profile(Axis::Row), profile(Axis::Col), time)),
                observed,
            )
        };
        let all = 0..self.ids.len();
        let answers: Vec<_> = if all.len() < Self::FEW_CELLS {
            all.map(look_up).collect()
        } else {
            workers::run(0, || {
                enter_phase("estimating cells");
                parallel::tabulate(all.len(), 256, look_up)
            })?
        };
        rows.extend(self.ids.iter().zip(answers).map(|(ids, (estimate, observed))| {
            result_row(ids.map(|id| id.map(|id| self.texts.datum(id))), estimate, observed)
        }));
        Ok(())
    }
}

/// Whether any cell has been asked for, and whether the source has either id of any.
#[derive(Default)]
struct Recognised {
    any_asked: bool,
    any_known: bool,
}

impl Recognised {
    fn count(&mut self, lines: Pair<Option<u32>>) {
        self.any_asked = true;
        self.any_known |= lines.rows.or(lines.cols).is_some();
    }

    fn report(&self) {
        if self.any_asked && !self.any_known {
            notice(
                "the source has none of the ids in cells, so each gets a typical value",
                Some("Give the row id first and the column id second, as the source has them."),
            );
        }
    }
}

/// If the fit is `timed`, a third column of `wanted` holds the cells' times.
fn put_wanted(rows: &mut Rows, wanted: &Source, timed: bool, matrix: &Matrix, model: Option<&Model>) -> Result<()> {
    let time = wanted.columns.get(2).filter(|_| timed);
    if let Some(column) = time.filter(|column| !column.kind.has_coordinates()) {
        let message = format!(
            "the third column of cells has type {}, which holds no times",
            column.kind.name()
        );
        return Err(SqlError::new(
            Code::ERRCODE_DATATYPE_MISMATCH,
            message,
            "Give a time there, or only the two ids.",
        ));
    }
    let (mut asked, mut recognised) = (Asked::default(), Recognised::default());
    let cells = &matrix.data.cells;
    wanted.read(
        if time.is_some() { &[0, 1, 2] } else { &[0, 1] },
        Mode::Volatile,
        |cell| {
            asked.add(
                Pair {
                    rows: cell.get(0),
                    cols: cell.get(1),
                },
                &matrix.ids,
                model,
            )?;
            recognised.count(asked.lines[asked.lines.len() - 1]);
            asked
                .times
                .extend(time.map(|_| cell.get(2).and_then(Value::coordinate)));
            if asked.is_full() {
                std::mem::take(&mut asked).answer(rows, cells, model)
            } else {
                Ok(())
            }
        },
    )?;
    if model.is_some() {
        recognised.report();
    }
    asked.answer(rows, cells, model)
}
