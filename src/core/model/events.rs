//! A model of events. Its estimate is the chance that a row has a column, as [`Ranker`] gives it.

use super::{Appeal, Basis, Chooser, Estimate, Head, Link, Model, Profile, Ranker};
use crate::cooccurrence::inverted;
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
    /// Between the sets of rows that have each of the two columns.
    pub cosine: f32,
    pub link: f32,
}

/// What a model of events keeps with a line.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum EventLine {
    Row(Chooser),
    /// The predecessors are by rising column.
    Col(Vec<Predecessor>, Appeal),
}

impl EventLine {
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Row(row) => size_of::<Self>() + row.bytes(),
            Self::Col(predecessors, appeal) => size_of::<Self>() + size_of_val(&predecessors[..]) + appeal.bytes(),
        }
    }

    pub(super) fn is_sound(&self) -> bool {
        let is_sound = |from: &Predecessor| (0.0..1e15).contains(&from.cosine) && from.link.abs() < 1e15;
        match self {
            Self::Row(row) => row.is_sound(),
            Self::Col(predecessors, appeal) => predecessors.iter().all(is_sound) && appeal.is_sound(),
        }
    }
}

impl Profile {
    /// `None` unless it is a row of events.
    pub fn chooser(&self) -> Option<&Chooser> {
        if let Some(EventLine::Row(row)) = self.events.as_deref() {
            Some(row)
        } else {
            None
        }
    }

    /// `None` unless it is a column of events.
    pub fn appeal(&self) -> Option<&Appeal> {
        if let Some(EventLine::Col(_, appeal)) = self.events.as_deref() {
            Some(appeal)
        } else {
            None
        }
    }

    /// Empty unless it is a column of events.
    pub fn predecessors(&self) -> &[Predecessor] {
        if let Some(EventLine::Col(predecessors, _)) = self.events.as_deref() {
            predecessors
        } else {
            &[]
        }
    }

    /// The same row, with these choices.
    pub fn with_chooser(self, row: Chooser) -> Self {
        Self {
            cells: row.chosen.len() as u32,
            events: Some(EventLine::Row(row).into()),
            ..self
        }
    }

    /// The sum of the links that lead from this row's columns to `col`.
    pub(super) fn links_to(&self, col: &Self) -> f32 {
        let Some(row) = self.chooser() else { return 0.0 };
        let push = |from: &Predecessor| Some(from.link * row.chosen[row.place_of(from.col)?].1);
        col.predecessors()
            .iter()
            .filter_map(push)
            .fold(0.0, |sum, push| sum + push)
    }
}

impl Model {
    /// For each column of a model of events, the links that lead from it.
    pub fn links_of_events(&self) -> Vec<Vec<Link>> {
        let cols = &self.profiles.cols;
        inverted(cols.len(), |col| {
            cols[col].predecessors().iter().map(|from| (from.col, from.link))
        })
    }
}

impl Head {
    /// The estimate of a model of events, given the sum of the links from the row's columns.
    pub(super) fn chance(&self, events: &Events, row: Option<&Profile>, col: Option<&Profile>, links: f32) -> Estimate {
        let has_cells = |line: Option<&Profile>| line.is_some_and(|line| line.cells > 0);
        let nobody = Chooser::default();
        let chooser = row.and_then(Profile::chooser).unwrap_or(&nobody);
        let by_count = Appeal::of_count(col.map_or(0, |col| col.cells), self.shape.rows);
        let appeal = col.and_then(Profile::appeal).unwrap_or(&by_count);
        let place = col
            .filter(|_| events.ranker.repeats())
            .and_then(|col| chooser.place_of(col.slot?));
        let value = f64::from(events.ranker.chance(chooser, appeal, links, place));
        Estimate {
            value,
            unclipped: value,
            stddev: Some(f64::sqrt(value * (1.0 - value))),
            block: None,
            basis: Basis::of(has_cells(row), has_cells(col)),
        }
    }
}
