//! Fitting again after the data has changed: from the old model where it still holds, and under the old block numbers.

use super::events;
use super::pipeline::{Choices, adopt_units, carry_on, complete, fit_as};
use super::problem::Problem;
use crate::cooccurrence::Unchanged;
use crate::model::{Clock, Link, Model, OldNumbers};
use crate::options::{Method, Options};
use crate::plan::Purpose;
use crate::plan::thresholds::{
    FEWEST_TO_KEEP_LINKS, LEAST_CHANGE, MOST_DRIFT, MOST_STALENESS, NEW_PATTERN, STALE_ERROR,
};
use crate::schema::{Dataset, Inferred, infer};
use crate::units::Units;

const SAMPLED_CELLS: usize = 10_000;
/// A column has risen if a third of its cells are new, and at least this many. With fewer it would be no one's neighbour.
const FEWEST_TO_RISE: usize = 3;

/// A stored model, beside the cells that its source has now.
pub struct Previous {
    /// As it was stored.
    pub model: Model,
    /// For each line of the new matrix, its number in the model, if it had one.
    pub old_numbers: OldNumbers,
    /// For each column of the new matrix, how many of the model's cells it still has. Empty if that is not known.
    pub kept_cells: Vec<usize>,
    /// For a model of values that has a ranking, the links that lead from each of its columns. Empty if none can be kept.
    pub links: Vec<Vec<Link>>,
}

impl Previous {
    /// Whether its ranking's settings can serve `data`. They cannot if they lack a trend that it has, or if its repeats
    /// are counted in another way.
    pub(super) fn is_tuned_for(&self, data: &Dataset) -> bool {
        self.model.head.ranker().is_none_or(|ranker| {
            (ranker.settings.trend.is_some() || data.with_times(Clock::of).is_none())
                && (!ranker.repeats() || ranker.counts_entries == data.listed_repeats().is_some())
        })
    }

    /// The staleness of a warm refresh in which this share of the cells has `changed`. It is zero if all is to be learned
    /// again. The time that has passed counts too, as a share of the history.
    fn staleness(&self, data: &Dataset, changed: f64) -> f64 {
        let head = &self.model.head;
        let passed = |old: Clock| Some((data.with_times(Clock::of)?.now - old.now).abs() / old.span);
        let passed = head.ranker().and_then(|ranker| passed(ranker.clock?)).unwrap_or(0.0);
        let staleness = head.staleness.unwrap_or(MOST_STALENESS) + changed.max(passed).max(LEAST_CHANGE);
        let may_keep =
            staleness < MOST_STALENESS && data.cells.cells() >= FEWEST_TO_KEEP_LINKS && self.is_tuned_for(data);
        if may_keep { staleness } else { 0.0 }
    }

    /// The columns that keep their neighbours and links, in a model that has this `staleness`.
    pub(super) fn unchanged(&self, data: &Dataset, staleness: Option<f64>) -> Option<Unchanged> {
        staleness.filter(|&staleness| staleness > 0.0 && !self.kept_cells.is_empty())?;
        let (old, counts) = (&self.model.profiles.cols, data.cells.counts_across());
        let mut unchanged = Unchanged {
            old_numbers: self.old_numbers.cols.clone(),
            new_numbers: vec![None; old.len()],
        };
        for (col, &count) in counts.iter().enumerate() {
            let Some(number) = self.old_numbers.cols[col] else {
                continue;
            };
            unchanged.new_numbers[number as usize] = Some(col as u32);
            let changed = (count + old[number as usize].cells as usize).saturating_sub(2 * self.kept_cells[col]);
            if changed as f64 > MOST_STALENESS * count as f64 {
                unchanged.old_numbers[col] = None;
            }
        }
        let has_risen = |(&count, &kept): (&usize, &usize)| count.saturating_sub(kept) >= FEWEST_TO_RISE.max(count / 3);
        let risen = Vec::from_iter(counts.iter().zip(&self.kept_cells).map(has_risen));
        unchanged.without_neighbours_of(&risen, &data.cells);
        Some(unchanged)
    }
}

