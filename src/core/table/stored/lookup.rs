//! What the rows that share a value in one column say of another, kept for new rows with that value.

use crate::table::frame::Frame;
use crate::table::kin::{Groups, Kin};
use crate::table::target::{Proposal, SITUATIONS};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Lookup {
    /// The column whose value is looked up.
    pub by: usize,
    /// In rising order of those values.
    entries: Vec<(f64, Proposal)>,
}

impl Lookup {
    /// For the column `col`, from the `groups` that the column `by` makes.
    pub fn new(frame: &Frame, col: usize, by: usize, groups: Groups) -> Self {
        let (groups, members) = groups.with_blank_rows();
        let mut values = frame.numbers(col, |value| frame.standard(col, value));
        values.resize(frame.rows() + members.len(), f64::NAN);
        let answers = Kin::Group(&groups).estimates(frame.fields[col].measure().is_some(), &values);
        let entry =
            |(blank, member): (usize, usize)| Some((frame.values[by][member] + 0.0, answers(blank, [0; 2])?.into()));
        let mut entries: Vec<(f64, Proposal)> = (frame.rows()..).zip(members).filter_map(entry).collect();
        entries.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { by, entries }
    }

    pub fn find(&self, value: f64) -> Option<Proposal> {
        let place = self.entries.binary_search_by(|entry| entry.0.total_cmp(&(value + 0.0)));
        place.ok().map(|place| self.entries[place].1.clone())
    }

    pub fn is_sound(&self) -> bool {
        self.entries.iter().all(|entry| entry.1.situation < SITUATIONS)
    }
}
