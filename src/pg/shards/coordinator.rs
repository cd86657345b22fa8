//! This server as the host of a sharded fit, and that fit's failures as SQL errors.

use super::aggregate::unreadable;
use super::distributed::Distributed;
use super::partitions::Partitions;
use super::{Engine, with_hint_on_memory};
use crate::pg::error::{Code, Result, SqlError};
use crate::pg::ids::IdList;
use crate::pg::input::{Input, empty_source, untidy};
use crate::pg::notices::{counted, megabytes, notice, remark};
use crate::pg::progress::Reporter;
use crate::pg::workers;
use crate::pg::{settings, snapshot, text};
use mc_core::options::Options;
use mc_core::schema::{Reading, Remark, Untidy};
use mc_core::sharded::{self, Failure, Fitted, Host, Shards};
use mc_core::targeted::Previous;
use mc_numeric::matrix::{Axis, Pair};

/// Gets the ids of the sample and the source's count of cells. It gives any earlier model, with its bytes.
type ReadPrevious<'a> = &'a dyn Fn(&Pair<IdList>, usize) -> Result<Option<(Previous, usize)>>;

struct Coordinator<'a> {
    input: &'a Input,
    ids: Pair<IdList>,
    previous: ReadPrevious<'a>,
}

impl Host for Coordinator<'_> {
    type Error = SqlError;

    fn memory_limit(&self) -> usize {
        settings::max_memory()
    }

    fn compute<T: Send>(&self, held: usize, job: impl FnOnce() -> T + Send) -> Result<T> {
        let hint = "Have a superuser raise the limit on the coordinator, leave out the rarest ids, or lower max_rank.";
        workers::run(held, job).map_err(|error| with_hint_on_memory(error, hint))
    }

    fn number<'a>(&mut self, axis: Axis, ids: impl Iterator<Item = &'a str>) -> Result<Vec<u32>> {
        let numbers;
        (self.ids[axis], numbers) = IdList::read(self.input.kinds[axis], ids)?;
        Ok(numbers)
    }

    fn report(&mut self, untidy: Untidy, reading: Reading, remarks: Vec<Remark>) {
        untidy::report(&untidy, reading.duplicates);
        untidy::report_ids(&self.ids.map(IdList::to_ids), false);
        remarks.into_iter().for_each(remark);
        self.input.report_unused_dates(reading.is_events);
    }

    fn previous(&mut self, cells: usize) -> Result<Option<(Previous, usize)>> {
        (self.previous)(&self.ids, cells)
    }
}

/// An engine whose passes show as progress.
struct Reported {
    engine: Box<dyn Engine>,
    passes: usize,
    reporter: Reporter,
}

impl Shards<SqlError> for Reported {
    fn ask(&mut self, request: &[u8], each: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.passes += 1;
        self.reporter
            .resume("waiting for the shards", || format!("pass {}", self.passes));
        self.engine.ask(request, each)
    }
}

/// Gives the model and its ids.
pub fn fit(input: &Input, options: &Options, previous: ReadPrevious) -> Result<(Fitted, Pair<IdList>)> {
    snapshot::with_new(|| fit_now(input, options, previous))
}

fn fit_now(input: &Input, options: &Options, previous: ReadPrevious) -> Result<(Fitted, Pair<IdList>)> {
    let engine: Box<dyn Engine> = match Distributed::of(input)? {
        Some(distributed) => Box::new(distributed),
        None => Box::new(Partitions::of(input)?),
    };
    let mut shards = Reported {
        engine,
        passes: 0,
        reporter: Reporter::start(),
    };
    let mut host = Coordinator {
        input,
        ids: input.kinds.map(|&kind| IdList::empty(kind)),
        previous,
    };
    let fitted =
        sharded::fit(&mut host, &mut shards, &input.declared, options).map_err(|why| explain(why, &*shards.engine))?;
    if let left_out @ 1.. = fitted.rows.left_out() {
        notice(
            format!(
                "left out {} in columns that were added during the fit",
                counted(left_out, "cell")
            ),
            Some("The next refresh takes them in."),
        );
    }
    Ok((fitted, host.ids))
}

fn explain(failure: Failure<SqlError>, engine: &dyn Engine) -> SqlError {
    match failure {
        Failure::Host(error) => error,
        Failure::Option(invalid) => invalid.into(),
        Failure::Empty => empty_source(),
        Failure::Unreadable(None, why) => unreadable(why),
        Failure::Unreadable(Some(shard), why) => unreadable(why).about(&engine.name(shard), ""),
        Failure::EqualIds(shard, axis, id) => SqlError::new(
            Code::ERRCODE_DATATYPE_MISMATCH,
            format!(
                "{} has several {} ids that are all equal to \"{}\" here",
                engine.name(shard),
                axis.name(),
                text::excerpt(&id)
            ),
            "Give its table the same types and collations as the source has here.",
        ),
        Failure::SplitRow([first, second], id) => SqlError::new(
            Code::ERRCODE_INTEGRITY_CONSTRAINT_VIOLATION,
            format!(
                "row {} has cells in both {} and {}",
                text::excerpt(&id),
                engine.name(first),
                engine.name(second)
            ),
            "Partition the source by its row id.",
        ),
        Failure::TooManyColumns { need } => SqlError::new(
            Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
            format!(
                "the shards' replies about their columns need {}, more than targeted_mc.max_memory allows",
                megabytes(need)
            ),
            "Use fewer shards, leave out the rarest columns, or have a superuser raise the limit on the coordinator.",
        ),
        Failure::Changed => SqlError::new(
            Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
            "too much of the source changed during the fit",
            "No model was changed. Try again once it is loaded, or in a REPEATABLE READ transaction.",
        ),
    }
}
