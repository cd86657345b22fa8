//! An approximate inverse of `Wᵀ W` at the missing nodes, which conjugate gradients need in order to converge.
//!
//! It solves for each series with the others held still, which is a banded system. But a near copy that has the same gaps
//! would then hold its twin in place. So such a *follower* is carried along wherever both are missing.

use super::whitening::{Layout, Whitening};
use mc_numeric::control::checkpoint;
use mc_numeric::linalg::Banded;
use mc_numeric::parallel;

/// A series follows one that predicts it if their holes have this correlation.
const TOGETHER: f64 = 0.5;

/// Numbers for the missing nodes of each series.
pub type AtGaps = Vec<Vec<f64>>;

/// The places in two rising lists of each node that both have.
fn shared<'a>(first: &'a [u32], second: &'a [u32]) -> impl Iterator<Item = (usize, usize)> + 'a {
    let mut other = 0;
    first.iter().enumerate().filter_map(move |(place, node)| {
        other += second[other..].iter().take_while(|&own| own < node).count();
        (second.get(other) == Some(node)).then_some((place, other))
    })
}

fn are_missing_together(first: &[u32], second: &[u32], nodes: usize) -> bool {
    let [a, b, both] =
        [first.len(), second.len(), shared(first, second).count()].map(|count| count as f64 / nodes as f64);
    both - a * b > TOGETHER * (a * (1.0 - a) * b * (1.0 - b)).sqrt()
}

/// The factors of each series' block, and which series follow which.
pub struct Preconditioner<'a> {
    layout: &'a Layout<'a>,
    blocks: Vec<Banded>,
    /// For each series, the earlier ones that it follows, with the share of their moves that it makes.
    leaders: Vec<Vec<(usize, f64)>>,
}

impl<'a> Preconditioner<'a> {
    pub fn new(layout: &'a Layout<'a>, whitening: &Whitening) -> Self {
        let missing = &layout.missing;
        let leaders = layout.each(|line| {
            let is_leader = |term: &(usize, f64)| are_missing_together(&missing[line], &missing[term.0], layout.nodes);
            whitening.predictors(line).filter(is_leader).collect::<Vec<_>>()
        });
        let blocks = layout.each(|line| {
            let follows = |user: &(usize, f64)| leaders[user.0].iter().any(|leader| leader.0 == line);
            let (followers, others): (Vec<_>, Vec<_>) = whitening.users(line).iter().copied().partition(follows);
            // A follower resists a move only where it has cells, which within these gaps is seldom.
            let resistance = |follower: (usize, f64)| {
                let mut has_cell = vec![false; layout.nodes];
                layout.series[follower.0]
                    .iter()
                    .for_each(|(node, _)| has_cell[node] = true);
                (has_cell, whitening.precision(&[follower]))
            };
            let (precision, followers) = (
                whitening.precision(&others),
                Vec::from_iter(followers.into_iter().map(resistance)),
            );
            let width = followers
                .iter()
                .map(|own| own.1.width())
                .fold(precision.width(), usize::max);
            Banded::of_places(&missing[line], width, |a, b| {
                let resisting = followers.iter().filter(|(has_cell, _)| has_cell[a] && has_cell[b]);
                resisting.fold(precision.entry(a, b), |sum, (_, own)| sum + own.entry(a, b))
            })
        });
        Self {
            layout,
            blocks,
            leaders,
        }
    }

    /// The approximate inverse, times `values`.
    pub fn times(&self, mut values: AtGaps) -> AtGaps {
        let missing = &self.layout.missing;
        let pairs = || {
            let all = self.leaders.iter().enumerate().inspect(|_| checkpoint());
            all.flat_map(|(line, leaders)| leaders.iter().map(move |&(leader, share)| (line, leader, share)))
        };
        for (line, leader, share) in pairs().rev() {
            shared(&missing[line], &missing[leader])
                .for_each(|(own, its)| values[leader][its] += share * values[line][own]);
        }
        parallel::update(&mut values, self.layout.run(), |line, own| self.blocks[line].solve(own));
        for (line, leader, share) in pairs() {
            shared(&missing[line], &missing[leader])
                .for_each(|(own, its)| values[line][own] += share * values[leader][its]);
        }
        values
    }
}
