//! Estimates each cell from the rest of its row, by a [model for each column](super::column_model).
//!
//! A training row is seen as a row with a hole would be: its cell is hidden before the rest of the row is filled in.
//! Filling first, as chained equations do, would leak the cell into its own predictors.

use super::column_model::ColumnModel;
use super::encoding::Encoding;
use super::estimate::Estimate;
use super::frame::Frame;
use super::holes::Companions;
use super::local::{Completed, Local};
use super::plan::Plan;
use super::question::Question;
use super::sampling::Sampling;
use super::target::Target;
use mc_numeric::control::{Reservation, enter_phase, reserve};
use mc_numeric::parallel;

/// Columns that are this many times emptier than others get local models of their own, in up to so many bands. Among
/// all the rows, EM would barely move their parameters.
const SPARSE: usize = 4;
const BANDS: usize = 4;
/// The rows that are filled at a time.
const BATCH: usize = 1 << 14;
/// What a case takes while it is estimated: this for each coordinate, and so many estimates.
const BYTES_PER_COORDINATE: usize = 56;
const ESTIMATES_PER_CASE: usize = 10;

/// The local models of some related columns, in each *view*: as they are and, if any are skewed, on power scales.
/// Sums are linear in the first, and products in the second.
pub struct Views<'a> {
    frame: &'a Frame,
    pub locals: Vec<Local>,
}

impl Views<'_> {
    fn reserve_for(&self, cases: usize, col: usize) -> Reservation {
        let estimates = ESTIMATES_PER_CASE * Estimate::bytes(self.frame.fields[col].levels().len());
        reserve(cases * (BYTES_PER_COORDINATE * self.locals[0].encoding.size() + estimates))
    }

    /// Puts the question about a target's examples to `answer`, and gives the target the estimates that come back.
    pub fn hold_out(
        &self,
        target: &mut Target,
        sampling: &Sampling,
        answer: impl FnOnce(&Question, &Target) -> Vec<Estimate>,
    ) {
        let (frame, col, rows) = (self.frame, target.col, &target.examples);
        let _memory = self.reserve_for(rows.len(), col);
        let companions = Companions::new(frame, target, &self.locals[0].encoding.cols, sampling.seed);
        let hides = |case: usize, col: usize| companions.hides(case, col);
        let views = self
            .locals
            .iter()
            .map(|local| (local, local.complete_held_out(frame, rows, hides, sampling)))
            .collect();
        let question = Question {
            frame,
            col,
            rows,
            views,
            hides: &hides,
        };
        (target.held_out, target.variances) = (answer(&question, target), question.variances());
    }

    fn fit_column(&self, target: &mut Target, sampling: &Sampling, plan: &Plan) -> ColumnModel {
        let mut model = None;
        self.hold_out(target, sampling, |question, target| {
            let (fitted, held_out) = ColumnModel::fit(question, target, sampling, plan);
            model = Some(fitted);
            held_out
        });
        model.expect("the question was put")
    }

    /// `rows` are in rising order, and are all those in their range that have a hole.
    fn fill_rows(&self, rows: &[u32], targets: &mut [&mut Target], models: &[ColumnModel]) {
        let _memory = self.reserve_for(rows.len(), targets[0].col);
        let completed: Vec<Completed> = self
            .locals
            .iter()
            .map(|local| local.complete(self.frame, rows))
            .collect();
        parallel::for_each(targets.iter_mut().zip(models), |(target, model)| {
            let [first, end] =
                [rows[0], rows[rows.len() - 1] + 1].map(|row| target.holes.partition_point(|&hole| hole < row));
            let holes = &target.holes[first..end];
            let _memory = self.reserve_for(holes.len(), target.col);
            let places: Vec<usize> = holes
                .iter()
                .map(|hole| rows.partition_point(|row| row < hole))
                .collect();
            let views = self
                .locals
                .iter()
                .zip(&completed)
                .map(|(local, all)| (local, all.select(&places)))
                .collect();
            let fills = model.predict(&Question {
                frame: self.frame,
                col: target.col,
                rows: holes,
                views,
                hides: &|_, _| false,
            });
            target.fills.splice(first..end, fills);
        });
    }
}

/// The rows that are in any of the `lists`, in rising order.
fn union<'a>(frame: &Frame, lists: impl Iterator<Item = &'a Vec<u32>>) -> Vec<u32> {
    let mut is_listed = vec![false; frame.rows()];
    lists.flatten().for_each(|&row| is_listed[row as usize] = true);
    (0..frame.rows() as u32)
        .filter(|&row| is_listed[row as usize])
        .collect()
}

/// Local models, with the targets that share them and the model of each.
pub struct Band<'a> {
    pub views: Views<'a>,
    pub targets: Vec<&'a mut Target>,
    pub models: Vec<ColumnModel>,
}

impl Band<'_> {
    /// Estimates the targets' holes.
    pub fn fill(mut self) {
        enter_phase("filling the holes");
        let rows = union(self.views.frame, self.targets.iter().map(|target| &target.holes));
        rows.chunks(BATCH)
            .for_each(|rows| self.views.fill_rows(rows, &mut self.targets, &self.models));
    }
}

/// Fits those of the `targets` that are among the columns `cols` to the others there, a band at a time. Those all vary.
pub fn fit<'a>(
    frame: &'a Frame,
    cols: &'a [usize],
    targets: impl IntoIterator<Item = &'a mut Target>,
    sampling: &'a Sampling,
    plan: &'a Plan,
) -> impl Iterator<Item = Band<'a>> {
    let fullest = cols.iter().map(|&col| frame.counts[col]).max().unwrap_or(0);
    let own = targets
        .into_iter()
        .filter(|target| cols.len() > 1 && cols.contains(&target.col));
    let mut bands: [Vec<&mut Target>; BANDS] = Default::default();
    for target in own {
        let band = (fullest / frame.counts[target.col]).ilog(SPARSE) as usize;
        bands[band.min(BANDS - 1)].push(target);
    }
    let bands = bands.into_iter().filter(|together| !together.is_empty());
    bands.map(move |together| fit_together(frame, cols, together, sampling, plan))
}

/// With local models that are fitted to the rows that these `targets` learn from.
fn fit_together<'a>(
    frame: &'a Frame,
    cols: &[usize],
    mut targets: Vec<&'a mut Target>,
    sampling: &Sampling,
    plan: &Plan,
) -> Band<'a> {
    enter_phase("fitting local models");
    let training = union(frame, targets.iter().map(|target| &target.examples));
    let is_skewed = |&col: &usize| {
        frame.fields[col]
            .measure()
            .is_some_and(|measure| measure.power.is_some())
    };
    let has_powers = cols.iter().any(is_skewed);
    let are_powered = [false].into_iter().chain(has_powers.then_some(true));
    let local = |is_powered: bool| {
        let encoding = Encoding::new(frame, cols, is_powered, plan.coordinates);
        let settings = plan.local(encoding.size(), has_powers && !is_powered);
        Local::fit(frame, &training, encoding, sampling, settings)
    };
    let views = Views {
        frame,
        locals: parallel::map(are_powered, local),
    };
    enter_phase("growing trees");
    let models = parallel::map(&mut targets, |target| views.fit_column(target, sampling, plan));
    Band { views, targets, models }
}
