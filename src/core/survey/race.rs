//! Refines many candidates side by side, and gives up the worst of the doubtful ones each round.

use super::budget::Budget;
use super::candidate::Candidate;
use super::null::Null;
use super::parameters::*;
use super::regression::Posterior;
use mc_numeric::control::reserve;
use mc_numeric::matrix::Region;
use mc_numeric::parallel;

/// Whether one region will do for both. Groups of whole rows have most of their lines in common, and no cell.
pub fn are_alike(one: &Region, other: &Region) -> bool {
    one.likeness(other) > ALIKE && one.share_inside(other) > 0.0
}

struct Runner<const N: usize> {
    now: Candidate<N>,
    /// The best that it has been, among the times that it stood out.
    best: Option<Candidate<N>>,
    /// The rounds in a row that have brought no progress.
    idle: usize,
}

impl<const N: usize> Runner<N> {
    fn step(&mut self, null: &Null) {
        let (region, before) = (self.now.region.clone(), self.now.evidence);
        if !self.now.step(null) {
            self.idle = MOST_IDLE;
            return;
        }
        let now = self.now.evidence;
        let best = self.best.as_ref().map_or(0.0, |best| best.evidence.nats());
        let is_rising = if now.nats() > 0.0 {
            now.nats() > LEAST_GROWTH * best.max(before.nats())
        } else {
            now.rate() > before.rate() + LEAST_RISE
        };
        self.idle = match is_rising {
            true => 0,
            false if region == self.now.region => MOST_IDLE,
            false => self.idle + 1,
        };
        if now.nats() > best && now.stands_out() {
            self.best = Some(self.now.clone());
        }
    }
}

/// The blocks that stand out among those that `seeds` lead to, with the most evidence first. Some may be alike.
pub fn race<const N: usize>(null: &Null, seeds: &[Region], budget: &mut Budget) -> Vec<Candidate<N>> {
    let start = |seed: &Region| Runner {
        now: Candidate::new(null, seed.clone()),
        best: None,
        idle: 0,
    };
    // A runner holds its present model and its best, and either may be twice its seed's size.
    let _memory = reserve(4 * size_of::<Posterior<N>>() * seeds.iter().map(|seed| seed.size().sum()).sum::<usize>());
    let mut runners: Vec<Runner<N>> = parallel::map(seeds, start);
    let (mut found, mut quota) = (Vec::new(), seeds.len());
    for round in 0..=MOST_ROUNDS {
        runners.sort_by(|a, b| b.now.evidence.rate().total_cmp(&a.now.evidence.rate()));
        runners.iter().for_each(|runner| budget.spend(runner.now.work));
        let (mut going, mut doubtful, mut planned): (Vec<Runner<N>>, usize, usize) = Default::default();
        for mut runner in runners {
            // The next round will cost about what the last one did. The leader goes on whatever it costs.
            let work = std::mem::take(&mut runner.now.work);
            let is_affordable = going.is_empty() || planned + work <= budget.left();
            let is_doubtful = !runner.now.evidence.stands_out();
            let is_new = || {
                going
                    .iter()
                    .all(|other| !are_alike(&other.now.region, &runner.now.region))
            };
            let may_gain = round < MOST_ROUNDS && runner.idle < MOST_IDLE && !(is_doubtful && doubtful >= quota);
            if may_gain && is_affordable && is_new() {
                planned += work;
                doubtful += usize::from(is_doubtful);
                going.push(runner);
            } else {
                found.extend(runner.best);
            }
        }
        quota = ((DOUBTFUL_KEPT * quota as f64) as usize).max(FEWEST_DOUBTFUL);
        parallel::update(&mut going, 1, |_, runner| runner.step(null));
        runners = going;
    }
    found.sort_by(|a, b| b.evidence.nats().total_cmp(&a.evidence.nats()));
    found
}
