//! One column of a wide table: its values as they are read, and its fills as they are written.

use super::layout::Coding;
use super::levels::Levels;
use super::numbers::Numbers;
use super::template::Attribute;
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::ids::{IdKind, Ids};
use crate::pg::query::Column;
use mc_core::number::is_missing;
use mc_core::schema::{self, FieldType, is_mostly_unique, is_row_number};
use mc_core::table::{self, Fills};
use pgrx::pg_sys::{self, Datum};

/// Text is given up as free once its distinct values take this much memory, and this much each on average.
/// To read it to the end could take more than all the other columns.
const BULKY_TEXT: usize = 8 << 20;
const BULKY_VALUE: usize = 512;

/// Why a column neither helps nor is filled.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LeftOut {
    Empty,
    Unique,
    Bulky,
    RowNumber,
    OtherType,
    /// It would give the rows an order that was not asked for.
    Order,
}

enum Content {
    Numbers(Numbers),
    Levels(Levels),
    None(LeftOut),
}

pub struct Field<'a> {
    /// Its position in the source.
    pub column: usize,
    pub attribute: &'a Attribute,
    /// Whether the call names it, so that it is used whatever its values look like.
    pub is_named: bool,
    /// Whether its holes are to be filled. If not, it only helps.
    pub is_filled: bool,
    content: Content,
    /// For each record, its number or its level. NaN if it has none.
    values: Vec<f64>,
    /// The records that have a NULL, or a code for "missing", in rising order.
    pub holes: Vec<u32>,
    records: u32,
}

fn content_of(column: &Column, attribute: &Attribute, is_named: bool) -> Result<Content> {
    let kind = column.kind;
    // The order of ids means nothing.
    let is_label = kind.is_number() && (attribute.is_reference() || (!is_named && attribute.is_label()));
    let is_category = matches!(
        kind.category(),
        pg_sys::TYPCATEGORY_STRING
            | pg_sys::TYPCATEGORY_ENUM
            | pg_sys::TYPCATEGORY_BOOLEAN
            | pg_sys::TYPCATEGORY_NETWORK
    );
    if is_label || is_category || matches!(kind.oid, pg_sys::UUIDOID | pg_sys::CHAROID) {
        return match IdKind::of(column) {
            Err(_) if !is_named => Ok(Content::None(LeftOut::OtherType)),
            kind => Ok(Content::Levels(Levels::new(Ids::new(kind?)))),
        };
    }
    Ok(Numbers::of(kind).map_or(Content::None(LeftOut::OtherType), Content::Numbers))
}

impl<'a> Field<'a> {
    pub fn new(
        position: usize,
        column: &Column,
        attribute: &'a Attribute,
        is_named: bool,
        is_filled: bool,
    ) -> Result<Self> {
        Ok(Self {
            column: position,
            attribute,
            is_named,
            is_filled,
            content: content_of(column, attribute, is_named)?,
            values: Vec::new(),
            holes: Vec::new(),
            records: 0,
        })
    }

    pub fn name(&self) -> &'a str {
        &self.attribute.column.name
    }

    /// `None` if it is used.
    pub fn left_out(&self) -> Option<LeftOut> {
        match self.content {
            Content::None(reason) => Some(reason),
            _ => None,
        }
    }

    pub fn leave_out(&mut self, reason: LeftOut) {
        (self.content, self.values) = (Content::None(reason), Vec::new());
    }

    /// The memory that its distinct values take.
    pub fn id_bytes(&self) -> usize {
        match &self.content {
            Content::Numbers(numbers) => numbers.observed.bytes,
            Content::Levels(levels) => levels.ids.bytes(),
            Content::None(_) => 0,
        }
    }

    /// Takes the next record's value. NULL and the `codes` are holes.
    pub fn push(&mut self, value: Option<Value>, codes: &[f64]) -> Result<()> {
        let is_code =
            |value: &Value| !codes.is_empty() && value.coordinate().is_some_and(|number| is_missing(number, codes));
        let number = match (value, &mut self.content) {
            (None, _) => None,
            (Some(value), Content::Numbers(numbers)) => numbers.read(value, self.attribute, codes),
            (Some(value), Content::Levels(_)) if is_code(&value) => None,
            (Some(value), Content::Levels(levels)) => Some(levels.ids.intern(value)?.into()),
            (Some(_), Content::None(_)) => Some(f64::NAN),
        };
        self.holes.extend(number.is_none().then_some(self.records));
        self.records += 1;
        match &self.content {
            Content::Levels(Levels { ids, .. })
                if !self.is_named && ids.own_bytes() > BULKY_TEXT.max(BULKY_VALUE * ids.count()) =>
            {
                self.leave_out(LeftOut::Bulky);
            }
            Content::None(_) => {}
            _ => self.values.push(number.unwrap_or(f64::NAN)),
        }
        Ok(())
    }

    /// Whether nearly each of its categories occurs once.
    pub fn is_mostly_unique(&self) -> bool {
        matches!(&self.content, Content::Levels(levels) if is_mostly_unique(&self.values, levels.ids.count()))
    }

    /// Once every record has been read, leaves it out if it has nothing to teach.
    pub fn finish(&mut self) {
        let is_whole = self.attribute.column.kind.is_integer();
        let is_unique = !self.is_named && self.is_mostly_unique();
        match &mut self.content {
            Content::None(_) => {}
            _ if self.values.iter().all(|value| value.is_nan()) => self.leave_out(LeftOut::Empty),
            _ if is_unique => self.leave_out(LeftOut::Unique),
            Content::Numbers(_) if !self.is_named && is_whole && is_row_number(&self.values) => {
                self.leave_out(LeftOut::RowNumber)
            }
            Content::Numbers(numbers) => numbers.observed.sort(),
            Content::Levels(levels) => levels.sort(&mut self.values),
        }
    }

    /// Hands its values over to be fitted.
    pub fn take_column(&mut self) -> table::Column<'_> {
        table::Column {
            name: self.name(),
            declared: match &self.content {
                Content::Levels(levels) => FieldType::Category(levels.ids.count()),
                _ if self.attribute.column.kind.is_time() => FieldType::Moment,
                _ => FieldType::Number,
            },
            values: std::mem::take(&mut self.values),
            holes: if self.is_filled { &self.holes } else { &[] },
        }
    }

    /// How a stored model reads and writes it. `described` is what the fit made of it.
    pub fn coding(&self, described: &schema::Field) -> Result<Coding> {
        let kind = self.attribute.column.kind;
        match &self.content {
            Content::Numbers(numbers) => Ok(Coding::Numbers(kind.oid.to_u32(), numbers.span.for_new_rows(kind))),
            Content::Levels(levels) => Coding::of_levels(&levels.ids, described.levels()),
            Content::None(_) => unreachable!("a column that is left out is not stored"),
        }
    }

    /// A value that the column accepts, for one of its holes. `None` if none is known.
    pub fn fill(&mut self, fills: &Fills, hole: usize) -> Result<Option<Datum>> {
        match (&mut self.content, fills) {
            (Content::Numbers(numbers), Fills::Numbers(estimates)) => numbers.fill(self.attribute, estimates[hole]),
            (Content::Levels(levels), Fills::Levels { likeliest, commonest }) => {
                levels.choose(self.attribute, &likeliest[hole], commonest)
            }
            _ => unreachable!("a column's fills are of its kind"),
        }
    }
}
