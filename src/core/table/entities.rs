//! The stage in which rows inform each other: those of one entity, and those that share a value, such as a postcode.
//!
//! Each kind of [kin](super::kin) proposes its own answer, which makes a lookup exact. For a measure, an entity's rows
//! then propose that answer with a [correction](super::deviations).

use super::deviations::Correction;
use super::estimate::Estimate;
use super::frame::Frame;
use super::holes::{Companions, gaps};
use super::kin::{Answers, Gap, Groups, Kin};
use super::order::{Order, Place};
use super::sampling::Sampling;
use super::target::{MixingScale, Move, Proposal, Target};
use super::unseen_times;
use crate::schema::Measure;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::linalg::Tall;
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use serde::{Deserialize, Serialize};

/// A column groups the rows if this many of its values are shared. Fewer are no trouble to the other stages.
pub const FEWEST_GROUPS: usize = 12;
pub const MOST_GROUPINGS: usize = 6;
/// The most other columns in the regression.
const MOST_PREDICTORS: usize = 16;
/// A gap of this many rows is seldom chance, so held-out cells get such gaps too.
const LONG_GAP: u32 = 4;
/// The evidence that a proposal needs, in standard errors.
const SIGMAS: f64 = 1.5;
/// The holes that the regression estimates at a time.
const BATCH: usize = 1 << 12;
/// What the answers for one column take for each row, at most.
pub const BYTES_PER_ROW: usize = 64;
/// And the proposals and the regression for each example.
const BYTES_PER_EXAMPLE: usize = 1000;

/// Which rows a step asks.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Relation {
    /// Those with the row's value in this column.
    SameValue(usize),
    SameEntity,
    Neighbours,
}

impl Relation {
    /// Whether they are rows of one entity, and not rows that merely share a value.
    pub fn is_of_entities(self) -> bool {
        !matches!(self, Self::SameValue(_))
    }

    /// The scale on which their proposals for a column are mixed in.
    pub fn scale(self, frame: &Frame, col: usize) -> MixingScale<'_> {
        match self {
            // Rows that merely share a value can differ widely, and a power scale would take their total down.
            Self::SameValue(_) => MixingScale::PLAIN,
            _ => MixingScale::powered(frame, col),
        }
    }
}

/// One move of a column's estimates toward what related rows propose.
#[derive(Serialize, Deserialize)]
pub struct Step {
    pub relation: Relation,
    /// `None` if they propose their answer as it is.
    pub correction: Option<Correction>,
    pub movement: Move,
}

/// One kind of kin, applied to a table.
pub struct Pass<'a> {
    frame: &'a Frame,
    sampling: &'a Sampling,
    relation: Relation,
    kin: Kin<'a>,
    /// If the kin are neighbours in it.
    pub order: Option<&'a Order>,
    /// The rows at each time, if there are entities and they share times.
    pub times: Option<&'a Groups>,
    /// For each row, a gap that it is always held out in, if it is to stand for one past the end of its series. Such
    /// a row has no kin but its neighbours.
    pub forecast_gaps: &'a [Option<Gap>],
    /// For each column, how far each row lies from its kin's answer, or else zero. Only entities have these.
    deviations: Vec<Vec<f32>>,
}

impl<'a> Pass<'a> {
    pub fn new(frame: &'a Frame, sampling: &'a Sampling, relation: Relation, kin: Kin<'a>) -> Self {
        Self {
            frame,
            sampling,
            relation,
            kin,
            order: None,
            times: None,
            forecast_gaps: &[],
            deviations: Vec::new(),
        }
    }

    fn forecast_gap(&self, row: usize) -> Option<Gap> {
        *self.forecast_gaps.get(row)?
    }

    /// NaN where there is no value or no answer.
    fn deviations_of(&self, values: &[f64], answers: &Answers<f64>) -> Vec<f64> {
        let answer = |row: usize| answers(row, self.forecast_gap(row).unwrap_or_default());
        (0..values.len())
            .map(|row| answer(row).map_or(f64::NAN, |answer| values[row] - answer.0))
            .collect()
    }

    fn all_deviations(&self) -> Vec<Vec<f32>> {
        parallel::map(0..self.frame.cols(), |col| {
            let _memory = reserve(BYTES_PER_ROW * self.frame.rows());
            let values = self.frame.numbers(col, |value| self.frame.as_number(col, value));
            let all = self.deviations_of(&values, &self.kin.numbers(&values));
            all.into_iter()
                .map(|own| if own.is_nan() { 0.0 } else { own as f32 })
                .collect()
        })
    }

