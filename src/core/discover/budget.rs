//! How much work the search for blocks may do. Work is counted, not timed, so that results repeat.

use super::parameters::*;
use crate::model::SearchLog;

/// The account of one trial's searches. What they have spent is in its [`SearchLog`].
pub struct Budget {
    /// The share of the usual allowance that is granted.
    share: f64,
    /// The most cut blocks that a search has started with, and the work that they have earned back.
    most_cuts: usize,
    earned: u64,
    /// The work of refining blocks that were cut already.
    pub reviews: u64,
    /// The searches whose cuts left most of the held-out error.
    pub slight_cuts: usize,
}

impl Budget {
    /// With this share of the usual allowance.
    pub fn new(share: f64) -> Self {
        Self {
            share,
            most_cuts: 0,
            earned: 0,
            reviews: 0,
            slight_cuts: 0,
        }
    }

    /// The work that a search may do for nothing.
    pub fn allowance(&self, log: &SearchLog) -> u64 {
        (self.share * (LEAST_WORK as f64 + SEARCH_SHARE * log.background_work as f64)) as u64
    }

    /// The further work that blocks which are likely to be cut may take. It is small until one `is_sure`, since they
    /// may come to nothing. Without any limit, a table that drifts is cut without end.
    pub fn credit(&self, log: &SearchLog, is_sure: bool) -> u64 {
        let (share, least) = if is_sure { CREDIT } else { FIRST_CREDIT };
        ((share * log.background_work as f64 + least * LEAST_WORK as f64) as u64).saturating_sub(self.earned)
    }

    /// Whether another search may start, if its seeds take this much work.
    pub fn affords(&self, log: &SearchLog, seeding: u64) -> bool {
        (self.slight_cuts < MOST_SLIGHT_CUTS || log.background_work < LEAST_WORK)
            && self.for_reviews(log) > 0
            && self.allowance(log) > log.work + seeding
    }

    /// The work that is left for refining the cut blocks again. In a table that drifts, their members never settle.
    pub fn for_reviews(&self, log: &SearchLog) -> u64 {
        ((REVIEWS.0 * log.background_work as f64 + REVIEWS.1 * LEAST_WORK as f64) as u64).saturating_sub(self.reviews)
    }

    /// Pays the work so far out of the credit, if more `cuts` than ever have outlasted their review.
    pub fn reward(&mut self, log: &mut SearchLog, cuts: usize) {
        if cuts > self.most_cuts {
            self.most_cuts = cuts;
            let earned = log.work.min(self.credit(log, true));
            log.work -= earned;
            self.earned += earned;
        }
    }
}
