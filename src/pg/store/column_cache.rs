//! What an opened model keeps of its columns, and of its rows' chances among them.

use crate::pg::datum::Kept;
use mc_core::model::{Appeal, Link, Profile, Seen};
use std::cell::OnceCell;

/// For each column, once it has been fetched. It stays empty if row-level security hides the column.
pub(super) type BySlot<T> = OnceCell<Vec<OnceCell<Box<T>>>>;

#[derive(Default)]
pub(super) struct ColumnCache {
    pub appeals: OnceCell<Vec<Appeal>>,
    pub links: BySlot<[Link]>,
    pub lines: BySlot<(Kept, Profile)>,
}

/// The columns that a row has, and its chance of choosing each of the model's, if the model ranks by that.
pub struct RowChances {
    pub seen: Seen,
    pub chances: Option<Vec<f32>>,
}
