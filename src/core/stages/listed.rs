//! What follows from the list of the stages: a place for each one's parameters, lines and terms.

use super::{Proposal, Stage};
use std::ops::Range;

/// A stage's places. The list gives every stage this.
pub trait Listed: Stage {
    /// Of its sections in a stored model.
    const TAG: u8;
    /// Its place among the [`Terms`].
    const SPAN: Range<usize>;

    /// Its parameters, if the model has the stage.
    fn of(all: &Parameters) -> Option<&Self>;
    /// The same, to set.
    fn of_mut(all: &mut Parameters) -> &mut Option<Self>;
    /// What it keeps with one row or column.
    fn line(all: &Lines) -> &Self::Line;
    /// The same, to set.
    fn line_mut(all: &mut Lines) -> &mut Self::Line;
}

/// A number for each term of each stage.
pub type Terms = [f64; TERMS];
/// All that the stages propose for one cell.
pub type Proposals = [Proposal; TERMS];

/// The terms of the stage that has `tag`, given every stage's tag and count of terms.
const fn span(all: &[(u8, usize)], tag: u8) -> Range<usize> {
    let (mut place, mut start) = (0, 0);
    while all[place].0 != tag {
        start += all[place].1;
        place += 1;
    }
    start..start + all[place].1
}

macro_rules! declare {
    (() $($tag:literal $field:ident: $module:ident::$stage:ident,)*) => {
        /// How many terms all the stages have.
        pub const TERMS: usize = 0 $(+ super::$module::$stage::TERMS)*;
        const COUNTS: &[(u8, usize)] = &[$(($tag, super::$module::$stage::TERMS),)*];

        /// The stages that a model has.
        #[derive(Debug, Clone, Default, PartialEq)]
        pub struct Parameters {
            $($field: Option<super::$module::$stage>,)*
        }

        /// What the stages keep with one row or column.
        #[derive(Debug, Clone, Default, PartialEq)]
        pub struct Lines {
            /// Where they differ from those of the whole model.
            pub weights: Option<Box<Terms>>,
            $($field: <super::$module::$stage as Stage>::Line,)*
        }

        $(impl Listed for super::$module::$stage {
            const TAG: u8 = $tag;
            const SPAN: Range<usize> = span(COUNTS, $tag);

            #[inline]
            fn of(all: &Parameters) -> Option<&Self> {
                all.$field.as_ref()
            }

            fn of_mut(all: &mut Parameters) -> &mut Option<Self> {
                &mut all.$field
            }

            #[inline]
            fn line(all: &Lines) -> &Self::Line {
                &all.$field
            }

            fn line_mut(all: &mut Lines) -> &mut Self::Line {
                &mut all.$field
            }
        })*
    };
}

macro_rules! repeat {
    (($alias:ident => $body:block) $($tag:literal $field:ident: $module:ident::$stage:ident,)*) => {
        $({
            type $alias = $crate::stages::$module::$stage;
            $body
        })*
    };
}

/// `each_stage!(S => { ... })` runs the block once for each stage, with `S` as its type.
macro_rules! each_stage {
    ($alias:ident => $body:block) => {
        $crate::stages::the_stages!(repeat!($alias => $body));
    };
}

pub(crate) use {declare, each_stage, repeat};

super::the_stages!(declare!());
