//! Estimates the holes of one new row. It goes through the stages in the order of the fit.

use super::TableModel;
use super::answer::Answer;
use super::filler::{Filler, Sampler};
use super::relatives::Relatives;
use super::series::{Address, Page};
use crate::schema::Measure;
use crate::table::column_model::ColumnModel;
use crate::table::deviations::Correction;
use crate::table::entities::{Relation, Step};
use crate::table::frame::Frame;
use crate::table::local::Completed;
use crate::table::question::Question;
use crate::table::target::Proposal;
use mc_numeric::linalg::Tall;
use std::cell::OnceCell;
use std::sync::Arc;

/// What related rows say of a column as a number, and in which situation. `None` if none has a value.
type KinNumber = Option<(f64, usize)>;

/// Its methods run the loops of [`mc_numeric::parallel`], and are meant to be run serially.
pub struct NewRow<'a> {
    pub(super) model: &'a TableModel,
    /// Of this row alone.
    pub(super) frame: Frame,
    /// For each band, what its local models make of the row.
    completed: Vec<OnceCell<Vec<Completed>>>,
    relatives: Option<Relatives<'a>>,
    /// For each column, that of the entity and that of the neighbours.
    kin_numbers: Vec<[OnceCell<KinNumber>; 2]>,
}

impl<'a> NewRow<'a> {
    /// It has a value for each of the model's fields: a number, a level that the field has, or NaN. `place` is where
    /// the model's directory puts it.
    pub fn new(model: &'a TableModel, mut values: Vec<f64>, place: Option<(Address, &'a Page)>) -> Self {
        for (value, field) in values.iter_mut().zip(model.fields.iter()) {
            *value = field
                .measure()
                .map_or(*value, |measure| measure.without_stand_in(*value));
        }
        let among = model.directory.as_ref().zip(place);
        Self {
            model,
            relatives: among.and_then(|(directory, (address, page))| Relatives::new(directory, page, address, &values)),
            completed: model.bands.iter().map(|_| OnceCell::new()).collect(),
            kin_numbers: vec![Default::default(); values.len()],
            frame: Frame::new(
                Arc::clone(&model.fields),
                values.into_iter().map(|value| vec![value]).collect(),
            ),
        }
    }

    /// Fills a hole, so that it counts as given from now on.
    pub(super) fn set(&mut self, col: usize, value: f64) {
        self.frame.values[col][0] = value;
        self.completed.iter_mut().for_each(|own| drop(own.take()));
    }

    /// The question about a hole, and the stages that answer it.
    pub(super) fn question<'b>(&'b self, filler: &'b Filler) -> Option<(Question<'b>, &'b ColumnModel)> {
        let (band, model) = filler.of_row.as_ref()?;
        let locals = &self.model.bands[*band];
        let complete = || locals.iter().map(|local| local.complete(&self.frame, &[0])).collect();
        let completed = self.completed[*band].get_or_init(complete);
        let question = Question {
            frame: &self.frame,
            col: filler.col,
            rows: &[0],
            views: locals
                .iter()
                .zip(completed)
                .map(|(local, own)| (local, own.select(&[0])))
                .collect(),
            hides: &|_, _| false,
        };
        Some((question, model))
    }

    fn kin_number(&self, relation: Relation, col: usize) -> KinNumber {
        *self.kin_numbers[col][usize::from(relation == Relation::Neighbours)].get_or_init(|| {
            let relatives = self.relatives.as_ref()?;
            let values = relatives.column(col, |value| self.frame.as_number(col, value));
            relatives.answer(relation, |kin| kin.numbers(&values))
        })
    }

    fn corrected(
        &self,
        col: usize,
        measure: &Measure,
        relation: Relation,
        correction: &Correction,
    ) -> Option<Proposal> {
        let answer = self.kin_number(relation, col)?;
        let deviation = |input: usize| {
            let Some(&other) = correction.cols.get(input) else {
                return correction.at_time(self.relatives.as_ref()?.time());
            };
            Some(self.frame.as_number(other, self.frame.get(0, other)?) - self.kin_number(relation, other)?.0)
        };
        let inputs = Tall::from_shape_fn((1, correction.cols.len() + 1), |(_, input)| {
            deviation(input).unwrap_or(0.0)
        });
        Some(correction.propose(measure, answer, correction.shifts(inputs)[(0, 0)]))
    }

    fn propose(&self, filler: &Filler, step: &Step) -> Option<Proposal> {
        let (col, measure) = (filler.col, self.frame.fields[filler.col].measure());
        match (step.relation, &step.correction) {
            (Relation::SameValue(by), _) => {
                let lookup = filler.lookups.iter().find(|lookup| lookup.by == by)?;
                lookup.find(self.frame.get(0, by)?)
            }
            (relation, Some(correction)) => self.corrected(col, measure?, relation, correction),
            (relation, None) => {
                let relatives = self.relatives.as_ref()?;
                let values = relatives.column(col, |value| self.frame.standard(col, value));
                let answer = relatives.answer(relation, |kin| kin.estimates(measure.is_some(), &values));
                answer.map(Proposal::from)
            }
        }
    }

    /// Holds a value between its neighbours, if the entity's never fall or never rise.
    pub(super) fn keep_monotone(&self, col: usize, measure: &Measure, value: f64) -> f64 {
        let bounds = self.relatives.as_ref().and_then(|relatives| relatives.bounds(col));
        bounds.map_or(value, |(low, high)| measure.nearest(value.max(low).min(high)))
    }

    /// The expected or the likeliest value for a hole.
    pub fn fill(&self, filler: &'a Filler) -> Answer<'a> {
        let (mut estimate, mut variance, mut tier) = ([filler.centre.clone()], 1.0, 0);
        if let Some((question, model)) = self.question(filler) {
            (estimate[0], variance) = (model.predict(&question).remove(0), question.variance(0));
            tier = model.tier(&question, 0);
        }
        let mut has_drifted = false;
        for step in &filler.steps[tier] {
            let proposal = self.propose(filler, step);
            has_drifted |= proposal.is_some() && step.correction.is_some();
            variance = proposal
                .as_ref()
                .map_or(variance, |own| step.movement.variance(variance, own.situation));
            let scale = step.relation.scale(&self.frame, filler.col);
            scale.blend(&step.movement.weights, &mut estimate, vec![proposal]);
        }
        let ([estimate], field) = (estimate, &self.model.fields[filler.col]);
        let mut answer = Answer::new(filler, field, estimate, variance);
        if let Some(measure) = field.measure() {
            answer.value = self.keep_monotone(filler.col, measure, answer.value);
            let mut trends = self.model.trends.iter();
            if let Some(beyond) = trends.find_map(|trend| trend.extrapolate(&self.frame, filler.col)) {
                // A correction has carried a number on already, and has held a date to its range.
                let may_move = measure.may_leave_range() && (measure.is_moment || !has_drifted);
                answer.extrapolate(measure, beyond, may_move, self.model.rows);
            }
        } else if let Sampler::Category(_, calibration) = &filler.sampler
            && answer.estimate != filler.centre
        {
            answer.estimate = calibration[tier].apply(&answer.estimate, field.levels());
        }
        answer
    }
}
