//! Splitting points in two. The starts are the best splits along single directions, so no randomness is needed.

use mc_numeric::control::checkpoint;
use mc_numeric::linalg::{Tall, weighted_mean};
use ndarray::Axis;

const MOST_ROUNDS: usize = 50;

/// The threshold of the best split of `values` into a low and a high cluster. `None` if they are all equal.
pub fn threshold(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut sorted: Vec<f64> = values.collect();
    sorted.sort_unstable_by(f64::total_cmp);
    checkpoint();
    let count = sorted.len() as f64;
    let total = sorted.iter().sum::<f64>();
    let (mut below, mut best) = (0.0, None);
    for (pair, low) in sorted.windows(2).zip(1..) {
        below += pair[0];
        let low = f64::from(low);
        let separation = low * (count - low) * ((total - below) / (count - low) - below / low).powi(2);
        if pair[0] < pair[1] && best.is_none_or(|(most, _)| separation > most) {
            best = Some((separation, pair[0].midpoint(pair[1])));
        }
    }
    best.map(|(_, threshold)| threshold)
}

/// For each point, how firmly it is in the cluster with the larger mean: above one half if it is, else below.
pub fn far_cluster(points: &Tall) -> Vec<f64> {
    let lengths = points.pow2().sum_axis(Axis(1)).sqrt();
    let starts = std::iter::once(lengths.view())
        .chain(points.columns())
        .filter_map(|values| {
            let cut = threshold(values.iter().copied())?;
            Some(values.iter().map(|&value| f64::from(value > cut)).collect())
        });
    let best = starts
        .map(|start| lloyd(points, start))
        .min_by(|a, b| a.1.total_cmp(&b.1));
    best.map_or(vec![0.0; points.nrows()], |(firmness, _)| firmness)
}

/// Improves a split until it is stable, and gives it with its sum of squared distances.
fn lloyd(points: &Tall, mut firmness: Vec<f64>) -> (Vec<f64>, f64) {
    let mut scatter = 0.0;
    for _ in 0..MOST_ROUNDS {
        checkpoint();
        let centre = |far: bool| {
            let inside: Vec<f64> = firmness.iter().map(|&firm| f64::from((firm > 0.5) == far)).collect();
            weighted_mean(points.view(), &inside)
        };
        let mut centres = [centre(false), centre(true)];
        centres.sort_by(|a, b| a.sum().total_cmp(&b.sum()));
        let mut moved = false;
        scatter = 0.0;
        for (point, firm) in points.rows().into_iter().zip(&mut firmness) {
            let [near, far] = [0, 1].map(|k| point.iter().zip(&centres[k]).map(|(a, b)| (a - b).powi(2)).sum::<f64>());
            let before = std::mem::replace(firm, near / (near + far).max(f64::MIN_POSITIVE));
            moved |= (before > 0.5) != (*firm > 0.5);
            scatter += near.min(far);
        }
        if !moved {
            break;
        }
    }
    (firmness, scatter)
}

#[cfg(test)]
mod tests {
    use super::*;
    use ndarray::array;

    #[test]
    fn splits_at_the_gap() {
        assert_eq!(threshold([9.0, 1.0, 2.0, 8.0, 1.5].into_iter()), Some(5.0));
        assert_eq!(threshold([3.0; 4].into_iter()), None);
        let firmness = far_cluster(&array![[0.1, 0.0], [0.9, 0.8], [0.0, 0.2], [1.0, 0.7]]);
        assert_eq!(
            firmness.iter().map(|&firm| firm > 0.5).collect::<Vec<_>>(),
            [false, true, false, true]
        );
    }
}
