//! The rows that `targeted_update` has stored since the fit. `docs/format.md` has the argument in full.
//!
//! An update folds a row in from all its cells, and inserts a record of it. It deletes the row's records that it can
//! see, since its own view of the source is at least as new as theirs. A refresh likewise deletes the records that it
//! could see before it read the source. Neither waits: a record that another transaction is deleting is left alone.
//!
//! So a row that has one record, made for the present fit, has all its changes in that record. Any other row with
//! records is *stale*: two transactions updated it at once, or one did during a refresh, or one left only a mark.
//! A reader folds a stale row in from the source.

mod cache;
mod entries;
mod journal;
mod record;
mod repeats;
mod retire;
mod stale;
mod write;

pub(super) use cache::UpdateCache;
pub(super) use entries::Lookup;
pub use record::UpdatedRow;
pub use retire::Retirement;
pub use write::Updater;
