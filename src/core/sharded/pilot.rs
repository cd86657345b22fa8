//! The fit of a sample of whole rows. It makes every choice, and becomes the model's head and columns.

use super::census::Census;
use super::protocol::{Solving, Summarising};
use crate::complete::bayes::{ChangeOfBasis, Round, SharedSolver};
use crate::model::{Component, Factors, Model, Profile};
use crate::options::Options;
use crate::plan::{Plan, Purpose, StoppingRule};
use crate::schema::Dataset;
use crate::targeted::{self, Previous, Storable, budget};
use crate::units::Units;
use mc_numeric::control::{checkpoint, enter_phase, reserve};
use mc_numeric::matrix::{Axis, Observed};

pub struct Pilot {
    data: Dataset,
    model: Model,
}

/// A model that lacks only its rows.
pub struct Finished {
    /// Its rows are the sample's.
    pub storable: Storable,
    /// Each column's cells in the sample.
    pub sample_counts: Vec<usize>,
    pub summarising: Summarising,
    /// From the solver's basis to the model's. `None` for events.
    pub change: Option<ChangeOfBasis>,
}

impl Pilot {
    pub fn fit(data: Dataset, options: &Options) -> Self {
        let _memory = reserve(budget::of_dataset(&data));
        let model = targeted::fit(&data, options, Purpose::Estimates);
        Self { data, model }
    }

    /// What it holds, about.
    pub fn bytes(&self) -> usize {
        budget::of_dataset(&self.data) + budget::of_lines(self.data.shape())
    }

    pub fn data(&self) -> &Dataset {
        &self.data
    }

    pub fn rank(&self) -> usize {
        self.model.head.background.rank()
    }

    /// The most numbers that a row's summary will have.
    pub fn summary_width(&self) -> usize {
        Summarising::width_at(self.rank(), self.model.head.is_events())
    }

    /// The solver that starts from this fit, and when its sweeps end. `None` for events, which need none.
    pub fn solver(&self, census: &Census, options: &Options) -> Option<(SharedSolver, StoppingRule)> {
        let head = &self.model.head;
        let scale_width = Units::new(&self.data.cells, head.values()?.layout, options.clip()).scale_width();
        let _memory = reserve(self.data.cells.cells() * Observed::BYTES_PER_CELL);
        let everything = head.shape.map(|&len| (0..len as u32).map(Some).collect());
        let solver = SharedSolver::new(
            &self.standardised(),
            self.model.to_fit(&everything).background,
            (census.rows, &census.counts),
            scale_width,
            options.seed,
        );
        let plan = Plan::new(&self.data, &head.schema, options, Purpose::Estimates);
        Some((solver, plan.background.sharded))
    }

    fn standardised(&self) -> Observed {
        let standardise = |row, col, value| self.model.standardise(row, col, value) as f32;
        Observed::from_rows(self.data.cells.map(standardise))
    }

    /// The `round`, with the units that it takes cells in.
    pub fn solving(&self, round: &Round) -> Box<Solving> {
        let Model { head, profiles } = &self.model;
        let has_own_units = head.values().is_some_and(|values| values.layout.axis.is_some());
        let cols = &profiles.cols[..if has_own_units { profiles.cols.len() } else { 1 }];
        Box::new(Solving {
            transforms: cols.iter().map(|col| head.transform(None, Some(col)).clone()).collect(),
            round: round.clone(),
        })
    }

    /// Takes the factors that the `solver` has come to, if any, and finds the segments and the ranking with those.
    pub fn finish(
        mut self,
        solver: Option<SharedSolver>,
        census: &Census,
        options: &Options,
        previous: Option<&Previous>,
    ) -> Finished {
        enter_phase("building the model");
        for (col, &cells) in self.model.profiles.cols.iter_mut().zip(&census.counts) {
            col.cells = cells as u32;
        }
        // The sample's cells may fall into parts that all the cells do not.
        self.model.head.parts = 1;
        let lines = self.model.profiles.rows.iter_mut().chain(&mut self.model.profiles.cols);
        lines.for_each(|line| line.part = None);
        let mut change = solver.as_ref().map(|solver| {
            let (factors, change) = solver.finish(&self.standardised(), options.rank.unwrap_or(0));
            self.adopt(&factors);
            change
        });
        let turn = previous.and_then(|previous| self.model.follow(&previous.model, &previous.old_numbers));
        if let Some((change, turn)) = change.as_mut().zip(turn) {
            change.rotate(&turn);
        }
        let direction = |col: &Profile| col.background.vector[1..].iter().map(|&entry| entry as f32).collect();
        let summarising = match solver {
            Some(solver) => Summarising::Solve(self.solving(solver.round())),
            None => Summarising::Sum(self.model.profiles.cols.iter().map(direction).collect()),
        };
        Finished {
            storable: targeted::make_storable(self.model, &self.data, options, previous),
            sample_counts: self.data.cells.counts_across(),
            summarising,
            change,
        }
    }

    fn adopt(&mut self, factors: &Factors) {
        self.model.head.background = Component::of(factors);
        for axis in Axis::BOTH {
            let side = &factors.sides[axis];
            for (line, profile) in self.model.profiles[axis].iter_mut().enumerate() {
                checkpoint();
                profile.background = if profile.cells > 0 {
                    side.latent(line)
                } else {
                    side.population.unknown.clone()
                };
            }
        }
    }
}
