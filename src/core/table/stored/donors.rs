//! A measure's held-out cases, which say how far the truth lies from an estimate like a given one.
//!
//! They give a fill its standard deviation, and a draw its value. A draw is predictive mean matching (R. Little, Journal
//! of Business & Economic Statistics 6, 1988), on the estimate and on its spread: it takes the value of a near case,
//! moved by the difference between the two estimates.

use crate::schema::Measure;
use crate::table::frame::Frame;
use crate::table::target::Target;
use serde::{Deserialize, Serialize};

/// The most cases that are kept of each kind of row.
const MOST_EXAMPLES: usize = 2500;
/// A case is near if it is among this many nearest, or lies within this distance.
const NEAREST: usize = 16;
const NEAR: f32 = 0.1;
/// A standard deviation takes more, or it would rest on the luck of a few.
const NEAREST_FOR_STDDEV: usize = 64;
/// The distance between estimates is in standard units. Spreads that differ by a factor of e are this far apart.
const SPREAD_DISTANCE: f32 = 0.5;
/// A value is *common* if it makes up this share of a column, as zero may, and comes this many times.
const COMMON_SHARE: f64 = 0.02;
const COMMON_COUNT: usize = 3;
/// A shift of up to so many times the near cases' error does not move a common value. The second is for one that nearly
/// all of those cases have, so that their error is only that of their estimates.
const SLIGHT_SHIFTS: [f64; 2] = [0.5, 4.0];
const NEARLY_ALL: f64 = 0.8;
/// A draw becomes an observed value that lies within this share of that error.
const SLIGHT_GAP: f64 = 0.1;
/// Values with more decimals than this are not taken to be rounded.
const MOST_DECIMALS: i32 = 6;

/// How a cell was estimated.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Position {
    /// On the column's power scale.
    estimate: f32,
    log_spread: f32,
}

impl Position {
    pub fn new(powered: f64, variance: f32) -> Self {
        Self {
            estimate: powered as f32,
            log_spread: variance.max(f32::MIN_POSITIVE).ln() / 2.0,
        }
    }

    fn squared_distance(self, other: Self) -> f32 {
        (self.estimate - other.estimate).powi(2) + (SPREAD_DISTANCE * (self.log_spread - other.log_spread)).powi(2)
    }
}

#[derive(Serialize, Deserialize)]
struct Donor {
    position: Position,
    value: f64,
    /// Its estimate's error, on the power scale.
    error: f32,
    /// The same for all the cases that come from one row.
    row: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Donors {
    cases: Vec<Donor>,
    common: Vec<f64>,
    /// Those that all the values are rounded to, if they are.
    decimals: Option<i32>,
}

/// Whether it has no more than so many decimals, in double or in single precision.
fn is_rounded(value: f64, decimals: i32) -> bool {
    let own = rounded(value, decimals);
    own == value || f64::from(own as f32) == value
}

fn rounded(value: f64, decimals: i32) -> f64 {
    let power = 10f64.powi(decimals);
    Some((value * power).round() / power)
        .filter(|own| own.is_finite())
        .unwrap_or(value)
}

impl Donors {
    /// From a column's target, followed by its probes.
    pub fn new(frame: &Frame, measure: &Measure, targets: &[Target]) -> Self {
        let donor = |target: &Target, case: usize| {
            let (row, estimate) = (target.examples[case], measure.powered(target.held_out[case].value()));
            let value = frame.values[target.col][row as usize];
            Donor {
                position: Position::new(estimate, target.variances[case]),
                value,
                error: (measure.to_scale(value, true) - estimate) as f32,
                row,
            }
        };
        let some_of = |target: &Target| {
            let (all, count) = (target.examples.len(), target.examples.len().min(MOST_EXAMPLES));
            Vec::from_iter((0..count).map(|k| donor(target, k * all / count)))
        };
        let (target, count) = (&targets[0], targets[0].examples.len());
        let mut values: Vec<f64> = target
            .examples
            .iter()
            .map(|&row| frame.values[target.col][row as usize])
            .collect();
        values.sort_unstable_by(f64::total_cmp);
        let fewest = COMMON_COUNT.max((COMMON_SHARE * count as f64) as usize);
        let common = values.chunk_by(|a, b| a == b).filter(|same| same.len() >= fewest);
        Self {
            cases: targets.iter().flat_map(some_of).collect(),
            common: common.map(|same| same[0]).collect(),
            decimals: (0..=MOST_DECIMALS).find(|&decimals| values.iter().all(|&value| is_rounded(value, decimals))),
        }
    }

