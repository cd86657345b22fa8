//! Draws a [`Plot`] as self-contained SVG, in ASCII.

use super::Plot;
use super::layout::runs;
use mc_numeric::matrix::{Axis, Pair};

const LEFT: f64 = 130.0;
const TOP: f64 = 70.0;
const SIDE: f64 = 640.0;
const LEGEND_LEFT: f64 = LEFT + SIDE + 24.0;
const MOST_LABELS: usize = 44;
const LONGEST_LABEL: usize = 20;
const SHADES: usize = 15;
/// Blue, near white and orange stay apart under every common kind of colour blindness.
const ANCHORS: [[f64; 3]; 3] = [[33.0, 102.0, 172.0], [247.0, 247.0, 247.0], [204.0, 92.0, 6.0]];
/// Outlines differ in dash, so that they need no colour.
const DASHES: [&str; 4] = ["none", "9 4", "2 3", "10 3 2 3"];

fn escaped(text: &str) -> String {
    let ellipsis = text.chars().nth(LONGEST_LABEL).map(|_| '\u{2026}');
    let entity = |c: char| match c {
        _ if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') => "&#65533;".into(),
        _ if !c.is_ascii() || "<>&\"'".contains(c) => format!("&#{};", u32::from(c)),
        _ => c.to_string(),
    };
    text.chars().take(LONGEST_LABEL).chain(ellipsis).map(entity).collect()
}

