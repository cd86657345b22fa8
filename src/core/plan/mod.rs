//! Which work a fit does, and how hard it tries. The plan follows from the schema, the size and the options.

pub mod thresholds;

use crate::options::{Effort, Options};
use crate::schema::{Dataset, Schema};
use mc_numeric::linalg::Search;
use mc_numeric::matrix::{Axis, Pair};
use thresholds::*;

/// When the rank grows, the noise variance usually starts again from this share of what it was.
pub const LOW_START: f64 = 0.125;
/// The sweeps that take in the other lines, after the choices have been made on a sample.
const SWEEPS_AFTER_SAMPLE: usize = 2;

/// Why some work is not done, in words for the user.
pub type Skipped = &'static str;

/// `Ok` if the condition for some work holds.
pub fn require(condition: bool, otherwise: Skipped) -> Result<(), Skipped> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// What a fit is for. `Members` and `Everything` find the same blocks, and `Estimates` and `Everything` give the same
/// estimates.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The members of blocks.
    Members,
    /// The members of segments, which rest on weak factors that no estimate needs.
    Segments,
    Estimates,
    /// A model with every measure of its blocks, and all that a refresh needs.
    Everything,
    /// Row and column biases alone, for comparison.
    Biases,
    /// A quick look at how some units do.
    Pilot,
}

impl Purpose {
    /// Whether no estimate is wanted of the fit.
    pub fn is_for_members(self) -> bool {
        matches!(self, Self::Members | Self::Segments)
    }
}

/// When to stop sweeping.
#[derive(Debug, Clone, Copy)]
pub struct StoppingRule {
    /// A sweep that changes the squared error by less than this share of it has made no progress.
    pub tolerance: f64,
    /// The fit has converged after this many such sweeps in a row.
    pub streak: usize,
    /// The most sweeps in all.
    pub sweeps: usize,
    /// For noisy cells, whose error soon rises as weak factors fade. The priors then take longer steps, and the fit has
    /// also converged after this many rises.
    pub hasty_rises: Option<usize>,
}

impl StoppingRule {
    /// With no limit on rises.
    pub const fn new(tolerance: f64, streak: usize, sweeps: usize) -> Self {
        Self {
            tolerance,
            streak,
            sweeps,
            hasty_rises: None,
        }
    }

    /// This many sweeps, whatever their progress.
    pub const fn exactly(sweeps: usize) -> Self {
        Self::new(0.0, 1, sweeps)
    }
}

/// How the background is fitted.
#[derive(Debug, Clone)]
pub struct Background {
    pub first_rank: usize,
    pub most_rank: usize,
    /// When the rank grows, the noise variance starts again from this share of what it was.
    pub start: f64,
    /// The rank grows while the weakest component has more signal than this.
    pub saturated: f64,
    /// Whether a rank that has stalled for want of cells is tried again under a falling noise.
    pub anneals: bool,
    /// For the singular vectors of the mask.
    pub mask: Search,
    /// While the rank and the blocks may still change; once they are chosen; on all the cells; and across shards.
    pub rough: StoppingRule,
    pub trial: Option<StoppingRule>,
    pub fine: StoppingRule,
    pub sharded: StoppingRule,
    /// Whether the rank grows even where the series stage is far ahead of it.
    pub grows_behind_series: bool,
    /// If it does not, this takes the place of `fine` there.
    pub behind_series: StoppingRule,
}

/// How blocks are sought.
#[derive(Debug, Clone, Copy)]
pub struct Blocks {
    /// How many there are to be. `None` leaves it to the evidence.
    pub wanted: Option<usize>,
    /// The share of its usual allowance that the search gets.
    pub search_share: f64,
    /// Whether it also looks for faint blocks, which the background has not learned.
    pub seeds_in_residuals: bool,
    /// Whether the survey follows it.
    pub runs_survey: bool,
}

/// How many cells judge a fit.
#[derive(Debug, Clone, Copy)]
pub struct Judging {
    /// The share of the cells that each fold holds out.
    pub share: f64,
    pub folds: usize,
    /// The most held-out cells that weights are learned from.
    pub cells: f64,
    /// The share of the columns that those are drawn from.
    pub columns: f64,
}

