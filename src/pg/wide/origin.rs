//! Traces a column of a query or a view back to the columns of tables whose values it passes on.

use crate::pg::lists::{items, nodes};
use crate::pg::workers::check_for_interrupts;
use pgrx::PgRelation;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query, RTEKind};

/// A table, and a column's number in it.
pub type Origin = (Oid, i16);

/// Of the column `number` of a relation: itself, and for a view whatever that reads.
pub fn of_relation(relation: Oid, number: i16, found: &mut Vec<Origin>) {
    found.push((relation, number));
    // SAFETY: the lock keeps the relation and its rules as they are while it is open.
    let relation = unsafe { PgRelation::with_lock(relation, pg_sys::AccessShareLock as i32) };
    // SAFETY: a relation's rules are null or a counted list.
    let rules = unsafe {
        relation
            .rd_rules
            .as_ref()
            .map(|all| std::slice::from_raw_parts(all.rules, all.numLocks as usize))
    };
    for &rule in rules.unwrap_or_default() {
        // SAFETY: the rule that defines a view has one action, which is its query.
        unsafe {
            if (*rule).event == pg_sys::CmdType::CMD_SELECT {
                of_query(&[items((*rule).actions)[0]], number, found);
            }
        }
    }
}

/// Of the column `number` of the last of `queries`. The others are those that it is nested in.
pub fn of_query(queries: &[&Query], number: i16, found: &mut Vec<Origin>) {
    check_for_interrupts();
    // SAFETY: raises an error if views name each other without end.
    unsafe { pg_sys::check_stack_depth() };
    let query = queries[queries.len() - 1];
    if query.setOperations.is_null() {
        // SAFETY: gives null or an entry of the list.
        let target = unsafe { pg_sys::get_tle_by_resno(query.targetList, number).as_ref() };
        return of_expression(
            queries,
            target.map_or(std::ptr::null_mut(), |target| target.expr.cast()),
            found,
        );
    }
    // SAFETY: a range table holds these, and each branch of a set operation is a subquery there.
    for branch in unsafe { items::<pg_sys::RangeTblEntry>(query.rtable) } {
        if branch.rtekind == RTEKind::RTE_SUBQUERY {
            of_entry(queries, branch, number, found);
        }
    }
}

fn of_subquery(outer: &[&Query], subquery: *mut Query, number: i16, found: &mut Vec<Origin>) {
    // SAFETY: it is part of the outer query's tree.
    of_query(&[outer, &[unsafe { &*subquery }]].concat(), number, found);
}

fn of_entry(queries: &[&Query], entry: &pg_sys::RangeTblEntry, number: i16, found: &mut Vec<Origin>) {
    let mut of_listed = |list| {
        // SAFETY: the list holds expressions.
        let expression = unsafe { nodes(list) }.nth(number as usize - 1);
        of_expression(queries, expression.unwrap_or_default(), found);
    };
    match entry.rtekind {
        RTEKind::RTE_JOIN => of_listed(entry.joinaliasvars),
        #[cfg(feature = "pg18")]
        RTEKind::RTE_GROUP => of_listed(entry.groupexprs),
        // SAFETY: this list holds a list for each row.
        RTEKind::RTE_VALUES => unsafe { nodes(entry.values_lists) }.for_each(|row| of_listed(row.cast())),
        RTEKind::RTE_RELATION => of_relation(entry.relid, number, found),
        RTEKind::RTE_SUBQUERY => of_subquery(queries, entry.subquery, number, found),
        RTEKind::RTE_CTE if !entry.self_reference => {
            let owners = &queries[..queries.len() - entry.ctelevelsup as usize];
            // SAFETY: the list holds these, and both names are terminated.
            let named = unsafe {
                items::<pg_sys::CommonTableExpr>(owners[owners.len() - 1].cteList)
                    .into_iter()
                    .find(|table| libc::strcmp(table.ctename, entry.ctename) == 0)
            };
            if let Some(table) = named {
                of_subquery(owners, table.ctequery.cast(), number, found);
            }
        }
        _ => {}
    }
}

fn of_expression(queries: &[&Query], node: *mut Node, found: &mut Vec<Origin>) {
    // SAFETY: it is null or an expression, whose tag gives its type.
    match unsafe { node.as_ref() }.map(|node| node.type_) {
        Some(NodeTag::T_Var) => {
            // SAFETY: as above.
            let column = unsafe { &*node.cast::<pg_sys::Var>() };
            let owners = &queries[..queries.len() - column.varlevelsup as usize];
            // SAFETY: a range table holds these.
            let entries = unsafe { items(owners[owners.len() - 1].rtable) };
            if column.varattno > 0 {
                of_entry(owners, entries[column.varno as usize - 1], column.varattno, found);
            }
        }
        Some(NodeTag::T_SubLink) => {
            // SAFETY: as above.
            let link = unsafe { &*node.cast::<pg_sys::SubLink>() };
            if link.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK {
                of_subquery(queries, link.subselect.cast(), 1, found);
            }
        }
        // SAFETY: as above.
        Some(_) => unsafe { passed_on(node) }
            .into_iter()
            .for_each(|part| of_expression(queries, part, found)),
        None => {}
    }
}

/// The parts of a cast or a choice, any of whose values may be the whole one's.
///
/// # Safety
/// `node` is an expression.
unsafe fn passed_on(node: *mut Node) -> Vec<*mut Node> {
    use pg_sys::CoercionForm::{COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST};
    // SAFETY: the tag gives the node's type, and the lists hold expressions.
    unsafe {
        let first = |list| nodes(list).take(1).collect();
        match (*node).type_ {
            NodeTag::T_RelabelType => vec![(*node.cast::<pg_sys::RelabelType>()).arg.cast()],
            NodeTag::T_CoerceToDomain => vec![(*node.cast::<pg_sys::CoerceToDomain>()).arg.cast()],
            NodeTag::T_CoerceViaIO => vec![(*node.cast::<pg_sys::CoerceViaIO>()).arg.cast()],
            NodeTag::T_CollateExpr => vec![(*node.cast::<pg_sys::CollateExpr>()).arg.cast()],
            NodeTag::T_FuncExpr => match &*node.cast::<pg_sys::FuncExpr>() {
                call if matches!(call.funcformat, COERCE_EXPLICIT_CAST | COERCE_IMPLICIT_CAST) => first(call.args),
                _ => Vec::new(),
            },
            NodeTag::T_NullIfExpr => first((*node.cast::<pg_sys::NullIfExpr>()).args),
            NodeTag::T_CoalesceExpr => nodes((*node.cast::<pg_sys::CoalesceExpr>()).args).collect(),
            NodeTag::T_CaseWhen => vec![(*node.cast::<pg_sys::CaseWhen>()).result.cast()],
            NodeTag::T_CaseExpr => {
                let case = &*node.cast::<pg_sys::CaseExpr>();
                nodes(case.args).chain([case.defresult.cast()]).collect()
            }
            _ => Vec::new(),
        }
    }
}