fn colour(shade: usize) -> String {
    let along = 2.0 * shade as f64 / (SHADES - 1) as f64;
    let (from, to, share) = if along < 1.0 {
        (ANCHORS[0], ANCHORS[1], along)
    } else {
        (ANCHORS[1], ANCHORS[2], along - 1.0)
    };
    let [red, green, blue] = std::array::from_fn(|k| (from[k] + (to[k] - from[k]) * share).round() as u8);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

fn figure(value: f64) -> String {
    if value == 0.0 || (0.01..1e5).contains(&value.abs()) {
        format!("{value:.2}")
    } else {
        format!("{value:.2e}")
    }
}

fn text(x: f64, y: f64, style: &str, content: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {style}>{content}</text>\n")
}

impl Plot<'_> {
    /// `name` gives the id of a line.
    pub fn svg(&self, title: &str, name: impl Fn(Axis, usize) -> String) -> String {
        let width = LEGEND_LEFT + 220.0;
        let height = TOP + SIDE + 140.0;
        let Pair { rows, cols } = self.model.head.shape;
        let binned = self.heat.dim() != (rows, cols);
        let unit = if self.by_segment { "segment" } else { "block" };
        let caption = format!(
            "Estimates for {rows} rows and {cols} columns, reordered by {unit}{}.",
            if binned {
                format!(" and binned; small {unit}s are enlarged")
            } else {
                String::new()
            }
        );
        let mut sorted: Vec<f64> = self.heat.iter().copied().collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let low = sorted[sorted.len() / 100];
        let high = sorted[sorted.len() - 1 - sorted.len() / 100];
        let range = if self.shows_taste() {
            (low.min(-high), high.max(-low))
        } else {
            (low, high)
        };
        [
            format!(
                "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\" width=\"{width}\" \
                 height=\"{height}\" font-family=\"sans-serif\" font-size=\"10\">\n\
                 <rect width=\"{width}\" height=\"{height}\" fill=\"white\"/>\n"
            ),
            text(LEFT, 30.0, "font-size=\"18\" font-weight=\"bold\"", &escaped(title)),
            text(LEFT, 52.0, "font-size=\"12\"", &caption),
            self.cells(range),
            if self.by_segment {
                self.dividers()
            } else {
                self.outlines()
            },
            self.labels(name),
            self.legend(range),
            "</svg>\n".into(),
        ]
        .concat()
    }

    fn bin_size(&self, axis: Axis) -> f64 {
        SIDE / self.layouts[axis].bins.len() as f64
    }

    /// One path for each shade, drawn in units of bins.
    fn cells(&self, (low, high): (f64, f64)) -> String {
        let shade = |value: &f64| {
            if high > low {
                (((value - low) / (high - low) * SHADES as f64) as usize).min(SHADES - 1)
            } else {
                SHADES / 2
            }
        };
        let mut paths = vec![String::new(); SHADES];
        for (row, heat) in self.heat.rows().into_iter().enumerate() {
            for (shade, run) in runs(&heat.iter().map(shade).collect::<Vec<_>>()) {
                paths[shade] += &format!("M{} {row}h{}v1H{}z", run.start, run.len(), run.start);
            }
        }
        let path = |(shade, path): (usize, &String)| format!("<path fill=\"{}\" d=\"{path}\"/>\n", colour(shade));
        format!(
            "<g transform=\"translate({LEFT} {TOP}) scale({:.5} {:.5})\" shape-rendering=\"crispEdges\">\n{}</g>\n",
            self.bin_size(Axis::Col),
            self.bin_size(Axis::Row),
            paths
                .iter()
                .enumerate()
                .filter(|(_, path)| !path.is_empty())
                .map(path)
                .collect::<String>()
        )
    }

    fn outlines(&self) -> String {
        let mut boxes = String::new();
        let mut names = String::new();
        for (k, &position) in self.drawn.iter().enumerate() {
            let spans = Pair::from_fn(|axis| {
                let size = self.bin_size(axis);
                self.layouts[axis]
                    .runs(k)
                    .iter()
                    .map(|run| (run.start as f64 * size, run.len() as f64 * size))
                    .collect::<Vec<_>>()
            });
            let pieces = || {
                spans
                    .rows
                    .iter()
                    .flat_map(|&rows| spans.cols.iter().map(move |&cols| (rows, cols)))
            };
            let piece = |((y, height), (x, width)): ((f64, f64), (f64, f64))| {
                format!("M{:.0} {:.0}h{width:.0}v{height:.0}h-{width:.0}z", LEFT + x, TOP + y)
            };
            boxes += &format!(
                "<path {} d=\"{}\"/>\n",
                stroke(k),
                pieces().map(piece).collect::<String>()
            );
            if let Some(((y, _), (x, _))) = pieces().max_by(|a, b| (a.0.1 * a.1.1).total_cmp(&(b.0.1 * b.1.1))) {
                let (x, y) = (LEFT + x, TOP + y);
                names += &format!("<rect x=\"{x:.0}\" y=\"{y:.0}\" width=\"20\" height=\"16\"/>\n");
                let style = "fill=\"white\" font-size=\"12\" font-weight=\"bold\" text-anchor=\"middle\"";
                names += &text(
                    x + 10.0,
                    y + 12.5,
                    style,
                    &self.model.head.blocks[position].traits.number.to_string(),
                );
            }
        }
        boxes + &names
    }

    /// A line after each segment, and its number beside it.
    fn dividers(&self) -> String {
        let mut marks = String::new();
        for axis in Axis::BOTH {
            let bands = self.layouts[axis].bins.iter().map(|bin| bin.band).collect::<Vec<_>>();
            let size = self.bin_size(axis);
            for (number, run) in runs(&bands) {
                let end = run.end as f64 * size;
                let middle = (run.start + run.end) as f64 * size / 2.0;
                let (path, x, y) = match axis {
                    Axis::Row => (
                        format!("M{LEFT} {:.0}h{SIDE}", TOP + end),
                        LEFT + SIDE + 10.0,
                        TOP + middle + 4.0,
                    ),
                    Axis::Col => (format!("M{:.0} {TOP}v{SIDE}", LEFT + end), LEFT + middle, TOP - 4.0),
                };
                marks += &format!("<path stroke=\"black\" d=\"{path}\"/>\n");
                marks += &text(
                    x,
                    y,
                    "font-weight=\"bold\" text-anchor=\"middle\"",
                    &if number > 0 { number.to_string() } else { "...".into() },
                );
            }
        }
        marks
    }

    fn labels(&self, name: impl Fn(Axis, usize) -> String) -> String {
        let mut labels = String::new();
        for axis in Axis::BOTH {
            let bins = &self.layouts[axis].bins;
            for (at, bin) in bins.iter().enumerate().step_by(bins.len().div_ceil(MOST_LABELS)) {
                let along = (at as f64 + 0.5) * self.bin_size(axis) + 3.5;
                let name = escaped(&name(axis, bin.samples[0]));
                labels += &match axis {
                    Axis::Row => text(LEFT - 5.0, TOP + along, "text-anchor=\"end\"", &name),
                    Axis::Col => text(
                        -(TOP + SIDE + 5.0),
                        LEFT + along,
                        "text-anchor=\"end\" transform=\"rotate(-90)\"",
                        &name,
                    ),
                };
            }
        }
        labels
    }

    fn legend(&self, (low, high): (f64, f64)) -> String {
        const STEP: f64 = 12.0;
        let head = &self.model.head;
        let size = "font-size=\"12\"";
        let mut legend = text(
            LEGEND_LEFT,
            TOP + 10.0,
            size,
            if self.shows_taste() {
                "Above or below both averages"
            } else {
                "Estimate"
            },
        );
        for shade in 0..SHADES {
            let y = TOP + 20.0 + STEP * (SHADES - 1 - shade) as f64;
            legend += &format!(
                "<rect x=\"{LEGEND_LEFT}\" y=\"{y}\" width=\"18\" height=\"{STEP}\" fill=\"{}\"/>\n",
                colour(shade)
            );
            if shade % (SHADES / 2) == 0 {
                let value = low + (high - low) * shade as f64 / (SHADES - 1) as f64;
                let origin = if self.shows_taste() {
                    head.transform(None, None).restore(0.0, 0.0).0
                } else {
                    0.0
                };
                legend += &text(
                    LEGEND_LEFT + 24.0,
                    y + 10.0,
                    size,
                    &figure(head.transform(None, None).restore(value, 0.0).0 - origin),
                );
            }
        }
        let line = |k: usize| TOP + 50.0 + STEP * SHADES as f64 + 17.0 * k as f64;
        for (k, &position) in self.drawn.iter().enumerate() {
            let block = &head.blocks[position];
            let number = block.traits.number;
            let Pair { rows, cols } = block.size;
            let weak = if block.traits.is_found() { "" } else { ", weak" };
            legend += &format!("<path {} d=\"M{LEGEND_LEFT} {}h26\"/>\n", stroke(k), line(k) - 4.0);
            legend += &text(
                LEGEND_LEFT + 32.0,
                line(k),
                size,
                &format!("Block {number}: {rows} &#215; {cols}{weak}"),
            );
        }
        match head.blocks.len() - self.drawn.len() {
            _ if self.by_segment => legend + &text(LEGEND_LEFT, line(0), size, "No supported blocks"),
            0 if self.drawn.is_empty() => legend + &text(LEGEND_LEFT, line(0), size, "No blocks"),
            0 => legend,
            more => {
                legend
                    + &text(
                        LEGEND_LEFT,
                        line(self.drawn.len()),
                        size,
                        &format!("{more} more not drawn"),
                    )
            }
        }
    }
}

fn stroke(drawn: usize) -> String {
    format!(
        "fill=\"none\" stroke=\"black\" stroke-width=\"2\" stroke-dasharray=\"{}\"",
        DASHES[drawn % DASHES.len()]
    )
}
