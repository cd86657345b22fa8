//! Finds the cycle that series repeat, and the shape that each has in it.
//!
//! The spectrum proposes periods. Each is judged by how well the other cycles predict the values in one, once a moving
//! average has taken out the level.

use super::points::Points;
use super::spectrum::Spectrum;
use mc_numeric::control::checkpoint;
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;

/// The period is sought in up to this many series, and among this many peaks.
const SAMPLED_SERIES: usize = 16;
const PEAKS: usize = 4;
/// It is then made exact on those that show it most clearly.
const CLEAREST_SERIES: usize = 4;
/// A shorter cycle, in nodes, is left to the autoregression.
const SHORTEST: f64 = 3.5;
/// A cycle must predict this share of some series' variance.
const LEAST_EXPLAINED: f64 = 0.1;
/// Each series counts for its share less this, over the number of cycles.
const BY_CHANCE: f64 = 2.0;
/// A peak may be up to this harmonic of the cycle.
const HARMONICS: usize = 12;
/// Up to this one, it may be most of the cycle.
const LOW_HARMONICS: usize = 4;
/// A multiple of a period is taken if it leaves under this share of the squared error.
const MULTIPLE_GAIN: f64 = 0.8;
/// In days.
const WEEK: usize = 7;
/// A profile has a knot for every so many cells, and at most one for each node.
const CELLS_PER_KNOT: usize = 6;

/// Each value less the mean of the `levels` within half a `window` of it.
fn without_level(points: &Points, levels: &[f64], window: f64) -> Points {
    let (reach, nodes) = ((window / 2.0) as u32, &points.nodes);
    let (mut from, mut to, mut sum) = (0, 0, 0.0);
    let mut left = points.clone();
    for (value, &node) in left.values.iter_mut().zip(nodes) {
        while to < nodes.len() && nodes[to] <= node + reach {
            (sum, to) = (sum + levels[to], to + 1);
        }
        while nodes[from] + reach < node {
            (sum, from) = (sum - levels[from], from + 1);
        }
        *value -= sum / (to - from) as f64;
    }
    left
}

/// The sums and the counts of values at even knots around a cycle. A value is shared between its two nearest knots.
struct Knots {
    /// One over the period.
    frequency: f64,
    sums: Vec<[f64; 2]>,
}

impl Knots {
    fn shares(&self, node: usize) -> [(usize, f64); 2] {
        let count = self.sums.len();
        let cycles = f64::from(node as u32) * self.frequency;
        let place = (cycles - f64::from(cycles as u32)) * count as f64;
        let (knot, share) = ((place as u32 as usize).min(count - 1), place - f64::from(place as u32));
        [
            (knot, 1.0 - share),
            (if knot + 1 < count { knot + 1 } else { 0 }, share),
        ]
    }

    /// Holds these (node, value) points, and no others.
    fn gather(&mut self, points: &[(usize, f64)]) {
        self.sums.fill([0.0; 2]);
        for &(node, value) in points {
            for (knot, share) in self.shares(node) {
                let [sum, count] = &mut self.sums[knot];
                (*sum, *count) = (*sum + share * value, *count + share);
            }
        }
    }

    /// The mean at a node's place in the cycle, without the values `left_out`. With few others there, it is drawn to zero.
    fn mean(&self, node: usize, left_out: &Self) -> f64 {
        let (mut sum, mut count) = (0.0, 0.1);
        for (knot, share) in self.shares(node) {
            sum += share * (self.sums[knot][0] - left_out.sums[knot][0]);
            count += share * (self.sums[knot][1] - left_out.sums[knot][1]);
        }
        sum / count
    }
}

/// At each of the rising `nodes`, the mean of the `points` at its place in the other cycles. There are up to `most` knots.
fn other_cycles(points: &Points, period: f64, most: usize, nodes: &[u32]) -> Vec<f64> {
    checkpoint();
    let [mut all, mut own] = [(); 2].map(|()| Knots {
        frequency: period.recip(),
        sums: vec![[0.0; 2]; most.min(points.len() / CELLS_PER_KNOT).max(2)],
    });
    let points = Vec::from_iter(points.iter());
    all.gather(&points);
    let (mut means, mut later) = (Vec::with_capacity(nodes.len()), &points[..]);
    while let asked @ &[first, ..] = &nodes[means.len()..] {
        let end = (((f64::from(first) / period).floor() + 1.0) * period).max(f64::from(first) + 0.5);
        let end = end.ceil() as usize;
        let (cycle, rest) = later.split_at(later.iter().take_while(|point| point.0 < end).count());
        own.gather(cycle);
        later = rest;
        let asked = &asked[..asked.iter().take_while(|&&node| (node as usize) < end).count()];
        means.extend(asked.iter().map(|&node| all.mean(node as usize, &own)));
    }
    means
}

