//! Predicts each value from those at the same place in earlier cycles. Here a cycle is called a day, and a place a slot.
//!
//! With many series, each day learns which earlier days it is like: a holiday may follow the last Sunday. With few,
//! only the lag counts, which still finds the week. Errors are divided by their usual size on that day and in that slot.

use mc_numeric::control::checkpoint;
use mc_numeric::kernels::{combine, inner};
use mc_numeric::linalg::{Small, eigen_descending};
use mc_numeric::parallel;
use nalgebra::DVector;

/// The earlier days that a prediction uses: five weeks.
const WINDOW: usize = 35;
/// The covariance at a lag is drawn toward zero as if by this many pairs of days for each day of the lag.
const TAPER: f64 = 0.2;
/// The covariance by lag has no eigenvalue under this share of its median one.
const LEAST_EIGENVALUE: f64 = 0.5;
/// With this many cells, a day's own covariances count as much as those of its lags. A shorter window needs fewer.
pub const CELLS_OF_A_DAY: f64 = (WINDOW * WINDOW) as f64;
/// A day with less trust in its own covariances than this uses those of its lags alone, which saves their cost.
const LEAST_TRUST: f64 = 0.1;
/// A slot's variance is drawn toward that of all slots, as if by this many cells.
const PRIOR_CELLS: f64 = 100.0;

/// Where the days of a grid start. They differ in length by a node if the period is not whole.
pub struct Calendar {
    starts: Vec<usize>,
    slots: usize,
}

impl Calendar {
    /// The fewest whole days that cover `nodes`.
    pub fn covering(nodes: usize, period: f64) -> Self {
        let days = (nodes as f64 / period).ceil() as usize;
        Self {
            starts: (0..=days).map(|day| (day as f64 * period).round() as usize).collect(),
            slots: period.ceil() as usize,
        }
    }

    pub fn days(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn nodes(&self) -> usize {
        self.starts[self.days()]
    }

    /// The day that has a node.
    pub fn day_of(&self, node: usize) -> usize {
        self.starts.partition_point(|&start| start <= node) - 1
    }

    fn day<'a>(&self, values: &'a [f64], day: usize) -> &'a [f64] {
        &values[self.starts[day]..self.starts[day + 1]]
    }

    /// For each day, and each lag in the window, the mean product of its values with those that many days before.
    fn products(&self, series: &[&[f64]]) -> Vec<Vec<f64>> {
        let run = (1 << 14) / (series.len() * self.slots) + 1;
        parallel::tabulate(self.days(), run, |day| {
            let (mut sums, len) = (vec![0.0; day.min(WINDOW) + 1], self.starts[day + 1] - self.starts[day]);
            for values in series {
                checkpoint();
                for (lag, sum) in sums.iter_mut().enumerate() {
                    *sum += inner(self.day(values, day), &values[self.starts[day - lag]..][..len]);
                }
            }
            sums.iter().map(|sum| sum / (series.len() * len) as f64).collect()
        })
    }
}

/// The covariance of the days in a window, if only their lags count.
fn by_lag(products: &[Vec<f64>]) -> Small {
    let size = products.len().min(WINDOW + 1);
    let mean = |lag: usize| {
        products[lag..].iter().map(|own| own[lag]).sum::<f64>() / ((products.len() - lag) as f64 + TAPER * lag as f64)
    };
    let means: Vec<f64> = (0..size).map(mean).collect();
    let (values, vectors) = eigen_descending(&Small::from_fn(size, size, |i, j| means[i.abs_diff(j)]));
    let floor = (LEAST_EIGENVALUE * values[size / 2]).max(1e-9 * values[0]).max(1e-30);
    let values = DVector::from_iterator(size, values.iter().map(|value| value.max(floor)));
    &vectors * Small::from_diagonal(&values) * vectors.transpose()
}

/// The weights that turn the first of some variables into its error from the others, at unit variance.
fn whitening(covariance: Small) -> Option<Vec<f64>> {
    let first = DVector::from_fn(covariance.nrows(), |k, _| f64::from(k == 0));
    let weights = covariance.cholesky()?.solve(&first);
    Some(weights.iter().map(|weight| weight / weights[0].sqrt()).collect())
}

/// Turns a series into its errors. Its determinant is one, so their variance shows whether a series gains by it.
pub struct Cycles<'a> {
    calendar: &'a Calendar,
    /// For each day, the weights of itself and of the days before it.
    taps: Vec<Vec<f64>>,
    slot_weights: Vec<f64>,
    /// For each day, the sum of its squared taps in all the days.
    day_precisions: Vec<f64>,
    mean_precision: f64,
}