    pub fn is_sound(&self) -> bool {
        !self.cases.is_empty() && self.cases.iter().all(|case| case.value.is_finite())
    }

    /// The values of the cases, some of them many times.
    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.cases.iter().map(|case| case.value)
    }

    /// At least one case.
    fn near(&self, position: Position, fewest: usize) -> Vec<&Donor> {
        let distances = || self.cases.iter().map(|case| position.squared_distance(case.position));
        let mut sorted: Vec<f32> = distances().collect();
        let farthest = *sorted
            .select_nth_unstable_by(fewest.min(self.cases.len()) - 1, f32::total_cmp)
            .1;
        let is_near = |distance: f32| distance <= NEAR * NEAR || distance.total_cmp(&farthest).is_le();
        self.cases
            .iter()
            .zip(distances())
            .filter(|own| is_near(own.1))
            .map(|own| own.0)
            .collect()
    }

    /// Of the truth about a `fill`, in standard units.
    pub fn stddev(&self, measure: &Measure, position: Position, fill: f64) -> f64 {
        let (near, fill) = (self.near(position, NEAREST_FOR_STDDEV), measure.scale.standardise(fill));
        // The truth need not keep to the bounds that fills do.
        let truth = |case: &Donor| measure.unbounded(f64::from(position.estimate + case.error), 0.0, true);
        let miss = |case: &Donor| measure.scale.standardise(truth(case)) - fill;
        let variance = near.iter().map(|case| miss(case).powi(2)).sum::<f64>() / near.len() as f64;
        variance.sqrt()
    }

    /// A value that the column could hold. `model_error` is the model's own error in this draw, in units of the noise.
    /// `pick` chooses among cases, given their rows.
    pub fn draw(
        &self,
        measure: &Measure,
        position: Position,
        model_error: f64,
        pick: impl FnOnce(&[u32]) -> usize,
    ) -> f64 {
        let near = self.near(position, NEAREST);
        let noise = (near.iter().map(|case| f64::from(case.error).powi(2)).sum::<f64>() / near.len() as f64).sqrt();
        let estimate = position.estimate + (model_error * noise) as f32;
        let near = self.near(Position { estimate, ..position }, NEAREST);
        let donor = near[pick(&Vec::from_iter(near.iter().map(|case| case.row)))];
        let shift = f64::from(estimate - donor.position.estimate);
        let in_units = |powered: f64| measure.scale.restore(measure.expected(powered, 0.0, true));
        let drawn = f64::from(estimate + donor.error);
        let alike = near.iter().filter(|case| case.value == donor.value).count();
        let slight = SLIGHT_SHIFTS[usize::from(alike as f64 >= NEARLY_ALL * near.len() as f64)];
        let value = if self.common.contains(&donor.value) && shift.abs() <= slight * noise {
            donor.value
        } else {
            let (value, slight) = (
                in_units(drawn),
                [-1.0, 1.0].map(|side| in_units(drawn + side * SLIGHT_GAP * noise)),
            );
            let observed = self.values().filter(|own| (slight[0]..=slight[1]).contains(own));
            let nearest = observed.min_by(|a, b| (a - value).abs().total_cmp(&(b - value).abs()));
            nearest.unwrap_or_else(|| self.decimals.map_or(value, |decimals| rounded(value, decimals)))
        };
        measure.nearest(value)
    }
}