/// A series' usual shape at each of `nodes`, from all the cycles but that of the node.
pub fn profile(points: &Points, period: f64, nodes: usize) -> Vec<f64> {
    // A slow sensor may be read at the same few places in every cycle.
    let mut is_read = vec![false; period.ceil() as usize];
    points
        .iter()
        .for_each(|(node, _)| is_read[(node as f64 % period) as usize] = true);
    let places = is_read.iter().filter(|&&is_read| is_read).count();
    let about =
        |levels: &[f64], nodes: &[u32]| other_cycles(&without_level(points, levels, period), period, places, nodes);
    // Beside a gap the moving average spans only part of a cycle, so it is taken again without the shape.
    let first = about(&points.values, &points.nodes);
    let levels: Vec<f64> = points
        .values
        .iter()
        .zip(first)
        .map(|(value, shape)| value - shape)
        .collect();
    about(&levels, &Vec::from_iter(0..nodes as u32))
}

/// A series' `profile`, and as much of its shape in a week of cycles as predicts what that leaves of its points.
pub fn with_week(points: &Points, period: f64, mut profile: Vec<f64>) -> Vec<f64> {
    let nodes = profile.len();
    let (week, left) = (WEEK as f64 * period, points.map(|node, value| value - profile[node]));
    let weekly = self::profile(&left, week, nodes);
    let (mut together, mut squares) = (0.0, 1e-30);
    for (node, value) in without_level(&left, &left.values, week).iter() {
        (together, squares) = (together + value * weekly[node], squares + weekly[node].powi(2));
    }
    let share = f64::clamp(together / squares, 0.0, 1.0);
    profile
        .iter_mut()
        .zip(weekly)
        .for_each(|(value, own)| *value += share * own);
    profile
}

/// Each series about its moving average over `window`.
fn levelled(sample: &[&Points], window: f64) -> Vec<Points> {
    parallel::map(sample, |points| without_level(points, &points.values, window))
}

/// For each of the `levelled` series, the share of its variance that the other cycles leave.
fn unexplained(levelled: &[Points], period: f64) -> Vec<f64> {
    parallel::map(levelled, |left| {
        let (mut after, mut before) = (1e-30, 1e-30);
        // With a knot on every node, a whole period alone would be judged without smoothing.
        let means = other_cycles(left, period, period.round() as usize - 1, &left.nodes);
        for (value, mean) in left.values.iter().zip(means) {
            (after, before) = (after + (value - mean).powi(2), before + value * value);
        }
        f64::min(after / before, 1.0)
    })
}

/// The period near a `rough` one that predicts best.
fn refined(sample: &[&Points], rough: f64, nodes: usize) -> f64 {
    let sample = levelled(sample, rough);
    let loss = |period: f64| unexplained(&sample, period).iter().sum::<f64>();
    let (cycles, mut best) = (nodes as f64 / rough, (loss(rough), rough));
    // Each step is given as how far it moves the last cycle against the first.
    let drifts = std::iter::successors(Some(rough / 8.0), |drift| (*drift > 1.0).then_some(drift / 2.0));
    for drift in drifts {
        for period in [best.1 - drift / cycles, best.1 + drift / cycles] {
            best = std::cmp::min_by(best, (loss(period), period), |a, b| a.0.total_cmp(&b.0));
        }
    }
    // A day's shape shifts a little with the seasons and the clocks, which must not bend its length.
    let whole = best.1.round();
    if (best.1 - whole).abs() * cycles < (rough / 8.0).max(1.5) {
        whole
    } else {
        best.1
    }
}

/// A multiple of `base` that predicts much better than it, or else itself. A sharp cycle has many harmonics.
fn best_multiple(sample: &[&Points], base: f64, nodes: usize) -> f64 {
    let fitting = (2..=HARMONICS).filter(|&times| 3.0 * base * (times as f64) < nodes as f64);
    fitting.fold(base, |best, times| {
        let multiple = base * times as f64;
        let sample = levelled(sample, multiple);
        let left = |period: f64| unexplained(&sample, period).iter().sum::<f64>() / sample.len() as f64;
        let (longer, shorter) = (left(multiple), left(best));
        // Many days may fit a week or a slow wave, and so predict better than one. But a day still explains much by
        // itself, where a high harmonic explains little.
        let chance = multiple / nodes as f64;
        let holds_days = times > LOW_HARMONICS && 1.0 - longer - chance < 2.0 * (1.0 - shorter);
        if longer < MULTIPLE_GAIN * shorter && !holds_days {
            multiple
        } else {
            best
        }
    })
}

