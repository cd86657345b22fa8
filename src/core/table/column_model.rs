//! How one column is estimated from the rest of its row: a mix of these stages, with weights of the column's own.
//!
//! | stage | how many |
//! | --- | --- |
//! | the column's mean, or the shares of its levels | 1 |
//! | [local models](super::local), and a [regression](super::ridge) on what they fill in: the *smooth* stages | 2 for each view |
//! | [forests](super::forest) | 2 |

use super::estimate::Estimate;
use super::forest::{Forest, Growth};
use super::plan::Plan;
use super::question::Question;
use super::ridge::Ridge;
use super::sampling::Sampling;
use super::target::Target;
use super::tree::{Features, Targets};
use super::weights::stack;
use mc_numeric::linalg::Tall;
use mc_numeric::random::mix;

/// How one of a column's forests differs from the plan's.
struct Kind {
    /// Its leaves are this many times as large, and its trees this many times fewer.
    leaf: usize,
    fewer: usize,
    /// For a measure, it is grown on what the smooth stages leave.
    is_on_residuals: bool,
}

const FORESTS: [Kind; 2] = [
    Kind {
        leaf: 1,
        fewer: 1,
        is_on_residuals: false,
    },
    Kind {
        leaf: 5,
        fewer: 2,
        is_on_residuals: true,
    },
];
/// The forests' share of the prior weight. The smooth stages have the rest.
const PRIOR_OF_FORESTS: f64 = 0.5;
/// A forest with less weight than this is not worth asking.
const LEAST_WEIGHT: f64 = 0.02;
/// The local models are *sure* of a case if its variance is under this share of the mean one, as when a near copy of
/// the cell is given. Such cases have weights of their own, if they and the others are at least this many.
const SURE: f32 = 0.5;
const FEWEST_CASES: usize = 20;

/// The estimates of the stages before the forests, and what the forests take from them.
struct Groundwork {
    stages: Vec<Vec<Estimate>>,
    /// The mean of the smooth stages.
    smooth: Vec<Estimate>,
    features: Features,
}

impl Groundwork {
    /// `regressed` has the regression's outputs in each view.
    fn new(question: &Question, centre: &Estimate, regressed: impl Iterator<Item = Tall>) -> Self {
        let mut stages = vec![vec![centre.clone(); question.rows.len()]];
        stages.extend((0..question.views.len()).map(|view| question.local_estimates(view)));
        let decode = |(view, outputs): (usize, Tall)| question.decode(view, outputs.mapv(|mean| mean as f32).view());
        stages.extend(regressed.enumerate().map(decode));
        let share = 1.0 / (stages.len() - 1) as f64;
        let smooth = |case: usize| Estimate::mix(stages[1..].iter().map(|stage| (share, &stage[case])));
        Self {
            smooth: (0..question.rows.len()).map(smooth).collect(),
            stages,
            features: question.features(),
        }
    }

    /// Adds the stage of a forest, from its own estimates. A forest with no weight may have none.
    fn add_forest(&mut self, question: &Question, kind: &Kind, estimates: impl IntoIterator<Item = Option<Estimate>>) {
        let of_residuals = question.field().measure().filter(|_| kind.is_on_residuals);
        let finish = |(own, smooth): (Option<Estimate>, &Estimate)| match (own, of_residuals) {
            (Some(own), Some(measure)) => Estimate::number(measure.expected(smooth.value() + own.value(), 0.0, false)),
            (Some(own), None) => own,
            (None, _) => smooth.clone(),
        };
        self.stages
            .push(estimates.into_iter().zip(&self.smooth).map(finish).collect());
    }
}

pub struct ColumnModel {
    centre: Estimate,
    /// For each view.
    regressions: Vec<Ridge>,
    /// `None` for one that has no weight.
    forests: Vec<Option<Forest>>,
    /// The variance under which a case is sure.
    sure_below: f32,
    /// Of the stages, for a case that is not sure and for one that is.
    weights: [Vec<f64>; 2],
}

