//! Shards and a host in this process, for tests. Ids are whole numbers.

use super::{Failure, Fitted, Holding, Host, Request, Shards, Sketch, decode, encode, fit, perform};
use crate::options::Options;
use crate::schema::{Dataset, Declared, Reading, Remark, Tally, Untidy};
use crate::targeted::Previous;
use mc_numeric::matrix::{Axis, Pair, Triple, Triples};
use std::collections::BTreeSet;
use std::convert::Infallible;

/// A row's id, a column's, a value and a time.
pub type Entry = (u32, u32, f64, f64);

/// The distinct ones, in order.
fn distinct(ids: impl Iterator<Item = u32>) -> Vec<u32> {
    ids.collect::<BTreeSet<u32>>().into_iter().collect()
}

fn place(ids: &[u32], id: u32) -> u32 {
    ids.partition_point(|&other| other < id) as u32
}

/// What the shard with this number and these entries says to a request, unless it refuses it.
pub fn answer(shard: i64, entries: &[Entry], request: &[u8]) -> Option<Vec<u8>> {
    let request: Request = decode(request).ok()?;
    let mut sketch = Sketch::default();
    entries.iter().for_each(|entry| sketch.count(entry.0, entry.1, entry.2));
    let is_wanted = request.row_filter();
    let wanted = || entries.iter().filter(|entry| is_wanted(entry.0));
    let ids = Pair {
        rows: distinct(wanted().map(|entry| entry.0)),
        cols: distinct(wanted().map(|entry| entry.1)),
    };
    let mut triples = Triples::default();
    for &(row, col, value, time) in wanted() {
        let (row, col, value) = (place(&ids.rows, row), place(&ids.cols, col), [value, 1.0, time]);
        triples.push(Triple { row, col, value }).ok()?;
    }
    let col_forms: Vec<Vec<String>> = ids.cols.iter().map(|id| vec![id.to_string()]).collect();
    let (cols, width) = request.number_columns(&col_forms);
    let rows = (0..ids.rows.len() as u32).collect();
    let shape = Pair {
        rows: ids.rows.len(),
        cols: width,
    };
    let data = Dataset {
        has_only_ones: wanted().all(|entry| entry.2 == 1.0),
        ..request
            .reading
            .merge(triples.sorted(&Pair { rows, cols }, shape))
            .ok()?
            .data
    };
    let holding = Holding {
        shard,
        data,
        row_ids: ids.rows.iter().map(u32::to_string).collect(),
        col_forms,
        hashes: ids.rows,
        sketch,
        untidy: Untidy::default(),
        tally: Tally::default(),
    };
    perform(&request, holding).map(|reply| encode(&reply))
}

/// A function from a request to the replies is all that shards need be.
impl<F: FnMut(&[u8]) -> Vec<Vec<u8>>> Shards<Infallible> for F {
    fn ask(&mut self, request: &[u8], each: &mut dyn FnMut(&[u8])) -> Result<(), Infallible> {
        self(request).iter().for_each(|reply| each(reply));
        Ok(())
    }
}

/// Its limit decides the sample and the pages, and is not enforced.
struct Local {
    memory_limit: usize,
    ids: Pair<Vec<u32>>,
}

impl Host for Local {
    type Error = Infallible;

    fn memory_limit(&self) -> usize {
        self.memory_limit
    }

    fn compute<T: Send>(&self, _: usize, job: impl FnOnce() -> T + Send) -> Result<T, Infallible> {
        Ok(job())
    }

    fn number<'a>(&mut self, axis: Axis, ids: impl Iterator<Item = &'a str>) -> Result<Vec<u32>, Infallible> {
        let ids: Vec<u32> = ids.map(|id| id.parse().unwrap_or_default()).collect();
        self.ids[axis] = distinct(ids.iter().copied());
        Ok(ids.into_iter().map(|id| place(&self.ids[axis], id)).collect())
    }

    fn report(&mut self, _: Untidy, _: Reading, _: Vec<Remark>) {}

    fn previous(&mut self, _: usize) -> Result<Option<(Previous, usize)>, Infallible> {
        Ok(None)
    }
}

/// The model, and its ids.
pub fn fit_by(
    mut shards: impl FnMut(&[u8]) -> Vec<Vec<u8>>,
    memory_limit: usize,
    options: &Options,
) -> Result<(Fitted, Pair<Vec<u32>>), Failure<Infallible>> {
    let ids = Pair::default();
    let mut host = Local { memory_limit, ids };
    Ok((fit(&mut host, &mut shards, &Declared::default(), options)?, host.ids))
}
