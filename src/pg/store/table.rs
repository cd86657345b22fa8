//! A model's table: making one, recognising one, and the places of its records.

use crate::matrix::{Axis, Pair};
use crate::model::codec::{FORMAT, Fault, Place};
use crate::pg::error::{Code, Result, SqlError, catch};
use crate::pg::ids::IdKind;
use crate::pg::query::{columns_of, execute};
use crate::pg::source::parse_name;
use crate::pg::{session, text};
use pgrx::pg_sys::{self, Oid};

pub const LABEL: Place = (0, 0);
pub const HEAD: Place = (0, 1);
pub const RECIPE: Place = (0, 2);

/// The part that holds an axis's lines. A line's slot is its number.
pub fn part(axis: Axis) -> i16 {
    axis.orient(1, 2).0
}

pub fn id_column(axis: Axis) -> &'static str {
    axis.orient("row_id", "col_id").0
}

#[derive(Clone)]
pub struct ModelTable {
    /// Qualified and quoted.
    pub name: String,
    pub owner: Oid,
    pub kinds: Pair<IdKind>,
}

fn not_a_model(name: &str) -> SqlError {
    SqlError::new(
        Code::ERRCODE_WRONG_OBJECT_TYPE,
        format!("{name} is not a targeted_mc model"),
        "Give a table that targeted_fit made.",
    )
}

impl ModelTable {
    pub fn create(name: &str, kinds: Pair<IdKind>) -> Result<Self> {
        let hint = "Give a table's name, quoted as in SQL, in a schema where you may create one.";
        let parsed = parse_name(name)
            .ok_or_else(|| SqlError::new(Code::ERRCODE_INVALID_NAME, format!("invalid model name \"{name}\""), hint))?;
        // SAFETY: `parsed` is a valid name.
        let schema = catch(|| Ok(unsafe { pg_sys::RangeVarGetCreationNamespace(parsed) }))
            .map_err(|error| error.or_hint(hint))?;
        // SAFETY: as above.
        let (find, bare) =
            unsafe { (|| pg_sys::get_relname_relid((*parsed).relname, schema), text::from_c((*parsed).relname)) };
        if find() != Oid::INVALID {
            let hint = "Use targeted_refresh to fit a model again, or drop the table first.";
            return Err(SqlError::new(
                Code::ERRCODE_DUPLICATE_TABLE,
                format!("relation \"{bare}\" already exists"),
                hint,
            ));
        }
        let name = format!("{}.{}", session::schema_name(schema), text::quoted(&bare));
        let (row_id, col_id) = (kinds.rows.declaration()?, kinds.cols.declaration()?);
        let columns = format!(
            "part smallint, slot integer, row_id {row_id}, col_id {col_id}, data pg_catalog.bytea NOT NULL, seen pg_catalog.bytea"
        );
        catch(|| execute(&format!("CREATE TABLE {name} ({columns}, PRIMARY KEY (part, slot))")))
            .map_err(|error| error.or_hint(hint))?;
        for axis in Axis::BOTH {
            let column = id_column(axis);
            execute(&format!(
                "CREATE INDEX ON {name} USING {} ({column}) WHERE {column} IS NOT NULL",
                kinds[axis].index_method()
            ))?;
        }
        // Records are packed already, and trying to compress them would only slow a refresh.
        execute(&format!("ALTER TABLE {name} ALTER data SET STORAGE EXTERNAL, ALTER seen SET STORAGE EXTERNAL"))?;
        execute(&format!("COMMENT ON TABLE {name} IS 'A targeted_mc model. See targeted_info.'"))?;
        Self::open(find())
    }

    /// Checks the table's columns, and keeps it from being altered or dropped until the transaction ends.
    pub fn open(oid: Oid) -> Result<Self> {
        // SAFETY: gives null if there is no such relation.
        let Some(relation) = (unsafe { pg_sys::try_relation_open(oid, pg_sys::AccessShareLock as i32).as_mut() })
        else {
            return Err(SqlError::new(
                Code::ERRCODE_UNDEFINED_TABLE,
                format!("no model has OID {}", oid.to_u32()),
                "It may have been dropped.",
            ));
        };
        // SAFETY: the relation is open while it is read.
        let (kind, owner, columns) = unsafe {
            let found = ((*relation.rd_rel).relkind as u8, (*relation.rd_rel).relowner, columns_of(relation.rd_att));
            pg_sys::relation_close(relation, pg_sys::NoLock as i32);
            found
        };
        let name = session::relation_name(oid);
        let column = |wanted: &str| columns.iter().find(|column| column.name == wanted);
        let fixed = [
            ("part", pg_sys::INT2OID),
            ("slot", pg_sys::INT4OID),
            ("data", pg_sys::BYTEAOID),
            ("seen", pg_sys::BYTEAOID),
        ];
        if kind != pg_sys::RELKIND_RELATION
            || fixed.iter().any(|&(name, oid)| column(name).is_none_or(|column| column.kind.oid != oid))
        {
            return Err(not_a_model(&name));
        }
        let kinds = Pair::try_from_fn(|axis| {
            let kind = column(id_column(axis))
                .and_then(|column| IdKind::of(column).ok().filter(|kind| kind.stored == column.kind));
            kind.ok_or_else(|| not_a_model(&name))
        })?;
        Ok(Self { name, owner, kinds })
    }

    /// Opens the table for its owner alone, once other refreshes have ended. Readers are not held up.
    pub fn open_to_refresh(oid: Oid) -> Result<Self> {
        let owned = || {
            let table = Self::open(oid)?;
            // SAFETY: a catalog lookup.
            if unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), table.owner) } {
                return Ok(table);
            }
            let message = format!("must be owner of model {}", table.name);
            Err(SqlError::new(
                Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
                message,
                "Refresh it as its owner, or as a superuser.",
            ))
        };
        owned()?;
        // SAFETY: takes a lock, which the transaction releases.
        unsafe { pg_sys::LockRelationOid(oid, pg_sys::ExclusiveLock as i32) };
        owned()
    }

    pub fn explain(&self, fault: Fault) -> SqlError {
        match fault {
            Fault::NotAModel => not_a_model(&self.name),
            Fault::Newer(format) => SqlError::new(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                format!(
                    "model {} has format {format}, which is newer than format {FORMAT} of this targeted_mc",
                    self.name
                ),
                "Install a newer targeted_mc, or drop the model and fit it again.",
            ),
            Fault::Damaged(why) => SqlError::new(
                Code::ERRCODE_DATA_CORRUPTED,
                format!("model {} is damaged: {why}", self.name),
                "Try targeted_refresh(model, warm => false). Otherwise restore it, or drop it and fit it again.",
            ),
        }
    }
}
