//! How one column is estimated from the rest of its row: a mix of these stages, with weights of the column's own.
//!
//! | stage | how many |
//! | --- | --- |
//! | the column's mean, or the shares of its levels | 1 |
//! | [local models](super::local), and a [regression](super::ridge) on what they fill in: the *smooth* stages | 2 for each view |
//! | [forests](super::forest) | 2 |

use super::estimate::Estimate;
use super::forest::{Forest, Growth};
use super::holes::Thinning;
use super::local::Local;
use super::plan::Plan;
use super::question::Question;
use super::ridge::Ridge;
use super::sampling::Sampling;
use super::target::Target;
use super::tree::{Features, Targets};
use super::weighting::Weighting;
use mc_numeric::linalg::Tall;
use mc_numeric::random::mix;
use serde::{Deserialize, Serialize};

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
/// The share of a column's examples whose variance is usual.
const USUAL_VARIANCES: f64 = 0.98;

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

    /// The weights that the stages start from, once the forests have been added.
    fn prior(&self) -> Vec<f64> {
        let smooth = self.stages.len() - 1 - FORESTS.len();
        let mut prior = vec![0.0];
        prior.resize(1 + smooth, (1.0 - PRIOR_OF_FORESTS) / smooth as f64);
        prior.resize(self.stages.len(), PRIOR_OF_FORESTS / FORESTS.len() as f64);
        prior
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

/// How the stages are weighed in a row that lacks more than the table's own rows do, or more that matters. The trees
/// have seen no such rows, while the local models can take any.
#[derive(Serialize, Deserialize)]
struct Tier {
    /// A row is in it above this share of other columns that it lacks, or above this variance of the local models.
    lacking: f32,
    variance: f32,
    weighting: Weighting,
}

#[derive(Serialize, Deserialize)]
pub struct ColumnModel {
    centre: Estimate,
    /// For each view.
    regressions: Vec<Ridge>,
    /// `None` for one that has no weight.
    forests: [Option<Forest>; FORESTS.len()],
    weighting: Weighting,
    /// The mean share of the other columns that an example lacks.
    usual_lacking: f32,
    /// For ever emptier rows. Only a model for new rows has any.
    tiers: Vec<Tier>,
}

impl ColumnModel {
    /// The question is about the target's examples. Also gives their held-out estimates.
    pub fn fit(question: &Question, target: &Target, sampling: &Sampling, plan: &Plan) -> (Self, Vec<Estimate>) {
        let regress = |view: usize| Ridge::fit(question.predictors(view), question.outcomes(view));
        let (regressions, regressed): (Vec<Ridge>, Vec<Tall>) = (0..question.views.len()).map(regress).unzip();
        let centre = question.frame.centre(target.col);
        let mut work = Groundwork::new(question, &centre, regressed.into_iter());
        let units: Vec<usize> = question.rows.iter().map(|&row| sampling.unit(row)).collect();
        let mut grow = |(number, kind): (usize, &Kind)| {
            let growth = Growth {
                trees: plan.trees / kind.fewer,
                fewest: plan.leaf(units.len(), kind.leaf),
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
        let forests = std::array::from_fn(|number| grow((number, &FORESTS[number])));
        let weighting = Weighting::learn(&work.stages, &target.truths, &question.variances(), &work.prior());
        let mut model = Self {
            centre,
            regressions,
            forests,
            weighting,
            usual_lacking: (0..units.len()).map(|case| question.lacking(case)).sum::<f32>() / units.len() as f32,
            tiers: Vec::new(),
        };
        for (stage, forest) in (work.stages.len() - FORESTS.len()..).zip(&mut model.forests) {
            forest.take_if(|_| model.weighting.drop_if_under(stage, LEAST_WEIGHT));
        }
        let held_out = model.mix(question, &work.stages, |_| 0);
        (model, held_out)
    }

    /// Learns the next tier from a question about its `probes`, and gives their held-out estimates. `variances` are
    /// those of the examples that the model was fitted to.
    pub fn add_tier(
        &mut self,
        question: &Question,
        probes: &Target,
        variances: &[f32],
        sampling: &Sampling,
    ) -> Vec<Estimate> {
        let units: Vec<usize> = question.rows.iter().map(|&row| sampling.unit(row)).collect();
        // The regressions have seen these rows whole, which matters little beside what the probes hide.
        let work = self.stages(question, |forest, features| forest.held_out(features, &units));
        let rank = (USUAL_VARIANCES * variances.len() as f64) as usize;
        let usual_variance = *variances.to_vec().select_nth_unstable_by(rank, f32::total_cmp).1;
        let hidden = Thinning::TIERS[self.tiers.len()][0] as f32;
        self.tiers.push(Tier {
            lacking: self.usual_lacking + hidden * (1.0 - self.usual_lacking),
            variance: if self.tiers.is_empty() {
                usual_variance
            } else {
                f32::MAX
            },
            weighting: Weighting::learn(&work.stages, &probes.truths, &question.variances(), &work.prior()),
        });
        self.mix(question, &work.stages, |_| self.tiers.len())
    }

    fn stages(&self, question: &Question, ask: impl Fn(&Forest, &Features) -> Vec<Option<Estimate>>) -> Groundwork {
        let regressed = self
            .regressions
            .iter()
            .enumerate()
            .map(|(view, ridge)| ridge.predict(&question.predictors(view)));
        let mut work = Groundwork::new(question, &self.centre, regressed);
        for (kind, forest) in FORESTS.iter().zip(&self.forests) {
            let estimates = match forest {
                Some(forest) => ask(forest, &work.features),
                None => vec![None; question.rows.len()],
            };
            work.add_forest(question, kind, estimates);
        }
        work
    }

    /// The number of a case's tier, from 1, or 0 for a usual row.
    pub fn tier(&self, question: &Question, case: usize) -> usize {
        let holds = |tier: &Tier| question.lacking(case) > tier.lacking || question.variance(case) > tier.variance;
        self.tiers.iter().rposition(holds).map_or(0, |place| place + 1)
    }

    fn mix(&self, question: &Question, stages: &[Vec<Estimate>], tier: impl Fn(usize) -> usize) -> Vec<Estimate> {
        let of_case = |case: usize| match tier(case) {
            0 => self.weighting.mix(stages, case, question.variance(case)),
            _ if question.lacking(case) == 1.0 => self.centre.clone(),
            tier => self.tiers[tier - 1]
                .weighting
                .mix(stages, case, question.variance(case)),
        };
        (0..question.rows.len()).map(of_case).collect()
    }

    /// For rows that lack the column.
    pub fn predict(&self, question: &Question) -> Vec<Estimate> {
        let ask = |forest: &Forest, features: &Features| forest.predict(features).into_iter().map(Some).collect();
        self.mix(question, &self.stages(question, ask).stages, |case| {
            self.tier(question, case)
        })
    }

    /// The [leverages](Ridge::leverages) of a case, in the last view.
    pub fn leverages(&self, question: &Question, case: usize) -> Vec<f64> {
        let view = self.regressions.len() - 1;
        self.regressions[view].leverages(question.predictors(view).row(case))
    }

    /// The weights of the mean, the local models, the regressions and the trees, in a usual row.
    pub fn shares(&self) -> [f64; 4] {
        let (weights, views) = (self.weighting.usual(), self.regressions.len());
        let ends = [0, 1, 1 + views, 1 + 2 * views, weights.len()];
        std::array::from_fn(|kind| weights[ends[kind]..ends[kind + 1]].iter().sum())
    }

    /// Whether it can estimate the column `col` from these local models.
    pub fn is_sound(&self, col: usize, locals: &[Local]) -> bool {
        let suits = |(ridge, local): (&Ridge, &Local)| {
            let encoding = &local.encoding;
            let own = encoding.slot(col).map(|slot| encoding.spans[slot].len());
            own.is_some_and(|own| ridge.has_shape(encoding.size() - own, own))
        };
        self.regressions.len() == locals.len()
            && self.regressions.iter().zip(locals).all(suits)
            && self.tiers.len() == Thinning::TIERS.len()
            && self.forests.iter().flatten().all(Forest::is_sound)
    }
}
