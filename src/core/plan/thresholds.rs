//! The sizes at which a fit starts or stops doing some work.
//!
//! A threshold may save time, but must not decide accuracy. `tests/thresholds.rs` fits a table on each side of each.

/// With fewer cells than this, none is held out.
pub const FEWEST_TO_SPLIT: usize = 6;
/// With fewer than this, too few are held out to judge a block, so none is sought.
pub const FEWEST_FOR_BLOCKS: usize = 100;
/// With fewer than this, a factor that fades without the held-out cells may be real, so the last fit starts afresh.
pub const FEWEST_TO_CARRY_ON: usize = 100;
/// The held-out share of a fold rises from the least to the most, so as to hold this many cells.
pub const HELD_OUT_CELLS: f64 = 400.0;
/// The share of a large table.
pub const LEAST_HELD_OUT: f64 = 0.1;
/// The share of a small one.
pub const MOST_HELD_OUT: f64 = 0.2;
/// A small table gets further folds, until this many cells have been held out.
pub const CELLS_IN_ALL_FOLDS: usize = 6000;
/// Of a large table's held-out cells, this many are enough to learn weights from.
pub const JUDGING_CELLS: f64 = 30_000.0;
/// The same for `effort: fast`.
pub const JUDGING_CELLS_IF_FAST: f64 = 10_000.0;
/// In a large, wide table they come from only some of the columns, which hold this many of them.
pub const CELLS_IN_JUDGING_COLUMNS: f64 = 15_000.0;
/// There are at least this many such columns, since a few whole columns do not stand for the rest.
pub const JUDGING_COLUMNS: f64 = 500.0;

/// About how many cells the fits that choose the units get.
pub const PILOT_CELLS: f64 = 60_000.0;
/// A table with over twice this many lines makes its choices on a sample of at least this many.
pub const SAMPLED_LINES: usize = 30_000;
/// The cells that each line across must have in that sample, on average. The sample is at most half of the table.
pub const SAMPLED_CELLS_PER_LINE: usize = 2000;

/// An entity of a wide table needs this many values in a column for a model of its series to be tried.
/// `tests/test_series.py` has panels on each side of it.
pub const CELLS_OF_A_SERIES: usize = 8;

/// Local models need this many records, and this many for each measure.
pub const FEWEST_RECORDS: usize = 40;
/// See [`FEWEST_RECORDS`].
pub const RECORDS_PER_MEASURE: usize = 3;
/// They need this share of the cells.
pub const LEAST_DENSITY: f64 = 0.25;
/// The most multiplications that one record may cost one of their components.
pub const MOST_WORK_PER_RECORD: usize = 40_000;
/// From this many records, two of their starts are as good as four.
pub const MANY_RECORDS: usize = 20_000;

/// A correction is worth its time if it takes this share off the held-out squared error.
pub const LEAST_STAGE_GAIN: f64 = 0.003;

/// A table of up to this many cells, observed or not, is also tried for an exact completion by LMaFit.
pub const SMALL_TABLE: usize = 900;

/// Once this share of the cells has come or gone, a refresh starts from scratch.
pub const MOST_DRIFT: f64 = 0.3;
/// So it does if the residuals hold a pattern this many times as strong as the last fit from scratch left.
pub const NEW_PATTERN: f64 = 1.08;
/// So it does if the old model's error on the present cells is this many times its validation error.
pub const STALE_ERROR: f64 = 1.25;
/// A warm refresh keeps the neighbours and links of most columns, and the number of segments, until this share of the
/// cells has changed. A column that has itself changed by this share since the last refresh keeps nothing.
pub const MOST_STALENESS: f64 = 0.05;
/// Changes to values and weights are not counted, so every refresh is taken to change at least this share.
pub const LEAST_CHANGE: f64 = 0.007;
/// With fewer cells than this, keeping them would save little time.
pub const FEWEST_TO_KEEP_LINKS: usize = 200_000;
