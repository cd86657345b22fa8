//! Some rows in which one column is to be estimated, in the forms that the stages take them in.

use super::encoding::Encoding;
use super::estimate::Estimate;
use super::frame::Frame;
use super::local::{Completed, Local};
use super::tree::Features;
use crate::schema::Field;
use mc_numeric::linalg::Tall;
use ndarray::{ArrayView2, s};

/// The trees get this many of a category's indicators. Its level's number lets them part the rest.
const INDICATORS_FOR_TREES: usize = 4;
/// A day, a week and a year, in seconds.
const CYCLES: [f64; 3] = [86_400.0, 7.0 * 86_400.0, 365.2425 * 86_400.0];

/// Each of its rows is a *case*.
pub struct Question<'a> {
    pub frame: &'a Frame,
    pub col: usize,
    pub rows: &'a [u32],
    /// The local models of each view of the columns, and what they make of the rows.
    pub views: Vec<(&'a Local, Completed)>,
    /// Whether a cell is hidden, by case and column.
    pub hides: &'a (dyn Fn(usize, usize) -> bool + Sync),
}

impl Question<'_> {
    pub fn field(&self) -> &Field {
        &self.frame.fields[self.col]
    }

    fn given(&self, case: usize, col: usize) -> Option<f64> {
        let value = self.frame.get(self.rows[case] as usize, col);
        value.filter(|_| !(self.hides)(case, col))
    }

    /// The share of the other columns that a case lacks.
    pub fn lacking(&self, case: usize) -> f32 {
        let cols = &self.views[0].0.encoding.cols;
        let lacks = |&&col: &&usize| col != self.col && self.given(case, col).is_none();
        cols.iter().filter(lacks).count() as f32 / (cols.len() - 1) as f32
    }

    /// A view's encoding, and the column's slot in it.
    fn place(&self, view: usize) -> (&Encoding, usize) {
        let encoding = &self.views[view].0.encoding;
        (encoding, encoding.slot(self.col).expect("the view has the column"))
    }

    /// The coordinates of the other columns.
    pub fn predictors(&self, view: usize) -> Tall {
        let ((encoding, slot), means) = (self.place(view), &self.views[view].1.means);
        let others: Vec<usize> = (0..encoding.size())
            .filter(|at| !encoding.spans[slot].contains(at))
            .collect();
        Tall::from_shape_fn((self.rows.len(), others.len()), |(case, k)| {
            means[(case, others[k])].into()
        })
    }

    /// The coordinates of the column itself, if the rows have it.
    pub fn outcomes(&self, view: usize) -> Tall {
        let (encoding, slot) = self.place(view);
        let of_row = |&row: &u32| encoding.encode(self.frame, slot, self.frame.values[self.col][row as usize]);
        let all = self
            .rows
            .iter()
            .flat_map(of_row)
            .map(|(_, value)| value.into())
            .collect();
        Tall::from_shape_vec((self.rows.len(), encoding.spans[slot].len()), all).expect("each row has the whole span")
    }

    /// The estimates that have these `means` for the column's coordinates, and the variances of the local models.
    pub fn decode(&self, view: usize, means: ArrayView2<f32>) -> Vec<Estimate> {
        let (encoding, slot) = self.place(view);
        let variances = self.views[view].1.variances.column(encoding.spans[slot].start);
        let cases = means.rows().into_iter().zip(variances);
        cases
            .map(|(means, &variance)| encoding.decode(self.frame, slot, means, variance))
            .collect()
    }

    /// Those of the local models.
    pub fn local_estimates(&self, view: usize) -> Vec<Estimate> {
        let (encoding, slot) = self.place(view);
        self.decode(
            view,
            self.views[view].1.means.slice(s![.., encoding.spans[slot].clone()]),
        )
    }

    /// How unsure the local models are of a case.
    pub fn variance(&self, case: usize) -> f32 {
        let view = self.views.len() - 1;
        let (encoding, slot) = self.place(view);
        encoding.spans[slot]
            .clone()
            .map(|at| self.views[view].1.variances[(case, at)])
            .sum()
    }

    pub fn variances(&self) -> Vec<f32> {
        (0..self.rows.len()).map(|case| self.variance(case)).collect()
    }

    /// What the trees split on: the other columns as the local models complete them, and where any date lies in its
    /// cycles.
    pub fn features(&self) -> Features {
        let view = self.views.len() - 1;
        let ((encoding, own), means) = (self.place(view), &self.views[view].1.means);
        Features::collect(self.rows.len(), |case, features| {
            for (slot, &col) in encoding.cols.iter().enumerate().filter(|&(slot, _)| slot != own) {
                features.extend(
                    encoding.spans[slot]
                        .clone()
                        .take(INDICATORS_FOR_TREES)
                        .map(|at| means[(case, at)]),
                );
                let given = || self.given(case, col);
                match &self.frame.fields[col] {
                    Field::Category(levels) if levels.len() > 2 => features.push(given().unwrap_or(-1.0) as f32),
                    Field::Measure(measure) if measure.is_moment => {
                        features
                            .extend(CYCLES.map(|cycle| given().map_or(0.5, |at| (at / cycle).rem_euclid(1.0) as f32)));
                    }
                    _ => {}
                }
            }
        })
    }
}
