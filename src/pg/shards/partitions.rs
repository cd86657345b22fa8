//! The partitions of a sharded source, local or of postgres_fdw, and the one query that asks something of them all.

use super::aggregate::{self, AGGREGATE, require_short};
use super::pushdown::{Server, as_if_unanalysed};
use super::{Engine, blamed, qualified};
use crate::pg::datum::{Kept, Value};
use crate::pg::error::{Code, Result, SqlError, catch};
use crate::pg::input::Input;
use crate::pg::notices::notice;
use crate::pg::query::{Column, Mode, Planning, Prepared, Row, prepared, prepared_by};
use crate::pg::{citus, session, text};
use mc_core::sharded::Shards;
use pgrx::pg_sys::{self, Oid};

const UNREACHABLE: &str = "Check that its server is running, and the host and login in its options and user mapping.";

/// The leaves of a partitioned table, each with its server if it is foreign.
const LEAVES: &str = "
    SELECT relid::pg_catalog.oid, server.oid, srvname, pg_catalog.array_cat(ftoptions, srvoptions), proname
    FROM pg_catalog.pg_partition_tree($1::pg_catalog.regclass)
    LEFT JOIN pg_catalog.pg_foreign_table ON ftrelid OPERATOR(pg_catalog.=) relid
    LEFT JOIN pg_catalog.pg_foreign_server server ON server.oid OPERATOR(pg_catalog.=) ftserver
    LEFT JOIN pg_catalog.pg_foreign_data_wrapper wrapper ON wrapper.oid OPERATOR(pg_catalog.=) srvfdw
    LEFT JOIN pg_catalog.pg_proc handler ON handler.oid OPERATOR(pg_catalog.=) fdwhandler
    WHERE isleaf AND level OPERATOR(pg_catalog.>) 0 ORDER BY relid::pg_catalog.text COLLATE pg_catalog.\"C\"";

struct Partition {
    relation: String,
    server: Option<Server>,
}

pub struct Partitions {
    all: Vec<Partition>,
    /// The aggregate's qualified name, and its arguments after the request.
    aggregate: String,
    arguments: String,
    planning: Planning,
}

impl Partitions {
    /// Checks that each would do its own share of the work.
    pub fn of(input: &Input) -> Result<Self> {
        let source = &input.source;
        let mut all = Vec::new();
        let name = Kept::varying(&text::to_server(&source.text));
        let list = |query: &Prepared| {
            query.stream(&[Some(name.datum())], |row| {
                let oid = |column: usize| row.get(column).map_or(Oid::INVALID, Value::oid);
                let options = row.get(3).and_then(Value::elements).into_iter().flatten().flatten();
                let server = row.get(2).map(|name| Server {
                    oid: oid(1),
                    name: text::quoted(&name.string()),
                    options: options.map(Value::string).collect(),
                    is_postgres_fdw: row
                        .get(4)
                        .is_some_and(|handler| handler.string() == "postgres_fdw_handler"),
                });
                all.push(Partition {
                    relation: session::relation_name(oid(0)),
                    server,
                });
                Ok(())
            })
        };
        if source.relation.is_some() {
            prepared(LEAVES, &[pg_sys::TEXTOID], Mode::Volatile, list)?;
        }
        if all.is_empty() {
            let hint =
                "Name a table that is distributed or partitioned by its row id, or leave out the option sharded.";
            return Err(SqlError::new(
                Code::ERRCODE_WRONG_OBJECT_TYPE,
                "a sharded source must be a table that Citus distributes, or one with partitions",
                hint,
            ));
        }
        let wanted: Vec<&Column> = input
            .roles
            .wanted()
            .into_iter()
            .map(|column| &source.columns[column])
            .collect();
        let partitions = Self {
            all,
            aggregate: qualified(AGGREGATE)?,
            arguments: aggregate::arguments(aggregate::columns_of(input)),
            // Citus cannot plan for an unknown argument, and postgres_fdw would put a known one in its query's text.
            planning: if source.relation.map_or(Ok(false), citus::manages)? {
                Planning::ByArguments
            } else {
                Planning::Once
            },
        };
        for relation in std::iter::once(&source.text).chain(partitions.all.iter().map(|leaf| &leaf.relation)) {
            catch(|| partitions.check_rights(relation))
                .map_err(|error| error.or_hint("A sharded fit takes SELECT on the table and on its partitions."))?;
        }
        for shard in 0..partitions.all.len() {
            catch(|| partitions.check_server(shard, &wanted)).map_err(|error| partitions.blame(shard, error))?;
        }
        Ok(partitions)
    }

