//! A model's table: making one, recognising one, and the places of its records.

use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError, catch};
use crate::pg::ids::IdKind;
use crate::pg::query::{Mode, Planning, Prepared, collect, columns_of, execute, kept};
use crate::pg::source::parse_name;
use crate::pg::{citus, session, text};
use mc_core::model::codec::{FORMAT, Fault, Place};
use mc_numeric::matrix::{Axis, Pair};
use pgrx::pg_sys::{self, Oid};

pub const LABEL: Place = (0, 0);
pub const HEAD: Place = (0, 1);
pub const RECIPE: Place = (0, 2);
pub const APPEALS: Place = (0, 3);
pub const TRAITS: Place = (0, 4);
/// Only in a model of a wide table.
pub const LAYOUT: Place = (0, 5);
/// The part that holds the rows which `targeted_update` has stored since the fit.
pub const UPDATED: i16 = 3;
/// This part and all later ones are for the journal of those updates.
pub const JOURNALS: i16 = 4;

/// The part that holds an axis's lines. A line's slot is its number.
pub fn part(axis: Axis) -> i16 {
    axis.orient(1, 2).0
}

pub fn id_column(axis: Axis) -> &'static str {
    axis.orient("row_id", "col_id").0
}

#[derive(Clone)]
pub struct ModelTable {
    pub oid: Oid,
    /// Qualified and quoted, for messages. A lock does not hold a schema's name still, so SQL asks for it afresh.
    pub name: String,
    pub owner: Oid,
    pub kinds: Pair<IdKind>,
    /// Row-level security decides which records the current user sees.
    pub filtered: bool,
    /// The table was made or rewritten after the calling statement's snapshot, to which it looks empty.
    pub newer_than_statement: bool,
}

/// Locks a relation. If it was dropped during the wait, this goes on to whatever took its name, as a query would.
fn lock_following_name(mut oid: Oid) -> Oid {
    loop {
        // SAFETY: catalog lookups, and a lock that the transaction releases. A name is null or terminated.
        let successor = unsafe {
            let schema = pg_sys::get_rel_namespace(oid);
            let name = pg_sys::get_rel_name(oid);
            pg_sys::LockRelationOid(oid, pg_sys::AccessShareLock as i32);
            let dropped = !name.is_null() && pg_sys::get_rel_name(oid).is_null();
            if dropped {
                pg_sys::get_relname_relid(name, schema)
            } else {
                Oid::INVALID
            }
        };
        if successor == Oid::INVALID {
            return oid;
        }
        oid = successor;
    }
}

fn not_a_model(name: &str) -> SqlError {
    SqlError::new(
        Code::ERRCODE_WRONG_OBJECT_TYPE,
        format!("{name} is not a targeted_mc model"),
        "Give a table that targeted_fit or targeted_fit_table made.",
    )
}

impl ModelTable {
    pub fn create(name: &str, kinds: Pair<IdKind>) -> Result<Self> {
        let hint = "Give a table's name, quoted as in SQL, in a schema where you may create one.";
        let parsed = parse_name(name).ok_or_else(|| {
            SqlError::new(
                Code::ERRCODE_INVALID_NAME,
                format!("invalid model name \"{name}\""),
                hint,
            )
        })?;
        // SAFETY: `parsed` is a valid name.
        let schema = catch(|| Ok(unsafe { pg_sys::RangeVarGetCreationNamespace(parsed) }))
            .map_err(|error| error.or_hint(hint))?;
        // SAFETY: as above.
        let (find, bare) = unsafe {
            (
                || pg_sys::get_relname_relid((*parsed).relname, schema),
                text::from_c((*parsed).relname),
            )
        };
        if find() != Oid::INVALID {
            let hint = "Use targeted_refresh or targeted_refit to fit a model again, or drop the table first.";
            return Err(SqlError::new(
                Code::ERRCODE_DUPLICATE_TABLE,
                format!("relation \"{bare}\" already exists"),
                hint,
            ));
        }
        let name = format!("{}.{}", session::schema_name(schema), text::quoted(&bare));
        let row_id = kinds.rows.declaration()?;
        let col_id = kinds.cols.declaration()?;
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
        execute(&format!(
            "ALTER TABLE {name} ALTER data SET STORAGE EXTERNAL, ALTER seen SET STORAGE EXTERNAL"
        ))?;
        execute(&format!(
            "COMMENT ON TABLE {name} IS 'A targeted_mc model. See targeted_info.'"
        ))?;
        let table = Self::open(find())?;
        // Default privileges may have given these away, and with them the query that a refresh runs as the owner.
        for role in table.other_writers()? {
            execute(&format!(
                "REVOKE INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER ON {name} FROM {role}"
            ))?;
        }
        Ok(table)
    }

    /// Checks the table's columns, and keeps it from being altered or dropped until the transaction ends.
    pub fn open(oid: Oid) -> Result<Self> {
        let oid = lock_following_name(oid);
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
            let found = (
                (*relation.rd_rel).relkind as u8,
                (*relation.rd_rel).relowner,
                columns_of(relation.rd_att),
            );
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
            || fixed
                .iter()
                .any(|&(name, oid)| column(name).is_none_or(|column| column.kind.oid != oid))
        {
            return Err(not_a_model(&name));
        }
        let kinds = Pair::try_from_fn(|axis| {
            let kind = column(id_column(axis))
                .and_then(|column| IdKind::of(column).ok().filter(|kind| kind.stored == column.kind));
            kind.ok_or_else(|| not_a_model(&name))
        })?;
        // SAFETY: a catalog lookup, told to raise no error.
        let security = unsafe { pg_sys::check_enable_rls(oid, Oid::INVALID, true) };
        let filtered = security == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32;
        Ok(Self {
            oid,
            name,
            owner,
            kinds,
            filtered,
            newer_than_statement: false,
        })
    }

