//! The choices a caller can make, checked before any fit sees them.

mod agreement;
mod choices;
mod entry;
mod guess;

pub use choices::*;

use entry::Entry;
pub use guess::with_guess;
use mc_numeric::matrix::{Duplicates, Pair};
use serde_json::Value;

/// The regularised solver's memory grows with the square of the rank, and its time per line with the cube.
pub const LARGEST_RANK: usize = 256;
/// The most blocks that may be asked for.
pub const MOST_BLOCKS: usize = 1000;
/// The most segments that may be asked for.
pub const MOST_SEGMENTS: usize = 200;

/// A refusal, in words for the user.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct InvalidOption {
    pub message: String,
    pub hint: String,
}

fn invalid<T>(message: String, hint: impl Into<String>) -> Result<T, InvalidOption> {
    Err(InvalidOption {
        message,
        hint: hint.into(),
    })
}

/// `None` leaves a choice to the method or to the data.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Options {
    pub rank: Option<usize>,
    pub blocks: Option<usize>,
    pub method: Method,
    pub effort: Effort,
    pub seed: u64,
    pub estimator: Option<Estimator>,
    pub rank_strategy: RankStrategy,
    pub block_rank: Option<usize>,
    pub tolerance: Option<f64>,
    pub max_iterations: Option<usize>,
    pub duplicates: Option<Duplicates>,
    pub units: UnitsOption,
    pub missing: Vec<f64>,
    pub symmetric: bool,
    pub ordered: Ordered,
    /// The names of source columns.
    pub time: Option<String>,
    pub weight: Option<String>,
    pub partition_by: Option<Vec<String>>,
    /// Relations or queries.
    pub features: Pair<Option<String>>,
    pub holdout: Holdout,
    pub feedback: Feedback,
    pub ranking: Option<Ranking>,
    pub repeats: bool,
    pub segments: Pair<Option<usize>>,
    pub sharded: bool,
    transform: Option<bool>,
    vectors: Option<usize>,
    delta: Option<f64>,
    overlap: Option<bool>,
    max_rank: Option<usize>,
    clip: Option<Clip>,
}

/// The names of the options.
pub const KEYS: [&str; 31] = [
    "method",
    "effort",
    "seed",
    "estimator",
    "vectors",
    "delta",
    "overlap",
    "rank_strategy",
    "block_rank",
    "max_rank",
    "tolerance",
    "max_iterations",
    "duplicates",
    "clip",
    "units",
    "transform",
    "missing",
    "symmetric",
    "ordered",
    "partition_by",
    "time",
    "split",
    "weight",
    "row_features",
    "col_features",
    "feedback",
    "ranking",
    "repeats",
    "row_segments",
    "col_segments",
    "sharded",
];

impl Options {
    /// The rule for duplicates. Repeated events add up.
    pub fn duplicates(&self, events: bool) -> Duplicates {
        self.duplicates
            .unwrap_or(if events { Duplicates::Sum } else { Duplicates::Mean })
    }

    /// From the SQL arguments `rank`, `blocks` and `options`.
    pub fn parse(rank: Option<i32>, blocks: Option<i32>, object: &Value) -> Result<Self, InvalidOption> {
        let argument = |name, value: Option<i32>, least, most| {
            value
                .map(|value| Entry(name, &value.into()).count(least, most))
                .transpose()
        };
        let mut options = Self {
            rank: argument("rank", rank, 1, LARGEST_RANK)?,
            blocks: argument("blocks", blocks, 0, MOST_BLOCKS)?,
            ..Self::default()
        };
        let Some(object) = object.as_object() else {
            return invalid(
                "options must be a JSON object".into(),
                r#"Write options => '{"effort": "fast"}'."#,
            );
        };
        for (key, value) in object {
            options.set(&Entry(key, value))?;
        }
        options.check_agreement()?;
        Ok(options)
    }

    fn set(&mut self, entry: &Entry) -> Result<(), InvalidOption> {
        match entry.0 {
            key if entry.1.is_null() && KEYS.contains(&key) => {}
            "method" => self.method = entry.choice(&["targeted", "paper", "lmafit"])?,
            "effort" => self.effort = entry.choice(&["normal", "fast", "thorough"])?,
            "seed" => self.seed = entry.seed()?,
            "estimator" => self.estimator = Some(entry.choice(&["incremental", "zero_fill", "power", "aggregate"])?),
            "vectors" => self.vectors = Some(entry.count(1, 32)?),
            "delta" => self.delta = Some(entry.number(0.0, 1.0, false)?),
            "overlap" => self.overlap = Some(entry.flag()?),
            "rank_strategy" => self.rank_strategy = entry.choice(&["increasing", "decreasing"])?,
            "block_rank" => self.block_rank = Some(entry.count(1, LARGEST_RANK)?),
            "max_rank" => self.max_rank = Some(entry.count(1, LARGEST_RANK)?),
            "tolerance" => self.tolerance = Some(entry.number(1e-15, 0.5, false)?),
            "max_iterations" => self.max_iterations = Some(entry.count(1, 1_000_000_000)?),
            "duplicates" => self.duplicates = Some(entry.choice(&["mean", "sum", "min", "max", "latest", "error"])?),
            "units" => self.units = entry.choice(&["auto", "shared", "columns", "rows"])?,
            "transform" => self.transform = Some(entry.flag()?),
            "missing" => self.missing = entry.numbers()?,
            "symmetric" => self.symmetric = entry.flag()?,
            "ordered" if *entry.1 == false => self.ordered = Ordered::Neither,
            "ordered" => self.ordered = entry.choice(&["auto", "rows", "cols", "false"])?,
            "partition_by" => self.partition_by = Some(entry.names()?),
            "time" => self.time = entry.text("the name of one of the source's columns")?,
            "weight" => self.weight = entry.text("the name of one of the source's columns")?,
            "row_features" => self.features.rows = entry.text("a relation's name or a query")?,
            "col_features" => self.features.cols = entry.text("a relation's name or a query")?,
            "split" => self.holdout = entry.choice(&["random", "latest"])?,
            "feedback" => self.feedback = entry.choice(&["auto", "values", "events"])?,
            "ranking" => self.ranking = Some(entry.choice(&["likely", "estimate"])?),
            "repeats" => self.repeats = entry.flag()?,
            "row_segments" => self.segments.rows = Some(entry.count(1, MOST_SEGMENTS)?),
            "col_segments" => self.segments.cols = Some(entry.count(1, MOST_SEGMENTS)?),
            "sharded" => self.sharded = entry.flag()?,
            "clip" => self.clip = Some(entry.clip()?),
            key => {
                let guess = || with_guess(key, KEYS, &format!("The options are: {}.", KEYS.join(", ")));
                let hint = guess::counterpart(key).unwrap_or_else(guess);
                return invalid(format!("unknown option \"{key}\""), hint);
            }
        }
        Ok(())
    }

