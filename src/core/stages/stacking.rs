//! Learns the stages' weights from held-out cells, by stacked regression.
//!
//! What the estimate missed is regressed on the changes that the stages propose, first over all the cells. Then each
//! column's own cells are regressed on the same changes, and it departs from the pooled weights where they prove it.

use super::{Listed, Stage, TERMS, Terms, Weighting, each_stage};
use crate::comparison::SIGNIFICANT;
use crate::plan::thresholds::LEAST_STAGE_GAIN;
use mc_numeric::linalg::Small;
use mc_numeric::matrix::Axis;
use mc_numeric::parallel;
use nalgebra::DVector;
use std::collections::BTreeMap;
use std::ops::Range;

/// The fewest groups of cells from which a line gets weights of its own.
const FEWEST_IN_A_LINE: usize = 12;
/// The fewest from which any one correction is weighed. A few long gaps have many cells, but prove little.
const FEWEST_GROUPS: usize = 8;
/// A term that needs more weight than this was tiny in the trial, and may not be in the fit to all the cells.
const MOST_CORRECTION: f64 = 3.0;
/// A baseline with less weight than this changes too little to be worth storing.
const LEAST_BASELINE: f64 = 0.05;

/// One held-out cell.
pub struct Case {
    /// Its row or column, of the axis whose lines may have weights of their own.
    pub line: usize,
    /// The same for cells that were hidden together.
    pub group: (usize, usize),
    /// The change that each term would make to its estimate, and the change that would be right.
    pub changes: Terms,
    pub missed: f64,
    pub weight: f64,
}

/// Which weights are being learned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Corrections,
    Baselines,
}

impl Level {
    /// The standard errors that a weight needs, when this many lines are each given the chance.
    /// A baseline needs less than proof, since leaving it out must not lose to it.
    fn sigmas(self, lines: usize) -> f64 {
        let alone = if self == Self::Corrections { SIGNIFICANT } else { 1.0 };
        (alone * alone + 2.5 * (lines as f64).ln()).sqrt()
    }

    /// The share of a departure that is kept, given the standard errors that it has and that it needs. For a baseline
    /// this is 1 − φ(found) / φ(needed), which rises from zero, so that one which passed by chance does little harm.
    fn trust(self, found: f64, needed: f64) -> f64 {
        if self == Self::Corrections {
            1.0
        } else {
            1.0 - ((needed * needed - found * found) / 2.0).exp()
        }
    }

    /// The fewest cells that a weight is learned from.
    fn fewest_cells(self) -> usize {
        if self == Self::Corrections { 30 } else { 4 }
    }

    fn bound(self, weight: f64) -> f64 {
        match self {
            Self::Corrections => weight.min(MOST_CORRECTION),
            Self::Baselines if weight < LEAST_BASELINE => 0.0,
            Self::Baselines => weight.min(1.0),
        }
    }
}

