//! Makes a value fit a column's type modifier and domain, as INSERT would.
//!
//! PostgreSQL trusts a function's result to be a valid value of its declared type, and checks it no further.

use crate::pg::datum::Type;
use pgrx::pg_sys::{self, Datum, Oid};

/// It lives in the call's memory.
pub struct Assignment {
    expression: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
}

impl Assignment {
    /// `target` is the base type `from`, or one that is laid out so, or a domain over that.
    pub fn new(from: Type, target: Oid, modifier: i32) -> Self {
        // SAFETY: this is how PL/pgSQL builds a cast, with a placeholder for the value.
        let cast = unsafe {
            let value = pgrx::PgBox::<pg_sys::CaseTestExpr>::alloc_node(pg_sys::NodeTag::T_CaseTestExpr).into_pg();
            ((*value).typeId, (*value).typeMod) = (from.oid, -1);
            (*value).collation = pg_sys::get_typcollation(from.oid);
            let context = pg_sys::CoercionContext::COERCION_ASSIGNMENT;
            let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
            let parser = std::ptr::null_mut();
            pg_sys::coerce_to_target_type(parser, value.cast(), from.oid, target, modifier, context, form, -1)
        };
        assert!(!cast.is_null(), "a type can be assigned to its own domains");
        Self {
            // SAFETY: the cast is an expression with no subquery, so it needs no plan.
            expression: unsafe { pg_sys::ExecInitExpr(pg_sys::expression_planner(cast.cast()), std::ptr::null_mut()) },
            // SAFETY: only allocates.
            context: unsafe { pg_sys::CreateStandaloneExprContext() },
        }
    }

    /// Changes a value of the type `from` in place. Raises PostgreSQL's error if the column refuses it.
    pub fn apply(&self, datum: &mut Datum, is_null: &mut bool) {
        // SAFETY: the placeholder reads these two fields, and the expression has been made ready to run.
        *datum = unsafe {
            ((*self.context).caseValue_datum, (*self.context).caseValue_isNull) = (*datum, *is_null);
            let evaluate = (*self.expression).evalfunc.expect("an expression can be evaluated");
            pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(self.expression, self.context, is_null))
        };
    }
}
