//! A wide table as a matrix: a row for each record, and one or more columns for each of its fields.

mod assignment;
mod field;
mod keys;
mod nearest;
mod ordering;
mod origin;
mod template;

pub use field::Field;
pub use ordering::Ordering;
pub use template::Template;