impl<'a> Cycles<'a> {
    /// From whole `series`, which have these counts of `cells` on each day.
    pub fn learn(calendar: &'a Calendar, series: &[&[f64]], cells: &[f64]) -> Option<Self> {
        let products = calendar.products(series);
        let by_lag = by_lag(&products);
        let usual = |size: usize| by_lag.view((0, 0), (size, size)).into_owned();
        let (size, whole_window) = (by_lag.nrows(), whitening(by_lag.clone())?);
        let of_day = |day: usize| {
            let trust = cells[day] / (cells[day] + CELLS_OF_A_DAY * (size as f64 / WINDOW as f64).powi(2));
            match products[day].len() {
                len if trust < LEAST_TRUST && len == size => Some(whole_window.clone()),
                len if trust < LEAST_TRUST => whitening(usual(len)),
                len => {
                    let own = Small::from_fn(len, len, |i, j| products[day - i.min(j)][i.abs_diff(j)]);
                    whitening(own * trust + usual(len) * (1.0 - trust))
                }
            }
        };
        let taps = parallel::tabulate(calendar.days(), 64, of_day)
            .into_iter()
            .collect::<Option<Vec<_>>>()?;
        let precision = |day: usize| {
            taps[day..]
                .iter()
                .zip(0..=WINDOW)
                .map(|(taps, lag)| taps[lag].powi(2))
                .sum()
        };
        let mut cycles = Self {
            calendar,
            day_precisions: (0..taps.len()).map(precision).collect(),
            taps,
            slot_weights: vec![1.0; calendar.slots],
            mean_precision: 1.0,
        };
        cycles.weigh_slots(series, cells.iter().sum::<f64>() / calendar.slots as f64);
        let of_slots = inner(&cycles.slot_weights, &cycles.slot_weights) / calendar.slots as f64;
        cycles.mean_precision = of_slots * cycles.day_precisions.iter().sum::<f64>() / calendar.days() as f64;
        Some(cycles)
    }

    fn weigh_slots(&mut self, series: &[&[f64]], cells_per_slot: f64) {
        let calendar = self.calendar;
        let of_some = |some: &[&[f64]]| {
            let mut squares = vec![0.0; calendar.slots];
            for errors in some.iter().map(|values| self.whiten(values)) {
                for day in 0..calendar.days() {
                    squares
                        .iter_mut()
                        .zip(calendar.day(&errors, day))
                        .for_each(|(sum, error)| *sum += error * error);
                }
            }
            squares
        };
        let parts = parallel::map(series.chunks(series.len().div_ceil(8)), of_some);
        // The last slot of a period that is not whole is in only some of the days.
        let days_with = |slot: usize| {
            calendar
                .starts
                .windows(2)
                .filter(|day| day[0] + slot < day[1])
                .count()
                .max(1)
        };
        let variance = |slot: usize| parts.iter().map(|part| part[slot]).sum::<f64>() / days_with(slot) as f64;
        let variances: Vec<f64> = (0..calendar.slots).map(variance).collect();
        let mean = (variances.iter().sum::<f64>() / calendar.slots as f64).max(1e-30);
        let weights: Vec<f64> = variances
            .iter()
            .map(|own| (cells_per_slot * own / mean + PRIOR_CELLS).powf(-0.5))
            .collect();
        let volume = weights.iter().map(|weight| weight.ln()).sum::<f64>() / calendar.slots as f64
            + self.taps.iter().map(|taps| taps[0].ln()).sum::<f64>() / calendar.days() as f64;
        self.slot_weights = weights.iter().map(|weight| weight / volume.exp()).collect();
    }

    /// How many coefficients it has learned, at the least.
    pub fn freedom(&self) -> usize {
        self.calendar.days().min(WINDOW)
    }

