//! The columns that put a wide table's records in order, and those that name the entities which each have their own.

use super::Template;
use super::layout::{Coding, Slot, labels, name_hash};
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::{IdKind, Ids};
use crate::pg::notices::{counted, notice, remark};
use crate::pg::source::Source;
use mc_core::options::{Method, Options, Ordered};
use mc_core::schema;
use mc_core::table::{KeyPart, Report, Role};

/// Stands for a NULL among the numbers of a column's values.
const NULL: u32 = u32::MAX;

/// A column, with the number of each record's value in it.
struct Part {
    column: usize,
    name: String,
    role: Role,
    ids: Ids,
    numbers: Vec<u32>,
}

impl Part {
    fn push(&mut self, value: Option<Value>) -> Result<()> {
        self.numbers
            .push(value.map_or(Ok(NULL), |value| self.ids.intern(value))?);
        Ok(())
    }

    /// NULL is the last value, and one that no order can have.
    fn take(&mut self) -> KeyPart {
        let ((sorted, ranks), numbers) = (self.ids.sorted(), std::mem::take(&mut self.numbers));
        let (count, has_null) = (sorted.count() as u32, numbers.contains(&NULL));
        if has_null && self.role == Role::Time {
            let message = format!(
                "the rows are taken to have no order, since \"{}\" is NULL in some",
                self.name
            );
            notice(message, Some("Leave such rows out in a source query."));
        }
        if has_null && matches!(self.role, Role::Time | Role::Number) {
            self.role = Role::Label;
        }
        let coordinates = sorted.coordinates().filter(|_| !has_null);
        self.ids = sorted;
        KeyPart {
            role: self.role,
            ranks: numbers
                .into_iter()
                .map(|number| ranks.get(number as usize).copied().unwrap_or(count))
                .collect(),
            is_moment: coordinates.is_some() && self.ids.kind.stored.is_time(),
            coordinates: coordinates.unwrap_or_else(|| (0..count + u32::from(has_null)).map(f64::from).collect()),
        }
    }
}

/// Gathers the key of the records as they are read.
pub struct Ordering {
    /// Empty if there is no key.
    parts: Vec<Part>,
    /// Columns of the primary key that must not help: a lone id, or all of it if the rows are to be unrelated.
    ruled_out: Vec<usize>,
}

/// The columns that make up the key, each with its role. `order_by` and `given` are what the call names.
///
/// | part | comes from |
/// | --- | --- |
/// | the time | `order_by`, or else the primary key's one date or time |
/// | the entity | `partition_by`, or else the rest of a primary key that has the time in it |
/// | with no time, the numbers that might be one | a primary key of several columns |
fn roles(order_by: Option<usize>, given: Option<&[usize]>, template: &Template) -> Vec<(usize, Role)> {
    let kind = |column: usize| template.attributes[column].column.kind;
    let key = &template.primary_key;
    let free: Vec<usize> = key
        .iter()
        .copied()
        .filter(|column| !given.is_some_and(|given| given.contains(column)))
        .collect();
    let times: Vec<usize> = free.iter().copied().filter(|&column| kind(column).is_time()).collect();
    let time = order_by
        .map(|column| (column, Role::GivenTime))
        .or((times.len() == 1).then(|| (times[0], Role::Time)));
    let with_role = |column: usize| {
        let may_order = time.is_none() && kind(column).has_coordinates() && !template.attributes[column].is_id();
        (column, if may_order { Role::Number } else { Role::Label })
    };
    let others = free
        .into_iter()
        .filter(|&column| key.len() > 1 && time.is_none_or(|time| time.0 != column))
        .map(with_role);
    let others: Vec<_> = match given {
        Some([]) => Vec::new(),
        Some(given) => given
            .iter()
            .map(|&column| (column, Role::GivenEntity))
            .chain(others.filter(|other| other.1 == Role::Number))
            .collect(),
        None => others
            .filter(|_| time.is_none_or(|time| key.contains(&time.0)))
            .collect(),
    };
    others.into_iter().chain(time).collect()
}

impl Ordering {
    /// From the argument `order_by`, the option `partition_by` and the primary key.
    pub fn of(order_by: Option<String>, options: &Options, template: &Template, source: &Source) -> Result<Self> {
        let named = |names: &Vec<String>| names.iter().map(|name| source.named(name)).collect::<Result<Vec<_>>>();
        let given = options.partition_by.as_ref().map(named).transpose()?;
        let order_by = order_by.map(|name| source.named(&name)).transpose()?;
        let has_series = options.method == Method::Targeted && matches!(options.ordered, Ordered::Auto | Ordered::Rows);
        let entity = given.as_deref().unwrap_or_default();
        if !entity.is_empty() && !has_series {
            let hint = "Leave it out, or the options method and ordered.";
            return Err(SqlError::invalid_argument(
                "partition_by needs the default method, and rows that are ordered",
                hint,
            ));
        } else if order_by.is_some_and(|column| entity.contains(&column)) {
            let hint = "Name only the columns of the entity in partition_by.";
            return Err(SqlError::invalid_argument("order_by is also in partition_by", hint));
        } else if !has_series {
            if order_by.is_some() {
                notice(
                    "order_by is not used, since the option method or ordered rules out an order of the rows",
                    None,
                );
            }
            return Ok(Self {
                parts: Vec::new(),
                ruled_out: template.primary_key.iter().copied().chain(order_by).collect(),
            });
        }
        let part = |(column, role): (usize, Role)| {
            let ids = Ids::new(IdKind::of(&source.columns[column])?);
            Ok(Part {
                column,
                name: source.columns[column].name.clone(),
                role,
                ids,
                numbers: Vec::new(),
            })
        };
        Ok(Self {
            parts: roles(order_by, given.as_deref(), template)
                .into_iter()
                .map(part)
                .collect::<Result<_>>()?,
            ruled_out: template
                .primary_key
                .iter()
                .copied()
                .filter(|_| template.primary_key.len() == 1)
                .collect(),
        })
    }

