//! The frequencies at which series have far more power than at those around.

use super::points::Points;
use crate::scale::median;
use mc_numeric::control::checkpoint;
use mc_numeric::parallel;
use realfft::{RealFftPlanner, RealToComplex};
use std::f64::consts::PI;
use std::sync::Arc;

/// A peak has this many times the median power around it. About one frequency in a thousand does by chance.
const PROMINENCE: f64 = 10.0;
/// A period must fit into the grid this many times.
const FEWEST_CYCLES: f64 = 2.0;

/// Periodograms of series on one grid.
pub struct Spectrum {
    transform: Arc<dyn RealToComplex<f64>>,
    nodes: usize,
}

impl Spectrum {
    /// For a grid of this many nodes. It is padded, so that a peak is not lost between two frequencies.
    pub fn new(nodes: usize) -> Self {
        let transform = RealFftPlanner::new().plan_fft_forward((2 * nodes).next_power_of_two());
        Self { transform, nodes }
    }

    /// The share of the power at each frequency, with the gaps bridged, the trend taken out and the ends tapered.
    fn power(&self, points: &Points) -> Vec<f64> {
        checkpoint();
        let mut values = points.joined();
        let count = values.len() as f64;
        let centred = |place: usize| (place as f64 + 0.5) / count - 0.5;
        let level = values.iter().sum::<f64>() / count;
        let slope = 12.0 * (0..).zip(&values).map(|(k, value)| centred(k) * value).sum::<f64>() / count;
        for (k, value) in values.iter_mut().enumerate() {
            *value = (*value - level - slope * centred(k)) * (PI * centred(k)).cos();
        }
        values.resize(self.transform.len(), 0.0);
        let mut terms = self.transform.make_output_vec();
        self.transform
            .process(&mut values, &mut terms)
            .expect("the lengths match");
        let total = terms.iter().map(|term| term.norm_sqr()).sum::<f64>().max(1e-30);
        terms.iter().map(|term| term.norm_sqr() / total).collect()
    }

    fn total_power(&self, series: &[&Points]) -> Vec<f64> {
        let (first, second) = match series {
            [] => return vec![0.0; self.transform.complex_len()],
            [points] => return self.power(points),
            _ => series.split_at(series.len() / 2),
        };
        let (mut sum, other) = parallel::join(|| self.total_power(first), || self.total_power(second));
        sum.iter_mut().zip(other).for_each(|(sum, own)| *sum += own);
        sum
    }

    /// The periods of the peaks that these series have together, in nodes, from the strongest down.
    pub fn peaks(&self, series: &[&Points]) -> Vec<f64> {
        let power = self.total_power(series);
        let per_cycle = self.transform.len() as f64 / self.nodes as f64;
        let (mut peaks, mut from) = (Vec::new(), (FEWEST_CYCLES * per_cycle) as usize);
        while from + 1 < power.len() {
            checkpoint();
            let to = (from + from / 3 + 1).min(power.len() - 1);
            let around = from * 2 / 3..(to * 3 / 2 + (8.0 * per_cycle) as usize).min(power.len());
            let floor = PROMINENCE * median(power[around].iter().copied());
            peaks.extend((from..to).filter(|&k| power[k] > floor.max(power[k - 1]).max(power[k + 1])));
            from = to;
        }
        peaks.sort_by(|&a, &b| power[b].total_cmp(&power[a]));
        // The top of the parabola through a peak's logarithm and those beside it.
        let period = |k: usize| {
            let [before, at, after] = [k - 1, k, k + 1].map(|k| power[k].max(1e-300).ln());
            self.transform.len() as f64 / (k as f64 + (before - after) / (2.0 * (before - 2.0 * at + after)))
        };
        peaks
            .into_iter()
            .map(period)
            .filter(|period| period.is_finite())
            .collect()
    }
}
