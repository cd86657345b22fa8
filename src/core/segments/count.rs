//! How many segments there are: each partition is judged as a mixture of Gaussians with one covariance.

use super::kmeans::{Cloud, Clusters};
use crate::model::square_distance;
use mc_numeric::linalg::{Small, Tall, inverse_root, times, weighted_gram};
use nalgebra::DVector;

/// The most segments that are found unasked.
const MOST: usize = 16;
/// The cost in nats of each parameter, and the least gain for each point, from which there is more than one segment.
const EVIDENCE: (f64, f64) = (1.75, 0.02);
/// What each segment past the second must also gain for each point, so that only real ones are added.
const FURTHER: f64 = 0.1;
/// The search ends after this many counts that are no better.
const SLACK: usize = 3;
const EM_ROUNDS: usize = 6;

/// The mean log likelihood of the mixture that `rounds` of EM reach from some labels, short of its constant.
pub fn likelihood(cloud: &Cloud, clusters: &Clusters, rounds: usize) -> f64 {
    let points = &cloud.points;
    let count = clusters.centres.len();
    let size = cloud.points.ncols();
    let total: f64 = cloud.weights.iter().sum();
    let weighted = |share: &dyn Fn(usize, usize) -> f64| {
        Tall::from_shape_fn((points.nrows(), count), |(place, k)| {
            share(place, k) * cloud.weights[place] / total
        })
    };
    let mut shares = weighted(&|place, k| f64::from(clusters.labels[place] == k));
    let scatter = weighted_gram(points.view(), points.view(), &cloud.weights) / total;
    // The ridge keeps tied points, as votes give, from making a component of no width.
    let ridge = Small::identity(size, size) * (1e-2 * scatter.trace() / size as f64).max(1e-12);
    let mut mean = 0.0;
    for _ in 0..rounds {
        let sizes = shares.sum_axis(ndarray::Axis(0)).mapv(|size| size.max(1e-12));
        let centres = shares.t().dot(points) / sizes.view().insert_axis(ndarray::Axis(1));
        let mut covariance = &scatter + &ridge;
        for (centre, &size) in centres.rows().into_iter().zip(&sizes) {
            let centre = DVector::from_iterator(centre.len(), centre.iter().copied());
            covariance.ger(-size, &centre, &centre, 1.0);
        }
        let whiten = inverse_root(&covariance);
        let white = times(points.view(), &whiten);
        let centres = times(centres.view(), &whiten);
        let white = white.as_slice().expect("a product is by line");
        let centres = centres.as_slice().expect("as above");
        let log_sizes = sizes.ln();
        mean = whiten.determinant().abs().ln();
        for ((mut shares, point), weight) in shares
            .rows_mut()
            .into_iter()
            .zip(white.chunks(size))
            .zip(&cloud.weights)
        {
            shares
                .iter_mut()
                .zip(centres.chunks(size))
                .zip(&log_sizes)
                .for_each(|((log, centre), own)| *log = own - 0.5 * square_distance(point, centre));
            let most = shares.fold(f64::MIN, |most, &log| most.max(log));
            shares.mapv_inplace(|log| (log - most).exp());
            let sum = shares.sum();
            shares *= weight / (total * sum);
            mean += weight / total * (most + sum.ln());
        }
    }
    mean
}

/// The count whose `partition` the `cloud` supports best.
pub fn estimate(cloud: &Cloud, partition: impl Fn(usize) -> Clusters) -> usize {
    let points: f64 = cloud.weights.iter().sum();
    let cost = EVIDENCE.0 * (cloud.points.ncols() + 1) as f64 / points;
    let single = likelihood(cloud, &partition(1), 1);
    let mut best = (f64::MIN, 2);
    let mut is_split = false;
    for count in 2..=MOST.min(cloud.weights.len() / 5) {
        let gain = likelihood(cloud, &partition(count), EM_ROUNDS) - single - cost * (count - 1) as f64;
        is_split |= gain > EVIDENCE.1;
        let merit = gain - FURTHER * count as f64;
        if merit > best.0 {
            best = (merit, count);
        } else if count >= best.1 + SLACK {
            break;
        }
    }
    if is_split { best.1 } else { 1 }
}
