//! Models as ordinary tables. `docs/format.md` describes the layout.

mod cache;
mod previous;
mod read;
mod table;
mod write;

pub use cache::{Opened, open};
pub use read::Stored;
pub use table::ModelTable;

use super::session::Settings;
use serde::{Deserialize, Serialize};

/// How a model was asked for, so that it can be fitted again, and when it last was.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Recipe {
    pub source: String,
    pub columns: [Option<String>; 3],
    pub rank: Option<i32>,
    pub blocks: Option<i32>,
    pub options: serde_json::Value,
    pub settings: Settings,
    pub fitted_at: String,
    pub seconds: f64,
}
