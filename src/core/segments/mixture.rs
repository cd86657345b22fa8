//! Judges a partition as a mixture of Gaussians that share one covariance `Σ`. For a point `x` and a centre `c`:
//!
//! ```text
//! ln π N(x | c, Σ) = ln π + xᵀ Σ⁻¹ c − cᵀ Σ⁻¹ c / 2   −   (xᵀ Σ⁻¹ x + ln det Σ) / 2
//! ```
//!
//! The last term is the same for every centre, and its mean over the points follows from their scatter.

use super::kmeans::{Cloud, Clusters};
use mc_numeric::kernels::{Table, sum_rows};
use mc_numeric::linalg::{Small, inverse_root, weighted_gram};
use nalgebra::DVector;

/// All about a cloud that no partition changes.
pub struct PartitionJudge<'a> {
    cloud: &'a Cloud,
    points: Table,
    /// They add up to one.
    weights: Vec<f32>,
    scatter: Small,
}

impl<'a> PartitionJudge<'a> {
    pub fn of(cloud: &'a Cloud) -> Self {
        let total: f64 = cloud.weights.iter().sum();
        Self {
            cloud,
            points: Table::from_array(cloud.points.view()),
            weights: cloud.weights.iter().map(|weight| (weight / total) as f32).collect(),
            scatter: weighted_gram(cloud.points.view(), cloud.points.view(), &cloud.weights) / total,
        }
    }

    /// A component's size and centre, from its share of each point's weight.
    fn component(&self, shares: &[f32], places: &[u32]) -> (f64, DVector<f64>) {
        let mut sum = vec![0.0; self.points.stride()];
        sum_rows(&mut sum, &self.points, places, shares);
        let size = f64::from(ndarray::aview1(shares).sum()).max(1e-12);
        (
            size,
            DVector::from_fn(self.scatter.nrows(), |k, _| f64::from(sum[k]) / size),
        )
    }

    /// Turns each component's logarithms into its shares of the points' weights. Gives the mean logarithm of their sum.
    fn share_out(&self, logs: &mut [Vec<f32>]) -> f64 {
        let (mut most, mut sums) = (vec![f32::MIN; self.weights.len()], vec![0.0; self.weights.len()]);
        for logs in &*logs {
            most.iter_mut().zip(logs).for_each(|(most, log)| *most = most.max(*log));
        }
        for logs in &mut *logs {
            for ((log, most), sum) in logs.iter_mut().zip(&most).zip(&mut sums) {
                // Far smaller numbers would be subnormal, and slow.
                *log = (*log - most).max(-40.0).exp();
                *sum += *log;
            }
        }
        for shares in logs {
            let points = shares.iter_mut().zip(&sums).zip(&self.weights);
            points.for_each(|((share, sum), weight)| *share *= weight / sum);
        }
        let points = most.iter().zip(sums).zip(&self.weights);
        points
            .map(|((most, sum), weight)| f64::from(weight * (most + sum.ln())))
            .sum()
    }

    /// The mean log likelihood of the mixture that `rounds` of EM reach from some labels, short of its constant.
    pub fn likelihood(&self, clusters: &Clusters, rounds: usize) -> f64 {
        let width = self.scatter.nrows();
        let places: Vec<u32> = (0..self.weights.len() as u32).collect();
        let mut shares = vec![vec![0.0; places.len()]; clusters.centres.len()];
        for (place, &label) in clusters.labels.iter().enumerate() {
            shares[label][place] = self.weights[place];
        }
        // The ridge keeps tied points, as votes give, from making a component of no width.
        let ridge = Small::identity(width, width) * (1e-2 * self.scatter.trace() / width as f64).max(1e-12);
        let mut mean = 0.0;
        for _ in 0..rounds {
            let components: Vec<_> = shares.iter().map(|shares| self.component(shares, &places)).collect();
            let mut covariance = &self.scatter + &ridge;
            for (size, centre) in &components {
                covariance.ger(-size, centre, centre, 1.0);
            }
            let whiten = inverse_root(&covariance);
            let precision = &whiten * whiten.transpose();
            for ((size, centre), logs) in components.iter().zip(&mut shares) {
                let direction = &precision * centre;
                self.cloud.project(direction.iter().copied(), logs);
                logs.truncate(places.len());
                let constant = (size.ln() - 0.5 * direction.dot(centre)) as f32;
                logs.iter_mut().for_each(|log| *log += constant);
            }
            mean = self.share_out(&mut shares) + whiten.determinant().abs().ln() - 0.5 * precision.dot(&self.scatter);
        }
        mean
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn two_far_groups_gain_what_the_formula_says() {
        let mut points = gaussian(4000, 1, 1);
        points
            .iter_mut()
            .enumerate()
            .for_each(|(k, x)| *x += [-5.0, 5.0][k % 2]);
        let cloud = Cloud::of(&points, &[2.0; 4000], &Vec::from_iter(0..4000));
        let [one, two] = [1, 2].map(|count| PartitionJudge::of(&cloud).likelihood(&cloud.cluster(count, 3, 1), 3));
        // The whole variance is 26, of which a hundredth is the ridge.
        let expected = |variance: f64| -0.5 * (variance / (variance + 0.26) + (variance + 0.26).ln());
        assert!((one - expected(26.0)).abs() < 0.02, "{one}");
        assert!((two - expected(1.0) + 2f64.ln()).abs() < 0.03, "{two}");
    }
}