/// Least squares, with backward elimination: the least certain departure from `start` is undone, until all that are left
/// have `sigmas` standard errors. Each case comes with a factor that evens out its size.
fn stack(cases: &[(&Case, f64)], start: &Terms, level: Level, sigmas: f64) -> Terms {
    let mut weights = *start;
    let is_proposed = |term: usize| {
        let groups: Vec<_> = cases
            .iter()
            .filter(|case| case.0.changes[term] != 0.0)
            .map(|case| case.0.group)
            .collect();
        groups.len() >= level.fewest_cells()
            && groups.chunk_by(|a, b| a == b).count() >= level.fewest_cells().min(FEWEST_GROUPS)
    };
    let mut active: Vec<usize> = (0..TERMS).filter(|&term| is_proposed(term)).collect();
    let root = |&(case, factor): &(&Case, f64)| case.weight.sqrt() * factor;
    let left = |case: &Case| case.missed - case.changes.iter().zip(start).map(|(a, b)| a * b).sum::<f64>();
    let mut targets = DVector::from_iterator(cases.len(), cases.iter().map(|case| left(case.0) * root(case)));
    let mut design = Small::from_fn(cases.len(), active.len(), |case, k| {
        cases[case].0.changes[active[k]] * root(&cases[case])
    });
    let lengths = cases.chunk_by(|a, b| a.0.group == b.0.group).map(<[_]>::len);
    let groups: Vec<Range<usize>> = lengths
        .scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end))
        .collect();
    // Student's t, to first order: a standard error from few groups is itself unsure.
    let sigmas = sigmas * (1.0 + (sigmas * sigmas + 1.0) / (4 * groups.len().max(1)) as f64);
    while !active.is_empty() {
        let mut gram = design.tr_mul(&design);
        // Two terms can be the same in every case. A slight ridge shares their weight.
        gram.set_diagonal(&gram.diagonal().map(|entry| entry * (1.0 + 1e-9) + f64::MIN_POSITIVE));
        let Some(inverse) = gram.cholesky().map(|factor| factor.inverse()) else {
            break;
        };
        let solution = &inverse * design.tr_mul(&targets);
        let influence = &design * &inverse;
        let leverage = influence.component_mul(&design).column_sum();
        let errors = &targets - &design * &solution;
        // The jackknife's variance, about, with one group left out at a time. It holds for unequal and correlated noise,
        // and is not fooled by one far cell that sets a weight alone.
        let certainty = |k: usize| {
            let of_group = |group: &Range<usize>| {
                let (pull, own) = group.clone().fold((0.0, 0.0), |(pull, own), case| {
                    (pull + influence[(case, k)] * errors[case], own + leverage[case])
                });
                (pull / f64::max(1.0 - own, 1e-6)).powi(2)
            };
            let departure = if start[active[k]] > 0.0 {
                solution[k].abs()
            } else {
                solution[k]
            };
            departure / groups.iter().map(of_group).sum::<f64>().sqrt().max(f64::MIN_POSITIVE)
        };
        let (least, weakest) = (0..active.len())
            .map(|k| (certainty(k), k))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .expect("a term is active");
        let reached = |k: usize| start[active[k]] + solution[k];
        let negative = (0..active.len())
            .filter(|&k| reached(k) < 0.0)
            .min_by(|&a, &b| reached(a).total_cmp(&reached(b)));
        let weakest = match negative {
            _ if least <= sigmas || !solution.iter().all(|departure| departure.is_finite()) => weakest,
            // It is held at zero, and the others are found again without it.
            Some(k) => {
                targets.axpy(start[active[k]], &design.column(k), 1.0);
                weights[active[k]] = 0.0;
                k
            }
            None => {
                for (k, &term) in active.iter().enumerate() {
                    weights[term] = level.bound(start[term] + solution[k] * level.trust(certainty(k), sigmas));
                }
                break;
            }
        };
        active.remove(weakest);
        design = design.remove_column(weakest);
    }
    weights
}

/// All the weight on the one stage that does best by itself, in each term where the estimate does not beat it by about a
/// standard error. With few cells, the burden of proof thus lies on the model.
fn best_alone(cases: &[(&Case, f64)]) -> Terms {
    let gain = |term: usize| {
        let (mut count, mut with, mut without) = (0.0, 0.0, 0.0);
        for &(case, factor) in cases.iter().filter(|case| case.0.changes[term] != 0.0) {
            count += 1.0;
            with += case.weight * (factor * (case.missed - case.changes[term])).powi(2);
            without += case.weight * (factor * case.missed).powi(2);
        }
        (without * (1.0 + 2.0 / f64::sqrt(count)) - with).max(0.0)
    };
    let gains: Terms = std::array::from_fn(gain);
    let total = |terms: &Range<usize>| gains[terms.clone()].iter().sum::<f64>();
    let mut best = 0..0;
    each_stage!(S => {
        if total(&S::SPAN) > total(&best) {
            best = S::SPAN;
        }
    });
    // A stage's later terms are for rare cells, whose few cases count only if its first term has won too.
    std::array::from_fn(|term| f64::from(best.contains(&term) && gains[term].min(gains[best.start]) > 0.0))
}

