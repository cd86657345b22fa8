//! The columns of a wide table: which are used and how, and their values on the way in and out.

mod assignment;
mod field;
mod keys;
mod layout;
mod levels;
mod nearest;
mod numbers;
mod options;
mod ordering;
mod origin;
mod reading;
mod record;
mod selection;
mod template;

pub use field::Field;
pub use layout::{Layout, Slot, label, name_hash};
pub use options::{Use, parse_options};
pub use ordering::Ordering;
pub use reading::Reading;
pub use record::Record;
pub use selection::Selection;
pub use template::{Attribute, Template};