/// How closely series are fitted.
#[derive(Debug, Clone, Copy)]
pub struct SeriesEffort {
    /// How many points of a series the kernel of its own curve is fitted to.
    pub curve_points: usize,
    /// The most earlier values that predict one.
    pub order: usize,
    /// How many times their gaps are drawn and their joint model is learned again.
    pub draws: usize,
    /// The most iterations that find the mean. A draw gets a third as many.
    pub iterations: usize,
}

impl SeriesEffort {
    /// That of `effort: fast`.
    pub const QUICK: Self = Self {
        curve_points: 128,
        order: 6,
        draws: 0,
        iterations: 12,
    };

    fn new(effort: Effort, purpose: Purpose) -> Self {
        match effort {
            // With no draw, errors of the cycle would hide how the noise grows with the values.
            _ if purpose == Purpose::Pilot => Self {
                draws: 2,
                ..Self::QUICK
            },
            Effort::Fast => Self::QUICK,
            Effort::Normal => Self {
                curve_points: 512,
                order: 24,
                draws: 6,
                iterations: 30,
            },
            Effort::Thorough => Self {
                curve_points: 2048,
                order: 24,
                draws: 12,
                iterations: 45,
            },
        }
    }
}

/// The work of one fit.
#[derive(Debug, Clone)]
pub struct Plan {
    pub purpose: Purpose,
    pub background: Background,
    pub blocks: Blocks,
    pub judging: Judging,
    pub series: SeriesEffort,
    /// The axis and the share of its lines on which the choices are made, if not on all.
    pub sample: Option<(Axis, f64)>,
    /// Whether the fit to all the cells starts from nothing, and not from the trial's.
    pub starts_afresh: bool,
    /// Whether LMaFit tries for an exact completion, whatever the regularised solver finds.
    pub tries_exact: bool,
    /// Whether any stage runs.
    pub stages: Result<(), Skipped>,
    /// Whether stages that store data for each row may run.
    pub row_stages: Result<(), Skipped>,
    /// Whether stages that work on a row's residuals may run.
    pub residual_stages: Result<(), Skipped>,
    /// Whether stages that take as long as the background may run.
    pub slow_stages: Result<(), Skipped>,
    /// The axis of the records, if the table is narrow and full enough for full covariances.
    pub records: Result<Axis, Skipped>,
    /// How many times a stage that depends on its start is fitted and averaged.
    pub starts: usize,
}

/// The multiplications that a record costs one Gaussian with a full covariance.
pub fn work_per_record(measures: usize, missing: usize) -> usize {
    2 * measures * measures + missing.pow(3) / 2 + 200
}

fn records(shape: Pair<usize>, cells: usize) -> Result<Axis, Skipped> {
    let (records, measures) = (shape[shape.longer_axis()], shape.shorter());
    require(measures > 1, "there is only one row or column")?;
    require(
        records >= FEWEST_RECORDS.max(RECORDS_PER_MEASURE * measures),
        "there are too few records for their measures",
    )?;
    require(cells as f64 >= LEAST_DENSITY * shape.area(), "the table is too sparse")?;
    require(
        work_per_record(measures, measures - cells / records) <= MOST_WORK_PER_RECORD,
        "the table is too wide",
    )?;
    Ok(shape.longer_axis())
}

/// The longer axis and a share of its lines, if under half of them are enough to make a fit's choices on.
pub fn sample(shape: Pair<usize>, cells: usize) -> Option<(Axis, f64)> {
    let longer = shape.longer_axis();
    let for_lines_across = (SAMPLED_CELLS_PER_LINE * shape.shorter()) as f64 / cells as f64;
    let share = for_lines_across.max(SAMPLED_LINES as f64 / shape[longer] as f64);
    (share < 0.5).then_some((longer, share))
}