/// The period, in nodes, of the shortest strong cycle in series on a grid of `nodes`.
pub fn find_period(series: &[Points], nodes: usize) -> Option<f64> {
    // Not at a fixed stride, which could meet the same measure of every device.
    let (split, mut lines) = (HashSplit::new(0, "period"), Vec::from_iter(0..series.len()));
    lines.sort_by(|&a, &b| split.draw(a, 0).total_cmp(&split.draw(b, 0)));
    let sample: Vec<&Points> = lines.iter().take(SAMPLED_SERIES).map(|&line| &series[line]).collect();
    // Among few cycles, some repeat by chance.
    let explained = |period: f64| -> Vec<f64> {
        let chance = BY_CHANCE * period / nodes as f64;
        unexplained(&levelled(&sample, period), period)
            .iter()
            .map(|left| (1.0 - left - chance).max(0.0))
            .collect()
    };
    let peaks = Spectrum::new(nodes).peaks(&sample).into_iter().take(PEAKS);
    let peaks: Vec<(f64, Vec<f64>)> = peaks.map(|peak| (peak, explained(peak))).collect();
    let strength = |peak: &(f64, Vec<f64>)| peak.1.iter().sum::<f64>();
    let most = peaks.iter().map(strength).fold(0.0, f64::max);
    let is_strong =
        |peak: &(f64, Vec<f64>)| strength(peak) > most / 2.0 && peak.1.iter().any(|&share| share > LEAST_EXPLAINED);
    let (peak, shares) = peaks.into_iter().filter(is_strong).min_by(|a, b| a.0.total_cmp(&b.0))?;
    let mut ranked: Vec<(f64, &Points)> = shares.into_iter().zip(sample.iter().copied()).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let sample: Vec<&Points> = ranked
        .iter()
        .take(CLEAREST_SERIES)
        .filter(|own| own.0 > 0.0)
        .map(|own| own.1)
        .collect();
    let period = best_multiple(&sample, peak, nodes);
    (period >= SHORTEST).then(|| refined(&sample, period, nodes))
}

#[cfg(test)]
mod tests {
    use super::super::points::sampled;
    use super::*;
    use mc_numeric::random::gaussian;
    use std::f64::consts::TAU;

    /// Of one noisy series that lacks a fifth of its values, and `nodes / 20` in a row.
    fn period_of(nodes: usize, shape: impl Fn(f64) -> f64) -> Option<f64> {
        let (noise, holes) = (gaussian(nodes, 1, 1), HashSplit::new(1, "holes"));
        let is_kept = |node: usize| holes.draw(node, 0) > 0.2 && node * 20 / nodes != 7;
        let value = |node: usize| is_kept(node).then(|| shape(node as f64) + 0.2 * noise[(node, 0)]);
        find_period(&[sampled(nodes, value)], nodes)
    }

    #[test]
    fn the_day_is_found_beside_its_harmonics_a_week_and_a_trend() {
        let rush = |t: f64, hour: f64| 3.0 * (-(t / 4.0 % 24.0 - hour).powi(2)).exp();
        let commuters = |t: f64| rush(t, 8.0) + rush(t, 18.0);
        let weekdays = |t: f64| commuters(t) * if t / 96.0 % 7.0 < 5.0 { 1.0 } else { 0.3 };
        let spike = |t: f64| 4.0 * f64::from([30.0, 44.0, 71.0].contains(&(t % 96.0)));
        assert_eq!(period_of(2000, spike), Some(96.0));
        assert_eq!(
            period_of(750, |t| 2.0 * (TAU * t / 24.0).sin() + (t / 40.0).sin()),
            Some(24.0)
        );
        assert_eq!(period_of(960, commuters), Some(96.0));
        assert_eq!(period_of(2700, weekdays), Some(96.0));
        assert_eq!(period_of(2000, |t| (TAU * t / 24.0).sin() + t / 20.0), Some(24.0));
        assert_eq!(
            period_of(30_000, |t| (TAU * t / 24.0).sin() + 3.0 * (TAU * t / 8766.0).sin()),
            Some(24.0)
        );
    }

    #[test]
    fn it_is_found_in_every_other_series() {
        let noise = gaussian(500, 32, 2);
        let value =
            |line: usize, node: usize| (line % 2) as f64 * (TAU * node as f64 / 24.0).sin() + 0.3 * noise[(node, line)];
        let series: Vec<Points> = (0..32)
            .map(|line| sampled(500, |node| Some(value(line, node))))
            .collect();
        assert_eq!(find_period(&series, 500), Some(24.0));
    }

    #[test]
    fn a_period_need_not_be_whole() {
        let tide = period_of(2000, |t| (TAU * t / 12.42).sin()).unwrap();
        assert!((tide - 12.42).abs() < 0.01, "{tide}");
    }

    #[test]
    fn noise_and_a_trend_have_none() {
        assert_eq!([period_of(2000, |_| 0.0), period_of(2000, |t| t / 100.0)], [None, None]);
    }
}
