//! Which of a wide table's columns are filled and which only help, and the notices about those that are neither.

use super::field::LeftOut;
use super::{Field, Ordering, Template, Use};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::notices::notice;
use crate::pg::source::Source;
use std::collections::BTreeMap;

/// Stands in `columns` for every column that is in no key.
const ALL: &str = "*";
/// The most columns that a notice names.
const MOST_NAMED: usize = 12;

/// What the argument `columns` asks for.
pub struct Selection {
    /// `None` if it is not given.
    named: Option<Vec<usize>>,
    has_all: bool,
}

/// Raises a notice that begins with these columns, if there are any. `rest` is what follows one name, and several.
fn notice_on(names: &[&str], rest: [&str; 2], hint: &str) {
    let mut listed = names
        .iter()
        .take(MOST_NAMED)
        .map(|name| format!("\"{name}\""))
        .collect::<Vec<_>>()
        .join(", ");
    if names.len() > MOST_NAMED {
        listed += &format!(" and {} more", names.len() - MOST_NAMED);
    }
    match names {
        [] => {}
        [_] => notice(format!("column {listed} {}", rest[0]), Some(hint)),
        _ => notice(format!("columns {listed} {}", rest[1]), Some(hint)),
    }
}

impl LeftOut {
    /// What is said of one such column, and of several, and the hint.
    fn words(self) -> ([&'static str; 2], &'static str) {
        const NAME_IT: &str = "To use such a column all the same, name it in the argument columns.";
        match self {
            Self::Empty => (
                [
                    "has no values, and is left as it is",
                    "have no values, and are left as they are",
                ],
                "There is nothing to learn from.",
            ),
            Self::Unique => (
                [
                    "is left out: nearly all its values differ, as in free text or an identifier",
                    "are left out: nearly all their values differ, as in free text or an identifier",
                ],
                NAME_IT,
            ),
            Self::Bulky => (
                [
                    "is left out: it holds long, free text",
                    "are left out: they hold long, free text",
                ],
                NAME_IT,
            ),
            Self::RowNumber => (
                [
                    "is left out: it only numbers the rows",
                    "are left out: they only number the rows",
                ],
                "If it is a true order, name it with order_by. If it is a measure, name it: columns => '{*, name}'.",
            ),
            Self::Order => (
                [
                    "is left out: it would give the rows an order",
                    "are left out: they would give the rows an order",
                ],
                NAME_IT,
            ),
            Self::OtherType => (
                [
                    "is left out: its type cannot be filled",
                    "are left out: their types cannot be filled",
                ],
                "Cast such a column to a number or to text in a view.",
            ),
        }
    }
}

impl Selection {
    pub fn new(names: Option<Vec<String>>, source: &Source) -> Result<Self> {
        let is_all = |name: &String| name == ALL && !source.columns.iter().any(|column| column.name == ALL);
        let positions = |names: &Vec<String>| {
            names
                .iter()
                .filter(|name| !is_all(name))
                .map(|name| source.named(name))
                .collect()
        };
        Ok(Self {
            has_all: names.iter().flatten().any(is_all),
            named: names.as_ref().map(positions).transpose()?,
        })
    }

    fn names(&self, column: usize) -> bool {
        self.named.as_ref().is_some_and(|named| named.contains(&column))
    }

    /// A list of columns is also all that is learned from, unless it is of one, which would learn nothing.
    fn uses(&self, column: usize) -> bool {
        self.has_all
            || self.names(column)
            || self
                .named
                .as_ref()
                .is_none_or(|named| named.iter().all(|&own| own == named[0]))
    }

