//! One transform on the way in, and its inverse on the way out. Nothing between them knows the user's units.

mod power;
mod transform;

pub use power::BoxCox;
pub use transform::{Gain, Transform};

use crate::options::Clip;
use crate::scale::{Scale, half_gap};
use crate::schema::{Domain, per_line};
use mc_numeric::matrix::{Axis, Csr};
use serde::{Deserialize, Serialize};

/// Which lines have units of their own, and whether skewed values get a power transform.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub axis: Option<Axis>,
    pub power: bool,
}

/// A transform, with the domain of the values that it was made for.
#[derive(Debug, Clone)]
pub struct Unit {
    pub transform: Transform,
    pub domain: Domain,
    /// Of the values that are not outliers.
    pub mean: f64,
    size: f64,
}

impl Unit {
    /// `None` if there are no values. The unit of one `measure` keeps positive values positive.
    fn of(values: &[f64], power: bool, clip: Clip, measure: bool) -> Option<Self> {
        let domain = Domain::of(values)?;
        let clip = match clip {
            Clip::Off => None,
            Clip::Range(low, high) => Some((low, high)),
            Clip::Auto if domain.steps.is_some() => Some((domain.low, domain.high)),
            Clip::Auto => (domain.low >= 0.0).then_some((if measure { domain.low / 2.0 } else { 0.0 }, f64::MAX)),
        };
        let usual = || values.iter().filter(|&&value| domain.holds(value));
        let count = usual().count() as f64;
        // Summing about the median keeps the digits of values that lie far from zero.
        let half_shift: f64 = usual().map(|&value| half_gap(value, domain.median) / count).sum();
        let mean = (2.0 * (domain.median / 2.0 + half_shift)).clamp(domain.low, domain.high);
        let transform = Transform {
            clip,
            ..Transform::standardising(values, &domain, power)
        };
        let size = if transform.power.is_some() {
            Transform::standardising(values, &domain, false).scale.unit
        } else {
            transform.scale.unit
        };
        Some(Self {
            transform,
            domain,
            mean,
            size,
        })
    }

    /// The spread of the values, in the user's units.
    pub fn size(&self) -> f64 {
        self.size
    }

    /// `a − b`, in multiples of that spread.
    pub fn relative(&self, a: f64, b: f64) -> f64 {
        Scale {
            centre: b,
            unit: self.size,
        }
        .standardise(a)
    }

    /// The ends of the values' rating scale, in standard units, if they are on one.
    pub fn steps(&self) -> Option<(f64, f64)> {
        self.domain.steps.map(|_| {
            (
                self.transform.standardise(self.domain.low),
                self.transform.standardise(self.domain.high),
            )
        })
    }
}

/// The units of every cell of a matrix.
#[derive(Debug, Clone)]
pub struct Units {
    pub layout: Layout,
    /// For the whole matrix, and for any line that has no cells to take its own from.
    pub shared: Unit,
    /// For each line of the layout's axis.
    pub lines: Vec<Option<Unit>>,
}

impl Units {
    /// Of at least one cell.
    pub fn new(cells: &Csr<f64>, layout: Layout, clip: Clip) -> Self {
        let mut shared =
            Unit::of(cells.values(), layout.power && layout.axis.is_none(), clip, false).expect("there are cells");
        // An updated row takes this range, and the steps of all the rows together are not those of any one.
        if layout.axis == Some(Axis::Row) && matches!(clip, Clip::Auto) {
            shared.transform.clip = (shared.domain.low >= 0.0).then_some((0.0, f64::MAX));
        }
        let own = |axis| per_line(cells, axis, |values| Unit::of(values, layout.power, clip, true));
        Self {
            layout,
            shared,
            lines: layout.axis.map(own).unwrap_or_default(),
        }
    }

    /// With the transforms that the `training` cells alone would have. Outliers are still told by all the cells.
    pub fn learned_from(&self, training: &Csr<f64>, clip: Clip) -> Self {
        let mut units = self.clone();
        if training.cells() == 0 {
            return units;
        }
        let learned = Self::new(training, self.layout, clip);
        let lines = units
            .lines
            .iter_mut()
            .zip(learned.lines)
            .filter_map(|(ours, theirs)| ours.as_mut().zip(theirs));
        for (ours, theirs) in lines.chain([(&mut units.shared, learned.shared)]) {
            // Equal values have no spread, and would make any other look infinitely far off.
            let unit = if theirs.domain.half_width() > 0.0 {
                theirs.transform.scale.unit
            } else {
                ours.size
            };
            ours.transform = theirs.transform;
            ours.transform.scale.unit = unit;
        }
        units
    }

    /// Takes over earlier transforms, but keeps its own ranges. `of_line` gives that of a line, if it had one.
    pub fn carry_on<'a>(&mut self, shared: &Transform, of_line: impl Fn(usize) -> Option<&'a Transform>) {
        self.shared.transform = self.shared.transform.continuing(shared);
        for (line, unit) in self.lines.iter_mut().enumerate() {
            match (unit, of_line(line)) {
                (Some(unit), Some(earlier)) => unit.transform = unit.transform.continuing(earlier),
                (Some(unit), None) => unit.transform.spread = shared.spread,
                (None, _) => {}
            }
        }
    }

    /// Keeps zero where it is and gives no standard deviations, as the published methods do.
    pub fn uncentred(cells: &Csr<f64>, clip: Clip) -> Self {
        let mut units = Self::new(cells, Layout::default(), clip);
        units.shared.transform = Transform {
            clip: units.shared.transform.clip,
            ..Transform::linear(Scale::uncentred(cells.values()))
        };
        units
    }

    /// The line whose units a cell is in, unless they are shared.
    #[inline]
    pub fn line_of(&self, row: usize, col: usize) -> Option<usize> {
        self.layout.axis.map(|axis| axis.orient(row, col).0)
    }

    /// The unit of one cell.
    #[inline]
    pub fn at(&self, row: usize, col: usize) -> &Unit {
        self.line_of(row, col)
            .and_then(|line| self.lines[line].as_ref())
            .unwrap_or(&self.shared)
    }

    /// A cell's value in standard units.
    #[inline]
    pub fn standardise(&self, row: usize, col: usize, value: f64) -> f64 {
        self.at(row, col).transform.standardise(value)
    }

    /// Whether a cell's value is on its scale, and not an outlier.
    #[inline]
    pub fn holds(&self, row: usize, col: usize, value: f64) -> bool {
        self.at(row, col).domain.holds(value)
    }

    /// Whether a cell says anything of other cells. In a constant line with its own units it does not, and a fit
    /// would take its lack of noise for a pattern.
    #[inline]
    pub fn is_informative(&self, row: usize, col: usize) -> bool {
        self.layout.axis.is_none() || self.at(row, col).domain.half_width() > 0.0
    }

    /// The unit of a line that has cells, or the shared one if lines have none of their own.
    pub fn line_mut(&mut self, line: usize) -> &mut Unit {
        self.lines
            .get_mut(line)
            .and_then(Option::as_mut)
            .unwrap_or(&mut self.shared)
    }

    /// The units that are in use.
    pub fn all(&self) -> impl Iterator<Item = &Unit> {
        self.lines
            .iter()
            .flatten()
            .chain(self.layout.axis.is_none().then_some(&self.shared))
    }

    /// The width of the widest rating scale, in standard units. A value on the scale is never an outlier.
    pub fn scale_width(&self) -> f64 {
        self.all()
            .filter_map(Unit::steps)
            .map(|(low, high)| high - low)
            .fold(0.0, f64::max)
    }
}
