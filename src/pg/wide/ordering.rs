//! The columns that put a wide table's records in order, and those that name the entities which each have their own.

use super::Template;
use crate::pg::datum::Value;
use crate::pg::error::{Code, Result, SqlError, counted, notice};
use crate::pg::ids::{IdKind, Ids};
use crate::pg::source::Source;
use mc_core::options::{Method, Options, Ordered};
use mc_core::table::{Order, Place};
use std::collections::{HashMap, HashSet};

/// Stands for a NULL among the numbers of a column's values.
const NULL: u32 = u32::MAX;

/// A column, with the number of each record's value in it.
struct Key {
    column: usize,
    name: String,
    ids: Ids,
    numbers: Vec<u32>,
}

impl Key {
    fn new(column: usize, source: &Source) -> Result<Self> {
        Ok(Self {
            column,
            name: source.columns[column].name.clone(),
            ids: Ids::new(IdKind::of(&source.columns[column])?),
            numbers: Vec::new(),
        })
    }

    fn push(&mut self, value: Option<Value>) -> Result<()> {
        self.numbers
            .push(value.map_or(Ok(NULL), |value| self.ids.intern(value))?);
        Ok(())
    }

    /// The distinct values in order, and each record's rank among them. NULLs come last, together.
    fn ranked(&self) -> (Ids, Vec<u32>) {
        let (sorted, ranks) = self.ids.sorted();
        let rank = |&number: &u32| ranks.get(number as usize).copied().unwrap_or(NULL);
        (sorted, self.numbers.iter().map(rank).collect())
    }
}

/// Gathers the order of the records as they are read.
pub struct Ordering {
    time: Key,
    entity: Vec<Key>,
    is_timed: bool,
    /// Whether the call named the time and the entities, or else the primary key gave them.
    is_time_given: bool,
    is_entity_given: bool,
}

impl Ordering {
    /// From the argument `order_by`, the option `partition_by` and the primary key. `None` if there is no order.
    pub fn of(
        order_by: Option<String>,
        options: &Options,
        template: &Template,
        source: &Source,
    ) -> Result<Option<Self>> {
        let named = |names: &Vec<String>| names.iter().map(|name| source.named(name)).collect::<Result<Vec<_>>>();
        let given = options.partition_by.as_ref().map(named).transpose()?;
        let order_by = order_by.map(|name| source.named(&name)).transpose()?;
        let key = &template.primary_key;
        let is_timed = |column: usize| source.columns[column].kind.is_time();
        let has_series = options.method == Method::Targeted && matches!(options.ordered, Ordered::Auto | Ordered::Rows);
        let is_free = |column: &usize| !given.as_ref().is_some_and(|given| given.contains(column));
        let times: Vec<usize> = key
            .iter()
            .copied()
            .filter(is_free)
            .filter(|&column| is_timed(column))
            .collect();
        let time = order_by.or_else(|| times.first().copied().filter(|_| times.len() == 1 && has_series));
        let is_partitioned = given.as_ref().is_some_and(|given| !given.is_empty());
        let refuse = |message: &str, hint: &str| Err(SqlError::invalid_argument(message, hint));
        if order_by.is_some() && !has_series && !is_partitioned {
            notice(
                "order_by is not used, since the option method or ordered rules out an order of the rows",
                None,
            );
        }
        match time {
            _ if is_partitioned && !has_series => refuse(
                "partition_by needs the default method, and rows that are ordered",
                "Leave it out, or the options method and ordered.",
            ),
            None if is_partitioned => refuse(
                "partition_by needs an order",
                "Name the column that orders each entity's rows with order_by.",
            ),
            None => Ok(None),
            Some(time) if !is_free(&time) => refuse(
                "order_by is also in partition_by",
                "Name only the columns of the entity in partition_by.",
            ),
            Some(time) => {
                let rest_of_key = key
                    .iter()
                    .copied()
                    .filter(|&column| column != time && has_series && key.contains(&time));
                let entity = given.clone().unwrap_or_else(|| rest_of_key.collect());
                Ok(Some(Self {
                    time: Key::new(time, source)?,
                    entity: entity
                        .into_iter()
                        .map(|column| Key::new(column, source))
                        .collect::<Result<_>>()?,
                    is_timed: is_timed(time),
                    is_time_given: order_by.is_some(),
                    is_entity_given: given.is_some(),
                }))
            }
        }
    }

