//! A fit to the training cells of one fold, while its rank and its blocks are being chosen.

use super::budget::COPY_PER_CELL;
use super::problem::Problem;
use crate::complete::bayes::{Features, NOISE_FLOOR, Outcome, Solver, is_exact, quick_fit, sweep_work, weakest_signal};
use crate::discover::budget::Budget;
use crate::discover::score::HeldOut;
use crate::holdout::Fold;
use crate::model::{Block, Factors, Fit, SearchLog};
use crate::plan::StoppingRule;
use mc_numeric::control::{Reservation, enter_phase, reserve};
use mc_numeric::matrix::{Cover, Csr, Observed, Pair, Region};
use mc_numeric::parallel;

/// What reading the cells, the features and the final fit cost together, in half sweeps of the biases.
const OTHER_WORK: u64 = 60;

/// A fit in progress, with the cells that judge it.
pub struct Trial<'a> {
    pub problem: &'a Problem<'a>,
    pub fold: Fold,
    pub training: Observed,
    pub held_out: HeldOut,
    pub fit: Fit,
    /// The model of row and column biases alone.
    pub biases: Factors,
    /// Blocks whose cutting made the whole fit no better. They may still be worth blending in.
    pub runners_up: Vec<Block>,
    pub log: SearchLog,
    pub budget: Budget,
    /// Whether series predict far better than the first round of the background.
    pub is_outdone: bool,
    /// The training cells outside the cut blocks, when there are any.
    remainder: Option<(Observed, Reservation)>,
    features: Pair<Features>,
}

impl<'a> Trial<'a> {
    /// With the biases fitted. Unless `problem` is [`Problem::on_fold`] of the same fold, its units have seen the
    /// held-out cells: that flatters every model alike, so it can still compare them.
    pub fn start(problem: &'a Problem, fold: Fold) -> Self {
        let training = || problem.informative().filter(|row, col, _| !fold.hides(row, col));
        // An outlier is no judge of anything.
        let (training, cells) = parallel::join(training, || problem.without_outliers(|row, col| fold.hides(row, col)));
        let training = Observed::from_rows(training);
        let steps = problem
            .units
            .shared
            .steps()
            .filter(|_| problem.units.layout.axis.is_none());
        let held_out = HeldOut { cells, steps };
        let features = problem.features(&training, &Cover::default());
        let biases = Solver::new(&training, &features, problem.scale_width).biases();
        let fit = Fit::new(biases.clone(), Vec::new());
        let background_work = OTHER_WORK * sweep_work(training.cells(), 0, 0);
        let log = SearchLog {
            background_work,
            ..SearchLog::default()
        };
        Self {
            problem,
            fold,
            training,
            held_out,
            fit,
            biases,
            runners_up: Vec::new(),
            log,
            budget: Budget::new(problem.plan.blocks.search_share),
            is_outdone: false,
            remainder: None,
            features,
        }
    }

    /// One that holds no cell out, for its way of growing a background.
    pub fn on_all_cells(problem: &'a Problem) -> Self {
        Self::start(problem, Fold::of_single_cells(0.0, "trial", problem.options))
    }

    /// Gives up the training cells, once the fit is final, to make room for the stages.
    pub fn free_training(&mut self) {
        self.training = Observed::from_rows(Csr::collect(0, 0, |_| std::iter::empty()));
        self.remainder = None;
    }

    /// The fit and the log, with the memory of the cells given back.
    pub fn into_parts(self) -> (Fit, SearchLog) {
        (self.fit, self.log)
    }

    /// Whether a squared error is nothing beside that of the biases alone.
    fn is_negligible(&self, square: f64) -> bool {
        is_exact(square / self.biases.noise.clamp(0.1, 1.0), 1.0)
    }

    /// Whether the held-out cells are estimated with no error to speak of.
    pub fn is_exact(&self) -> bool {
        self.held_out.cells.cells() > 0 && self.is_negligible(self.held_out_error())
    }

    /// Whether that leaves the stages nothing to do. Along an order, a series can be closer than even such a fit.
    pub fn needs_no_stages(&self) -> bool {
        self.problem.schema.order.value.is_none() && self.is_exact()
    }

    /// Whether the training cells are fitted with next to no noise, and yet most held-out cells are missed.
    pub fn refutes_exactness(&self) -> bool {
        let (cells, layers) = (&self.held_out.cells, self.fit.layers());
        let missed = |row, col, value: f32| (f64::from(value) - layers.predict(row, col).0).powi(2) > 5.0 * NOISE_FLOOR;
        is_exact(self.fit.background.noise, 1.0) && !self.is_exact() && 2 * cells.filter(missed).cells() > cells.cells()
    }

    /// Whether even the background's weakest component is clear, so that the data may hold more.
    pub fn is_saturated(&self) -> bool {
        weakest_signal(self.remainder(), &self.fit.background) > self.problem.plan.background.saturated
    }

    /// The cells that the background is fitted to.
    pub fn remainder(&self) -> &Observed {
        self.remainder.as_ref().map_or(&self.training, |remainder| &remainder.0)
    }

    /// Makes these the blocks, and takes their cells from the background.
    pub fn set_cuts(&mut self, blocks: Vec<Block>) {
        self.fit.blocks = blocks;
        self.remainder = None;
        let (cut_out, apart) = (self.fit.cut_out(), self.fit.set_apart());
        if !apart.is_empty() {
            self.features = self.problem.features(&self.training, &apart);
        }
        if !cut_out.is_empty() {
            let memory = reserve(self.training.cells() * COPY_PER_CELL);
            self.remainder = Some((self.training.outside(&cut_out), memory));
        }
    }

    /// Raises the background's rank to `rank` if it is lower, and sweeps.
    pub fn iterate(&mut self, rank: usize, stopping: StoppingRule) -> Outcome {
        self.iterate_cooled(rank, stopping, f64::INFINITY)
    }

    /// The same, with a solver that is [`Solver::cooled`].
    pub fn iterate_cooled(&mut self, rank: usize, stopping: StoppingRule, cooling: f64) -> Outcome {
        enter_phase("fitting the background");
        let data = self.remainder.as_ref().map_or(&self.training, |remainder| &remainder.0);
        let solver = Solver::new(data, &self.features, self.problem.scale_width).cooled(cooling);
        solver.grow(
            &mut self.fit.background,
            rank,
            self.problem.plan.background.start,
            self.problem.options.seed,
        );
        let outcome = solver.iterate(&mut self.fit.background, stopping);
        self.log.background_work += solver.work();
        outcome
    }

    /// A quick model of the part of `data` that lies in `region`, with up to `rank` factors.
    pub fn model_of(&self, data: &Observed, region: &Region, rank: usize) -> Factors {
        let cells = data.rows.within(region, &Cover::default());
        quick_fit(cells, rank, self.problem.scale_width, self.problem.options.seed)
    }

    /// The mean squared error on the held-out cells.
    pub fn held_out_error(&self) -> f64 {
        self.held_out
            .cells
            .mean_square_error(|row, col| self.fit.layers().predict(row, col).0)
    }
}
