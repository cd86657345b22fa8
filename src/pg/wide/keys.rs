//! Which of a wide table's columns are in keys, and so can take no estimate, and which make up its primary key.

use super::origin::Origin;
use crate::pg::datum::Value;
use crate::pg::environment;
use crate::pg::error::Result;
use crate::pg::query::{Mode, Row, prepared};
use pgrx::pg_sys::{self, Oid};
use std::collections::HashSet;
use std::collections::hash_map::{Entry, HashMap};

/// Why a column is not filled unasked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Key {
    Generated,
    /// It often stands in for a key.
    Identity,
    /// A foreign key of this column alone, so that any value which it has elsewhere is valid.
    Reference,
    /// A foreign key of several columns.
    LongReference,
    /// A unique or exclusion key.
    Unique,
}

/// Each column of the table `$1` with each of its keys, its partitions' included. An index has no list of the
/// columns in its expressions and its `WHERE`, so those are found in their stored form.
const KEYS: &str = "
    WITH RECURSIVE family (member) AS (SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = member),
    keys (member, number, kind) AS (
        SELECT member, attnum, CASE WHEN attidentity <> '' THEN 'identity' ELSE 'generated' END
        FROM family JOIN pg_attribute ON attrelid = member WHERE attidentity <> '' OR attgenerated <> ''
        UNION ALL
        SELECT member, unnest(conkey), CASE WHEN cardinality(conkey) = 1 THEN 'reference' ELSE 'long reference' END
        FROM family JOIN pg_constraint ON conrelid = member WHERE contype = 'f'
        UNION ALL
        SELECT member, attnum, 'unique'
        FROM family JOIN pg_index ON indrelid = member JOIN pg_attribute ON attrelid = member
        WHERE (indisunique OR indisexclusion)
          AND (attnum = ANY ((indkey::int2[])[:indnkeyatts - 1]) OR
               strpos(concat(indexprs, indpred), format(':varattno %s ', attnum)) > 0))
    SELECT own.attnum, kind FROM keys
    JOIN pg_attribute its ON (its.attrelid, its.attnum) = (member, number)
    JOIN pg_attribute own ON (own.attrelid, own.attname) = ($1, its.attname)";

/// Runs a query of the catalogs about one table.
fn each_row(query: &str, table: Oid, mut visit: impl FnMut(&Row)) -> Result<()> {
    environment::with_settings(&[("search_path", "pg_catalog, pg_temp")], || {
        prepared(query, &[pg_sys::OIDOID], Mode::Volatile, |query| {
            query.stream(&[Some(table.into())], |row| {
                visit(row);
                Ok(())
            })
        })
    })?;
    Ok(())
}

fn of_table(table: Oid) -> Result<Vec<(i16, Key)>> {
    let mut keys = Vec::new();
    each_row(KEYS, table, |row| {
        let key = match row.get(1).map(Value::bytes) {
            Some(b"generated") => Key::Generated,
            Some(b"identity") => Key::Identity,
            Some(b"long reference") => Key::LongReference,
            Some(b"reference") => Key::Reference,
            _ => Key::Unique,
        };
        keys.push((row.integer(0) as i16, key));
    })?;
    Ok(keys)
}

/// For each column, the keys that its origins are in.
pub fn of_columns(columns: &[Vec<Origin>]) -> Result<Vec<Vec<Key>>> {
    let mut tables = HashMap::new();
    for &(table, _) in columns.iter().flatten() {
        if let Entry::Vacant(entry) = tables.entry(table) {
            entry.insert(of_table(table)?);
        }
    }
    let keys_of = |&(table, number): &Origin| {
        tables[&table]
            .iter()
            .filter(move |key| key.0 == number)
            .map(|key| key.1)
    };
    Ok(columns
        .iter()
        .map(|origins| origins.iter().flat_map(keys_of).collect())
        .collect())
}

fn primary_of_table(table: Oid) -> Result<Vec<i16>> {
    const PRIMARY: &str = "SELECT unnest(conkey) FROM pg_constraint WHERE conrelid = $1 AND contype = 'p'";
    let mut numbers = Vec::new();
    each_row(PRIMARY, table, |row| numbers.push(row.integer(0) as i16))?;
    Ok(numbers)
}

/// The columns that hold the longest primary key of a table among their origins, if they hold one whole.
/// A joined table that is only looked up has a shorter key than the one with the readings.
pub fn primary(columns: &[Vec<Origin>]) -> Result<Vec<usize>> {
    let (mut seen, mut longest) = (HashSet::new(), Vec::new());
    for &(table, _) in columns.iter().flatten().filter(|origin| seen.insert(origin.0)) {
        let column_of = |number: i16| columns.iter().position(|origins| origins.contains(&(table, number)));
        let key: Option<Vec<usize>> = primary_of_table(table)?.into_iter().map(column_of).collect();
        longest = key.filter(|key| key.len() > longest.len()).unwrap_or(longest);
    }
    Ok(longest)
}
