//! What it costs to say which lines are in a block, and the choice of members that pays best for it.
//!
//! Members are named one by one or, along an order, by where their runs begin and end.

use super::parameters::LEAST_CONTRIBUTION;
use mc_numeric::control::checkpoint;

/// About `ln C(of, chosen)`.
pub fn one_by_one(chosen: usize, of: usize) -> f64 {
    let part = |count: usize| count as f64 * (of as f64 / count.max(1) as f64).ln();
    part(chosen) + part(of - chosen)
}

/// How many stretches of neighbours the `members`, which rise, form.
fn runs(members: &[u32]) -> usize {
    members.chunk_by(|a, b| a + 1 == *b).count()
}

/// Of naming these `members` among `of` lines, in the cheaper way.
pub fn cost(members: &[u32], of: usize, is_ordered: bool) -> f64 {
    let ends = 2 * runs(members);
    let by_runs = if is_ordered && 2 * ends < of {
        one_by_one(ends, of)
    } else {
        f64::INFINITY
    };
    one_by_one(members.len(), of).min(by_runs)
}

/// The runs of lines whose `leads` sum to the most, when each end costs what one of `like`'s does. By Viterbi's method.
pub fn best_runs(leads: &[f64], like: &[u32]) -> Vec<u32> {
    let end_cost = (leads.len() as f64 / (2 * runs(like).max(1)) as f64).max(1.0).ln() + 1.0;
    // How much better the best path that is inside a run does than the best one outside, after each line.
    let mut ahead = -end_cost;
    let advance = |lead: &f64| {
        // A line with no cells has a lead of zero, and is a member only between others.
        ahead = ahead.clamp(-end_cost, end_cost) + lead - 1e-6;
        ahead
    };
    let aheads: Vec<f64> = leads.iter().map(advance).collect();
    checkpoint();
    let mut is_inside = false;
    let trace_back = |&line: &u32| {
        is_inside = aheads[line as usize] > if is_inside { -end_cost } else { end_cost };
        is_inside
    };
    let mut members: Vec<u32> = (0..leads.len() as u32).rev().filter(trace_back).collect();
    members.reverse();
    members
}

/// Drops the runs whose `leads` are slight beside the best run's. A long series has some such run by chance.
pub fn without_slight_runs(members: &[u32], leads: &[f64]) -> Vec<u32> {
    let runs = || members.chunk_by(|a, b| a + 1 == *b);
    let lead = |run: &[u32]| run.iter().map(|&line| leads[line as usize]).sum::<f64>();
    let least = LEAST_CONTRIBUTION * runs().map(lead).fold(0.0, f64::max);
    runs().filter(|run| lead(run) >= least).flatten().copied().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::testing::seeded;
    use proptest::prelude::*;

    #[test]
    fn a_run_is_cheap_only_along_an_order() {
        let run = Vec::from_iter(100..200);
        // ln C(1000, 100) is 321.9, and ln C(1000, 2) is 13.1.
        assert!((cost(&run, 1000, false) - 321.9).abs() < 4.0);
        assert!((cost(&run, 1000, true) - 13.1).abs() < 2.0);
    }

    proptest! {
        #![proptest_config(seeded(50))]

        #[test]
        fn the_best_runs_beat_every_other_choice(leads in prop::collection::vec(-4.0..4.0f64, 10)) {
            let worth = |members: &[u32]| {
                members.iter().map(|&line| leads[line as usize]).sum::<f64>() - 2.0 * runs(members) as f64 * (5f64.ln() + 1.0)
            };
            let subset = |bits: u32| Vec::from_iter((0..10).filter(|line| bits >> line & 1 == 1));
            let best = (0..1024).map(|bits| worth(&subset(bits))).fold(0.0, f64::max);
            prop_assert!(worth(&best_runs(&leads, &[0])) > best - 1e-4);
        }
    }
}
