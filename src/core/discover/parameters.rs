//! The numbers that tune the search for blocks.

use crate::plan::StoppingRule;

// Seeds.

/// The fewest rows, and columns, of a block.
pub const SHORTEST_SIDE: usize = 4;
/// A seed is cut down to its clearest lines, once those give each other about this many cells.
pub const SEED_CELLS_PER_LINE: f64 = 100.0;
/// How many singular vectors of the residuals are searched.
pub const RESIDUAL_VECTORS: usize = 8;
/// How many times FastICA is started on each axis.
pub const STARTS_PER_AXIS: usize = 4;
/// The iterations of each start.
pub const ICA_ITERATIONS: usize = 12;
/// The kurtosis from which a vector is concentrated. It is 3 for one that is spread like noise.
pub const CONCENTRATED: f64 = 3.5;
/// The bulk of a vector lies within this many median deviations: 2.7 standard ones, for noise.
pub const BULK: f64 = 4.0;
/// Regions that have more than this share in common are the same seed, or the same block.
pub const ALIKE: f64 = 0.5;

// Refinement.

/// The rank of a seed's first model. It is too low to fit the background too, so false members drop out early.
pub const FIRST_RANK: usize = 4;
/// The most rounds of fitting a block and choosing its members.
pub const MOST_ROUNDS: usize = 16;
/// For this many rounds a seed keeps its size, if enough lines fit it better than they fit the rival.
pub const LENIENT_ROUNDS: usize = 6;
/// A seed whose score is negative goes on while its gain grows this many times in a round.
pub const RISING: f64 = 1.1;
/// For this many rounds a seed goes on if it has under this share of the rival's squared error, whatever its score.
pub const EARLY: (usize, f64) = (2, 0.3);
/// A block is given up once its error, beside that of its rows outside it, has grown this many times.
pub const SPREADING: f64 = 4.0;
/// A block with under this share of its rows' error outside it is searched for smaller ones.
pub const DISTINCT: f64 = 0.1;
/// The sweeps of one round.
pub const STOPPING: StoppingRule = StoppingRule::new(2e-2, 2, 12);
/// A block that holds more of the cells than this is just the matrix.
pub const LARGEST_SHARE: f64 = 0.6;
/// The weakest component's signal above which a block's rank grows.
pub const SATURATED: f64 = 1.0;
/// This share of some lines is as good as all of them.
pub const NEARLY_ALL: f64 = 0.9;
/// The F-score between two rounds' members from which the rank may grow.
pub const STEADY: f64 = 0.9;
/// The F-score from which the members have stopped changing.
pub const UNCHANGED: f64 = 0.995;
/// The leverage from which a member has a factor to itself.
pub const HIGH_LEVERAGE: f64 = 0.7;
/// A block with under this share of another's area may be a fragment of it, and is no rival to it.
pub const FRAGMENT: f64 = 0.6;
/// How many of a block's rows its score is estimated from.
pub const SAMPLED_ROWS: usize = 128;
/// One model is decisively better than another if it has under this share of its squared error.
pub const DECISIVE_RATIO: f64 = 0.5;

// The rule.

/// Standard errors that count as proof. Several candidates are tried, so two would often be reached by chance.
pub const PROOF: f64 = 3.5;
/// Those that are enough for a block that has evidence of its own.
pub const AGREEMENT: f64 = 1.0;
/// The fewest held-out cells that can judge a block.
pub const FEWEST_CELLS: usize = 8;
/// Errors are far from normal, so the standard error from this few cells is doubled, and from more by less.
pub const CAUTION_CELLS: f64 = 20.0;
/// The weight from which a block is worth trying in place of the background.
pub const DOMINANT: f64 = 0.7;

// The budget.

/// The work that may be spent without cutting a block, as a share of the work on the background.
pub const SEARCH_SHARE: f64 = 0.7;
/// The work that any search may spend, so that a small table gets one.
pub const LEAST_WORK: u64 = 1_200_000_000;
/// The further work that likely blocks may take before any beats the background or is cut:
/// these multiples of the background's work and of [`LEAST_WORK`].
pub const FIRST_CREDIT: (f64, f64) = (0.3, 2.7);
/// The same, for all that blocks may earn from then on.
pub const CREDIT: (f64, f64) = (2.0, 14.0);
/// The same, for refining the cut blocks again as the background changes.
pub const REVIEWS: (f64, f64) = (0.1, 3.0);
/// A search's cuts are slight if they leave this share of the held-out squared error.
pub const SLIGHT_CUT: f64 = 0.8;
/// Unless the table is small, searching ends after this many such searches.
pub const MOST_SLIGHT_CUTS: usize = 2;
/// Seeds are refined this many at once, whatever the thread count.
pub const BATCH: usize = 2;
