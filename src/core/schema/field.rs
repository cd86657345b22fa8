//! What a column of a wide table is: its kind, the values that a fill may take, and whether it says anything at all.

use super::{Domain, Remark};
use crate::options::Clip;
use crate::scale::Scale;
use crate::units::Transform;
use mc_numeric::control::checkpoint;
use serde::{Deserialize, Serialize};

/// A column with up to this many distinct numbers, each of which comes this often on average, holds codes.
const MOST_CODES: usize = 24;
const REPEATS_OF_A_CODE: usize = 3;
/// Text is free, or an identifier, if more than this share of its values occur once, and there are this many of those.
const MOSTLY_UNIQUE: f64 = 0.8;
const FEWEST_UNIQUE: usize = 20;

/// What the SQL type says of a column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FieldType {
    Number,
    /// A date or a timestamp, in seconds.
    Moment,
    /// With this many levels, numbered from zero.
    Category(usize),
}

/// A column of numbers, dates or times.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Measure {
    pub is_moment: bool,
    /// Estimates are made in these standard units.
    pub scale: Scale,
    /// The same after a power transform, if the values are skewed.
    pub power: Option<Box<Transform>>,
    /// The least and the greatest fill.
    pub bounds: (f64, f64),
    /// The least and the greatest value that was learned from.
    range: (f64, f64),
    /// Whether the stages of a row take all its values for the same, and see only where a date lies in its cycles.
    pub ignores_trend: bool,
    /// The only values that it has, in order, if they are few.
    codes: Vec<f64>,
    /// A value that looks like a stand-in for "missing".
    suspect: Option<f64>,
    /// Whether that one was not learned from.
    drops_suspect: bool,
}

/// A column, as its type and its values describe it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Field {
    Measure(Measure),
    /// For each level from the commonest down, its number in the input and its count.
    Category(Vec<(u32, u32)>),
}

/// The values that are not NaN, in rising order. So whatever is learned from them does not follow the order of the
/// rows.
fn sorted(values: &[f64]) -> Vec<f64> {
    let mut given: Vec<f64> = values
        .iter()
        .filter(|value| !value.is_nan())
        .map(|value| value + 0.0)
        .collect();
    checkpoint();
    given.sort_unstable_by(f64::total_cmp);
    checkpoint();
    given
}

/// The distinct ones among `sorted` values, if they are few enough to be codes.
fn codes_of(sorted: &[f64]) -> Option<Vec<f64>> {
    let most = MOST_CODES.min(sorted.len() / REPEATS_OF_A_CODE).max(2);
    let distinct: Vec<f64> = sorted
        .chunk_by(|a, b| a == b)
        .map(|same| same[0])
        .take(most + 1)
        .collect();
    (distinct.len() <= most).then_some(distinct)
}

fn level_counts(values: &[f64], levels: usize) -> Vec<u32> {
    let mut counts = vec![0; levels];
    values
        .iter()
        .filter(|value| !value.is_nan())
        .for_each(|&level| counts[level as usize] += 1);
    counts
}

/// Takes in the high values that are no outliers on a log scale, such as the populations of the largest countries.
fn with_long_tail(domain: Domain, values: &[f64]) -> Domain {
    let candidates = || {
        values
            .iter()
            .copied()
            .filter(|&value| value > 0.0 && Some(value) != domain.code)
    };
    let has_outliers = domain.low >= 0.0 && candidates().any(|value| value > domain.high);
    let of_logs = has_outliers
        .then(|| Domain::of(&Vec::from_iter(candidates().map(f64::ln))))
        .flatten();
    let high = of_logs.map(|logs| {
        candidates()
            .filter(|value| logs.holds(value.ln()))
            .fold(domain.high, f64::max)
    });
    Domain {
        high: high.unwrap_or(domain.high),
        ..domain
    }
}

impl Measure {
    fn describe(values: &mut [f64], is_moment: bool, clip: Clip, allow_power: bool) -> Self {
        let suspect = limit_outliers(values, is_moment);
        let usual = sorted(values);
        let domain = with_long_tail(Domain::of(&usual).expect("a field has a value"), &usual);
        let bounds = match clip {
            Clip::Range(low, high) if !is_moment => (low, high),
            Clip::Off if !is_moment => (f64::MIN, f64::MAX),
            _ => (usual[0], usual[usual.len() - 1]),
        };
        let mut codes = codes_of(&usual).filter(|_| clip != Clip::Off).unwrap_or_default();
        codes.retain(|code| (bounds.0..=bounds.1).contains(code));
        let power = (allow_power && !is_moment).then(|| Transform::standardising(&usual, &domain, true));
        Self {
            is_moment,
            scale: Scale::standardising(&usual),
            power: power.filter(|transform| transform.power.is_some()).map(Box::new),
            bounds,
            range: (usual[0], usual[usual.len() - 1]),
            ignores_trend: false,
            codes,
            suspect,
            drops_suspect: suspect.is_some_and(|value| !usual.contains(&value)),
        }
    }

