//! What users pass as `source`, `cells` or `candidates`: a relation's name, or the text of one read-only query.

use super::datum::Value;
use super::error::{Code, Result, SqlError, catch};
use super::ids::Ids;
use super::lists::items;
use super::query::{Column, Mode, Plan, Planning, Prepared, Row, columns_changed, kept, prepared, prepared_by};
use super::{citus, session, text};
use mc_core::options::with_guess;
use pgrx::pg_sys::{self, Oid};

const WHAT_IT_IS: &str =
    "Give a relation's name, quoted as in SQL, or one read-only SELECT that you have the rights to run.";

/// The parts of a possibly qualified name, or `None` if `name` is something else.
pub fn parse_name(name: &str) -> Option<*mut pg_sys::RangeVar> {
    let unquoted: String = name.split('"').step_by(2).collect();
    if unquoted.contains(['(', '*', ';', '\'']) {
        return None;
    }
    unsafe extern "C-unwind" {
        fn SplitIdentifierString(
            raw: *mut std::ffi::c_char,
            separator: std::ffi::c_char,
            names: *mut *mut pg_sys::List,
        ) -> bool;
    }
    let copy = text::palloc(name);
    let mut parts = std::ptr::null_mut();
    // SAFETY: the splitter cuts our own copy into a list of terminated strings, which are then wrapped as nodes.
    unsafe {
        let is_name = pg_sys::ffi::pg_guard_ffi_boundary(|| SplitIdentifierString(copy, b'.' as _, &raw mut parts));
        (is_name && !parts.is_null()).then(|| {
            for cell in std::slice::from_raw_parts_mut((*parts).elements, (*parts).length as usize) {
                cell.ptr_value = pg_sys::makeString(cell.ptr_value.cast()).cast();
            }
            pg_sys::makeRangeVarFromNameList(parts)
        })
    }
}

pub struct Source {
    /// The relation's qualified name, or the query.
    pub text: String,
    pub columns: Vec<Column>,
    pub relation: Option<Oid>,
}

fn refuse_query(argument: &str, code: Code, fault: &str) -> SqlError {
    SqlError::new(
        code,
        format!("{argument} {fault}"),
        "Give a relation's name, or one SELECT that only reads.",
    )
}

impl Source {
    /// Checks `given` without running it. `argument` names it in messages.
    pub fn resolve(argument: &str, given: &str) -> Result<Self> {
        catch(|| Self::check(argument, given)).map_err(|error| error.or_hint(WHAT_IT_IS))
    }

