//! The names and sizes around a heat map, and the lines between its segments.

use super::Plot;
use super::svg::{LEFT, SIDE, TOP, text};
use mc_numeric::matrix::{Axis, Pair};
use std::ops::Range;

/// The distance between two labels.
const PITCH: f64 = 14.5;
const LONGEST_LABEL: usize = 32;
/// The most members that stand for a segment.
const BEST_KNOWN: usize = 8;
/// The least height and width of a patch that has its lift written in it.
const ROOMY: Pair<f64> = Pair { rows: 16.0, cols: 34.0 };

/// Cut to a length that fits, and safe in XML.
pub fn escaped(text: &str) -> String {
    let ellipsis = text.chars().nth(LONGEST_LABEL).map(|_| '\u{2026}');
    let entity = |c: char| match c {
        _ if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') => "&#65533;".into(),
        _ if !c.is_ascii() || "<>&\"'".contains(c) => format!("&#{};", u32::from(c)),
        _ => c.to_string(),
    };
    text.chars().take(LONGEST_LABEL).chain(ellipsis).map(entity).collect()
}

/// As "1,234 rows".
pub fn counted(count: usize, axis: Axis) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    format!(
        "{} {}{}",
        groups.join(","),
        axis.orient("row", "column").0,
        if count == 1 { "" } else { "s" }
    )
}

/// A line's name, this far along its axis.
fn label(axis: Axis, along: f64, name: &str) -> String {
    match axis {
        Axis::Row => text(LEFT - 5.0, TOP + along + 3.5, "text-anchor=\"end\"", &escaped(name)),
        Axis::Col => text(
            -(TOP + SIDE + 5.0),
            LEFT + along + 3.5,
            "text-anchor=\"end\" transform=\"rotate(-90)\"",
            &escaped(name),
        ),
    }
}

impl Plot<'_> {
    /// The middle of a run of bins, and its length.
    fn span(&self, axis: Axis, run: &Range<usize>) -> (f64, f64) {
        let size = self.bin_size(axis);
        ((run.start + run.end) as f64 * size / 2.0, run.len() as f64 * size)
    }

    /// A line after each segment, its number and size beside it, and the lift in each patch.
    pub(super) fn dividers(&self) -> String {
        let bands = self.layouts.map(|layout| layout.bands());
        let mut marks = String::new();
        for axis in Axis::BOTH {
            for (number, run) in &bands[axis] {
                let (middle, length) = self.span(axis, run);
                let size = counted(self.layouts[axis].lines(run.clone()).count(), axis);
                let name = if *number > 0 {
                    format!("Segment {number}: {size}")
                } else {
                    format!("Others: {size}")
                };
                let (end, bold) = (middle + length / 2.0, "font-weight=\"bold\"");
                let (x, y) = (LEFT + middle, TOP - 6.0);
                let (path, name) = match axis {
                    Axis::Row => (
                        format!("M0 {:.0}H{}", TOP + end, LEFT + SIDE),
                        text(LEFT + SIDE + 6.0, TOP + middle + 3.5, bold, &name),
                    ),
                    Axis::Col => (
                        format!("M{:.0} {TOP}v{}", LEFT + end, SIDE + LEFT),
                        text(x, y, &format!("{bold} transform=\"rotate(-45 {x:.1} {y:.1})\""), &name),
                    ),
                };
                marks += &format!("<path stroke=\"black\" d=\"{path}\"/>\n{name}");
            }
        }
        for (rows, cols) in bands
            .rows
            .iter()
            .flat_map(|rows| bands.cols.iter().map(move |cols| (rows, cols)))
        {
            let ((y, height), (x, width)) = (self.span(Axis::Row, &rows.1), self.span(Axis::Col, &cols.1));
            if let Some(lift) = self
                .lifts
                .get(&(rows.0, cols.0))
                .filter(|_| height >= ROOMY.rows && width >= ROOMY.cols)
            {
                marks += &format!(
                    "<rect x=\"{:.0}\" y=\"{:.0}\" width=\"32\" height=\"14\" fill=\"white\" fill-opacity=\"0.7\"/>\n",
                    LEFT + x - 16.0,
                    TOP + y - 7.0
                );
                marks += &text(
                    LEFT + x,
                    TOP + y + 4.0,
                    "font-size=\"11\" text-anchor=\"middle\"",
                    &format!("{lift:.1}&#215;"),
                );
            }
        }
        marks
    }

    /// Where there is no room for every line: each segment's best-known members, or else lines at even steps.
    pub(super) fn labels(&self, name: impl Fn(Axis, usize) -> String) -> String {
        let mut labels = String::new();
        for axis in Axis::BOTH {
            let layout = &self.layouts[axis];
            let step = (PITCH / self.bin_size(axis)).ceil() as usize;
            if step == 1 || !self.by_segment {
                for (at, bin) in layout.bins.iter().enumerate().step_by(step) {
                    labels += &label(axis, self.span(axis, &(at..at + 1)).0, &name(axis, bin.members[0]));
                }
                continue;
            }
            for (_, run) in layout.bands() {
                let (middle, length) = self.span(axis, &run);
                let lines: Vec<usize> = layout
                    .lines(run)
                    .take(((length / PITCH) as usize).clamp(1, BEST_KNOWN))
                    .collect();
                let first = middle - (lines.len() - 1) as f64 * PITCH / 2.0;
                for (place, line) in lines.into_iter().enumerate() {
                    labels += &label(axis, first + place as f64 * PITCH, &name(axis, line));
                }
            }
        }
        labels
    }
}