    /// A new row's value, or NaN if it stands for "missing".
    pub fn without_stand_in(&self, value: f64) -> f64 {
        let is_dropped = self.drops_suspect && self.suspect == Some(value);
        if is_dropped { f64::NAN } else { value }
    }

    /// The nearest value within the range that was learned from.
    pub fn in_range(&self, value: f64) -> f64 {
        value.max(self.range.0).min(self.range.1)
    }

    /// What the stages of a row take a value for. None of them is fit to extrapolate.
    pub fn as_input(&self, value: f64) -> f64 {
        if self.ignores_trend {
            self.scale.centre
        } else {
            self.in_range(value)
        }
    }

    /// Whether a new row's fill may lie outside that range: a date's may, and a number's if the option `clip` says so.
    pub fn may_leave_range(&self) -> bool {
        self.is_moment || self.bounds.0 < self.range.0 || self.bounds.1 > self.range.1
    }

    /// An estimate in the user's units, held to the bounds and put in standard ones.
    pub fn standard(&self, value: f64) -> f64 {
        self.scale.standardise(value.max(self.bounds.0).min(self.bounds.1))
    }

    /// A value in standard units or, if `is_powered`, on any power scale that there is.
    pub fn to_scale(&self, value: f64, is_powered: bool) -> f64 {
        let power = self.power.as_ref().filter(|_| is_powered);
        power.map_or_else(|| self.scale.standardise(value), |power| power.standardise(value))
    }

    /// An estimate in standard units, on any power scale that there is.
    pub fn powered(&self, standard: f64) -> f64 {
        self.to_scale(self.scale.restore(standard), true)
    }

    /// The mean in standard units, held to the bounds, of a normal distribution on that same scale.
    pub fn expected(&self, mean: f64, variance: f64, is_powered: bool) -> f64 {
        self.standard(self.unbounded(mean, variance, is_powered))
    }

    /// That mean in the user's units, wherever it lies.
    pub fn unbounded(&self, mean: f64, variance: f64, is_powered: bool) -> f64 {
        let power = self.power.as_ref().filter(|_| is_powered);
        power.map_or_else(|| self.scale.restore(mean), |power| power.restore(mean, variance).0)
    }

    /// The value that the column could hold which is nearest to an estimate in standard units.
    pub fn fill(&self, standard: f64) -> f64 {
        self.nearest(self.scale.restore(standard))
    }

    /// The same for one in the user's units.
    pub fn nearest(&self, value: f64) -> f64 {
        let value = value.max(self.bounds.0).min(self.bounds.1);
        let distance = |code: &f64| (code / 2.0 - value / 2.0).abs();
        self.codes
            .iter()
            .copied()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
            .unwrap_or(value)
    }
}

/// Whether a value is written as stand-ins for "missing" are: a run of nines, a negative digit, the year 9999, or the
/// start of 1970 or earlier. Dates are in seconds from 2000.
fn is_usual_stand_in(value: f64, is_moment: bool) -> bool {
    const YEAR: f64 = 365.2425 * 86_400.0;
    if is_moment {
        return !(-29.99 * YEAR..7000.0 * YEAR).contains(&value);
    }
    let is_nines = [value.to_string(), (value as f32).to_string()]
        .iter()
        .any(|text| text.chars().all(|digit| "-9.".contains(digit)));
    is_nines || ((-9.0..0.0).contains(&value) && value.fract() == 0.0)
}

/// Moves each outlier to the end of the others' range, unless it is a repeated value that may mean something.
/// Gives any value that looks like a stand-in for "missing". One that is far out and written as usual becomes NaN.
fn limit_outliers(values: &mut [f64], is_moment: bool) -> Option<f64> {
    let given = sorted(values);
    let domain = with_long_tail(Domain::of(&given)?, &given);
    let has_codes = codes_of(&given).is_some();
    let is_usual = |value: &f64| is_usual_stand_in(*value, is_moment);
    let dropped = domain.code.filter(|value| !domain.holds(*value) && is_usual(value));
    let is_repeated = |value: f64| given.get(given.partition_point(|&other| other < value) + 1) == Some(&value);
    for value in values
        .iter_mut()
        .filter(|value| !value.is_nan() && !domain.holds(**value))
    {
        if Some(*value) == dropped {
            *value = f64::NAN;
        } else if !(Some(*value) == domain.code || (has_codes && is_repeated(*value))) {
            *value = value.clamp(domain.low, domain.high);
        }
    }
    // Among a few codes, one that lies far out is a value like the others.
    if is_moment {
        dropped
    } else {
        domain.code.filter(|value| !has_codes || is_usual(value))
    }
}

