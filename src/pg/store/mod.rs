//! Models as ordinary tables. `docs/format.md` describes the layout.

mod cache;
mod columns;
mod previous;
mod read;
mod table;
mod updates;
mod write;

pub use cache::{Line, Opened, open};
pub use columns::Prospects;
pub use read::Stored;
pub use table::ModelTable;

use super::error::Result;
use super::session::Settings;
use mc_core::options::{Feedback, Options, Ranking};
use serde::{Deserialize, Serialize};

/// How a model was asked for, so that it can be fitted again, and when it last was.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Recipe {
    pub source: String,
    pub columns: [Option<String>; 3],
    /// The source has no column of values.
    #[serde(default)]
    pub valueless: bool,
    /// The model was first stored by 0.1.0, which wrote no such field, and keeps that release's order of
    /// recommendations.
    #[serde(default = "yes")]
    pub ranks_by_estimate: bool,
    pub rank: Option<i32>,
    pub blocks: Option<i32>,
    pub options: serde_json::Value,
    pub settings: Settings,
    pub fitted_at: String,
    pub seconds: f64,
}

fn yes() -> bool {
    true
}

impl Recipe {
    /// The options, with the defaults that suit the model.
    pub fn parse_options(&self) -> Result<Options> {
        let mut options = Options::parse(self.rank, self.blocks, &self.options)?;
        if self.ranks_by_estimate && options.ranking.is_none() && options.feedback != Feedback::Events {
            options.ranking = Some(Ranking::Estimate);
            options.feedback = Feedback::Values;
        }
        Ok(options)
    }
}
