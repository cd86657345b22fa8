//! One pass: the request goes out, and the replies are checked against each other and against the first pass.

use super::host::{Failure, Host, Outcome, Shards, malformed};
use super::protocol::{Answer, Task};
use super::{Reply, Request, Sketch, decode, encode};
use crate::model::Sharding;
use crate::options::Options;
use crate::schema::Reading;
use mc_numeric::matrix::{Axis, Duplicates};
use std::ops::Range;

/// A fit ends if more than this share of the entries come or go while it runs.
const MOST_CHANGE: f64 = 0.2;
/// The memory for a byte of a reply, and for one of a survey, whose short ids each become several allocations.
const GROWTH: usize = 2;
const GROWTH_OF_IDS: usize = 24;

/// A fit's dealings with its shards and its host.
pub struct Exchange<'a, H: Host> {
    pub host: &'a mut H,
    pub shards: &'a mut dyn Shards<H::Error>,
    pub options: &'a Options,
    pub is_events: bool,
    /// As in a [`Request`].
    pub columns: Vec<(String, u32)>,
    /// Of the first pass.
    pub first: Option<Sketch>,
    pub sharding: Sharding,
}

impl<H: Host> Exchange<'_, H> {
    pub fn compute<T: Send>(&self, held: usize, job: impl FnOnce() -> T + Send) -> Outcome<T, H> {
        self.host.compute(held, job).map_err(Failure::Host)
    }

    pub fn reading(&self) -> Reading {
        Reading {
            duplicates: self.options.duplicates(self.is_events),
            is_events: self.is_events,
            has_weights: false,
            has_times: self.options.time.is_some(),
        }
    }

    /// One pass, for the rows with these `draws`. It gives what `accept` makes of each shard's answer, by shard.
    pub fn ask<T>(
        &mut self,
        task: Task,
        draws: Range<f64>,
        accept: impl Fn(Answer) -> Option<T>,
    ) -> Outcome<Vec<(i64, T)>, H> {
        let (options, reading) = (self.options, self.reading());
        let needs_entries = !matches!(task, Task::Sweep(_) | Task::Rows(_, None));
        let growth = if matches!(task, Task::Survey) {
            GROWTH_OF_IDS
        } else {
            GROWTH
        };
        let request = encode(&Request {
            missing: options.missing.clone(),
            reading,
            keeps_entries: reading.duplicates == Duplicates::Latest
                || (needs_entries && (reading.has_times || options.repeats)),
            columns: self.columns.clone(),
            seed: options.seed,
            draws,
            task,
        });
        let (mut replies, mut bytes, mut need, limit) = (Vec::new(), 0, 0, self.host.memory_limit());
        let mut receive = |reply: &[u8]| {
            bytes += request.len() + reply.len();
            need += growth * reply.len();
            replies.extend((need <= limit).then(|| decode::<Reply>(reply)));
        };
        self.shards.ask(&request, &mut receive).map_err(Failure::Host)?;
        if need > limit {
            return Err(Failure::TooManyColumns { need });
        }
        self.sharding.passes += 1;
        self.sharding.bytes += bytes;
        let replies: Result<Vec<Reply>, _> = replies.into_iter().collect();
        let mut replies = replies.map_err(|why| Failure::Unreadable(None, why))?;
        // Sums then do not depend on which shard was quickest.
        replies.sort_by_key(|reply| reply.shard);
        if let Some(twice) = replies.windows(2).find(|pair| pair[0].shard == pair[1].shard) {
            return Err(malformed(twice[0].shard));
        }
        let mut sketch = Sketch::default();
        replies.iter().for_each(|reply| sketch.add(&reply.sketch));
        if self
            .first
            .as_ref()
            .is_some_and(|first| replies.is_empty() || sketch.change_since(first) > MOST_CHANGE)
        {
            return Err(Failure::Changed);
        }
        self.first.get_or_insert(sketch);
        let accepted = |Reply { shard, answer, .. }| Ok((shard, accept(answer).ok_or_else(|| malformed(shard))?));
        replies.into_iter().map(accepted).collect()
    }

    /// Numbers `ids`, which come with their shards. It fails if one shard has two equal ones, or two have one row.
    pub fn number<'a>(
        &mut self,
        axis: Axis,
        ids: impl Iterator<Item = (i64, &'a str)> + Clone,
    ) -> Outcome<Vec<u32>, H> {
        let numbers = self
            .host
            .number(axis, ids.clone().map(|id| id.1))
            .map_err(Failure::Host)?;
        let mut holders: Vec<Option<i64>> = vec![None; numbers.len()];
        for ((shard, id), &number) in ids.zip(&numbers) {
            match holders[number as usize].replace(shard) {
                Some(other) if other == shard => return Err(Failure::EqualIds(shard, axis, id.into())),
                Some(other) if axis == Axis::Row => return Err(Failure::SplitRow([other, shard], id.into())),
                _ => {}
            }
        }
        Ok(numbers)
    }
}
