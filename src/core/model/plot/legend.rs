//! The words that say how to read a heat map.

use super::Plot;
use super::heat::Measure;
use super::labels::counted;
use super::svg::{LEGEND_LEFT, SHADES, TOP, colour, stroke, text};
use mc_numeric::matrix::{Axis, Pair};

/// The height of one shade.
const STEP: f64 = 12.0;
const SIZE: &str = "font-size=\"12\"";

fn figure(value: f64) -> String {
    if value == 0.0 || (0.01..1e5).contains(&value.abs()) {
        format!("{value:.2}")
    } else {
        format!("{value:.2e}")
    }
}

impl Plot<'_> {
    /// What is shown, and then how.
    pub(super) fn caption(&self) -> [String; 2] {
        let shape = self.model.head.shape;
        let (rows, cols) = (counted(shape.rows, Axis::Row), counted(shape.cols, Axis::Col));
        let what = match self.measure {
            Measure::Lift => {
                format!("How often {rows} chose {cols}, against what the totals of each would lead you to expect.")
            }
            Measure::Likeness => format!("How alike {rows} and {cols} are."),
            Measure::Estimate | Measure::Taste => format!("Estimates for {rows} and {cols}."),
        };
        let how = match (self.by_segment, self.heat.dim() != (shape.rows, shape.cols)) {
            (true, true) => {
                "Sorted by segment, with small ones enlarged. The labels are each segment's best-known members."
            }
            (true, false) => "Sorted by segment.",
            (false, _) if self.drawn.is_empty() => "Sorted by the strongest pattern.",
            (false, true) => "Sorted by block, with small ones enlarged.",
            (false, false) => "Sorted by block.",
        };
        [what, how.into()]
    }

    /// The legend's title, and what it says of the coldest, the middle and the warmest colour.
    fn scale(&self, (low, high): (f64, f64)) -> (&'static str, [String; 3]) {
        let restore = |value: f64| self.model.head.transform(None, None).restore(value, 0.0).0;
        let figures = |origin: f64| [low, low.midpoint(high), high].map(|value| figure(restore(value) - origin));
        let words = |words: [&str; 3]| words.map(String::from);
        match self.measure {
            Measure::Estimate => ("Estimate", figures(0.0)),
            Measure::Taste => ("Above or below both averages", figures(restore(0.0))),
            Measure::Likeness => ("Row and column", words(["unlike", "unrelated", "alike"])),
            Measure::Lift if high > 1.0 => (
                "Chosen",
                words([
                    "a quarter as often, or less",
                    "as often as expected",
                    "four times as often, or more",
                ]),
            ),
            Measure::Lift => (
                "Chosen",
                words([
                    "half as often, or less",
                    "as often as expected",
                    "twice as often, or more",
                ]),
            ),
        }
    }

    pub(super) fn legend(&self, range: (f64, f64)) -> String {
        let (title, marks) = self.scale(range);
        let mut legend = text(LEGEND_LEFT, TOP + 10.0, SIZE, title);
        let top_of = |shade: usize| TOP + 20.0 + STEP * (SHADES - 1 - shade) as f64;
        for shade in 0..SHADES {
            let (y, fill) = (top_of(shade), colour(shade));
            legend +=
                &format!("<rect x=\"{LEGEND_LEFT}\" y=\"{y}\" width=\"18\" height=\"{STEP}\" fill=\"{fill}\"/>\n");
        }
        for (shade, mark) in (0..SHADES).step_by(SHADES / 2).zip(marks) {
            legend += &text(LEGEND_LEFT + 24.0, top_of(shade) + 10.0, SIZE, &mark);
        }
        legend + &self.list_of_blocks()
    }

    fn list_of_blocks(&self) -> String {
        let blocks = &self.model.head.blocks;
        let line = |k: usize| TOP + 50.0 + STEP * SHADES as f64 + 17.0 * k as f64;
        let mut list = String::new();
        for (k, &position) in self.drawn.iter().enumerate() {
            let block = &blocks[position];
            let (number, Pair { rows, cols }) = (block.traits.number, block.size);
            let weak = if block.traits.is_found() { "" } else { ", weak" };
            list += &format!("<path {} d=\"M{LEGEND_LEFT} {}h26\"/>\n", stroke(k), line(k) - 4.0);
            list += &text(
                LEGEND_LEFT + 32.0,
                line(k),
                SIZE,
                &format!("Block {number}: {rows} &#215; {cols}{weak}"),
            );
        }
        let last = match blocks.len() - self.drawn.len() {
            // Blocks of events are not sought unless they are asked for.
            0 if self.model.head.is_events() => return list,
            _ if self.by_segment => "No supported blocks".into(),
            0 if self.drawn.is_empty() => "No blocks".into(),
            0 => return list,
            more => format!("{more} more not drawn"),
        };
        list + &text(LEGEND_LEFT, line(self.drawn.len()), SIZE, &last)
    }
}