impl ColumnModel {
    /// The question is about the target's examples. Also gives their held-out estimates.
    pub fn fit(question: &Question, target: &Target, sampling: &Sampling, plan: &Plan) -> (Self, Vec<Estimate>) {
        let regress = |view: usize| Ridge::fit(question.predictors(view), question.outcomes(view));
        let (regressions, regressed): (Vec<Ridge>, Vec<Tall>) = (0..question.views.len()).map(regress).unzip();
        let centre = question.frame.centre(target.col);
        let mut work = Groundwork::new(question, &centre, regressed.into_iter());
        let units: Vec<usize> = question.rows.iter().map(|&row| sampling.unit(row)).collect();
        let grow = |(number, kind): (usize, &Kind)| {
            let growth = Growth {
                trees: plan.trees / kind.fewer,
                fewest: kind.leaf * plan.leaf(units.len()),
                seed: mix(sampling.seed) ^ (FORESTS.len() * target.col + number) as u64,
            };
            let (forest, held_out) = if question.field().measure().is_some() {
                let left = |(truth, smooth): (&Estimate, &Estimate)| {
                    truth.value() - if kind.is_on_residuals { smooth.value() } else { 0.0 }
                };
                let numbers: Vec<f32> = target
                    .truths
                    .iter()
                    .zip(&work.smooth)
                    .map(|case| left(case) as f32)
                    .collect();
                Forest::grow(&work.features, Targets::Numbers(&numbers), &units, growth)
            } else {
                let levels: Vec<u32> = target.truths.iter().map(Estimate::level).collect();
                Forest::grow(&work.features, Targets::Levels(&levels), &units, growth)
            };
            work.add_forest(question, kind, held_out);
            Some(forest)
        };
        let forests = FORESTS.iter().enumerate().map(grow).collect();
        let variances = question.variances();
        let sure_below = SURE * variances.iter().sum::<f32>() / variances.len() as f32;
        let weights = weigh(&work.stages, &target.truths, |case| variances[case] < sure_below);
        let mut model = Self {
            centre,
            regressions,
            forests,
            sure_below,
            weights,
        };
        model.drop_slight_forests();
        let held_out = model.mix(question, &work.stages);
        (model, held_out)
    }

    fn drop_slight_forests(&mut self) {
        for (stage, forest) in (self.weights[0].len() - FORESTS.len()..).zip(&mut self.forests) {
            if self.weights.iter().all(|weights| weights[stage] < LEAST_WEIGHT) {
                *forest = None;
                for weights in &mut self.weights {
                    let rest = 1.0 - std::mem::take(&mut weights[stage]);
                    weights.iter_mut().for_each(|weight| *weight /= rest);
                }
            }
        }
    }

    fn mix(&self, question: &Question, stages: &[Vec<Estimate>]) -> Vec<Estimate> {
        let of_case = |(case, variance): (usize, f32)| {
            let weighted = self.weights[usize::from(variance < self.sure_below)].iter().zip(stages);
            Estimate::mix(weighted.filter_map(|(&weight, stage)| Some((weight, stage.get(case)?))))
        };
        question.variances().into_iter().enumerate().map(of_case).collect()
    }

    /// For rows that lack the column.
    pub fn predict(&self, question: &Question) -> Vec<Estimate> {
        let regressed = self
            .regressions
            .iter()
            .enumerate()
            .map(|(view, ridge)| ridge.predict(&question.predictors(view)));
        let mut work = Groundwork::new(question, &self.centre, regressed);
        for (kind, forest) in FORESTS.iter().zip(&self.forests) {
            let estimates = forest
                .as_ref()
                .map(|forest| forest.predict(&work.features))
                .unwrap_or_default();
            work.add_forest(question, kind, estimates.into_iter().map(Some));
        }
        self.mix(question, &work.stages)
    }
}

/// The weights for the cases that are not sure, and for those that are. Each starts from the weights for all.
fn weigh(stages: &[Vec<Estimate>], truths: &[Estimate], is_sure: impl Fn(usize) -> bool) -> [Vec<f64>; 2] {
    let smooth = stages.len() - 1 - FORESTS.len();
    let mut prior = vec![0.0];
    prior.resize(1 + smooth, (1.0 - PRIOR_OF_FORESTS) / smooth as f64);
    prior.resize(stages.len(), PRIOR_OF_FORESTS / FORESTS.len() as f64);
    let pooled = stack(stages, truths, &Vec::from_iter(0..truths.len()), &prior);
    let (sure, unsure): (Vec<usize>, Vec<usize>) = (0..truths.len()).partition(|&case| is_sure(case));
    let are_enough = sure.len().min(unsure.len()) >= FEWEST_CASES;
    [unsure, sure].map(|cases| {
        if are_enough {
            stack(stages, truths, &cases, &pooled)
        } else {
            pooled.clone()
        }
    })
}