    /// For each example, the gap that is hidden around it: that of one of the holes, if it is long. `None` if its kin
    /// are hidden altogether.
    fn gaps(&self, target: &Target) -> Vec<Option<Gap>> {
        let real = self
            .order
            .map_or(Vec::new(), |order| gaps(self.frame, order, target.col, &target.holes));
        let split = HashSplit::new(self.sampling.seed, "gaps");
        let like_hole = |row: usize| {
            let gap = *real.get(target.like_hole(split.draw(row, target.col))?)?;
            (gap[0] + gap[1] + 1 >= LONG_GAP).then_some(gap)
        };
        let hides_kin = |case: usize| {
            let is_forecast = self.forecast_gap(target.examples[case] as usize).is_some();
            (is_forecast && self.relation != Relation::Neighbours)
                || target.thinning.is_some_and(|thinning| match self.relation {
                    Relation::SameValue(col) => thinning.hides(case, col),
                    _ => thinning.hides_entity(case),
                })
        };
        let gap = |row: usize| self.forecast_gap(row).or_else(|| like_hole(row)).unwrap_or_default();
        let cases = target.examples.iter().enumerate();
        cases
            .map(|(case, &row)| (!hides_kin(case)).then(|| gap(row as usize)))
            .collect()
    }

    /// Moves the target's estimates toward proposals: `held_out` for its examples, and those of `propose` for some
    /// holes. `None` if they get no weight.
    fn blend(
        &self,
        target: &mut Target,
        held_out: Vec<Option<Proposal>>,
        propose: impl Fn(&[u32]) -> Vec<Option<Proposal>>,
    ) -> Option<Step> {
        let scale = self.relation.scale(self.frame, target.col);
        let weights = target
            .judge(&held_out, scale, |row| self.sampling.unit(row))
            .weights(0.0, SIGMAS);
        if weights.is_zero() {
            return None;
        }
        for (fills, holes) in target.fills.chunks_mut(BATCH).zip(target.holes.chunks(BATCH)) {
            scale.blend(&weights, fills, propose(holes));
        }
        Some(Step {
            relation: self.relation,
            correction: None,
            movement: target.move_held_out(self.frame, scale, weights, held_out),
        })
    }

    fn blend_answers(&self, target: &mut Target, gaps: &[Option<Gap>], answers: Answers<Estimate>) -> Option<Step> {
        let propose = |row: u32, gap: Gap| answers(row as usize, gap).map(Proposal::from);
        let held_out = target
            .examples
            .iter()
            .zip(gaps)
            .map(|(&row, &gap)| propose(row, gap?))
            .collect();
        self.blend(target, held_out, |holes| {
            holes.iter().map(|&row| propose(row, [0; 2])).collect()
        })
    }

    /// The columns whose deviations go most with the target's, among the `related` ones.
    fn predictors(&self, target: &Target, related: &[usize]) -> Vec<usize> {
        let likeness = |col: usize| {
            let pairs = target
                .examples
                .iter()
                .map(|&row| [col, target.col].map(|col| f64::from(self.deviations[col][row as usize])));
            let (product, square) = pairs.fold((0.0, 0.0), |(product, square), [a, b]| {
                (product + a * b, square + a * a)
            });
            (product * product / square, col)
        };
        let mut ranked: Vec<(f64, usize)> = related
            .iter()
            .copied()
            .filter(|&col| col != target.col)
            .map(likeness)
            .collect();
        ranked.retain(|own| own.0 > 0.0);
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        ranked.into_iter().take(MOST_PREDICTORS).map(|own| own.1).collect()
    }

