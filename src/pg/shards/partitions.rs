//! The partitions of a sharded source, and the one query that asks something of them all.

use super::aggregate::{AGGREGATE, LONGEST_MESSAGE, too_long, unreadable};
use super::pushdown::{Server, as_if_unanalysed};
use crate::pg::datum::{Kept, Value};
use crate::pg::error::{Code, Result, SqlError, catch, notice};
use crate::pg::input::Input;
use crate::pg::query::{Column, Mode, Prepared, Row, prepared};
use crate::pg::{session, text};
use mc_core::sharded::{Reply, Request, Unreadable, decode, encode};
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;

const UNREACHABLE: &str = "Check that its server is running, and the host and login in its options and user mapping.";

/// The leaves of a partitioned table, each with its server if it is foreign, and the extension's schema.
const LEAVES: &str = "
    SELECT relid::pg_catalog.oid, server.oid, srvname, pg_catalog.array_cat(ftoptions, srvoptions), proname,
           (SELECT extnamespace FROM pg_catalog.pg_extension WHERE extname OPERATOR(pg_catalog.=) 'targeted_mc')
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
    /// The aggregate's qualified name, and its last three arguments.
    call: (String, String),
    /// Of the requests and replies so far.
    pub bytes: Cell<usize>,
}

impl Partitions {
    /// Checks that each would do its own share of the work.
    pub fn of(input: &Input) -> Result<Self> {
        let source = &input.source;
        let mut all = Vec::new();
        let mut schema = Oid::INVALID;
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
                schema = oid(5);
                Ok(())
            })
        };
        if source.is_relation {
            prepared(LEAVES, &[pg_sys::TEXTOID], Mode::Volatile, list)?;
        }
        if all.is_empty() {
            let hint = "Give the name of a table that is partitioned by its row id, or leave out the option sharded.";
            return Err(SqlError::new(
                Code::ERRCODE_WRONG_OBJECT_TYPE,
                "a sharded source must be a table with partitions",
                hint,
            ));
        }
        let wanted: Vec<&Column> = input
            .roles
            .wanted()
            .into_iter()
            .map(|column| &source.columns[column])
            .collect();
        let mut columns: Vec<String> = wanted.iter().map(|column| text::quoted(&column.name)).collect();
        columns.resize(3, "1".into());
        let partitions = Self {
            all,
            bytes: Cell::new(0),
            call: (
                format!("{}.{AGGREGATE}", session::schema_name(schema)),
                columns.join(", "),
            ),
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
            self.call.1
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
                format!("{} will not work at the same time as the others", self.name(shard)),
                Some(&format!(
                    "Set the option async_capable of server {} to true.",
                    server.name
                )),
            );
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn name(&self, shard: usize) -> String {
        match &self.all[shard] {
            Partition {
                relation,
                server: Some(server),
            } => format!("shard {relation} on server {}", server.name),
            Partition { relation, .. } => format!("shard {relation}"),
        }
    }

    pub fn blame(&self, shard: usize, error: SqlError) -> SqlError {
        let remedy = remedy(&error);
        // The server's own hint would be to cast the arguments.
        let error = match Code::ERRCODE_UNDEFINED_FUNCTION {
            code if error.is(code) => SqlError::new(code, error.message(), remedy),
            _ => error,
        };
        error.about(&self.name(shard), remedy)
    }

    /// The error for a reply that does not answer its request.
    pub fn malformed(&self, shard: usize) -> SqlError {
        self.blame(shard, unreadable(Unreadable::Malformed))
    }

    fn step(&self, shard: usize, request: &str) -> String {
        format!(
            "SELECT {}({shard}, {request}, {}) FROM {}",
            self.call.0, self.call.1, self.all[shard].relation
        )
    }

    /// Sends each of these shards its request, all at once. The replies are in the same order, however they arrive.
    /// A shard that has no rows gives `None`.
    pub fn ask(&self, requests: impl Iterator<Item = (usize, Request)>) -> Result<Vec<Option<Reply>>> {
        let mut shards = Vec::new();
        let mut messages = Vec::new();
        for (shard, request) in requests {
            let bytes = encode(&request);
            if bytes.len() > LONGEST_MESSAGE {
                return Err(self.blame(shard, too_long(bytes.len())));
            }
            self.bytes.update(|sum| sum + bytes.len());
            shards.push(shard);
            messages.push(Kept::varying(&bytes));
        }
        // Foreign partitions come first, so that they are at work while the local ones are read.
        let mut order: Vec<usize> = (0..shards.len()).collect();
        order.sort_by_key(|&k| self.all[shards[k]].server.is_none());
        let steps: Vec<String> = order
            .iter()
            .map(|&k| self.step(shards[k], &format!("${}", k + 1)))
            .collect();
        let arguments: Vec<_> = messages.iter().map(|message| Some(message.datum())).collect();
        let mut replies: Vec<Option<Reply>> = vec![None; shards.len()];
        let run = |query: &Prepared| {
            query.stream(&arguments, |row| {
                let Some(bytes) = row.get(0) else { return Ok(()) };
                self.bytes.update(|sum| sum + bytes.bytes().len());
                let (shard, reply): (i32, Reply) = decode(bytes.bytes()).map_err(unreadable)?;
                replies[shards
                    .iter()
                    .position(|&asked| asked as i32 == shard)
                    .ok_or_else(|| unreadable(Unreadable::Malformed))?] = Some(reply);
                Ok(())
            })
        };
        // Every pass must see the same cells. postgres_fdw sees to that on the other servers.
        catch(|| {
            let types = vec![pg_sys::BYTEAOID; shards.len()];
            as_if_unanalysed(|| prepared(&steps.join(" UNION ALL "), &types, Mode::Stable, run))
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
        })?;
        Ok(replies)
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