impl Field {
    /// Of a column with at least one value, where NaN stands for none. It makes them fit to learn from: levels are
    /// numbered from the commonest, an outlier moves to the end of the others' range, and a code for "missing" becomes
    /// NaN.
    pub fn describe(values: &mut [f64], declared: FieldType, clip: Clip, allow_power: bool) -> Self {
        let FieldType::Category(count) = declared else {
            return Self::Measure(Measure::describe(
                values,
                declared == FieldType::Moment,
                clip,
                allow_power,
            ));
        };
        let mut levels: Vec<(u32, u32)> = (0..).zip(level_counts(values, count)).collect();
        levels.sort_by_key(|level| std::cmp::Reverse(level.1));
        let mut ranks = vec![0; count];
        (0..)
            .zip(&levels)
            .for_each(|(rank, level)| ranks[level.0 as usize] = rank);
        for value in values.iter_mut().filter(|value| !value.is_nan()) {
            *value = f64::from(ranks[*value as usize]);
        }
        Self::Category(levels)
    }

    /// `None` for a category.
    pub fn measure(&self) -> Option<&Measure> {
        match self {
            Self::Measure(measure) => Some(measure),
            Self::Category(_) => None,
        }
    }

    /// Empty for a measure.
    pub fn levels(&self) -> &[(u32, u32)] {
        match self {
            Self::Measure(_) => &[],
            Self::Category(levels) => levels,
        }
    }

    /// Whether every fill will be a level or a finite number. A stored one is checked with this.
    pub fn is_sound(&self) -> bool {
        let Self::Measure(measure) = self else {
            return !self.levels().is_empty() && self.levels().iter().all(|level| level.1 > 0);
        };
        let (low, high) = measure.bounds;
        Transform::linear(measure.scale).is_sound()
            && measure.power.as_ref().is_none_or(|power| power.is_sound())
            && [low, high].iter().chain(&measure.codes).all(|value| value.is_finite())
    }

    /// Points out a value in the column `name` that looks like a code for "missing".
    pub fn remark(&self, name: &str) -> Option<Remark> {
        let (measure, place) = (self.measure()?, format!(" in column \"{name}\""));
        let value = measure.suspect?;
        Some(if measure.is_moment {
            Remark {
                message: format!("a date{place} is repeated far from the others, and is not learned from"),
                hint: "If it stands for \"missing\", have it filled: make it NULL in a source query.".into(),
            }
        } else {
            Remark::on_code(value, &place)
        })
    }
}

/// Whether a name is written as those of ids are: `id`, `ward_id`, `wardId` or `WardID`.
pub fn is_id_name(name: &str) -> bool {
    let is_camel = |end: &str| {
        name.strip_suffix(end)
            .is_some_and(|stem| stem.ends_with(char::is_lowercase))
    };
    let last_word = name.rsplit(['_', ' ', '.']).next().unwrap_or(name);
    last_word.eq_ignore_ascii_case("id") || is_camel("Id") || is_camel("ID")
}

/// Whether nearly each of a category's values is the only one of its level, as with names, notes and identifiers.
pub fn is_mostly_unique(values: &[f64], levels: usize) -> bool {
    let counts = level_counts(values, levels);
    let unique = counts.iter().filter(|&&count| count == 1).count();
    unique >= FEWEST_UNIQUE && unique as f64 > MOSTLY_UNIQUE * f64::from(counts.iter().sum::<u32>())
}

/// Whether whole numbers count the rows: each of those from 0 or 1 up occurs once.
pub fn is_row_number(values: &[f64]) -> bool {
    let (first, mut is_seen) = (if values.contains(&0.0) { 0.0 } else { 1.0 }, vec![false; values.len()]);
    let is_new = |&value: &f64| {
        value >= first
            && is_seen
                .get_mut((value - first) as usize)
                .is_some_and(|seen| !std::mem::replace(seen, true))
    };
    values.len() >= FEWEST_UNIQUE && values.iter().all(is_new)
}
