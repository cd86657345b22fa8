//! Estimates for every column of a row at once, which is quicker than a cell at a time.

use super::{Chooser, Estimate, Estimator, Model, Profile, link_sums};

/// Gives a row's estimates, by column.
type Row<'a> = Box<dyn Fn(usize) -> Estimate + 'a>;

/// Gives exactly what [`Model::estimate`] does.
pub struct WholeRows<'a>(Box<dyn Fn(usize) -> Row<'a> + Send + 'a>);

impl<'a> WholeRows<'a> {
    /// For a model that has just been fitted.
    pub fn new(model: &'a Model) -> Self {
        let (head, rows, cols) = (&model.head, &model.profiles.rows, &model.profiles.cols);
        match &head.estimator {
            Estimator::Values(values) => {
                let propose = values
                    .stages
                    .whole_rows(&cols.iter().map(Profile::at).collect::<Vec<_>>());
                Self(Box::new(move |row| {
                    let proposals = propose(rows[row].at());
                    Box::new(move |col| head.value(values, rows.get(row), cols.get(col), || (&proposals, col)))
                }))
            }
            Estimator::Events(events) => {
                let outgoing = model.links_of_events();
                Self(Box::new(move |row| {
                    let nobody = Chooser::default();
                    let chooser = rows[row].chooser().unwrap_or(&nobody);
                    let sums = link_sums(chooser, |col| &outgoing[col as usize], cols.len());
                    Box::new(move |col| head.chance(events, rows.get(row), cols.get(col), sums[col]))
                }))
            }
        }
    }

    /// The row's estimates, by column.
    pub fn row(&self, row: usize) -> Row<'a> {
        self.0(row)
    }
}
