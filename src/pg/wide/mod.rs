//! The columns of a wide table: which are used and how, and their values on the way in and out.

mod assignment;
mod field;
mod keys;
mod levels;
mod nearest;
mod numbers;
mod ordering;
mod origin;
mod selection;
mod template;

pub use field::Field;
pub use ordering::Ordering;
pub use selection::Selection;
pub use template::Template;
