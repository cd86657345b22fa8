//! Models as ordinary tables. `docs/format.md` describes the layout.

mod cache;
mod column_cache;
mod columns;
mod heap;
mod new_rows;
mod previous;
mod read;
mod recent;
mod recipe;
mod table;
mod updates;
mod wide;
mod write;

pub use cache::{Opened, open};
pub use column_cache::RowChances;
pub use new_rows::NewRows;
pub use read::Stored;
pub use recent::Cached;
pub use recipe::{Recipe, RowSource, TableArguments};
pub use table::ModelTable;
pub use updates::{Retirement, Updater};
pub use wide::WideModel;