/// The rank that the default method starts from. Ratings are too noisy to need as many factors as measures do, unless
/// their lines are long.
pub fn first_rank(options: &Options, effort: Effort, shape: Pair<usize>, cells: usize, is_rating: bool) -> usize {
    const CELLS_PER_FACTOR: usize = 8;
    let usual = match (effort, is_rating) {
        (Effort::Fast, true) => 10,
        (Effort::Fast, false) => 14,
        (_, true) => (cells / shape.sum().max(1) / CELLS_PER_FACTOR).clamp(14, 22),
        (_, false) => 20,
    };
    let rank = options.rank.unwrap_or(options.max_rank().min(usual));
    rank.min(shape.shorter())
}

impl Background {
    /// Sweeps on ratings until the weak factors have settled. That is of little use to estimates, but on three sets of film ratings it
    /// raised the agreement between two seeds' segments of films from 0.66 to 0.79.
    fn settle_weak_factors(&mut self) {
        const TOLERANCE: f64 = 3e-4;
        self.rough.hasty_rises = None;
        for rule in self.trial.iter_mut().chain([&mut self.fine]) {
            (rule.tolerance, rule.hasty_rises) = (TOLERANCE, None);
        }
    }

    fn new(options: &Options, effort: Effort, data: &Dataset, is_rating: bool, is_table: bool) -> Self {
        let shape = data.shape();
        // The last sweeps only fade weak factors, and on ratings that helps no estimate.
        let slack = if is_rating { 2.0 } else { 1.0 };
        // A table has nearly as many factors as measures. Sweeps past the trial's lower its noise and not its error,
        // which would leave its intervals narrower than they were calibrated.
        let last = if is_table { 1e-2 } else { 1e-3 * slack };
        let rough =
            |tolerance: f64, streak: usize| StoppingRule::new(tolerance, streak, options.max_iterations.unwrap_or(40));
        let fine = |tolerance: f64, streak: usize, sweeps: usize| {
            let tolerance = options.tolerance.unwrap_or(tolerance);
            StoppingRule::new(tolerance, streak, options.max_iterations.unwrap_or(sweeps))
        };
        let hasty = |rule: StoppingRule, rises: usize| StoppingRule {
            hasty_rises: (is_rating && options.tolerance.is_none()).then_some(rises),
            ..rule
        };
        let normal = Self {
            first_rank: first_rank(options, effort, shape, data.cells.cells(), is_rating),
            most_rank: options.rank.unwrap_or(options.max_rank()).min(shape.shorter()),
            // Ratings are mostly noise, and would take many sweeps to come back from a low start.
            start: if is_rating { 1.0 / 1.5 } else { LOW_START },
            saturated: 1.0,
            // Ratings only lose time by it.
            anneals: !is_rating,
            mask: Search::rough(16, 5, options.seed),
            rough: hasty(rough(1e-2, 1), 4),
            trial: Some(hasty(fine(3e-3 * slack, 1, 200), 1)),
            fine: hasty(fine(last, 2, 200), 16),
            sharded: fine(5e-3, 1, 10),
            grows_behind_series: false,
            behind_series: fine(4e-2, 1, 200),
        };
        match effort {
            Effort::Normal | Effort::Thorough => normal,
            Effort::Fast => Self {
                saturated: 3.0,
                anneals: false,
                mask: Search::rough(8, 2, options.seed),
                rough: rough(4e-2, 2),
                trial: None,
                fine: fine(2e-2, 1, 200),
                sharded: fine(2e-2, 1, 10),
                ..normal
            },
        }
    }
}

impl Judging {
    fn new(data: &Dataset, schema: &Schema, effort: Effort, purpose: Purpose) -> Self {
        let cells = data.cells.cells();
        let share = (HELD_OUT_CELLS / cells as f64).clamp(LEAST_HELD_OUT, MOST_HELD_OUT);
        let folds = (CELLS_IN_ALL_FOLDS as f64 / (share * cells as f64)).clamp(1.0, share.recip()) as usize;
        Self {
            share: if cells < FEWEST_TO_SPLIT { 0.0 } else { share },
            folds: if cells < FEWEST_TO_SPLIT || purpose.is_for_members() || purpose == Purpose::Pilot {
                1
            } else {
                folds
            },
            // Sampling columns saves searches for neighbours. Columns with their own units all need held-out cells.
            columns: if effort == Effort::Fast || schema.units.value == Some(Axis::Col) {
                1.0
            } else {
                (CELLS_IN_JUDGING_COLUMNS / (share * cells as f64))
                    .max(JUDGING_COLUMNS / data.shape().cols as f64)
                    .min(1.0)
            },
            cells: match effort {
                Effort::Normal | Effort::Thorough => JUDGING_CELLS,
                Effort::Fast => JUDGING_CELLS_IF_FAST,
            },
        }
    }
}

