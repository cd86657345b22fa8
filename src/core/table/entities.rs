//! The stage in which rows inform each other: those of one entity, and those that share a value, such as a postcode.
//!
//! Each kind of [kin](super::kin) proposes its own answer, which makes a lookup exact. For a measure it then proposes
//!
//! ```text
//! kin's answer + β · (how far the row's other columns lie from their kin's answers)
//! ```
//!
//! so a month with twice its usual turnover gets twice its usual sales. In a panel, one more term is how far the other
//! entities lie from theirs at that time.

use super::estimate::Estimate;
use super::frame::Frame;
use super::holes::{Companions, gaps};
use super::kin::{Answers, Gap, Groups, Kin};
use super::order::{Order, Place};
use super::ridge::Ridge;
use super::sampling::Sampling;
use super::target::{MixingScale, Proposal, Target};
use super::unseen_times;
use crate::schema::Measure;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::linalg::Tall;
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;

/// A column groups the rows if this many of its values are shared. Fewer are no trouble to the other stages.
const FEWEST_GROUPS: usize = 12;
const MOST_GROUPINGS: usize = 6;
/// The most other columns in the regression.
const MOST_PREDICTORS: usize = 16;
/// A gap of this many rows is seldom chance, so held-out cells get such gaps too.
const LONG_GAP: u32 = 4;
/// The evidence that a proposal needs, in standard errors.
const SIGMAS: f64 = 1.5;
/// The holes that the regression estimates at a time.
const BATCH: usize = 1 << 12;
/// What the answers for one column take for each row, at most.
const BYTES_PER_ROW: usize = 64;
/// And the proposals and the regression for each example.
const BYTES_PER_EXAMPLE: usize = 1000;

/// One kind of kin, applied to a table.
struct Pass<'a> {
    frame: &'a Frame,
    sampling: &'a Sampling,
    kin: Kin<'a>,
    /// If the kin are neighbours in it.
    order: Option<&'a Order>,
    /// The rows at each time, if there are entities and they share times.
    times: Option<&'a Groups>,
    /// For each column, how far each row lies from its kin's answer, or else zero. Only entities have these.
    deviations: Vec<Vec<f32>>,
}

/// NaN where there is no value or no answer.
fn deviations(values: &[f64], answers: &Answers<f64>) -> Vec<f64> {
    (0..values.len())
        .map(|row| answers(row, [0; 2]).map_or(f64::NAN, |answer| values[row] - answer.0))
        .collect()
}