    fn check(argument: &str, given: &str) -> Result<Self> {
        let writes = || {
            refuse_query(
                argument,
                Code::ERRCODE_READ_ONLY_SQL_TRANSACTION,
                "must be a read-only query",
            )
        };
        let relation = parse_name(given).map(|name| find_relation(name, given)).transpose()?;
        if relation.is_none() {
            // SAFETY: the parser takes a terminated string and gives a list of statements.
            let parse = || Ok(unsafe { items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(text::palloc(given))) });
            let statements = catch(parse).map_err(|error| error.in_query(given))?;
            let [statement] = statements[..] else {
                return Err(refuse_query(
                    argument,
                    Code::ERRCODE_SYNTAX_ERROR,
                    "must be exactly one statement",
                ));
            };
            // SAFETY: every statement starts with its tag.
            if !unsafe { pgrx::is_a(statement.stmt, pg_sys::NodeTag::T_SelectStmt) } {
                return Err(writes());
            }
        }
        let name = relation.map(session::relation_name);
        let sql = name
            .as_ref()
            .map_or(given.into(), |name| format!("SELECT * FROM {name}"));
        let columns = prepared(&sql, &[], Mode::Volatile, |query| {
            if query.only_reads() {
                Ok(query.columns())
            } else {
                Err(writes())
            }
        })?;
        Ok(Self {
            relation,
            text: name.unwrap_or(sql),
            columns,
        })
    }

    /// Streams the `wanted` columns of each row, with the caller's rights.
    pub fn read(&self, wanted: &[usize], mode: Mode, each: impl FnMut(&Row) -> Result<()>) -> Result<()> {
        // A relation is asked for the wanted columns alone, so that grants on those are enough.
        if self.relation.is_some() {
            let names: Vec<String> = wanted
                .iter()
                .map(|&column| text::quoted(&self.columns[column].name))
                .collect();
            let sql = format!("SELECT {} FROM {}", names.join(", "), self.text);
            self.stream(wanted, &Vec::from_iter(0..wanted.len()), &[], each, |read| {
                prepared(&sql, &[], mode, read)
            })
        } else {
            self.stream(wanted, wanted, &[], each, |read| prepared(&self.text, &[], mode, read))
        }
    }

    /// As [`Self::read`], but it may leave out the rows whose first wanted column is not among `ids`.
    /// With a `plan_key`, which stands for the settings, the plan for a single id is kept.
    pub fn read_among(
        &self,
        wanted: &[usize],
        ids: &Ids,
        mode: Mode,
        plan_key: Option<String>,
        each: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let name = |column: &usize| format!("c{column}");
        let Some((condition, argument)) = ids.among(&name(&wanted[0]), &self.columns[wanted[0]]) else {
            return self.read(wanted, mode, each);
        };
        let sql = format!(
            "SELECT {} FROM {} AS source ({}) WHERE {condition}",
            wanted.iter().map(name).collect::<Vec<_>>().join(", "),
            self.as_from_item(),
            (0..self.columns.len())
                .map(|column| name(&column))
                .collect::<Vec<_>>()
                .join(", ")
        );
        self.stream(wanted, &Vec::from_iter(0..wanted.len()), &[argument], each, |read| {
            let (types, planning) = ([argument.kind.oid], Planning::ByArguments);
            if let Some(key) = plan_key.filter(|_| ids.count() == 1) {
                kept(&(key + &sql), || sql.clone(), &types, mode, planning, read)
            } else {
                prepared_by(&sql, &types, mode, planning, read)
            }
        })
    }

    /// A plan of the whole source, which is never run. It says which tables that has, and whether they have changed.
    pub fn plan(&self) -> Plan {
        Plan::new(&self.select_all(), &[], Mode::Stable, Planning::Once)
    }

    pub fn select_all(&self) -> String {
        format!("SELECT * FROM {} AS source", self.as_from_item())
    }

    /// The relation, or the query in brackets and without a closing semicolon.
    fn as_from_item(&self) -> String {
        if self.relation.is_some() {
            return self.text.clone();
        }
        let query = text::palloc(&self.text);
        // SAFETY: the query has been checked to be one statement. Its end lies within our own copy.
        let statement = unsafe {
            let parsed = items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(query))[0];
            if parsed.stmt_len > 0 {
                query.add((parsed.stmt_location + parsed.stmt_len) as usize).write(0);
            }
            text::from_c(query)
        };
        format!("({}\n)", statement.trim_start_matches([' ', ';']))
    }

    /// Runs the statement that `prepare` makes, in whose result the `wanted` columns lie at `places`.
    fn stream(
        &self,
        wanted: &[usize],
        places: &[usize],
        arguments: &[Value],
        mut each: impl FnMut(&Row) -> Result<()>,
        prepare: impl FnOnce(&mut dyn FnMut(&Prepared) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let mut read = |query: &Prepared| {
            let now = query.columns();
            let is_same = |(&column, &place): (&usize, &usize)| {
                now.get(place).is_some_and(|now| now.kind == self.columns[column].kind)
            };
            if !wanted.iter().zip(places).all(is_same) {
                return Err(columns_changed());
            }
            query.stream_for(arguments, |row| each(&row.picking(places)))
        };
        session::read_only(|| catch(|| prepare(&mut read))).map_err(|error| citus::with_hint(error).or_hint(WHAT_IT_IS))
    }

    fn refuse_columns(&self, code: Code, message: String, hint: String) -> SqlError {
        let names: Vec<String> = self.columns.iter().map(|column| text::quoted(&column.name)).collect();
        SqlError::new(code, message, hint).with_detail(format!("Its columns are: {}.", names.join(", ")))
    }

    /// Refuses a source with fewer than `count` columns. `hint` says what they are for.
    pub fn require_columns(self, count: usize, argument: &str, hint: &str) -> Result<Self> {
        if self.columns.len() >= count {
            return Ok(self);
        }
        Err(self.refuse_columns(
            Code::ERRCODE_UNDEFINED_COLUMN,
            format!("{argument} has too few columns"),
            hint.into(),
        ))
    }

    /// The columns called `name`: as written, else as SQL would read it, else in any letter case.
    fn called(&self, name: &str) -> Vec<usize> {
        let unquoted = name
            .strip_prefix('"')
            .and_then(|name| name.strip_suffix('"'))
            .map(|name| name.replace("\"\"", "\""));
        let as_sql = unquoted.unwrap_or_else(|| name.to_ascii_lowercase());
        let tests: [&dyn Fn(&str) -> bool; 3] = [&|column| column == name, &|column| column == as_sql, &|column| {
            column.to_lowercase() == name.to_lowercase()
        }];
        let matching = |test: &dyn Fn(&str) -> bool| {
            (0..self.columns.len())
                .filter(|&k| test(&self.columns[k].name))
                .collect::<Vec<_>>()
        };
        tests
            .into_iter()
            .map(matching)
            .find(|found| !found.is_empty())
            .unwrap_or_default()
    }

    /// The one column called `name`.
    pub fn named(&self, name: &str) -> Result<usize> {
        match self.called(name)[..] {
            [column] => Ok(column),
            [] => {
                let names = self.columns.iter().map(|column| column.name.as_str());
                let message = format!("the source has no column \"{name}\"");
                Err(self.refuse_columns(
                    Code::ERRCODE_UNDEFINED_COLUMN,
                    message,
                    with_guess(name, names, "Name one of its columns."),
                ))
            }
            _ => {
                let message = format!("the source has several columns called \"{name}\"");
                Err(self.refuse_columns(
                    Code::ERRCODE_AMBIGUOUS_COLUMN,
                    message,
                    "Give them different names with AS.".into(),
                ))
            }
        }
    }
}

fn find_relation(name: *mut pg_sys::RangeVar, given: &str) -> Result<Oid> {
    let lock = pg_sys::AccessShareLock as i32;
    let missing_ok = pg_sys::RVROption::RVR_MISSING_OK;
    // SAFETY: `name` came from `parse_name`.
    match unsafe { pg_sys::RangeVarGetRelidExtended(name, lock, missing_ok, None, std::ptr::null_mut()) } {
        Oid::INVALID => Err(SqlError::new(
            Code::ERRCODE_UNDEFINED_TABLE,
            format!("relation \"{given}\" does not exist"),
            "Check the spelling and search_path. A name with capitals needs double quotes, as in '\"Ratings\"'.",
        )),
        relation => Ok(relation),
    }
}