    /// Prepares the statement that `sql` makes from the table's name, and fails unless that name led to this table.
    pub fn statement(
        &self,
        sql: impl Fn(&str) -> String,
        parameters: &[Oid],
        mode: Mode,
        work: impl FnOnce(&Prepared) -> Result<()>,
    ) -> Result<()> {
        let by_name = || {
            // SAFETY: only brings this backend's view of the catalogs up to date.
            unsafe { pg_sys::AcceptInvalidationMessages() };
            sql(&session::relation_name(self.oid))
        };
        let checked = |statement: &Prepared| {
            let check = || match statement.relations().contains(&self.oid) {
                true => Ok(()),
                false => Err(self.overtaken("was renamed during the call")),
            };
            check()?;
            work(statement)?;
            // Running it may have looked the name up again.
            check()
        };
        let key = sql(&self.oid.to_u32().to_string());
        citus::with_portable_arguments(|| kept(&key, by_name, parameters, mode, Planning::Once, checked))
    }

    /// The error for a model that another transaction has changed under this one.
    pub fn overtaken(&self, how: &str) -> SqlError {
        let message = format!("model {} {how}", self.name);
        SqlError::new(
            Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
            message,
            "Run the transaction again.",
        )
    }

    /// The roles besides the owner that were granted a way to change the records or their columns, as `REVOKE` names them.
    pub fn other_writers(&self) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT grantee, grantee::pg_catalog.regrole
            FROM pg_catalog.pg_class,
                 LATERAL (SELECT relacl UNION ALL SELECT attacl FROM pg_catalog.pg_attribute
                          WHERE attrelid OPERATOR(pg_catalog.=) $1 AND NOT attisdropped) AS lists (grants),
                 pg_catalog.aclexplode(grants)
            WHERE oid OPERATOR(pg_catalog.=) $1 AND grantee OPERATOR(pg_catalog.<>) relowner
              AND privilege_type OPERATOR(pg_catalog.=) ANY ('{INSERT,UPDATE,DELETE,TRUNCATE,TRIGGER}')";
        collect(sql, &[(pg_sys::OIDOID, self.oid.into())], Mode::Volatile, |row| {
            let name = row.get(1).filter(|role| role.datum.value() != 0);
            Some(name.map_or("PUBLIC".into(), Value::string))
        })
    }

    /// Opens the table for its owner alone, and takes a lock of this `mode`, which does not hold readers up.
    pub fn open_to_change(oid: Oid, mode: u32) -> Result<Self> {
        let table = Self::open(oid)?;
        // SAFETY: a catalog lookup. The owner cannot change while the table is open.
        if !unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), table.owner) } {
            let message = format!("must be owner of model {}", table.name);
            let hint = "Change it as its owner, as a superuser, or from a SECURITY DEFINER function of the owner's.";
            return Err(SqlError::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint));
        }
        // SAFETY: takes a lock, which the transaction releases.
        unsafe { pg_sys::LockRelationOid(table.oid, mode as i32) };
        Ok(table)
    }

    /// The table, unless row-level security applies to the current user.
    pub fn unfiltered(self) -> Result<Self> {
        if self.filtered { Err(self.hidden()) } else { Ok(self) }
    }

    /// The error for an update of a model whose records lie in other tables.
    pub fn not_local(&self) -> SqlError {
        SqlError::new(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("model {} is not a local table, and cannot have updated rows", self.name),
            "Use targeted_refresh. Or, if Citus manages it, run undistribute_table on it and serve it from the coordinator.",
        )
    }

    /// The error for a call that needs records which row-level security hides.
    pub fn hidden(&self) -> SqlError {
        SqlError::new(
            Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!(
                "row-level security hides records of model {} that this call needs",
                self.name
            ),
            "A policy must show readers the records with part = 0, and the model's owner all of them.",
        )
    }

    pub fn explain(&self, fault: Fault) -> SqlError {
        match fault {
            Fault::NotAModel => not_a_model(&self.name),
            Fault::OfTable => SqlError::new(
                Code::ERRCODE_WRONG_OBJECT_TYPE,
                format!(
                    "{} is a model of a wide table, and this function needs one of cells",
                    self.name
                ),
                "Use targeted_fill, targeted_fill_explain or targeted_refresh, or fit (row, col, value) with targeted_fit.",
            ),
            Fault::OfCells => SqlError::new(
                Code::ERRCODE_WRONG_OBJECT_TYPE,
                format!(
                    "{} is a model of cells, and this function needs one of a wide table",
                    self.name
                ),
                "Use targeted_predict, or fit a wide table with targeted_fit_table.",
            ),
            Fault::Newer(format) => SqlError::new(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                format!(
                    "model {} has format {format}, which is newer than format {FORMAT} of this targeted_mc",
                    self.name
                ),
                "Install a newer targeted_mc, or drop the model and fit it again.",
            ),
            Fault::UnknownStage(_) => SqlError::new(
                Code::ERRCODE_FEATURE_NOT_SUPPORTED,
                format!("model {} has a stage that is newer than this targeted_mc", self.name),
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
