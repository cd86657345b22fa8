//! Calibrates a category's chances. A mix of stages ranks the levels well, and is less sure of them than it should be.
//!
//! ```text
//! chance' ∝ factor · share · (chance / share) ^ power
//! ```
//!
//! The power has the least held-out Brier score. Each level's factor makes its held-out chances add up to its count.
//! The levels that an estimate does not list count as one more, the *rest*.

use crate::table::estimate::Estimate;
use crate::table::target::Target;
use mc_numeric::control::checkpoint;
use serde::{Deserialize, Serialize};

const POWERS: [f64; 6] = [1.0, 0.8, 1.25, 1.6, 2.0, 3.0];
/// This many of the commonest levels have a factor of their own. The others share one, and the rest has the last.
const OWN_FACTORS: usize = 24;
const REST: usize = OWN_FACTORS + 1;
/// The rounds of iterative proportional fitting, and the most cases that it takes.
const ROUNDS: usize = 5;
const CASES: usize = 5000;

#[derive(Serialize, Deserialize)]
pub struct Calibration {
    power: f64,
    factors: [f64; REST + 1],
    /// The rows that the levels have in all.
    rows: f64,
}

/// A listed level, or `None` for the rest, with its weight.
type Term = (Option<u32>, f64);

fn place(level: Option<u32>) -> usize {
    level.map_or(REST, |level| OWN_FACTORS.min(level as usize))
}

impl Calibration {
    /// For a category with these `levels`. Its own shares, which are its `centre`, need no calibration.
    pub fn fit(target: &Target, levels: &[(u32, u32)], centre: &Estimate) -> Self {
        let cases = target
            .held_out
            .iter()
            .zip(&target.truths)
            .filter(|case| case.0 != centre);
        let cases: Vec<_> = cases.step_by(target.truths.len().div_ceil(CASES)).collect();
        let with_power = |power: f64| {
            let mut own = Self {
                power,
                factors: [1.0; REST + 1],
                rows: levels.iter().map(|level| f64::from(level.1)).sum(),
            };
            let with_truth = |&(estimate, truth): &(&Estimate, &Estimate)| {
                let terms = own.terms(estimate, levels);
                let truth = Some(truth.level()).filter(|&level| terms.iter().any(|term| term.0 == Some(level)));
                (terms, truth)
            };
            let cases: Vec<_> = cases.iter().map(with_truth).collect();
            (0..ROUNDS).for_each(|_| own.match_counts(&cases));
            let brier_score = |(terms, truth): &(Vec<Term>, Option<u32>)| {
                own.chances(terms)
                    .map(|term| (term.1 - f64::from(term.0 == *truth)).powi(2))
                    .sum::<f64>()
            };
            (cases.iter().map(brier_score).sum::<f64>(), own)
        };
        let best = POWERS.into_iter().map(with_power).min_by(|a, b| a.0.total_cmp(&b.0));
        best.expect("there are powers").1
    }

    fn match_counts(&mut self, cases: &[(Vec<Term>, Option<u32>)]) {
        checkpoint();
        // One more of each keeps the factor of a rare level near 1.
        let (mut counted, mut expected) = ([1.0; REST + 1], self.factors);
        for (terms, truth) in cases {
            counted[place(*truth)] += 1.0;
            self.chances(terms).for_each(|term| expected[place(term.0)] += term.1);
        }
        (0..=REST).for_each(|own| self.factors[own] *= counted[own] / expected[own]);
    }

    /// Before the factors.
    fn terms(&self, estimate: &Estimate, levels: &[(u32, u32)]) -> Vec<Term> {
        let raised = |chance: f64, share: f64| share * (chance.max(0.0) / share).powf(self.power);
        let (mut terms, mut rest) = (Vec::new(), (1.0, 1.0));
        for &(level, chance) in estimate.chances() {
            let share = levels.get(level as usize).map_or(1.0, |own| own.1.into()) / self.rows;
            terms.push((Some(level), raised(chance, share)));
            rest = (rest.0 - chance, rest.1 - share);
        }
        let are_all_listed = terms.len() >= levels.len();
        terms.push((None, if are_all_listed { 0.0 } else { raised(rest.0, rest.1) }));
        terms
    }

    fn chances(&self, terms: &[Term]) -> impl Iterator<Item = Term> {
        let weight = |term: &Term| self.factors[place(term.0)] * term.1;
        let total = terms.iter().map(weight).sum::<f64>().max(f64::MIN_POSITIVE);
        terms.iter().map(move |term| (term.0, weight(term) / total))
    }

    pub fn apply(&self, estimate: &Estimate, levels: &[(u32, u32)]) -> Estimate {
        let terms = self.terms(estimate, levels);
        Estimate::of_chances(self.chances(&terms).filter_map(|term| Some((term.0?, term.1))))
    }
}
