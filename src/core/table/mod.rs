//! Fills a wide table: a record is a row of the matrix, a number is one column, and a category is several indicators.

mod entities;
mod order;
mod side_by_side;

use crate::model::Head;
use crate::options::Options;
use crate::plan::Purpose;
use crate::schema::{Dataset, Remark, WideTable, suspected_code};
use crate::targeted::fit;
use entities::Entities;
use mc_numeric::matrix::Csr;
use mc_numeric::parallel;
pub use order::{Order, Place};
use std::cmp::Ordering;
use std::ops::Range;

/// The most categories that a fill is chosen among.
pub const MOST_CATEGORIES: usize = 32;

/// One column of the table.
pub struct Column<'a> {
    /// For each record, its number or the number of its category. NaN if it has none.
    pub values: Vec<f64>,
    /// How many categories there are, if it holds categories.
    pub categories: Option<usize>,
    /// The records whose value is wanted.
    pub holes: &'a [u32],
}

/// What a column's holes are to hold.
pub struct Fills {
    /// The commonest categories, from the top. Each has an indicator, but for the first if the others imply it.
    candidates: Vec<u32>,
    cols: Range<usize>,
    /// For each hole in turn, the estimates of those columns of the matrix.
    estimates: Vec<f64>,
}

/// The fills of each column, with what the user should hear of the fit.
pub struct Filled {
    pub fills: Vec<Fills>,
    /// `None` if no column varies, or if each entity's own values did better than any model.
    pub head: Option<Head>,
    pub remark: Option<Remark>,
}

impl Column<'_> {
    /// How many columns of the matrix it takes.
    pub fn width(&self) -> usize {
        match self.categories {
            None => 1,
            Some(count @ ..=MOST_CATEGORIES) => count.saturating_sub(1),
            Some(_) => MOST_CATEGORIES,
        }
    }

    fn commonest(&self) -> Vec<u32> {
        let Some(count) = self.categories else {
            return Vec::new();
        };
        let mut counts = vec![0usize; count];
        for &category in self.values.iter().filter(|value| !value.is_nan()) {
            counts[category as usize] += 1;
        }
        let mut commonest: Vec<u32> = (0..count as u32).collect();
        commonest.sort_by_key(|&category| std::cmp::Reverse(counts[category as usize]));
        commonest.truncate(MOST_CATEGORIES);
        commonest
    }
}

impl Fills {
    /// The estimate for a hole in a column of numbers. Holes are counted from zero.
    pub fn number(&self, hole: usize) -> f64 {
        self.estimates[hole]
    }

    /// The categories that a hole may hold, the likeliest first.
    pub fn categories(&self, hole: usize) -> Vec<u32> {
        let own = &self.estimates[hole * self.cols.len()..][..self.cols.len()];
        let implied = (own.len() < self.candidates.len()).then(|| 1.0 - own.iter().sum::<f64>());
        let chances = implied.into_iter().chain(own.iter().copied());
        let mut ranked: Vec<(u32, f64)> = self.candidates.iter().copied().zip(chances).collect();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
        ranked.into_iter().map(|(category, _)| category).collect()
    }

    /// The (column, value) cells of the matrix that stand for one value of the table.
    fn cells(&self, value: f64) -> impl Iterator<Item = (usize, f64)> {
        let indicated = &self.candidates[self.candidates.len().saturating_sub(self.cols.len())..];
        let cell = move |(k, col)| {
            (
                col,
                indicated
                    .get(k)
                    .map_or(value, |&own: &u32| f64::from(f64::from(own) == value)),
            )
        };
        self.cols.clone().enumerate().filter(move |_| !value.is_nan()).map(cell)
    }

    fn estimate(&mut self, of_cell: &(dyn Fn(usize, usize) -> f64 + Sync), holes: &[u32], rows: &[usize]) {
        let of_holes = |holes: &[u32]| {
            let of_hole = |&record: &u32| self.cols.clone().map(move |col| of_cell(rows[record as usize], col));
            holes.iter().flat_map(of_hole).collect()
        };
        self.estimates = parallel::concatenated(parallel::map(holes.chunks(256), of_holes));
    }
}

/// Of columns that each have a value, and are all as long.
pub fn fill(columns: Vec<Column>, mut order: Option<Order>, options: &Options) -> Filled {
    let (mut fills, mut fields) = (Vec::new(), Vec::new());
    for column in &columns {
        let cols = fields.len()..fields.len() + column.width();
        fields.resize(cols.end, cols.start);
        fills.push(Fills {
            candidates: column.commonest(),
            cols,
            estimates: Vec::new(),
        });
    }
    if fields.is_empty() {
        return Filled {
            fills,
            head: None,
            remark: None,
        };
    }
    let count = columns[0].values.len();
    if let Some(order) = &mut order {
        order.break_ties(|a, b| {
            let each = columns
                .iter()
                .map(|column| column.values[a].total_cmp(&column.values[b]));
            each.fold(Ordering::Equal, Ordering::then)
        });
    }
    let in_order = |order: &Order| order.places().iter().map(|place| place.record).collect();
    let records: Vec<u32> = order.as_ref().map_or_else(|| (0..count as u32).collect(), in_order);
    let mut data = Dataset::new(Csr::collect(count, fields.len(), |row| {
        let record = records[row] as usize;
        columns
            .iter()
            .zip(&fills)
            .flat_map(move |(column, own)| own.cells(column.values[record]))
    }));
    let holes: Vec<&[u32]> = columns.into_iter().map(|column| column.holes).collect();
    let mut rows = vec![0; count];
    records
        .iter()
        .enumerate()
        .for_each(|(row, &record)| rows[record as usize] = row);
    let mut estimate_all = |of_cell: &(dyn Fn(usize, usize) -> f64 + Sync)| {
        fills
            .iter_mut()
            .zip(&holes)
            .for_each(|(own, holes)| own.estimate(of_cell, holes, &rows));
    };
    let entities = order.as_ref().filter(|order| order.entities().nth(1).is_some());
    let series = order.as_ref().filter(|_| entities.is_none());
    data.declared.table = Some(WideTable {
        is_ordered: series.is_some(),
        fields,
    });
    data.declared.has_timed_ids.rows = series.is_some_and(|order| order.is_timed);
    data.coordinates.rows = series.map(|order| order.places().iter().map(|place| place.time).collect());
    let head = if let Some(order) = entities {
        let fitted = Entities::fit(&data, order, options);
        estimate_all(&|row, col| fitted.estimate(row, col));
        fitted.into_head()
    } else {
        let model = fit(&data, options, Purpose::Estimates);
        estimate_all(&|row, col| model.estimate(row, col).value);
        Some(model.head)
    };
    Filled {
        fills,
        remark: suspected_code(&data),
        head,
    }
}