    fn keys(&self) -> impl Iterator<Item = &Key> {
        self.entity.iter().chain([&self.time])
    }

    /// Whether the call named this column, which is then not filled.
    pub fn names(&self, column: usize) -> bool {
        let in_entity = self.is_entity_given && self.entity.iter().any(|key| key.column == column);
        in_entity || (self.is_time_given && self.time.column == column)
    }

    /// The memory that it holds, about.
    pub fn bytes(&self) -> usize {
        self.keys()
            .map(|key| key.ids.bytes() + key.numbers.len() * size_of::<u32>())
            .sum()
    }

    /// Takes the next record, whose value in a column `value` gives.
    pub fn push<'a>(&mut self, value: impl Fn(usize) -> Option<Value<'a>>) -> Result<()> {
        let is_asked_for = self.is_time_given || (self.is_entity_given && !self.entity.is_empty());
        if is_asked_for && value(self.time.column).is_none() {
            let hint = "Leave such rows out in a source query.";
            return Err(SqlError::new(
                Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
                format!("order_by is NULL in a row: column \"{}\"", self.time.name),
                hint,
            ));
        }
        self.entity
            .iter_mut()
            .chain([&mut self.time])
            .try_for_each(|key| key.push(value(key.column)))
    }

    /// For each record, the number of its entity. They rise with the entities' values, whatever order the rows came in.
    fn entities(&self) -> Vec<u32> {
        let refine = |entities: Vec<u32>, key: &Key| {
            let pairs: Vec<(u32, u32)> = entities.into_iter().zip(key.ranked().1).collect();
            let mut distinct = Vec::from_iter(HashSet::<_>::from_iter(pairs.iter().copied()));
            distinct.sort_unstable();
            let numbers: HashMap<(u32, u32), u32> = distinct.into_iter().zip(0..).collect();
            pairs.iter().map(|pair| numbers[pair]).collect()
        };
        self.entity.iter().fold(vec![0; self.time.numbers.len()], refine)
    }

    /// The order of all the records, with a notice if it has ties. `None` if a source has made a key's time NULL.
    pub fn finish(self) -> Option<Order> {
        let (sorted, ranks) = self.time.ranked();
        let name = &self.time.name;
        if ranks.contains(&NULL) {
            notice(
                format!("the rows are taken to have no order, since \"{name}\" is NULL in some"),
                Some("Leave such rows out in a source query."),
            );
            return None;
        }
        let coordinates = sorted.coordinates();
        let place = |((record, entity), rank): ((u32, u32), u32)| Place {
            record,
            entity,
            time: coordinates.as_ref().map_or(rank.into(), |all| all[rank as usize]),
        };
        let places: Vec<Place> = (0..).zip(self.entities()).zip(ranks).map(place).collect();
        let records = places.len();
        let mut order = Order::new(places, self.is_timed && coordinates.is_some());
        // In a key such as (id, at), each row has an id of its own, and the time is there for partitioning the table.
        if !self.is_entity_given && !self.entity.is_empty() && 2 * order.entities().count() > records {
            order = self.is_time_given.then(|| order.merged())?;
        }
        let tied = order.tied();
        if tied > 0 {
            notice(
                format!(
                    "the order has ties: {} have the same \"{}\" as another of their series, and count as readings of one value",
                    counted(tied, "row"),
                    self.time.name
                ),
                Some(r#"If they are of different entities, name those: options => '{"partition_by": ["device"]}'."#),
            );
        }
        Some(order)
    }
}