    /// The partitions are read by name. That gets round the rights and policies of their parent, and brings in their own.
    fn check_rights(&self, relation: &str) -> Result<()> {
        let sql = format!(
            "SELECT pg_catalog.row_security_active($1), EXISTS (SELECT {} FROM {relation} WHERE false OFFSET 0)",
            self.arguments
        );
        let refuse_if_filtered = |row: &Row| match row.get(0).is_some_and(|active| active.datum.value() != 0) {
            true => Err(SqlError::new(
                Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("a sharded fit cannot honour the row-level security of {relation}"),
                "Fit it as a role that may read every row, or leave out the option sharded.",
            )),
            false => Ok(()),
        };
        let name = Value::text(&text::to_server(relation));
        prepared(&sql, &[pg_sys::TEXTOID], Mode::Volatile, |query| {
            query.stream_for(&[name], refuse_if_filtered)
        })
    }

    fn check_server(&self, shard: usize, columns: &[&Column]) -> Result<()> {
        let Partition {
            relation,
            server: Some(server),
        } = &self.all[shard]
        else {
            return Ok(());
        };
        server.require_pushdown(&self.step(shard, "''::pg_catalog.bytea"), relation, columns)?;
        if !server.is_asynchronous() {
            notice(
                format!(
                    "{} will not work at the same time as the others",
                    self.name(shard as i64)
                ),
                Some(&format!(
                    "Set the option async_capable of server {} to true.",
                    server.name
                )),
            );
        }
        Ok(())
    }

    fn blame(&self, shard: usize, error: SqlError) -> SqlError {
        let remedy = remedy(&error);
        blamed(error, &self.name(shard as i64), remedy)
    }

    fn step(&self, shard: usize, request: &str) -> String {
        format!(
            "SELECT {}({shard}, {request}, {}) FROM {}",
            self.aggregate, self.arguments, self.all[shard].relation
        )
    }
}

impl Engine for Partitions {
    fn name(&self, shard: i64) -> String {
        match self.all.get(shard as usize) {
            Some(Partition {
                relation,
                server: Some(server),
            }) => format!("shard {relation} on server {}", server.name),
            Some(Partition { relation, .. }) => format!("shard {relation}"),
            None => format!("shard {shard}"),
        }
    }
}

impl Shards<SqlError> for Partitions {
    fn ask(&mut self, request: &[u8], each: &mut dyn FnMut(&[u8])) -> Result<()> {
        let request = Kept::varying(require_short(request)?);
        // Foreign partitions come first, so that they are at work while the local ones are read.
        let mut shards: Vec<usize> = (0..self.all.len()).collect();
        shards.sort_by_key(|&shard| self.all[shard].server.is_none());
        let steps: Vec<String> = shards.iter().map(|&shard| self.step(shard, "$1")).collect();
        let run = |query: &Prepared| {
            query.stream(&[Some(request.datum())], |row| {
                row.get(0).into_iter().for_each(|reply| each(reply.bytes()));
                Ok(())
            })
        };
        // Local partitions are read under the fit's snapshot, and postgres_fdw keeps one on each other server.
        catch(|| {
            as_if_unanalysed(|| {
                prepared_by(
                    &steps.join(" UNION ALL "),
                    &[pg_sys::BYTEAOID],
                    Mode::Stable,
                    self.planning,
                    run,
                )
            })
        })
        .map_err(|error| {
            // postgres_fdw quotes the query that failed, and that has the shard's number in it.
            let context = error.context();
            let remote = context
                .lines()
                .find(|line| line.starts_with("remote SQL command"))
                .unwrap_or_default();
            match shards
                .iter()
                .find(|shard| remote.contains(&format!("{AGGREGATE}({shard}, ")))
            {
                Some(&shard) => self.blame(shard, error),
                _ if error.in_class(&["08", "2F"]) => error.about("a shard cannot be reached", UNREACHABLE),
                _ => error,
            }
        })
    }
}

/// The hint for a shard's error that has none of its own.
fn remedy(error: &SqlError) -> &'static str {
    if error.is(Code::ERRCODE_INSUFFICIENT_PRIVILEGE) {
        "The user that is mapped to its server must be allowed to read its table and to use targeted_mc there."
    } else if error.is(Code::ERRCODE_UNDEFINED_FUNCTION) || error.is(Code::ERRCODE_INVALID_SCHEMA_NAME) {
        "Its database needs this version of targeted_mc, in the same schema as here."
    } else if error.is(Code::ERRCODE_UNDEFINED_TABLE) || error.is(Code::ERRCODE_UNDEFINED_COLUMN) {
        "Check the foreign table's columns, and its options schema_name and table_name."
    } else if error.is(Code::ERRCODE_UNDEFINED_OBJECT) {
        "Create a user mapping for its server, for the model's owner."
    } else if error.in_class(&["08", "2F"]) {
        UNREACHABLE
    } else {
        "No model was changed. Mend the cause on that shard, and try again."
    }
}