    /// Whether this column is a part of the key. It then helps as that, and is not filled.
    pub fn takes(&self, column: usize) -> bool {
        self.parts.iter().any(|part| part.column == column)
    }

    /// Whether it is so because the call names it.
    pub fn names(&self, column: usize) -> bool {
        self.parts
            .iter()
            .any(|part| part.column == column && matches!(part.role, Role::GivenTime | Role::GivenEntity))
    }

    /// Whether this column must not help unasked.
    pub fn rules_out(&self, column: usize) -> bool {
        self.ruled_out.contains(&column)
    }

    /// The memory that it holds, about.
    pub fn bytes(&self) -> usize {
        self.parts
            .iter()
            .map(|part| part.ids.bytes() + part.numbers.len() * (size_of::<u32>() + size_of::<f64>()))
            .sum()
    }

    /// Takes the next record, whose value in a column `value` gives.
    pub fn push<'a>(&mut self, value: impl Fn(usize) -> Option<Value<'a>>) -> Result<()> {
        let is_partitioned = self.parts.first().is_some_and(|part| part.role == Role::GivenEntity);
        for part in &mut self.parts {
            let value = value(part.column);
            if value.is_none() && (part.role == Role::GivenTime || (part.role == Role::Time && is_partitioned)) {
                let message = format!("order_by is NULL in a row: column \"{}\"", part.name);
                return Err(SqlError::new(
                    Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
                    message,
                    "Leave such rows out in a source query.",
                ));
            }
            part.push(value)?;
        }
        Ok(())
    }

    /// Hands the key over, once every record has been read.
    pub fn take_key(&mut self) -> Vec<KeyPart> {
        self.parts.iter_mut().map(Part::take).collect()
    }

    /// Refuses an order in which a new row's value would have no place.
    pub fn require_coordinates(&self) -> Result<()> {
        let lacks_them = |part: &&Part| part.role == Role::GivenTime && !part.ids.kind.stored.has_coordinates();
        self.parts.iter().find(lacks_them).map_or(Ok(()), |part| {
            Err(SqlError::new(
                Code::ERRCODE_DATATYPE_MISMATCH,
                format!(
                    "column \"{}\" has type {}, which cannot order a stored model",
                    part.name,
                    part.ids.kind.stored.name()
                ),
                "Cast it to a number, a date or a timestamp, in the source and in the records that are filled.",
            ))
        })
    }

    /// Once the key has been taken: for each part that may name an entity, the hash at each rank, with NULL last.
    pub fn hashes(&self) -> Result<Vec<Vec<u64>>> {
        let of_part = |part: &Part| {
            let count = if matches!(part.role, Role::GivenTime) {
                0
            } else {
                part.ids.count()
            };
            labels(&part.ids, 0..=count, name_hash)
        };
        self.parts.iter().map(of_part).collect()
    }

    /// How a stored model reads a part of the key. `described` is what the fit made of it, if it helps as a column.
    pub fn slot(&self, part: usize, described: Option<&schema::Field>) -> Result<Slot> {
        let Part { name, ids, .. } = &self.parts[part];
        let coding = match described.filter(|field| field.measure().is_none()) {
            Some(category) => Coding::of_levels(ids, category.levels())?,
            None => Coding::Coordinates(ids.kind.stored.oid.to_u32()),
        };
        Ok(Slot::new(name, coding))
    }

    /// The same for a part that names the entity, which is known by its hash.
    pub fn entity_slot(&self, part: usize) -> Result<Slot> {
        let Part { name, ids, .. } = &self.parts[part];
        Ok(Slot::new(name, Coding::of_levels(ids, &[])?))
    }

    /// Points out an order that was guessed and any ties in it, and passes on the fit's remarks.
    pub fn report(&self, report: &Report) {
        let times: Vec<&Part> = report.times.iter().map(|&part| &self.parts[part]).collect();
        let names = times
            .iter()
            .map(|part| format!("\"{}\"", part.name))
            .collect::<Vec<_>>()
            .join(", ");
        if times.iter().any(|part| part.role == Role::Number) {
            notice(
                format!("the rows are taken as series in the order of {names}, along which their values are alike"),
                Some(r#"To choose another order, use order_by. For none, pass options => '{"ordered": false}'."#),
            );
        }
        if report.tied > 0 {
            notice(
                format!(
                    "the order has ties: {} have the same {names} as another of their series, \
                     and count as readings of one value",
                    counted(report.tied, "row"),
                ),
                Some(r#"If they are of different entities, name those: options => '{"partition_by": ["device"]}'."#),
            );
        }
        report.remarks.iter().cloned().for_each(remark);
    }
}
