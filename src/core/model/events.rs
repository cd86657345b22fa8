//! A model of events. Its estimate is the chance that a row has a column, from the links of the columns that it has:
//!
//! ```text
//! odds(j) = max(0, Σ_k weight_k · link_kj) + share · popularity_j        over the row's columns k
//! ```

use super::{Ranker, Seen};
use serde::{Deserialize, Serialize};

/// A model whose estimates are chances.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Events {
    pub ranker: Ranker,
}

/// A column that leads to another.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Predecessor {
    pub col: u32,
    /// Of who had the two.
    pub cosine: f32,
    pub link: f32,
}

/// What a model of events keeps with a line. Both lists are by rising column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum EventLine {
    /// Its columns, and how much each counts.
    Row(Vec<(u32, f32)>),
    Col(Vec<Predecessor>),
}

impl EventLine {
    /// Of a row that has these columns.
    pub fn of_row(seen: &Seen) -> Self {
        Self::Row(seen.entries().collect())
    }

    /// Empty for a column.
    pub fn chosen(&self) -> &[(u32, f32)] {
        if let Self::Row(chosen) = self { chosen } else { &[] }
    }

    /// Empty for a row.
    pub fn predecessors(&self) -> &[Predecessor] {
        if let Self::Col(predecessors) = self {
            predecessors
        } else {
            &[]
        }
    }

    /// The sum of the links that lead from this row's columns to `col`.
    pub(super) fn links_to(&self, col: &Self) -> f32 {
        let chosen = self.chosen();
        let push = |from: &Predecessor| {
            let place = chosen.binary_search_by_key(&from.col, |cell| cell.0).ok()?;
            Some(from.link * chosen[place].1)
        };
        col.predecessors()
            .iter()
            .filter_map(push)
            .fold(0.0, |sum, push| sum + push)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(self.chosen()) + size_of_val(self.predecessors())
    }

    pub(super) fn is_sound(&self) -> bool {
        let modest = |number: f32| number.abs() < 1e15;
        self.chosen().iter().all(|cell| modest(cell.1))
            && self
                .predecessors()
                .iter()
                .all(|from| (0.0..1e15).contains(&from.cosine) && modest(from.link))
    }
}
