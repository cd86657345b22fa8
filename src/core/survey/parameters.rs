//! The numbers that tune the evidence and the race. Those of seeds and views are beside their code.

// The null.

/// No noise has less variance than this, in standard units. Below it a fit is as good as exact.
pub const LEAST_VARIANCE: f32 = 1e-4;
/// The nats that each cell of a block must gain before it counts. No null is quite right, and without this any small
/// fault of it would add up to evidence over a large region.
pub const TOLL: f32 = 0.1;
/// What one line shows of its own noise is pulled toward the rest as if by this many cells.
pub const PRIOR_CELLS: f64 = 8.0;

// The evidence.

/// The nats from which a block is reported. Chance gives up to about 40, since the null is itself estimated.
pub const LEAST_EVIDENCE: f64 = 50.0;
/// A block is *dense* if the presence of each of its cells gains this many nats: about three times the usual count.
pub const DENSE_GAIN: f64 = 0.5;
/// Presence does most to name a dense block's members, so its values need pay only this share of that cost.
pub const NAMED_BY_VALUES: f64 = 0.3;
/// A residual of this many scales is gross. The null's noise gives one in about 750 cells.
pub const GROSS: f32 = 8.0;
/// The share of strays that a block's model starts from.
pub const FIRST_STRAYS: f32 = 0.05;
/// The least that it may have, so that one odd cell never bars a line.
pub const FEWEST_STRAYS: f32 = 0.001;
/// The most that it may have.
pub const MOST_STRAYS: f32 = 0.2;
/// A cell within this many standard deviations of a block's estimate is no stray.
pub const STRAY_SIGMAS: f64 = 2.0;

// Refinement.

/// The length of a line's vector, bias included, in the model that every seed gets.
pub const SMALL: usize = 4;
/// The same, for a block that fills that model.
pub const LARGE: usize = 9;
/// The sweeps of a new model.
pub const FIRST_SWEEPS: usize = 5;
/// Those of one that is carried on to the next round.
pub const LATER_SWEEPS: usize = 2;
/// A model is carried on if its members have this F-score with the last round's. Faded factors do not come back.
pub const STEADY: f64 = 0.8;
/// The share of its size that a side keeps in a round, while the evidence is negative. It can also double.
pub const KEPT_IN_DOUBT: f64 = 0.8;
/// The same, once the evidence is positive.
pub const KEPT_ON_EVIDENCE: f64 = 0.5;
/// A member that places the lines across it with this mean leverage has a factor to itself, and follows no shared pattern.
pub const OWN_FACTOR: f64 = 0.9;
/// A member must bring this share of the mean member's evidence. Around a loud block the background is off, and
/// ordinary lines would join for that alone.
pub const LEAST_CONTRIBUTION: f64 = 0.1;
/// A block that holds more of the cells than this is just the table.
pub const LARGEST_SHARE: f64 = 0.6;

// The race.

/// The most rounds of one race.
pub const MOST_ROUNDS: usize = 24;
/// A candidate is finished after this many in a row with no progress.
pub const MOST_IDLE: usize = 2;
/// Progress multiplies the evidence by this.
pub const LEAST_GROWTH: f64 = 1.01;
/// While the evidence is negative, it adds this to its rate.
pub const LEAST_RISE: f64 = 0.1;
/// Of the candidates that do not yet stand out, each round keeps this share.
pub const DOUBTFUL_KEPT: f64 = 0.7;
/// It keeps at least this many.
pub const FEWEST_DOUBTFUL: usize = 8;
/// Regions that share cells, and have a higher F-score than this, are the same seed or the same candidate.
pub const ALIKE: f64 = 0.7;

// The budget, in about the work of taking one cell into a regression.

/// The most times that seeds are sought. Each time, the blocks so far are in the null.
pub const MOST_PASSES: u64 = 4;
/// The work that may be spent for each cell of the table.
pub const WORK_PER_CELL: usize = 400;
/// The work that any table gets besides.
pub const LEAST_WORK: usize = 3_000_000;
/// The memory that the null and one view take for each cell, at their peak.
pub const BYTES_PER_CELL: usize = 128;