    /// Whether the cells are events if they look like them. Options that only make sense for values say that they are
    /// not.
    pub fn may_be_events(&self) -> bool {
        let for_values = self.method != Method::Targeted
            || self.symmetric
            || (self.blocks.is_some_and(|count| count > 0) && self.effort != Effort::Thorough)
            || matches!(self.units, UnitsOption::Columns | UnitsOption::Rows)
            || matches!(self.ordered, Ordered::Rows | Ordered::Cols);
        self.feedback == Feedback::Events || (self.feedback == Feedback::Auto && !for_values)
    }

    /// Whether any option is given that bears on a wide table only through its low-rank model.
    pub fn steers_the_matrix(&self) -> bool {
        let counts = [self.block_rank, self.max_iterations, self.vectors, self.max_rank];
        self.method != Method::Targeted
            || self.ordered == Ordered::Cols
            || matches!(self.units, UnitsOption::Shared | UnitsOption::Rows)
            || self.rank_strategy != RankStrategy::default()
            || counts.iter().any(Option::is_some)
            || self.tolerance.or(self.delta).is_some()
            || self.estimator.is_some()
            || self.overlap.is_some()
    }

    /// Whether the survey runs.
    pub fn runs_survey(&self) -> bool {
        self.effort == Effort::Thorough && self.blocks != Some(0)
    }

    /// Whether skewed values may get a power transform.
    pub fn transform(&self) -> bool {
        self.transform.unwrap_or(true)
    }

    /// What recommendations are sorted by.
    pub fn ranking(&self) -> Ranking {
        self.ranking.unwrap_or(if self.method == Method::Targeted {
            Ranking::Likely
        } else {
            Ranking::Estimate
        })
    }

    /// How many singular vectors SVP projects on.
    pub fn vectors(&self) -> usize {
        self.vectors.unwrap_or(3)
    }

    /// The Δ above which the published method takes a block.
    pub fn delta(&self) -> f64 {
        self.delta.unwrap_or(0.2)
    }

    /// Whether blocks may share rows or columns.
    pub fn overlap(&self) -> bool {
        self.overlap.unwrap_or(self.method == Method::Targeted)
    }

    /// The most that an estimated rank may reach.
    pub fn max_rank(&self) -> usize {
        self.max_rank.unwrap_or(100)
    }

    /// The same, but for any range that `clip` gives.
    pub fn without_range(&self) -> Self {
        Self {
            clip: self.clip.filter(|clip| !matches!(clip, Clip::Range(..))),
            ..self.clone()
        }
    }

    /// The range that estimates are held to.
    pub fn clip(&self) -> Clip {
        self.clip.unwrap_or(if self.method == Method::Targeted {
            Clip::Auto
        } else {
            Clip::Off
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn hint(object: Value) -> String {
        Options::parse(None, None, &object).unwrap_err().hint
    }

    #[test]
    fn mistakes_get_the_nearest_valid_choice() {
        assert!(hint(json!({"metod": "paper"})).starts_with("Did you mean \"method\"?"));
        assert!(hint(json!({"verbose": 1})).starts_with("The options are"));
        assert!(hint(json!({"factors": 20})).contains("rank => "));
        assert!(hint(json!({"segments": 3})).contains("segments => "));
        assert!(hint(json!({"timeout": 5})).contains("statement_timeout"));
        assert!(hint(json!({"method": "svd"})).starts_with("The choices are"));
        assert!(hint(json!({"estimator": "zerofill"})).starts_with("Did you mean \"zero_fill\"?"));
        assert!(hint(json!({"vectors": 0})).ends_with("the nearest is 1."));
        assert!(hint(json!({"max_rank": 2.6})).ends_with("the nearest is 3."));
        assert!(hint(json!({"clip": [5, 1]})).contains("low no greater than high"));
    }

    #[test]
    fn defaults_follow_the_method() {
        let paper = Options::parse(None, None, &json!({"method": "paper", "clip": null})).unwrap();
        assert_eq!((paper.overlap(), paper.clip()), (false, Clip::Off));
        assert_eq!(
            (Options::default().overlap(), Options::default().clip()),
            (true, Clip::Auto)
        );
    }
}