/// Those that the stages have before any proof, unless the cases do better with none.
fn prior_weights(cases: &[(&Case, f64)]) -> Terms {
    let mut weights = [0.0; TERMS];
    each_stage!(S => { S::SPAN.for_each(|term| weights[term] = S::prior_weight(term - S::SPAN.start)) });
    let harm = |&(case, factor): &(&Case, f64)| {
        let change: f64 = case
            .changes
            .iter()
            .zip(&weights)
            .map(|(change, weight)| change * weight)
            .sum();
        case.weight * factor * factor * change * (change - 2.0 * case.missed)
    };
    if cases.iter().map(harm).sum::<f64>() > 0.0 {
        [0.0; TERMS]
    } else {
        weights
    }
}

/// The root mean square of what was missed and of what a typical term proposes. One wild term does not move it.
fn size(cases: &[Case]) -> f64 {
    let mean_square =
        |of: &dyn Fn(&Case) -> f64| cases.iter().map(|case| of(case).powi(2)).sum::<f64>() / cases.len() as f64;
    let mut changes: Vec<f64> = (0..TERMS).map(|term| mean_square(&|case| case.changes[term])).collect();
    changes.retain(|&change| change > 0.0);
    changes.sort_unstable_by(f64::total_cmp);
    let typical = changes.get(changes.len().saturating_sub(1) / 2);
    (mean_square(&|case| case.missed) + typical.unwrap_or(&0.0)).sqrt()
}

/// Adds the weights of one `level` to those of `weighting`. `cases` have changes in that level's terms alone.
pub fn stack_by_line(mut cases: Vec<Case>, axis: Axis, level: Level, weighting: &mut Weighting) {
    cases.sort_by_key(|case| (case.line, case.group));
    let usual = size(&cases);
    let is_long = |own: &[Case]| own.chunk_by(|a, b| a.group == b.group).count() >= FEWEST_IN_A_LINE;
    // A loud column must not decide the weights of the others.
    let evened = |own| {
        let factor = 1.0
            / if is_long(own) { size(own) } else { usual }
                .max(1e-6 * usual)
                .max(1e-100);
        own.iter().map(move |case| (case, factor))
    };
    let lines = || cases.chunk_by(|a, b| a.line == b.line);
    let all: Vec<_> = lines().flat_map(evened).collect();
    let start = if level == Level::Baselines {
        best_alone(&all)
    } else {
        prior_weights(&all)
    };
    let pooled = stack(&all, &start, level, level.sigmas(1));
    let long: Vec<&[Case]> = lines().filter(|own| is_long(own) && own.len() < cases.len()).collect();
    let own = parallel::tabulate(long.len(), 8, |k| {
        stack(
            &evened(long[k]).collect::<Vec<_>>(),
            &pooled,
            level,
            level.sigmas(long.len()),
        )
    });

    let add = |to: &mut Terms, weights: &Terms| to.iter_mut().zip(weights).for_each(|(to, weight)| *to += weight);
    let differing = long.iter().zip(&own).filter(|(_, own)| **own != pooled);
    let differing: BTreeMap<usize, &Terms> = differing.map(|(cases, own)| (cases[0].line, own)).collect();
    let count = differing.keys().last().map_or(0, |last| last + 1);
    weighting.own.resize(weighting.own.len().max(count), None);
    for (line, weights) in weighting.own.iter_mut().enumerate() {
        match (differing.get(&line), weights) {
            (Some(own), weights) => add(weights.get_or_insert_with(|| weighting.pooled.into()), own),
            (None, Some(weights)) => add(weights, &pooled),
            (None, None) => {}
        }
    }
    add(&mut weighting.pooled, &pooled);
    weighting.axis = Some(axis);
    if level == Level::Corrections {
        // A stage that is kept in any case would save no time.
        each_stage!(S => {
            if !S::FILLS_EMPTY_LINES {
                drop_if_slight(&all, S::SPAN, weighting);
            }
        });
    }
}