    fn blend_corrected(
        &self,
        target: &mut Target,
        measure: &Measure,
        gaps: &[Option<Gap>],
        related: &[usize],
    ) -> Option<Step> {
        let values = self.frame.numbers(target.col, |value| measure.to_scale(value, true));
        let answers = self.kin.numbers(&values);
        let mut own_deviations = self.deviations_of(&values, &answers);
        // At a time to come, no entity has a value yet.
        let forecasts = own_deviations
            .iter_mut()
            .zip(self.forecast_gaps)
            .filter(|own| own.1.is_some());
        forecasts.for_each(|own| *own.0 = f64::NAN);
        let of_time = self.times.map(|times| Kin::Group(times).numbers(&own_deviations));
        let cols = self.predictors(target, related);
        let inputs = |rows: &[u32], hides: &dyn Fn(usize, usize) -> bool| {
            Tall::from_shape_fn((rows.len(), cols.len() + 1), |(place, k)| {
                match (rows[place] as usize, cols.get(k)) {
                    (_, Some(&col)) if hides(place, col) => 0.0,
                    (row, Some(&col)) => self.deviations[col][row].into(),
                    (row, None) => of_time
                        .as_ref()
                        .filter(|_| self.forecast_gap(row).is_none())
                        .and_then(|of| of(row, [0; 2]))
                        .map_or(0.0, |answer| answer.0),
                }
            })
        };
        let answered: Vec<_> = target
            .examples
            .iter()
            .zip(gaps)
            .map(|(&row, &gap)| answers(row as usize, gap?))
            .collect();
        let miss = |case: usize| Some((case, values[target.examples[case] as usize] - answered[case]?.0));
        let (cases, missed): (Vec<usize>, Vec<f64>) = (0..answered.len()).filter_map(miss).unzip();
        if cases.len() < 2 {
            return None;
        }
        let rows: Vec<u32> = cases.iter().map(|&case| target.examples[case]).collect();
        let companions = Companions::new(self.frame, target, &cols, self.sampling.seed);
        let training = inputs(&rows, &|place, col| companions.hides(cases[place], col));
        let (mut correction, shifts) = Correction::fit(cols.clone(), training, &missed);
        if let Some((times, order)) = self.times.zip(self.order) {
            let at_time = |(row, mean): (usize, f64)| (order.places()[row].time, mean as f32);
            correction.at_times.extend(times.means(&own_deviations).map(at_time));
            correction.at_times.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        let mut shifts = shifts.into_iter();
        let held_out = answered
            .into_iter()
            .map(|own| Some(correction.propose(measure, own?, shifts.next()?)))
            .collect();
        let step = self.blend(target, held_out, |holes| {
            holes
                .iter()
                .zip(correction.shifts(inputs(holes, &|_, _| false)))
                .map(|(&row, shift)| Some(correction.propose(measure, answers(row as usize, [0; 2])?, shift)))
                .collect()
        });
        step.map(|step| Step {
            correction: Some(correction),
            ..step
        })
    }

    /// `parts` are the sets of related columns. A column that makes the kin can learn nothing from them.
    pub fn run(mut self, targets: &mut [Target], parts: &[Vec<usize>]) {
        if self.relation.is_of_entities() {
            self.deviations = self.all_deviations();
        }
        let may_learn = |target: &&mut Target| self.relation != Relation::SameValue(target.col);
        parallel::for_each(targets.iter_mut().filter(may_learn), |target| {
            let _memory = reserve(BYTES_PER_ROW * self.frame.rows() + BYTES_PER_EXAMPLE * target.examples.len());
            let (col, gaps) = (target.col, self.gaps(target));
            let measure = self.frame.fields[col].measure();
            let values = self.frame.numbers(col, |value| self.frame.standard(col, value));
            let plain = self.blend_answers(target, &gaps, self.kin.estimates(measure.is_some(), &values));
            let related = parts
                .iter()
                .find(|part| part.contains(&col) && self.relation.is_of_entities());
            let corrected = measure
                .zip(related)
                .and_then(|(measure, related)| self.blend_corrected(target, measure, &gaps, related));
            target.steps.extend(plain.into_iter().chain(corrected));
        });
    }
}

/// The columns that group the rows most finely, categories before numbers, with the finest last.
pub fn groupings(frame: &Frame) -> Vec<usize> {
    let shared = parallel::map(0..frame.cols(), |col| {
        let _memory = reserve(BYTES_PER_ROW * frame.rows());
        Groups::by_value(frame.values[col].iter().copied()).shared
    });
    let mut cols: Vec<usize> = (0..frame.cols()).filter(|&col| shared[col] >= FEWEST_GROUPS).collect();
    cols.sort_by_key(|&col| (frame.fields[col].measure().is_none(), shared[col]));
    cols.split_off(cols.len().saturating_sub(MOST_GROUPINGS))
}

/// Moves the targets' estimates toward what each kind of kin says, as far as held-out cells agree.
pub fn estimate(
    frame: &Frame,
    order: Option<&Order>,
    targets: &mut [Target],
    parts: &[Vec<usize>],
    sampling: &Sampling,
) {
    enter_phase("comparing related rows");
    let _memory = reserve(frame.rows() * (4 * frame.cols() + BYTES_PER_ROW));
    let by = |order: &Order, key: fn(&Place) -> f64| Groups::by_value(order.places().iter().map(key));
    let panel = order.filter(|order| order.has_entities() && order.has_times());
    let times = panel.map(|order| by(order, |place| place.time));
    let times = times.as_ref();
    let _settled = reserve(
        panel.map_or(0, |_| targets.iter().map(|target| target.holes.len()).sum()) * size_of::<(usize, Estimate)>(),
    );
    let settled = parallel::map(&*targets, |target| {
        let _memory = reserve(BYTES_PER_ROW * frame.rows());
        unseen_times::fills(frame, panel?, times?, target)
    });
    for col in groupings(frame) {
        let groups = Groups::by_value(frame.values[col].iter().copied());
        Pass::new(frame, sampling, Relation::SameValue(col), Kin::Group(&groups)).run(targets, parts);
    }
    if let Some(order) = order.filter(|order| order.has_entities()) {
        let entities = by(order, |place| place.entity.into());
        let mut pass = Pass::new(frame, sampling, Relation::SameEntity, Kin::Group(&entities));
        pass.times = times;
        pass.run(targets, parts);
    }
    if let Some(order) = order.filter(|order| order.has_times()) {
        let mut pass = Pass::new(
            frame,
            sampling,
            Relation::Neighbours,
            Kin::Neighbours(order.places(), None),
        );
        (pass.times, pass.order) = (times, Some(order));
        pass.run(targets, parts);
    }
    for (target, settled) in targets.iter_mut().zip(settled) {
        settled
            .into_iter()
            .flatten()
            .for_each(|(place, fill)| target.fills[place] = fill);
    }
}
