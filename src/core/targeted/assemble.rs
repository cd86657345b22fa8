//! Turns a fit into a model.

use super::problem::Problem;
use crate::model::{Component, Estimator, Fit, Head, Model, Profile, Values};
use crate::options::Method;
use mc_numeric::control::{checkpoint, enter_phase};
use mc_numeric::kernels::OUTLIER_SIGMAS;
use mc_numeric::matrix::{Axis, Csr, Pair, Part, connected_parts};
use mc_numeric::parallel;

/// The model of a fit to all the cells, before the later stages.
pub fn whole(problem: &Problem, fit: &Fit) -> Model {
    enter_phase("building the model");
    let cells = &problem.data.cells;
    let find_parts = || connected_parts(cells, |row, col, value| problem.units.standardise(row, col, value));
    let ((count, parts), standardised) = parallel::join(find_parts, || problem.standardised());
    let mut model = of_fit(problem, fit, &standardised, parts);
    model.head.parts = count;
    model
}

/// A standardised value, clipped where outliers begin.
pub(super) fn without_outlier(value: f32) -> f64 {
    value.clamp(-OUTLIER_SIGMAS, OUTLIER_SIGMAS).into()
}

/// Sets a line's `selection` from the `sum` of its cells, each [`without_outlier`], shrunk as if by a few more.
pub(super) fn set_selection(head: &Head, axis: Axis, profile: &mut Profile, sum: f64, count: usize) {
    const SHRINKAGE: f64 = 10.0;
    let (row, col) = axis.orient(Some(&*profile), None);
    let (typical, count) = (head.uncorrected(row, col).mean, count as f64);
    profile.selection = ((sum - count * without_outlier(typical as f32)) / (count + SHRINKAGE)) as f32;
}

fn measure_selection(model: &mut Model, cells: &Csr) {
    let mut sums = model.head.shape.map(|&len| vec![0.0; len]);
    for row in 0..cells.len() {
        checkpoint();
        for (col, value) in cells.entries(row) {
            sums.rows[row] += without_outlier(value);
            sums.cols[col] += without_outlier(value);
        }
    }
    for axis in Axis::BOTH {
        for (profile, sum) in model.profiles[axis].iter_mut().zip(&sums[axis]) {
            checkpoint();
            set_selection(&model.head, axis, profile, *sum, profile.cells as usize);
        }
    }
}

/// The model of a fit to these standardised `cells`.
pub fn of_fit(problem: &Problem, fit: &Fit, cells: &Csr, parts: Option<Pair<Vec<Part>>>) -> Model {
    let counts = Pair {
        rows: cells.counts().collect(),
        cols: cells.counts_across(),
    };
    let values = Values {
        layout: problem.units.layout,
        mean_weight: problem.data.mean_weight,
        leftover: fit.leftover,
        ..Values::new(problem.units.shared.transform.clone())
    };
    let head = Head {
        symmetric: problem.options.symmetric,
        converged: fit.converged,
        ..Head::new(
            problem.shape(),
            cells.cells(),
            problem.schema.clone(),
            Estimator::Values(values.into()),
            Component::of(&fit.background),
        )
    };
    let mut profiles = Pair::side_by_side(|axis| {
        let parts = parts.as_ref().map(|parts| &parts[axis][..]);
        let has_features = problem.data.features[axis].is_some();
        Profile::all(fit, axis, counts[axis].iter().copied(), parts, has_features)
    });
    if let Some(axis) = problem.units.layout.axis {
        for (profile, unit) in profiles[axis].iter_mut().zip(&problem.units.lines) {
            profile.units = unit.as_ref().map(|unit| unit.transform.clone().into());
        }
    }
    let mut model = Model { head, profiles };
    model.add_blocks(&fit.blocks);
    model.update_mirrors();
    if problem.options.method == Method::Targeted {
        measure_selection(&mut model, cells);
    }
    model
}