/// Takes the weight from these terms if the cases do nearly as well without them.
fn drop_if_slight(cases: &[(&Case, f64)], terms: Range<usize>, weighting: &mut Weighting) {
    if !weighting
        .all()
        .any(|weights| weights[terms.clone()].iter().any(|&weight| weight > 0.0))
    {
        return;
    }
    let (mut with, mut without) = (0.0, 0.0);
    for &(case, factor) in cases {
        let weights = weighting.of_line(case.line);
        let change = |terms: Range<usize>| terms.map(|term| weights[term] * case.changes[term]).sum::<f64>();
        let left = case.missed - change(0..TERMS);
        with += case.weight * (factor * left).powi(2);
        without += case.weight * (factor * (left + change(terms.clone()))).powi(2);
    }
    if with > (1.0 - LEAST_STAGE_GAIN) * without {
        weighting.clear(terms);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    fn learn(missed: impl Fn(usize, &[f64]) -> f64, level: Level) -> Weighting {
        let draws = gaussian(4000, TERMS + 1, 1);
        let case = |(number, draws): (usize, ndarray::ArrayView1<f64>)| Case {
            line: number % 8,
            group: (number, 0),
            changes: std::array::from_fn(|term| draws[term]),
            missed: missed(number % 8, draws.as_slice().unwrap()) + draws[TERMS],
            weight: 1.0,
        };
        let mut weighting = Weighting::default();
        stack_by_line(
            draws.rows().into_iter().enumerate().map(case).collect(),
            Axis::Col,
            level,
            &mut weighting,
        );
        weighting
    }

    fn tenths(weights: &Terms) -> Vec<f64> {
        weights[..6].iter().map(|weight| (weight * 10.0).round()).collect()
    }

    #[test]
    fn only_terms_that_help_get_weight() {
        let weighting = learn(|_, z| 0.7 * z[1] - z[2] + 0.3 * z[5], Level::Corrections);
        assert_eq!(tenths(&weighting.pooled), [0.0, 7.0, 0.0, 0.0, 0.0, 3.0]);
    }

    #[test]
    fn a_column_that_differs_gets_its_own_weights() {
        let weighting = learn(|col, z| if col == 3 { 0.8 * z[0] } else { 0.0 }, Level::Baselines);
        assert!((weighting.at(0, 3)[0] - 0.8).abs() < 0.1);
        assert!((0..8).all(|col| col == 3 || weighting.at(0, col)[0] < 0.15));
    }

    #[test]
    fn a_stage_is_dropped_only_while_its_gain_is_slight() {
        // Whole cycles of a sine and a cosine are uncorrelated, so the weight is found exactly.
        let weight_at = |gain: f64| {
            let case = |number: usize| {
                let (change, noise) = (std::f64::consts::TAU * number as f64 / 100.0).sin_cos();
                Case {
                    line: 0,
                    group: (number, 0),
                    changes: std::array::from_fn(|term| if term == 0 { change } else { 0.0 }),
                    missed: gain.sqrt() * change + noise,
                    weight: 1.0,
                }
            };
            let mut weighting = Weighting::default();
            stack_by_line(
                (0..20_000).map(case).collect(),
                Axis::Col,
                Level::Corrections,
                &mut weighting,
            );
            weighting.pooled[0]
        };
        assert_eq!(weight_at(0.9 * LEAST_STAGE_GAIN), 0.0);
        assert!((weight_at(1.1 * LEAST_STAGE_GAIN).powi(2) / LEAST_STAGE_GAIN - 1.1).abs() < 1e-6);
    }

    #[test]
    fn one_far_cell_proves_nothing() {
        let draws = gaussian(200, 2, 2);
        let case = |number: usize| {
            let [change, missed] = [0, 1].map(|k| if number == 0 { 1e3 } else { draws[(number, k)] });
            Case {
                line: 0,
                group: (number, 0),
                changes: std::array::from_fn(|term| if term == 0 { change } else { 0.0 }),
                missed,
                weight: 1.0,
            }
        };
        let mut weighting = Weighting::default();
        stack_by_line(
            (0..200).map(case).collect(),
            Axis::Col,
            Level::Corrections,
            &mut weighting,
        );
        assert_eq!(weighting.pooled[0], 0.0);
    }
}