impl Plan {
    /// For a fit of `data`, which `schema` describes.
    pub fn new(data: &Dataset, schema: &Schema, options: &Options, purpose: Purpose) -> Self {
        let (shape, cells) = (data.shape(), data.cells.cells());
        let effort = if purpose == Purpose::Pilot {
            Effort::Fast
        } else {
            options.effort
        };
        let is_fast = effort == Effort::Fast;
        let records = records(shape, cells);
        let is_table = schema.units.value.is_some() && records.is_ok();
        let mut background = Background::new(options, effort, data, schema.ratings.value, is_table);
        if purpose == Purpose::Biases {
            (background.first_rank, background.most_rank) = (0, 0);
        }
        if purpose == Purpose::Segments && schema.ratings.value && !is_fast && options.tolerance.is_none() {
            background.settle_weak_factors();
        }
        // Series usually leave the background behind, so a fast fit does not wait for it to stall twice.
        if options.effort == Effort::Fast && schema.order.value.is_some() {
            background.rough.streak = 1;
        }
        // A series that an update adds as a row has only the background.
        background.grows_behind_series = !is_fast && schema.order.value == Some(Axis::Col);
        let has_no_blocks = options.sharded || matches!(purpose, Purpose::Biases | Purpose::Pilot);
        let longer = shape.longer_axis();
        let stages = require(!options.symmetric, "the matrix is symmetric").and(require(
            !purpose.is_for_members() && purpose != Purpose::Biases,
            "the call needs no stage",
        ));
        let row_stages = require(!options.sharded, "a sharded fit sees only a sample of the rows");
        let not_in_a_pilot = require(purpose != Purpose::Pilot, "it does not bear on the units");
        Self {
            purpose,
            background,
            blocks: Blocks {
                wanted: if has_no_blocks { Some(0) } else { options.blocks },
                search_share: match effort {
                    _ if cells < FEWEST_FOR_BLOCKS => 0.0,
                    Effort::Fast => 1.0 / 16.0,
                    Effort::Normal | Effort::Thorough => 1.0,
                },
                seeds_in_residuals: !is_fast,
                runs_survey: options.runs_survey() && !has_no_blocks,
            },
            judging: Judging::new(data, schema, effort, purpose),
            series: SeriesEffort::new(effort, purpose),
            sample: sample(shape, cells).filter(|_| schema.order.value != Some(longer)),
            starts_afresh: (FEWEST_TO_SPLIT..FEWEST_TO_CARRY_ON).contains(&cells),
            tries_exact: shape.rows * shape.cols <= SMALL_TABLE && purpose != Purpose::Biases,
            stages,
            row_stages,
            residual_stages: row_stages.and(not_in_a_pilot),
            slow_stages: require(!is_fast, "the effort is fast"),
            records: not_in_a_pilot.and(records),
            starts: match shape[longer] {
                _ if is_fast => 1,
                ..=MANY_RECORDS => 4,
                _ => 2,
            },
        }
    }

    /// For the fold with this number. More starts would cost more than they change the weights.
    pub fn on_fold(mut self, number: usize) -> Self {
        self.starts = self.starts.min(if number == 0 { 2 } else { 1 });
        self
    }

    /// For the sample of a tall table. Local models do all that blocks would for measures with units of their own.
    pub fn on_sample(mut self, schema: &Schema) -> Self {
        if schema.units.value.is_some() && self.records.is_ok() {
            self.blocks.wanted.get_or_insert(0);
        }
        self
    }

    /// For all of a tall table, once its sample is fitted.
    pub fn after_sample(mut self) -> Self {
        self.background.fine.sweeps = SWEEPS_AFTER_SAMPLE;
        self
    }
}
