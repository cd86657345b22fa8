//! The boundary that every SQL function crosses: arguments in, a result or an error out.

use super::caught::remembering;
use super::datum::{Type, Value};
use super::error::{Code, Result, SqlError, catch};
use super::lists::items;
use super::query::Column;
use mc_numeric::matrix::Axis;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

/// Exports `body` under the C name `symbol`, in PostgreSQL's version 1 calling convention.
macro_rules! sql_function {
    ($symbol:literal => $body:path) => {
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", $symbol))]
            extern "C" fn convention() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = $symbol)]
            unsafe extern "C-unwind" fn entry(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                // SAFETY: PostgreSQL calls this directly, with valid call information.
                unsafe { $crate::pg::call::enter(info, $body) }
            }
        };
    };
}
pub(super) use sql_function;

/// What a function gives back. One that returns rows has put them in its [`super::output::Rows`], and gives `None`.
pub type Returned = Result<Option<Datum>>;

pub struct Call {
    pub(super) info: FunctionCallInfo,
    types: &'static [Type],
}

/// # Safety
/// `info` is that of a call from PostgreSQL, with no Rust frame in between that has anything to drop.
#[inline]
pub unsafe fn enter(info: FunctionCallInfo, body: impl FnOnce(&Call) -> Returned) -> Datum {
    // SAFETY: the caller's promise covers all three.
    unsafe {
        match remembering(|| {
            catch(|| {
                body(&Call {
                    info,
                    types: argument_types(info),
                })
            })
        }) {
            Ok(Some(datum)) => datum,
            Ok(None) => pgrx::pg_return_null(info),
            Err(error) => error.raise(),
        }
    }
}

/// The types that the caller passed, looked up once for each place in a query.
///
/// # Safety
/// As for [`enter`]. The result lasts as long as the query.
#[inline]
unsafe fn argument_types(info: FunctionCallInfo) -> &'static [Type] {
    // SAFETY: `fn_extra` is ours to use, and `fn_mcxt` lives as long as it does.
    unsafe {
        let function = (*info).flinfo;
        let count = (*info).nargs as usize;
        if (*function).fn_extra.is_null() {
            let types: *mut Type = pg_sys::MemoryContextAlloc((*function).fn_mcxt, count * size_of::<Type>()).cast();
            (0..count).for_each(|k| {
                let passed = pg_sys::get_fn_expr_argtype(function, k as i32);
                types.add(k).write(Type::of(if passed == Oid::INVALID {
                    parameter_type((*function).fn_oid, k)
                } else {
                    passed
                }));
            });
            (*function).fn_extra = types.cast();
        }
        std::slice::from_raw_parts((*function).fn_extra.cast(), count)
    }
}

/// For a call that has no expression, as when the planner calls a support function.
#[cold]
fn parameter_type(function: Oid, position: usize) -> Oid {
    let (mut types, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: a catalog lookup, which gives a list of this length.
    unsafe {
        pg_sys::get_func_signature(function, &raw mut types, &raw mut count);
        std::slice::from_raw_parts(types, count as usize)[position]
    }
}

impl Call {
    #[inline]
    pub fn value(&self, position: usize) -> Option<Value<'_>> {
        let kind = self.types[position];
        // SAFETY: `types` has an entry for each argument, so the position is in range and the type is right.
        unsafe { pgrx::pg_getarg_datum(self.info, position).map(|datum| Value::new(datum, kind)) }
    }

    pub fn argument_count(&self) -> usize {
        self.types.len()
    }

    /// The type that the caller passed, even for NULL. A domain is not taken for its base type.
    pub fn declared_type(&self, position: usize) -> Oid {
        // SAFETY: the call's information is valid.
        unsafe { pg_sys::get_fn_expr_argtype((*self.info).flinfo, position as i32) }
    }

    /// An argument of an aggregate's transition function, after the state. The call itself has one collation for all its
    /// arguments, so this takes each one's own from its expression.
    pub fn aggregated_column(&self, position: usize) -> Column {
        // SAFETY: gives null unless the caller is an aggregate, whose arguments are a list of target entries.
        let arguments = unsafe {
            pg_sys::AggGetAggref(self.info)
                .as_ref()
                .map(|call| items::<pg_sys::TargetEntry>(call.args))
        };
        let collation = match arguments.as_ref().and_then(|arguments| arguments.get(position - 1)) {
            // SAFETY: the entry holds an expression.
            Some(argument) => unsafe { pg_sys::exprCollation(argument.expr.cast()) },
            None => Oid::INVALID,
        };
        let kind = self.types[position];
        Column {
            name: format!("argument {position}"),
            kind,
            declared: (kind.oid, -1),
            collation,
        }
    }

    pub fn required(&self, position: usize, name: &str) -> Result<Value<'_>> {
        self.value(position).ok_or_else(|| {
            SqlError::new(
                Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
                format!("{name} must not be NULL"),
                format!("Give a value for {name}."),
            )
        })
    }

    pub fn string(&self, position: usize) -> Option<String> {
        self.value(position).map(Value::string)
    }

    pub fn int(&self, position: usize) -> Option<i32> {
        self.value(position).map(|value| value.datum.value() as i32)
    }

    pub fn flag(&self, position: usize) -> Option<bool> {
        self.value(position).map(|value| value.datum.value() != 0)
    }

    /// The argument `n`.
    pub fn count(&self, position: usize) -> Result<usize> {
        let n = self.required(position, "n")?.integer().unwrap_or_default();
        usize::try_from(n).map_err(|_| {
            SqlError::invalid_argument(format!("invalid value {n} for \"n\""), "Give a count of 0 or more.")
        })
    }

    /// The argument `axis`.
    pub fn axis(&self, position: usize) -> Result<Axis> {
        let name = self.required(position, "axis")?.string();
        let axis = Axis::BOTH
            .into_iter()
            .find(|axis| name.eq_ignore_ascii_case(axis.name()));
        axis.ok_or_else(|| {
            SqlError::invalid_argument(format!("invalid value \"{name}\" for \"axis\""), "Give 'row' or 'col'.")
        })
    }

    /// An array, with no toasting. An untyped literal or parameter arrives as text, and is read as an array of text.
    pub fn array(&self, position: usize) -> Option<Value<'_>> {
        let given = self.value(position)?;
        if given.kind.is_text() {
            return Some(Type::of(pg_sys::TEXTARRAYOID).input(given.bytes()));
        }
        // SAFETY: an array is of varying length, and is the same value once it is detoasted.
        Some(unsafe { Value::new(pg_sys::pg_detoast_datum(given.datum.cast_mut_ptr()).into(), given.kind) })
    }

    /// The elements of [`Self::array`].
    pub fn elements(&self, position: usize) -> Option<Vec<Option<Value<'_>>>> {
        self.array(position)?.elements()
    }

    /// The first argument of every function on a stored model.
    #[inline]
    pub fn model(&self) -> Result<Oid> {
        Ok(self.required(0, "model")?.oid())
    }
}