impl Pass<'_> {
    /// Whether the kin are rows of one entity, and not rows that merely share a value.
    fn is_of_entities(&self) -> bool {
        !self.deviations.is_empty()
    }

    fn of_entities(mut self) -> Self {
        self.deviations = parallel::map(0..self.frame.cols(), |col| {
            let _memory = reserve(BYTES_PER_ROW * self.frame.rows());
            let values = self.frame.numbers(col, |value| self.frame.as_number(col, value));
            let all = deviations(&values, &self.kin.numbers(&values));
            all.into_iter()
                .map(|own| if own.is_nan() { 0.0 } else { own as f32 })
                .collect()
        });
        self
    }

    /// For each example, the gap that is hidden around it: that of one of the holes, if it is long.
    fn gaps(&self, target: &Target) -> Vec<Gap> {
        let real = self
            .order
            .map_or(vec![[0; 2]], |order| gaps(self.frame, order, target.col, &target.holes));
        let split = HashSplit::new(self.sampling.seed, "gaps");
        let draw = |&row: &u32| real[(split.draw(row as usize, target.col) * real.len() as f64) as usize];
        target
            .examples
            .iter()
            .map(draw)
            .map(|gap| if gap[0] + gap[1] + 1 < LONG_GAP { [0; 2] } else { gap })
            .collect()
    }

    /// Moves the target's estimates toward proposals: `held_out` for its examples, and those of `propose` for some
    /// holes.
    fn blend(
        &self,
        target: &mut Target,
        held_out: Vec<Option<Proposal>>,
        propose: impl Fn(&[u32]) -> Vec<Option<Proposal>>,
    ) {
        // Rows that merely share a value can differ widely, and a power scale would take their total down.
        let scale = if !self.is_of_entities() {
            MixingScale::PLAIN
        } else {
            MixingScale::powered(self.frame, target.col)
        };
        let weights = target
            .judge(&held_out, scale, |row| self.sampling.unit(row))
            .weights(0.0, SIGMAS);
        if !weights.is_zero() {
            scale.blend(&weights, &mut target.held_out, held_out);
            for (fills, holes) in target.fills.chunks_mut(BATCH).zip(target.holes.chunks(BATCH)) {
                scale.blend(&weights, fills, propose(holes));
            }
        }
    }

    fn blend_answers(
        &self,
        target: &mut Target,
        gaps: &[Gap],
        answer: impl Fn(usize, Gap) -> Option<(Estimate, usize)>,
    ) {
        let propose = |row: u32, gap: Gap| {
            answer(row as usize, gap).map(|(estimate, situation)| Proposal { estimate, situation })
        };
        let held_out = target
            .examples
            .iter()
            .zip(gaps)
            .map(|(&row, &gap)| propose(row, gap))
            .collect();
        self.blend(target, held_out, |holes| {
            holes.iter().map(|&row| propose(row, [0; 2])).collect()
        });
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

    fn blend_regression(&self, target: &mut Target, measure: &Measure, gaps: &[Gap], related: &[usize]) {
        let values = self.frame.numbers(target.col, |value| measure.to_scale(value, true));
        let answers = self.kin.numbers(&values);
        let own_deviations = deviations(&values, &answers);
        let of_time = self.times.map(|times| Kin::Group(times).numbers(&own_deviations));
        let cols = self.predictors(target, related);
        let inputs = |rows: &[u32], hides: &dyn Fn(usize, usize) -> bool| {
            Tall::from_shape_fn((rows.len(), cols.len() + 1), |(case, k)| {
                match (rows[case] as usize, cols.get(k)) {
                    (row, Some(&col)) if hides(row, col) => 0.0,
                    (row, Some(&col)) => self.deviations[col][row].into(),
                    (row, None) => of_time
                        .as_ref()
                        .and_then(|of| of(row, [0; 2]))
                        .map_or(0.0, |answer| answer.0),
                }
            })
        };
        let answered: Vec<_> = target
            .examples
            .iter()
            .zip(gaps)
            .map(|(&row, &gap)| answers(row as usize, gap))
            .collect();
        let cases = target.examples.iter().zip(&answered);
        let (rows, missed): (Vec<u32>, Vec<f64>) = cases
            .filter_map(|(&row, own)| Some((row, values[row as usize] - own.as_ref()?.0)))
            .unzip();
        if rows.len() < 2 {
            return;
        }
        let companions = Companions::new(self.frame, target, &cols, self.sampling.seed);
        // The penalties are for inputs of unit size, and deviations from a smooth series are far smaller.
        let mut training = inputs(&rows, &|row, col| companions.hides(row, col));
        let sizes = training.map_axis(ndarray::Axis(0), |own| {
            (own.dot(&own) / own.len() as f64).sqrt().max(1e-9)
        });
        training /= &sizes;
        // An input that barely varies among the examples could otherwise be thousands of times larger in a hole.
        let farthest = training.map_axis(ndarray::Axis(0), |own| {
            own.fold(0.0, |most, input| input.abs().max(most))
        });
        let missed = Tall::from_shape_fn((rows.len(), 1), |(case, _)| missed[case]);
        let (ridge, shifts) = Ridge::fit(training, missed.clone());
        let variance = (missed - &shifts).pow2().sum() / rows.len() as f64;
        let propose = |(answer, situation): (f64, usize), shift: f64| Proposal {
            estimate: Estimate::number(measure.expected(answer + shift, variance, true)),
            situation,
        };
        let mut shifts = shifts.into_iter();
        let held_out = answered
            .into_iter()
            .map(|own| Some(propose(own?, shifts.next()?)))
            .collect();
        self.blend(target, held_out, |holes| {
            let mut inputs = inputs(holes, &|_, _| false) / &sizes;
            inputs.zip_mut_with(&farthest, |input, &most| *input = input.clamp(-most, most));
            let shifts = ridge.predict(&inputs);
            holes
                .iter()
                .zip(shifts)
                .map(|(&row, shift)| Some(propose(answers(row as usize, [0; 2])?, shift)))
                .collect()
        });
    }

    /// `parts` are the sets of related columns. The column `source`, which makes the kin, can learn nothing from them.
    fn run(&self, targets: &mut [Target], parts: &[Vec<usize>], source: Option<usize>) {
        parallel::for_each(
            targets.iter_mut().filter(|target| Some(target.col) != source),
            |target| {
                let _memory = reserve(BYTES_PER_ROW * self.frame.rows() + BYTES_PER_EXAMPLE * target.examples.len());
                let (col, gaps) = (target.col, self.gaps(target));
                let Some(measure) = self.frame.fields[col].measure() else {
                    return self.blend_answers(target, &gaps, self.kin.levels(&self.frame.values[col]));
                };
                let values = self.frame.numbers(col, |value| measure.standard(value));
                let answers = self.kin.numbers(&values);
                self.blend_answers(target, &gaps, |row, gap| {
                    answers(row, gap).map(|own| (Estimate::number(own.0), own.1))
                });
                if let Some(related) = parts.iter().find(|part| part.contains(&col) && self.is_of_entities()) {
                    self.blend_regression(target, measure, &gaps, related);
                }
            },
        );
    }
}

/// The columns that group the rows most finely, categories before numbers, with the finest last.
fn groupings(frame: &Frame) -> Vec<usize> {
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
    fn pass<'a>(frame: &'a Frame, sampling: &'a Sampling, kin: Kin<'a>) -> Pass<'a> {
        Pass {
            frame,
            sampling,
            kin,
            order: None,
            times: None,
            deviations: Vec::new(),
        }
    }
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
        pass(frame, sampling, Kin::Group(&groups)).run(targets, parts, Some(col));
    }
    if let Some(order) = order.filter(|order| order.has_entities()) {
        let entities = by(order, |place| place.entity.into());
        Pass {
            times,
            ..pass(frame, sampling, Kin::Group(&entities))
        }
        .of_entities()
        .run(targets, parts, None);
    }
    if let Some(order) = order.filter(|order| order.has_times()) {
        let along = Pass {
            times,
            order: Some(order),
            ..pass(frame, sampling, Kin::Neighbours(order.places()))
        };
        along.of_entities().run(targets, parts, None);
    }
    for (target, settled) in targets.iter_mut().zip(settled) {
        settled
            .into_iter()
            .flatten()
            .for_each(|(place, fill)| target.fills[place] = fill);
    }
}
