//! The partitions of a sharded source, and the one query that asks something of them all.

use super::aggregate::{LONGEST_MESSAGE, too_long, unreadable};
use crate::pg::datum::{Kept, Value};
use crate::pg::error::{Code, Result, SqlError, catch, notice};
use crate::pg::input::Input;
use crate::pg::query::{Mode, Prepared, prepared};
use crate::pg::{session, text};
use mc_core::sharded::{Reply, Request, Unreadable, decode, encode};
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;

const AGGREGATE: &str = "targeted_shard_step";
const WHAT_IT_NEEDS: &str = "A shard must be running, have this version of targeted_mc in the same schema, and let the mapped user read its table.";

/// The leaves of a partitioned table, each with its server's name and options if it is foreign, and the extension's
/// schema.
const LEAVES: &str = "
    SELECT relid::pg_catalog.oid, server.oid, srvname, pg_catalog.array_cat(ftoptions, srvoptions),
           (SELECT extnamespace FROM pg_catalog.pg_extension WHERE extname OPERATOR(pg_catalog.=) 'targeted_mc')
    FROM pg_catalog.pg_partition_tree($1::pg_catalog.regclass)
    LEFT JOIN pg_catalog.pg_foreign_table ON ftrelid OPERATOR(pg_catalog.=) relid
    LEFT JOIN pg_catalog.pg_foreign_server server ON server.oid OPERATOR(pg_catalog.=) ftserver
    WHERE isleaf AND level OPERATOR(pg_catalog.>) 0 ORDER BY relid::pg_catalog.text COLLATE pg_catalog.\"C\"";

struct Partition {
    relation: String,
    /// The server's OID and quoted name, and the options of the table and then of the server.
    foreign: Option<(Oid, String, Vec<String>)>,
}

pub struct Partitions {
    all: Vec<Partition>,
    /// The aggregate's qualified name, and its last three arguments.
    call: (String, String),
    /// Of the requests and replies so far.
    pub bytes: Cell<usize>,
}

fn oid_of(value: Option<Value>) -> Oid {
    Oid::from(value.map_or(0, |value| value.datum.value() as u32))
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
                let options = row
                    .get(3)
                    .and_then(Value::elements)
                    .into_iter()
                    .flatten()
                    .flatten()
                    .map(Value::string)
                    .collect();
                let foreign = row
                    .get(2)
                    .map(|server| (oid_of(row.get(1)), text::quoted(&server.string()), options));
                all.push(Partition {
                    relation: session::relation_name(oid_of(row.get(0))),
                    foreign,
                });
                schema = oid_of(row.get(4));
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
        let mut columns: Vec<String> = input
            .roles
            .wanted()
            .iter()
            .map(|&column| text::quoted(&source.columns[column].name))
            .collect();
        columns.resize(3, "1".into());
        let partitions = Self {
            all,
            bytes: Cell::new(0),
            call: (
                format!("{}.{AGGREGATE}", session::schema_name(schema)),
                columns.join(", "),
            ),
        };
        catch(|| partitions.check_rights(&source.text, name.datum()))
            .map_err(|error| error.or_hint("A sharded fit takes SELECT on the table and on its partitions."))?;
        (0..partitions.all.len())
            .try_for_each(|shard| catch(|| partitions.check(shard)).map_err(|error| partitions.blame(shard, error)))?;
        Ok(partitions)
    }

    /// Reading the partitions themselves would get round the rights and the policies of their parent.
    fn check_rights(&self, parent: &str, name: pg_sys::Datum) -> Result<()> {
        let sql = format!(
            "SELECT pg_catalog.row_security_active($1), EXISTS (SELECT {} FROM {parent} WHERE false OFFSET 0)",
            self.call.1
        );
        prepared(&sql, &[pg_sys::TEXTOID], Mode::Volatile, |query| {
            query.stream(&[Some(name)], |row| {
                let message = format!("a sharded fit cannot honour the row-level security of {parent}");
                let refusal = || {
                    SqlError::new(
                        Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
                        message,
                        "Fit it as a role that may read every row.",
                    )
                };
                if row.get(0).is_some_and(|active| active.datum.value() != 0) {
                    Err(refusal())
                } else {
                    Ok(())
                }
            })
        })
    }

    fn check(&self, shard: usize) -> Result<()> {
        let Some((oid, server, options)) = &self.all[shard].foreign else {
            return Ok(());
        };
        // SAFETY: a catalog lookup, which raises an error if there is no mapping.
        unsafe { pg_sys::GetUserMapping(pg_sys::GetUserId(), *oid) };
        let mut is_sent = false;
        prepared(
            &format!(
                "EXPLAIN (VERBOSE, COSTS OFF) {}",
                self.step(shard, "''::pg_catalog.bytea")
            ),
            &[],
            Mode::Volatile,
            |explain| {
                explain.stream(&[], |line| {
                    is_sent |= line
                        .get(0)
                        .map(Value::string)
                        .is_some_and(|line| line.contains("Remote SQL") && line.contains(AGGREGATE));
                    Ok(())
                })
            },
        )?;
        let option = |name: &str| {
            options
                .iter()
                .find_map(|option| option.strip_prefix(name)?.strip_prefix('='))
        };
        if !is_sent {
            let hint = match option("extensions") {
                None => format!("Run ALTER SERVER {server} OPTIONS (ADD extensions 'targeted_mc')."),
                Some(list) if !list.contains("targeted_mc") => {
                    format!("Add targeted_mc to the option extensions of server {server}.")
                }
                Some(_) => {
                    format!("Check that server {server} uses postgres_fdw, and raise its option fdw_tuple_cost.")
                }
            };
            return Err(SqlError::new(
                Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                "it would send all its cells to this server",
                hint,
            ));
        }
        if option("async_capable").is_none_or(|value| {
            ["f", "n", "of", "0"]
                .iter()
                .any(|no| value.to_lowercase().starts_with(no))
        }) {
            notice(
                format!("{} will not work at the same time as the others", self.name(shard)),
                Some(&format!("Set the option async_capable of server {server} to true.")),
            );
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn name(&self, shard: usize) -> String {
        let Partition { relation, foreign } = &self.all[shard];
        format!(
            "shard {relation}{}",
            foreign
                .as_ref()
                .map_or(String::new(), |(_, server, _)| format!(" on server {server}"))
        )
    }

    pub fn blame(&self, shard: usize, error: SqlError) -> SqlError {
        error.about(&self.name(shard), WHAT_IT_NEEDS)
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
        order.sort_by_key(|&k| self.all[shards[k]].foreign.is_none());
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
            prepared(
                &steps.join(" UNION ALL "),
                &vec![pg_sys::BYTEAOID; shards.len()],
                Mode::Stable,
                run,
            )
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
                _ if error.in_class(&["08", "2F"]) => error.about("a shard cannot be reached", WHAT_IT_NEEDS),
                _ => error,
            }
        })?;
        Ok(replies)
    }
}
