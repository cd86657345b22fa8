//! Draws a [`Plot`] as self-contained SVG, in ASCII.

use super::Plot;
use super::labels::escaped;
use super::layout::runs;
use mc_numeric::matrix::{Axis, Pair};

/// Where the heat map starts, and how large it is. The margins hold its labels.
pub const LEFT: f64 = 230.0;
pub const TOP: f64 = 200.0;
pub const SIDE: f64 = 640.0;
pub const LEGEND_LEFT: f64 = LEFT + SIDE + 170.0;
pub const SHADES: usize = 15;
/// Blue, near white and orange stay apart under every common kind of colour blindness.
const ANCHORS: [[f64; 3]; 3] = [[33.0, 102.0, 172.0], [247.0, 247.0, 247.0], [204.0, 92.0, 6.0]];
/// Outlines differ in dash, so that they need no colour.
const DASHES: [&str; 4] = ["none", "9 4", "2 3", "10 3 2 3"];

/// Of a shade, from 0 for the coldest.
pub fn colour(shade: usize) -> String {
    let along = 2.0 * shade as f64 / (SHADES - 1) as f64;
    let (from, to, share) = if along < 1.0 {
        (ANCHORS[0], ANCHORS[1], along)
    } else {
        (ANCHORS[1], ANCHORS[2], along - 1.0)
    };
    let [red, green, blue] = std::array::from_fn(|k| (from[k] + (to[k] - from[k]) * share).round() as u8);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

/// `content` is escaped already.
pub fn text(x: f64, y: f64, style: &str, content: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {style}>{content}</text>\n")
}

impl Plot<'_> {
    /// `name` gives the id of a line.
    pub fn svg(&self, title: &str, name: impl Fn(Axis, usize) -> String) -> String {
        let width = LEGEND_LEFT + 230.0;
        let height = TOP + SIDE + LEFT;
        let [what, how] = self.caption();
        let range = self.measure.range(&self.heat);
        [
            format!(
                "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\" width=\"{width}\" \
                 height=\"{height}\" font-family=\"sans-serif\" font-size=\"10\">\n\
                 <rect width=\"{width}\" height=\"{height}\" fill=\"white\"/>\n"
            ),
            text(LEFT, 30.0, "font-size=\"18\" font-weight=\"bold\"", &escaped(title)),
            text(LEFT, 50.0, "font-size=\"12\"", &what),
            text(LEFT, 66.0, "font-size=\"12\"", &how),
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

    pub(super) fn bin_size(&self, axis: Axis) -> f64 {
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
}

/// The style of the outline of the `drawn`-th block.
pub fn stroke(drawn: usize) -> String {
    format!(
        "fill=\"none\" stroke=\"black\" stroke-width=\"2\" stroke-dasharray=\"{}\"",
        DASHES[drawn % DASHES.len()]
    )
}