    /// A field for each column that may be used. Those of the `ordering` are not among them.
    pub fn fields<'a>(&self, template: &'a Template, source: &Source, ordering: &Ordering) -> Result<Vec<Field<'a>>> {
        let (mut fields, mut is_any_asked) = (Vec::new(), false);
        for (column, attribute) in template.attributes.iter().enumerate() {
            let is_named = self.names(column);
            let is_asked = match self.named {
                None => attribute.is_measure(),
                Some(_) => is_named || (self.has_all && !attribute.is_in_key()),
            };
            if ordering.takes(column) || !self.uses(column) {
                continue;
            }
            let mut field = Field::new(
                column,
                &source.columns[column],
                attribute,
                is_named,
                is_asked && !attribute.is_exclusive(),
            )?;
            if is_named && field.left_out().is_some() {
                let message = format!(
                    "column \"{}\" has type {}, which cannot be filled",
                    field.name(),
                    attribute.column.kind.name()
                );
                return Err(SqlError::new(
                    Code::ERRCODE_DATATYPE_MISMATCH,
                    message,
                    "Name columns of numbers, booleans, text, enums, dates or times.",
                ));
            } else if !is_named && ordering.rules_out(column) {
                field.leave_out(LeftOut::Order);
            }
            is_any_asked |= is_asked;
            fields.push(field);
        }
        if !is_any_asked && !(0..source.columns.len()).any(|column| self.names(column) && !ordering.names(column)) {
            let hint = "Only numbers and booleans outside keys are filled unasked. For more, pass columns => '{*}'.";
            return Err(SqlError::invalid_argument(
                "the table has no column that can be filled",
                hint,
            ));
        }
        Ok(fields)
    }

    /// Once the `fields` have been read, says which are left out, and which keep their NULLs. A stored model may meet
    /// NULLs where the table has none.
    pub fn report(&self, fields: &[Field], template: &Template, ordering: &Ordering, purpose: Use) {
        let (mut left_out, mut unasked, mut in_keys, mut guessed) =
            (BTreeMap::<_, Vec<_>>::new(), Vec::new(), Vec::new(), Vec::new());
        for field in fields {
            let has_holes = !field.holes.is_empty() || (purpose == Use::Store && !field.attribute.is_in_key());
            let is_of_interest = has_holes && (field.is_named || self.has_all || self.named.is_none());
            match field.left_out() {
                // Nobody expects a key to be used.
                Some(_) if field.attribute.is_in_key() && !has_holes => {}
                Some(reason) => left_out.entry(reason).or_default().push(field.name()),
                None if !is_of_interest => {}
                None if field.is_filled => guessed.extend(field.is_mostly_unique().then(|| field.name())),
                None if field.is_named => notice(
                    format!(
                        "column \"{}\" is in a key that a fill could break, and is left as it is",
                        field.name()
                    ),
                    Some("It still helps to fill the other columns."),
                ),
                None if field.attribute.is_in_key() => in_keys.push(field.name()),
                None => unasked.push(field.name()),
            }
        }
        for (reason, names) in left_out {
            notice_on(&names, reason.words().0, reason.words().1);
        }
        let hint =
            "Only numeric and boolean columns are filled unasked. To fill the others too, pass columns => '{*}'.";
        let rest = match purpose {
            Use::Fill => ["keeps its NULLs", "keep their NULLs"],
            Use::Store => ["helps, and will not be filled", "help, and will not be filled"],
        };
        notice_on(&unasked, rest, hint);
        let hint = "Such a column still helps. To fill a foreign key of one column, name it in the argument columns.";
        notice_on(
            &in_keys,
            [
                "is in a key or is computed, and keeps its NULLs",
                "are in keys or are computed, and keep their NULLs",
            ],
            hint,
        );
        let rest = [
            "has a different value in nearly every row",
            "have a different value in nearly every row",
        ];
        notice_on(
            &guessed,
            rest,
            "A fill is the value of some similar row, and will seldom be right.",
        );
        let unused = template
            .attributes
            .iter()
            .enumerate()
            .filter(|&(column, attribute)| !(self.uses(column) || ordering.takes(column) || attribute.is_in_key()));
        let unused: Vec<&str> = unused.map(|(_, attribute)| &attribute.column.name[..]).collect();
        let rest = [
            "is not named, and so is neither filled nor learned from",
            "are not named, and so are neither filled nor learned from",
        ];
        notice_on(&unused, rest, "To use every column, pass columns => '{*}'.");
    }
}
