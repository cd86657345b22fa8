//! Which of a source's columns holds what.

use crate::pg::error::{Code, Result, SqlError};
use crate::pg::source::Source;
use mc_core::options::{Feedback, Options};
use mc_numeric::matrix::Pair;

const USUAL: [&[&str]; 3] = [&["row", "row_id"], &["col", "col_id"], &["value"]];

/// Positions among the source's columns.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Roles {
    pub ids: Pair<usize>,
    /// `None` if each of the source's rows is one event.
    pub value: Option<usize>,
    pub time: Option<usize>,
    pub weight: Option<usize>,
}

/// The choice, if it is complete and repeats no column.
fn distinct(choice: &[Option<usize>]) -> Option<Vec<usize>> {
    let columns: Vec<usize> = choice.iter().copied().collect::<Option<_>>()?;
    (0..columns.len())
        .all(|k| !columns[..k].contains(&columns[k]))
        .then_some(columns)
}

/// The first `count` of the row, column and value columns: those given, else by their usual names, else in order.
fn choose(source: &Source, given: &[Option<usize>], free: &[usize]) -> Option<Vec<usize>> {
    let usual = |k: usize| {
        USUAL[k]
            .iter()
            .find_map(|name| source.named(name).ok().filter(|column| free.contains(column)))
    };
    let by_name: Vec<_> = (0..given.len()).map(|k| given[k].or_else(|| usual(k))).collect();
    let mut left = free
        .iter()
        .copied()
        .filter(|column| free.len() == given.len() && !given.contains(&Some(*column)));
    let in_order: Vec<_> = given.iter().map(|column| column.or_else(|| left.next())).collect();
    distinct(&by_name).or(distinct(&in_order))
}

fn unclear(source: &Source, free: &[usize], has_named_ids: bool) -> SqlError {
    let names: Vec<&str> = source.columns.iter().map(|column| column.name.as_str()).collect();
    let message = format!(
        "cannot tell which of ({}) are the row, the column and the value",
        names.join(", ")
    );
    let mut hint = "Name three different columns with row_column, col_column and value_column.".to_owned();
    if has_named_ids {
        hint += r#" If each row is an event and has no value, add "feedback": "events" to the options."#;
    }
    if free.iter().any(|&column| source.columns[column].kind.is_moment()) {
        hint += " A column that says when is named by the option time.";
    }
    if free.len() > 3 {
        hint += " To fill the NULLs of a wide table, use targeted_impute(NULL::my_table).";
    }
    SqlError::new(Code::ERRCODE_AMBIGUOUS_COLUMN, message, hint)
}

impl Roles {
    /// `names` are those of the row, column and value columns. A `valueless` source is known to have no value column.
    pub fn choose(source: &Source, names: &[Option<String>; 3], valueless: bool, options: &Options) -> Result<Self> {
        let find = |name: &Option<String>| name.as_deref().map(|name| source.named(name)).transpose();
        let time = find(&options.time)?;
        let weight = find(&options.weight)?;
        if let Some(column) = time
            .map(|time| &source.columns[time])
            .filter(|column| !column.kind.has_coordinates())
        {
            let message = format!(
                "column \"{}\" has type {}, which holds no times",
                column.name,
                column.kind.name()
            );
            return Err(SqlError::new(
                Code::ERRCODE_DATATYPE_MISMATCH,
                message,
                "Name a date, a timestamp or a number.",
            ));
        }
        let given = [find(&names[0])?, find(&names[1])?, find(&names[2])?];
        let free: Vec<usize> = (0..source.columns.len())
            .filter(|&column| ![time, weight].contains(&Some(column)) || given.contains(&Some(column)))
            .collect();
        let may_be_pairs = given[2].is_none()
            && (valueless || options.feedback == Feedback::Events || (free.len() == 2 && options.may_be_events()));
        // A third column of dates holds no values, so it says when each event happened.
        let may_be_timed = time.is_none() && given[2].is_none() && !valueless && options.may_be_events();
        let is_timed = |columns: &Vec<usize>| may_be_timed && source.columns[columns[2]].kind.is_moment();
        if let Some(columns) = choose(source, &given, &free).filter(is_timed) {
            return Ok(Self {
                ids: Pair {
                    rows: columns[0],
                    cols: columns[1],
                },
                value: None,
                time: Some(columns[2]),
                weight,
            });
        }
        let is_count =
            |columns: &Vec<usize>| !may_be_pairs || (!valueless && source.columns[columns[2]].kind.is_number());
        let triple = choose(source, &given, &free).filter(is_count);
        let columns = triple
            .or_else(|| choose(source, &given[..2], &free).filter(|_| may_be_pairs))
            .ok_or_else(|| unclear(source, &free, matches!(given, [Some(_), Some(_), None])))?;
        Ok(Self {
            ids: Pair {
                rows: columns[0],
                cols: columns[1],
            },
            value: columns.get(2).copied(),
            time,
            weight,
        })
    }

    /// The name of a column of dates that plays no part, where no other gives the time.
    pub fn unused_dates<'a>(&self, source: &'a Source) -> Option<&'a str> {
        let wanted = self.wanted();
        let is_unused = |position: &usize| self.time.is_none() && !wanted.contains(position);
        let mut unused = (0..source.columns.len())
            .filter(is_unused)
            .map(|position| &source.columns[position]);
        Some(&unused.find(|column| column.kind.is_moment())?.name)
    }

    /// The columns to read: the two ids, and then those of the value, the time and the weight that there are.
    pub fn wanted(&self) -> Vec<usize> {
        [
            Some(self.ids.rows),
            Some(self.ids.cols),
            self.value,
            self.time,
            self.weight,
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}