    /// The (tap, values) terms of one day's filter: `values` from the start of that day, and of each day before it.
    fn terms<'v>(&self, day: usize, values: &'v [f64]) -> impl Iterator<Item = (f64, &'v [f64])> {
        let starts = self.calendar.starts[..=day].iter().rev();
        self.taps[day]
            .iter()
            .zip(starts)
            .map(|(&tap, &start)| (tap, &values[start..]))
    }

    /// The errors of a series.
    pub fn whiten(&self, values: &[f64]) -> Vec<f64> {
        let (starts, mut errors, mut terms) = (&self.calendar.starts, vec![0.0; values.len()], Vec::new());
        for day in 0..self.taps.len() {
            terms.clear();
            terms.extend(self.terms(day, values));
            let own = &mut errors[starts[day]..starts[day + 1]];
            combine(own, &terms);
            own.iter_mut()
                .zip(&self.slot_weights)
                .for_each(|(error, weight)| *error *= weight);
        }
        errors
    }

    /// Each day's errors before its slots are weighed, led by those of `lead` earlier nodes under the same day's filter.
    /// An autoregression that is learned from them sees no jump where one day's filter gives way to the next one's.
    pub fn with_leads(&self, values: &[f64], lead: usize) -> Vec<f64> {
        let slots = self.calendar.slots;
        let padded = [&vec![values[0]; lead], values, &[0.0]].concat();
        let (mut errors, mut terms) = (vec![0.0; self.taps.len() * (lead + slots)], Vec::new());
        for (day, own) in errors.chunks_mut(lead + slots).enumerate() {
            terms.clear();
            terms.extend(self.terms(day, &padded));
            combine(own, &terms);
        }
        errors
    }

    /// The weight of the square of each of those errors.
    pub fn weights_with_leads(&self, lead: usize) -> Vec<f64> {
        let of_day = |day: &[usize]| {
            let mut weights = vec![0.0; lead];
            weights.extend(
                self.slot_weights[..day[1] - day[0]]
                    .iter()
                    .map(|weight| weight * weight),
            );
            weights.resize(lead + self.calendar.slots, 0.0);
            weights
        };
        self.calendar.starts.windows(2).flat_map(of_day).collect()
    }

    /// The transpose of [`Self::whiten`].
    pub fn spread(&self, errors: &[f64]) -> Vec<f64> {
        let Calendar { starts, slots } = self.calendar;
        let mut folded = vec![0.0; self.taps.len() * slots];
        for (day, own) in folded.chunks_mut(*slots).enumerate() {
            let weighted = self.calendar.day(errors, day).iter().zip(&self.slot_weights);
            own.iter_mut()
                .zip(weighted)
                .for_each(|(to, (error, weight))| *to = error * weight);
        }
        let (mut values, mut sum, mut terms) = (vec![0.0; errors.len()], vec![0.0; *slots], Vec::new());
        for day in 0..self.taps.len() {
            terms.clear();
            let later = self.taps[day..].iter().zip(0..=WINDOW);
            terms.extend(later.map(|(taps, lag)| (taps[lag], &folded[(day + lag) * slots..])));
            combine(&mut sum, &terms);
            values[starts[day]..]
                .iter_mut()
                .zip(&sum)
                .for_each(|(value, own)| *value += own);
        }
        values
    }

    /// The sum of a node's squared weights in all the errors, on average.
    pub fn mean_precision(&self) -> f64 {
        self.mean_precision
    }

    /// Changes the `variances` of all the nodes from what that mean gives to what each one's day and slot do.
    pub fn vary(&self, variances: &mut [f64]) {
        for (day, precision) in self.calendar.starts.windows(2).zip(&self.day_precisions) {
            for (variance, weight) in variances[day[0]..day[1]].iter_mut().zip(&self.slot_weights) {
                *variance *= self.mean_precision / (precision * weight * weight);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn spreading_is_the_transpose_of_whitening() {
        let calendar = Calendar::covering(400, 7.4);
        let draws = gaussian(3, calendar.nodes(), 1).into_raw_vec_and_offset().0;
        let series: Vec<&[f64]> = draws.chunks(calendar.nodes()).collect();
        let cycles = Cycles::learn(&calendar, &series, &vec![500.0; calendar.days()]).unwrap();
        let (a, b) = (series[0], series[1]);
        assert!((inner(&cycles.whiten(a), b) - inner(a, &cycles.spread(b))).abs() < 1e-9);
    }

    #[test]
    fn a_holiday_is_predicted_from_the_sundays() {
        let (calendar, shapes, noise) = (
            Calendar::covering(21 * 500, 500.0),
            gaussian(2, 500, 1),
            gaussian(21, 500, 2),
        );
        let kind = |day: usize| usize::from(day % 7 == 6 || day == 17);
        let value = |node: usize| shapes[(kind(node / 500), node % 500)] + 0.1 * noise[(node / 500, node % 500)];
        let values: Vec<f64> = (0..calendar.nodes()).map(value).collect();
        let taps = &Cycles::learn(&calendar, &[&values], &[1e5; 21]).unwrap().taps[17];
        assert!((-(taps[4] + taps[11]) / taps[0] - 1.0).abs() < 0.1, "{taps:?}");
    }
}
