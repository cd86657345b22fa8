//! What the data is. No other module guesses at that: each asks the [`Schema`].

mod dataset;
mod declared;
mod description;
mod domain;
mod field;
mod finding;
mod grid;
mod history;
mod infer;
mod levels;
mod order;
mod spreads;
mod suspicions;
mod untidy;

pub use dataset::{Dataset, NO_TIME, per_line, relative_weight};
pub use declared::{Declared, WideTable};
pub use description::{Remark, Schema};
pub use domain::{ColumnKind, Domain};
pub use field::{Field, FieldType, Measure, is_id_name, is_mostly_unique, is_row_number};
pub use finding::Finding;
pub use grid::Grid;
pub use history::{Entry, History, Merged, Occasion, Reading, has_happened};
pub use infer::{Inferred, infer};
pub use suspicions::{Tally, suspected_code, suspected_events};
pub use untidy::Untidy;
