//! Reads a source, and any features, into a dataset.

mod features;
mod meter;
mod roles;
mod scan;
mod scanned;
pub mod untidy;

pub use meter::Meter;
pub use roles::Roles;
pub use scan::{CellReader, cell_name};
pub use scanned::Scanned;

use super::error::{Code, Result, SqlError};
use super::ids::{IdKind, Ids};
use super::memory::TrimOnDrop;
use super::notices::{notice, remark};
use super::query::Mode;
use super::source::Source;
use super::workers;
use mc_core::options::Options;
use mc_core::schema::{Dataset, Declared, Reading, Tally, suspected_code, suspected_events};
use mc_core::targeted::budget;
use mc_numeric::matrix::{Axis, Duplicates, Pair};
use scan::Scan;

pub struct Matrix {
    pub ids: Pair<Ids>,
    pub data: Dataset,
    _trim: TrimOnDrop,
}

/// A source with its columns chosen.
pub struct Input {
    pub source: Source,
    pub roles: Roles,
    pub kinds: Pair<IdKind>,
    pub declared: Declared,
    features: Pair<Option<Source>>,
}

/// The error for a model that would have no cell.
pub fn empty_source() -> SqlError {
    SqlError::new(
        Code::ERRCODE_DATA_EXCEPTION,
        "the source is empty: it has no observed values",
        "Load the source, and try again. No model was changed.",
    )
}

/// The error for a cell whose values the rule cannot merge.
pub fn unmergeable(rule: Duplicates, cell: &str) -> SqlError {
    match rule {
        Duplicates::Error => SqlError::new(
            Code::ERRCODE_CARDINALITY_VIOLATION,
            format!("duplicate values at {cell}"),
            "Remove them, or set the option duplicates to mean, sum, min, max or latest.",
        ),
        _ => SqlError::new(
            Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
            format!("the sum of the values at {cell} is out of range for float8"),
            "Scale the values in a source query.",
        ),
    }
}

impl Input {
    /// `names` and `valueless` are as [`Roles::choose`] takes them.
    pub fn new(source: &str, names: &[Option<String>; 3], valueless: bool, options: &Options) -> Result<Self> {
        let source = Source::resolve("source", source)?;
        let roles = Roles::choose(&source, names, valueless, options)?;
        let kinds = Pair::try_from_fn(|axis| IdKind::of(&source.columns[roles.ids[axis]]))?;
        if options.symmetric && !kinds.rows.same_as(kinds.cols) {
            let message = "symmetric needs row and column ids of one type";
            return Err(SqlError::new(
                Code::ERRCODE_DATATYPE_MISMATCH,
                message,
                "Cast them in a source query.",
            ));
        }
        let features = Pair::try_from_fn(|axis| {
            options.features[axis]
                .as_deref()
                .map(|given| features::resolve(axis, given))
                .transpose()
        })?;
        Ok(Self {
            declared: Declared {
                is_valueless: roles.value.is_none(),
                has_timed_ids: kinds.map(|kind| kind.stored.is_time()),
                ..Declared::default()
            },
            source,
            roles,
            kinds,
            features,
        })
    }

    pub fn read(&self, options: &Options) -> Result<Matrix> {
        if options.sharded {
            return Err(SqlError::invalid_argument(
                "only a stored model can be sharded",
                "Use targeted_fit, or leave out the option sharded.",
            ));
        }
        if options.time.is_some() || options.weight.is_some() || options.repeats {
            self.read_as::<[f64; 3]>(options)
        } else {
            self.read_as::<f64>(options)
        }
    }

    pub fn report_unused_dates(&self, events: bool) {
        if let Some(name) = self.roles.unused_dates(&self.source).filter(|_| events) {
            notice(
                format!("column \"{name}\" is not used, so old events count as much as new ones"),
                Some("If it says when each happened, name it with the option time."),
            );
        }
    }

    fn read_as<T: Scanned>(&self, options: &Options) -> Result<Matrix> {
        let mut scan = Scan::<T>::new(
            CellReader::new(&self.source, &self.roles, options)?,
            self.kinds,
            &self.declared,
        );
        self.source
            .read(&self.roles.wanted(), Mode::Parallel, |row| scan.add(row))?;
        let owner = |axis: Axis| if options.symmetric { Axis::Row } else { axis };
        let tables = Pair::try_from_fn(|axis| {
            self.features[axis]
                .as_ref()
                .map(|source| features::Table::read(source, axis, &mut scan.ids[owner(axis)]))
                .transpose()
        })?;
        scan.finish()?;
        let Scan {
            reader,
            ids,
            triples,
            only_ones,
            tally,
            ..
        } = scan;
        let declared = self.declared.clone();
        let events = declared.events(options, only_ones).value;
        let (ids, numbers) = Ids::both_sorted(&ids.rows, &ids[owner(Axis::Col)]);
        let shape = ids.map(Ids::count);
        let rule = options.duplicates(events);
        let mut untidy = reader.untidy;
        if !events {
            options.check_values()?;
        }
        let reading = Reading {
            duplicates: rule,
            is_events: events,
            has_weights: options.weight.is_some(),
            has_times: options.time.is_some(),
        };
        let assemble = || {
            let merge = if options.symmetric {
                T::merge_mirrored
            } else {
                <T as Scanned>::merge
            };
            let merged = merge(triples, &numbers, shape, reading)?;
            let data = Dataset {
                declared,
                has_only_ones: only_ones,
                ..merged.data
            };
            let duplicated = if events { 0 } else { merged.duplicated };
            (untidy.duplicated, untidy.not_events) = (duplicated, merged.not_events);
            let tally = Tally { duplicated, ..tally };
            let remarks = (!events).then(|| [suspected_code(&data), suspected_events(&data, tally, options)]);
            Ok((data, remarks))
        };
        let (mut data, remarks) = workers::run(0, assemble)?
            .map_err(|at: Pair<usize>| unmergeable(rule, &cell_name(ids.rows.get(at.rows), ids.cols.get(at.cols))))?;
        untidy::report(&untidy, rule);
        untidy::report_ids(&ids, options.symmetric);
        remarks.into_iter().flatten().flatten().for_each(remark);
        self.report_unused_dates(events);
        for (axis, table) in [(Axis::Row, tables.rows), (Axis::Col, tables.cols)] {
            if let Some(table) = table {
                (data.features[axis], data.categories[axis]) = table.encode(&ids[axis], &numbers[axis])?;
            }
            data.coordinates[axis] = ids[axis].coordinates();
        }
        if data.cells.cells() > 0 {
            options.check_shape(shape)?;
        }
        Ok(Matrix {
            ids,
            data,
            _trim: TrimOnDrop,
        })
    }
}

impl Matrix {
    /// The bytes that the matrix takes.
    pub fn bytes(&self) -> usize {
        self.ids.rows.bytes() + self.ids.cols.bytes() + budget::of_dataset(&self.data)
    }

    /// How many cells are observed.
    pub fn cells(&self) -> usize {
        self.data.cells.cells()
    }
}
