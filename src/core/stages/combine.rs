//! How the stages' proposals make one estimate.
//!
//! ```text
//! corrected = background + Σ weight · (proposal − background)     in standard units
//! estimate  = restored + Σ weight · (baseline − restored)         in the user's units
//! ```
//!
//! Baselines come last, so that they also guard against a transform that has done harm.

use super::series::{DEPTHS, Series};
use super::{Listed, Proposal, Proposals, Terms};

/// No sound proposal in standard units is anywhere near this.
const LARGEST: f64 = 1e15;

impl Proposal {
    /// The change that it would make to the background's `mean`.
    #[inline]
    pub fn change(self, mean: f64) -> f64 {
        let change = match self {
            Self::Shift(shift) | Self::Refinement(shift) => shift,
            Self::Estimate(own, _) | Self::Only(own, _) => own - mean,
            Self::None | Self::Baseline(_) => return 0.0,
        };
        if change.abs() < LARGEST { change } else { 0.0 }
    }

    /// Its own, if it has a sound one.
    #[inline]
    pub fn variance(self) -> Option<f64> {
        match self {
            Self::Estimate(_, variance) | Self::Only(_, variance) if (0.0..LARGEST).contains(&f64::from(variance)) => {
                Some(variance.into())
            }
            _ => None,
        }
    }

    /// Its value, if it is a baseline.
    #[inline]
    pub fn baseline(self) -> Option<f64> {
        match self {
            Self::Baseline(value) if value.is_finite() => Some(value),
            _ => None,
        }
    }

    /// Whether it stands alone.
    #[inline]
    fn is_only(&self) -> bool {
        matches!(self, Self::Only(..))
    }

    /// Whether it still counts beside one that does.
    #[inline]
    fn is_refinement(&self) -> bool {
        matches!(self, Self::Refinement(_))
    }
}

/// What was proposed for one cell.
pub trait Proposed {
    /// Visits (term, proposal) pairs by rising term. It may leave out the terms that proposed nothing.
    fn for_each(&self, visit: impl FnMut(usize, Proposal));
}

impl Proposed for Proposals {
    #[inline]
    fn for_each(&self, mut visit: impl FnMut(usize, Proposal)) {
        self.iter()
            .enumerate()
            .for_each(|(term, &proposal)| visit(term, proposal));
    }
}

/// The estimate that weights start from, given the background's `mean`, and the change that each term would make to it.
pub fn changes(proposals: &Proposals, mean: f64) -> (f64, Terms) {
    let only = proposals.iter().find(|own| own.is_only());
    let change = |own: Proposal| {
        if only.is_none() || own.is_refinement() {
            own.change(mean)
        } else {
            0.0
        }
    };
    (mean + only.map_or(0.0, |only| only.change(mean)), proposals.map(change))
}

/// How deep in a gap of its series a cell lies, if it has one.
#[inline]
pub fn depth(proposals: &impl Proposed) -> Option<usize> {
    let (start, mut depth) = (Series::SPAN.start, None);
    proposals.for_each(|term, proposal| {
        if (start..start + DEPTHS).contains(&term) && proposal != Proposal::None {
            depth = Some(term - start);
        }
    });
    depth
}

/// The background's mean and variance, corrected.
#[inline]
pub fn correct(weights: &Terms, proposals: &impl Proposed, mean: f64, variance: f64) -> (f64, f64) {
    // Variances are averaged in their logarithms, so that a small share of a vague model does not swamp a sure one.
    let (mut change, mut refinement, mut logarithm, mut total) = (0.0, 0.0, 0.0, 0.0);
    let mut only = None;
    proposals.for_each(|term, proposal| {
        let weight = weights[term];
        if proposal.is_only() {
            only.get_or_insert(proposal);
        } else if proposal.is_refinement() {
            refinement += weight * proposal.change(mean);
        } else if weight > 0.0 {
            change += weight * proposal.change(mean);
            if let Some(own) = proposal.variance() {
                logarithm += weight * (own / variance.max(1e-30)).ln();
                total += weight;
            }
        }
    });
    if let Some(only) = only {
        return (
            mean + only.change(mean) + refinement,
            only.variance().unwrap_or(variance),
        );
    }
    let ratio = if total > 0.0 {
        (logarithm / f64::max(total, 1.0)).exp()
    } else {
        1.0
    };
    (mean + change + refinement, variance * ratio)
}

/// An estimate in the user's units, drawn toward the baselines.
#[inline]
pub fn blend(weights: &Terms, proposals: &impl Proposed, value: f64) -> f64 {
    let (mut sum, mut total) = (0.0, 0.0);
    proposals.for_each(|term, proposal| {
        if let Some(baseline) = proposal.baseline() {
            sum += weights[term] * baseline;
            total += weights[term];
        }
    });
    // Weights that add up to more than one would extrapolate, so they are scaled down.
    let mixed = if total > 1.0 {
        sum / total
    } else {
        value * (1.0 - total) + sum
    };
    mixed.clamp(f64::MIN, f64::MAX)
}
