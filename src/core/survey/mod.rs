//! The survey: finds blocks by their evidence alone, whether or not they improve any estimate.
//!
//! ```text
//! null → views → seeds → a race of candidates → peel each block into the null → seeds again
//! ```
//!
//! Start at [`evidence`], which is the one measure. [`null`] holds what it is measured against.
//!
//! A *lead* is the log of how much likelier a block makes some cells than the null does. To *peel* a block is to make it
//! part of the null. A *stray* is a cell of a block that does not follow it.

mod block_model;
mod budget;
mod candidate;
mod crowding;
pub mod evidence;
mod finding;
mod halves;
mod likelihood;
pub mod naming;
mod noise;
pub mod null;
pub mod parameters;
mod presence;
mod race;
mod regression;
mod repeats;
mod seeds;
mod shifts;
mod steps;
mod views;

pub use finding::Finding;
pub use noise::{Forecast, Forecasts};
pub use null::Null;

use crate::options::Options;
use budget::Budget;
use candidate::Candidate;
use mc_numeric::matrix::{Axis, Cover, Region};
use parameters::{MOST_PASSES, SMALL, STEADY};
use race::race;

/// A search of one table.
pub struct Survey {
    pub null: Null,
    budget: Budget,
    /// The blocks so far, unless later ones may share their lines.
    exclusive: Option<Vec<Region>>,
}

impl Survey {
    /// The `options` say whether blocks may overlap, and whether each has a mirror image.
    pub fn new(mut null: Null, options: &Options) -> Self {
        null.is_symmetric = options.symmetric;
        Self {
            budget: Budget::new(null.cells.cells()),
            exclusive: (!options.overlap()).then(Vec::new),
            null,
        }
    }

    /// Keeps later blocks off a block's lines, unless they may overlap.
    pub fn claim(&mut self, region: &Region) {
        if let Some(regions) = &mut self.exclusive {
            regions.push(region.clone());
            self.null.barred = Cover::new(self.null.cells.shape(), regions.iter());
        }
    }

    /// Starts again with the whole budget, so that what sharpening has spent keeps no block hidden.
    pub fn renewed(self) -> Self {
        Self {
            budget: Budget::new(self.null.cells.cells()),
            ..self
        }
    }

    /// Regions that look as if they would mislead any background that saw them. Only for values.
    pub fn suspects(&self) -> Vec<Region> {
        [
            repeats::stuck_stretches(&self.null),
            shifts::shifted_regions(&self.null),
        ]
        .concat()
    }

    /// The block that a region leads to, if that stands out.
    pub fn sharpen(&mut self, region: &Region) -> Option<Finding> {
        let candidate = race(&self.null, std::slice::from_ref(region), &mut self.budget).pop()?;
        Some(Finding::deepened(&self.null, candidate, &mut self.budget))
    }

    /// The separate blocks that a finding is made of, the strongest first. Most are just one.
    pub fn separate(&mut self, whole: Finding) -> Vec<Finding> {
        let Some(halves) = halves::halves(&whole, &self.null, &mut self.budget) else {
            return vec![whole];
        };
        let sharpened = |half: Finding| {
            let may_grow = self.exclusive.is_none();
            let is_better = |other: &Finding| {
                let has_room = may_grow || other.region.share_inside(&half.region) == 1.0;
                has_room && other.evidence.nats() > half.evidence.nats() && other.region.likeness(&half.region) > STEADY
            };
            let best = self.sharpen(&half.region).filter(is_better).unwrap_or(half);
            self.separate(best)
        };
        halves.into_iter().flat_map(sharpened).collect()
    }

    /// Puts a new block into the null.
    fn take_in(&mut self, finding: &Finding) {
        finding.peel(&mut self.null);
        self.claim(&finding.region);
    }

    /// The block that a suspect is, if it stands out. The null is as wrong about the other suspects, so a model could spend
    /// its factors on swallowing them. It may therefore grow much only if it needs none.
    fn confirm(&mut self, suspect: &Region) -> Option<Finding> {
        let is_barred = |axis: Axis| {
            suspect[axis]
                .iter()
                .any(|&line| self.null.barred.touches(axis, line as usize))
        };
        if self.budget.left() == 0 || Axis::BOTH.into_iter().any(is_barred) {
            return None;
        }
        let is_the_same = |other: &Finding| other.rank == 0 || other.region.likeness(suspect) > STEADY;
        if let Some(sharpened) = self.sharpen(suspect).filter(is_the_same) {
            return Some(sharpened);
        }
        let scores = suspect.map(|members| vec![1.0; members.len()]);
        let (finding, work) = Finding::as_it_is(&self.null, suspect.clone(), scores, 0);
        self.budget.spend(work);
        finding.evidence.stands_out().then_some(finding)
    }

    /// Seeks blocks for as long as it finds any and has work left. The `suspects` are judged first. The `hints` are tried
    /// as seeds, beside its own.
    /// `keep` sees each block before it goes into the null.
    pub fn search<T>(
        &mut self,
        suspects: &[Region],
        hints: &[Region],
        seed: u64,
        keep: impl Fn(&Finding, &Null) -> T,
    ) -> Vec<T> {
        let (mut kept, mut tried) = (Vec::new(), Vec::new());
        for suspect in suspects {
            if let Some(finding) = self.confirm(suspect) {
                kept.push(keep(&finding, &self.null));
                self.take_in(&finding);
            }
        }
        for pass in 0..MOST_PASSES {
            let seeds = seeds::seeds(&self.null, hints, &tried, seed.wrapping_add(pass), &mut self.budget);
            let mut found: Vec<Region> = Vec::new();
            for mut candidate in race::<SMALL>(&self.null, &seeds, &mut self.budget) {
                if !self.is_still_a_block(&mut candidate, &found) {
                    continue;
                }
                let whole = Finding::deepened(&self.null, candidate, &mut self.budget);
                for finding in self.separate(whole) {
                    kept.push(keep(&finding, &self.null));
                    self.take_in(&finding);
                    found.extend(self.null.is_symmetric.then(|| finding.region.mirrored()));
                    found.push(finding.region);
                }
            }
            tried.extend(seeds);
            if found.is_empty() || self.budget.left() == 0 {
                break;
            }
        }
        kept
    }

    /// Whether a candidate stands out beside the blocks that have been `found` since it was weighed.
    fn is_still_a_block(&mut self, candidate: &mut Candidate<SMALL>, found: &[Region]) -> bool {
        if found.iter().any(|other| candidate.region.share_inside(other) > 0.0) {
            candidate.work = 0;
            candidate.fit(&self.null);
            self.budget.spend(candidate.work);
        }
        let clashes = |other: &Region| self.exclusive.is_some() && candidate.region.repeats(other, false);
        candidate.evidence.stands_out() && !found.iter().any(clashes)
    }
}

#[cfg(test)]
mod tests;