/// Fits `data`, from the previous model if `warm` allows and it is still a good start.
pub fn refresh(data: &Dataset, options: &Options, previous: &Previous, warm: bool) -> Model {
    let inferred = infer(data, options);
    let carried = (warm && options.method == Method::Targeted).then(|| warm_start(data, &inferred, options, previous));
    let mut model = carried
        .flatten()
        .unwrap_or_else(|| fit_as(data, &inferred, options, Purpose::Everything));
    model.follow(&previous.model, &previous.old_numbers);
    model
}

/// `None` if the old model is no longer a good start.
fn warm_start(data: &Dataset, inferred: &Inferred, options: &Options, previous: &Previous) -> Option<Model> {
    let Previous {
        model: old,
        old_numbers,
        kept_cells,
        ..
    } = previous;
    let changed = (data.cells.cells() + old.head.cells).saturating_sub(2 * kept_cells.iter().sum::<usize>());
    let changed = changed as f64 / data.cells.cells() as f64;
    let drift = old.head.drift.unwrap_or(0.0) + changed;
    if drift > MOST_DRIFT || !inferred.agrees_with(&old.head.schema) {
        return None;
    }
    let schema = inferred.schema.with_units(old.head.schema.units.value);
    let staleness = Some(previous.staleness(data, changed));
    let earlier = previous.unchanged(data, staleness).map(|unchanged| (unchanged, old));
    let Some(values) = old.head.values() else {
        let ranker = old.head.ranker().filter(|_| previous.is_tuned_for(data));
        let warm = ranker.map(|ranker| events::Warm {
            settings: ranker.settings,
            earlier,
        });
        let mut model = events::fit(data, schema, options, warm, Purpose::Everything);
        (model.head.drift, model.head.staleness) = (Some(drift), staleness);
        return Some(model);
    };
    let usual_error = values.validation?.standard_rmse;
    let mut problem = Problem::new(
        data,
        options,
        schema,
        Units::new(&data.cells, values.layout, options.clip()),
        Purpose::Everything,
    );
    problem.earlier = earlier;
    adopt_units(&mut problem, old, old_numbers);

    if error_now(&problem, old, old_numbers) > STALE_ERROR * usual_error {
        return None;
    }
    let choices = Choices::of(old, values, &problem, old_numbers);
    let mut fit = carry_on(&problem, old, old_numbers, &choices);
    // A model in format 1 has no such measure. Its fit is taken to have left only noise.
    let leftover = values.leftover.unwrap_or(1.0);
    if fit.blocks.len() < old.head.blocks.len() || fit.leftover.is_some_and(|now| now > NEW_PATTERN * leftover.max(1.0))
    {
        return None;
    }
    fit.leftover = Some(leftover);
    let mut model = complete(&problem, fit, choices);
    // Only a fit from scratch can make up a number that was asked for.
    if options.blocks.is_some() && model.head.blocks.len() < old.head.blocks.len() {
        return None;
    }
    (model.head.drift, model.head.staleness) = (Some(drift), staleness);
    Some(model)
}

/// The old model's RMSE in standard units, on a sample of the present cells that it has a row and a column for.
fn error_now(problem: &Problem, old: &Model, old_numbers: &OldNumbers) -> f64 {
    let cells = &problem.data.cells;
    let units = &problem.units;
    let stride = cells.cells().div_ceil(SAMPLED_CELLS);
    let of_row = |row: usize| {
        let sample = cells.entries(row).skip(row % stride).step_by(stride);
        let errors = sample
            .filter(|&(col, value)| units.holds(row, col, value))
            .filter_map(|(col, value)| {
                let estimate = old.estimate(old_numbers.rows[row]? as usize, old_numbers.cols[col]? as usize);
                Some(units.standardise(row, col, value) - units.standardise(row, col, estimate.value))
            });
        errors.fold((0.0, 0.0), |(squares, count), error| {
            (squares + error * error, count + 1.0)
        })
    };
    let (squares, count) = cells
        .per_line(of_row)
        .iter()
        .fold((0.0, 0.0), |sum, row| (sum.0 + row.0, sum.1 + row.1));
    if count > 0.0 {
        f64::sqrt(squares / count)
    } else {
        f64::INFINITY
    }
}
