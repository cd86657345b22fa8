//! Weighted k-means, with k-means++ starts.

use crate::model::square_distance;
use mc_numeric::control::checkpoint;
use mc_numeric::kernels::{Table, sum_rows, vectorised};
use mc_numeric::linalg::{Tall, eigen_descending, weighted_gram};
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use ndarray::ArrayView1;

const MOST_ROUNDS: usize = 40;

/// Weighted points. There is at least one.
pub struct Cloud {
    pub points: Tall,
    pub weights: Vec<f64>,
    /// The points in single precision, with a row for each coordinate, and their squared lengths.
    by_coordinate: Table,
    squares: Vec<f32>,
}

/// A label for each point, with the centres and the weighted sum of squared distances to them.
#[derive(Clone)]
pub struct Clusters {
    pub labels: Vec<usize>,
    pub centres: Vec<Vec<f64>>,
    pub inertia: f64,
}

impl Cloud {
    /// These lines of `points`.
    pub fn of(points: &Tall, weights: &[f64], lines: &[usize]) -> Self {
        let points = Tall::from_shape_fn((lines.len(), points.ncols()), |(place, k)| points[(lines[place], k)]);
        Self {
            by_coordinate: Table::from_array(points.t()),
            squares: points
                .rows()
                .into_iter()
                .map(|point| point.dot(&point) as f32)
                .collect(),
            points,
            weights: lines.iter().map(|&line| weights[line]).collect(),
        }
    }

    /// Its coordinates.
    #[inline]
    pub fn point(&self, place: usize) -> &[f64] {
        self.points.row(place).to_slice().expect("points are stored by line")
    }

    /// Sets `products` to that of `vector` with each point, in single precision, and with some padding.
    pub fn project(&self, vector: impl Iterator<Item = f64>, products: &mut Vec<f32>) {
        let (coordinates, vector): (Vec<u32>, Vec<f32>) = (0..).zip(vector.map(|entry| entry as f32)).unzip();
        products.resize(self.by_coordinate.stride(), 0.0);
        sum_rows(products, &self.by_coordinate, &coordinates, &vector);
    }

    /// For each point, the number of the nearest of the `centres`.
    fn nearest(&self, centres: &[Vec<f64>]) -> Vec<u32> {
        let (mut labels, mut least) = (vec![0; self.weights.len()], vec![f32::INFINITY; self.weights.len()]);
        let mut products = Vec::new();
        for (number, centre) in (0..).zip(centres) {
            self.project(centre.iter().copied(), &mut products);
            let half_square = centre.iter().map(|entry| 0.5 * entry * entry).sum::<f64>() as f32;
            vectorised(
                #[inline(always)]
                || {
                    for ((label, least), product) in labels.iter_mut().zip(&mut least).zip(&products) {
                        // Half the squared distance, less a term that all the centres share.
                        let distance = half_square - product;
                        *label += u32::from(distance < *least) * (number - *label);
                        *least = least.min(distance);
                    }
                },
            );
        }
        labels
    }

    /// Each point's weighted squared distance from the one at `place`. It is zero where only rounding parts them.
    fn distances_from(&self, place: usize) -> Vec<f64> {
        let mut products = Vec::new();
        self.project(self.point(place).iter().copied(), &mut products);
        let distance = |((product, square), weight): ((&f32, &f32), &f64)| {
            let squares = square + self.squares[place];
            weight * f64::from((squares * (1.0 - 1e-6) - 2.0 * product).max(0.0))
        };
        products
            .iter()
            .zip(&self.squares)
            .zip(&self.weights)
            .map(distance)
            .collect()
    }

    /// The means of `count` clusters, from the points that have a label. `None` for a cluster with no weight.
    pub fn means(&self, count: usize, label: impl Fn(usize) -> Option<usize>) -> Vec<Option<Vec<f64>>> {
        let mut sums = vec![(vec![0.0; self.points.ncols()], 0.0); count];
        for (place, &weight) in self.weights.iter().enumerate() {
            if let Some((sum, total)) = label(place).map(|label| &mut sums[label]) {
                sum.iter_mut()
                    .zip(self.point(place))
                    .for_each(|(sum, entry)| *sum += weight * entry);
                *total += weight;
            }
        }
        sums.into_iter()
            .map(|(sum, total)| (total > 0.0).then(|| sum.iter().map(|sum| sum / total).collect()))
            .collect()
    }

    /// Lloyd's algorithm, for at least one round and at most `rounds`.
    pub fn improve(&self, mut centres: Vec<Vec<f64>>, rounds: usize) -> Clusters {
        let mut labels = vec![usize::MAX; self.weights.len()];
        // Each cluster's sum, weight and count. Only the points that move change them.
        let mut sums = vec![(vec![0.0; self.points.ncols()], 0.0, 0.0); centres.len()];
        let mut before = Vec::new();
        for _ in 0..rounds {
            checkpoint();
            let mut moved = 0;
            for (place, (label, nearest)) in labels.iter_mut().zip(self.nearest(&centres)).enumerate() {
                if *label == nearest as usize {
                    continue;
                }
                moved += 1;
                let left = std::mem::replace(label, nearest as usize);
                for (cluster, sign) in [(left, -1.0), (*label, 1.0)] {
                    let Some((sum, total, count)) = sums.get_mut(cluster) else {
                        continue;
                    };
                    let weight = sign * self.weights[place];
                    let entries = sum.iter_mut().zip(self.point(place));
                    entries.for_each(|(sum, entry)| *sum += weight * entry);
                    *total += weight;
                    *count += sign * f64::from(weight != 0.0);
                }
            }
            before.clone_from(&centres);
            for (centre, (sum, total, _)) in centres.iter_mut().zip(&sums).filter(|(_, sums)| sums.2 > 0.0) {
                *centre = sum.iter().map(|sum| sum / total).collect();
            }
            if moved <= self.weights.len() / 1000 {
                break;
            }
        }
        let inertia = self.distances_to(&before, &labels).sum();
        Clusters {
            labels,
            centres,
            inertia,
        }
    }

    /// Each point's weighted squared distance from its centre.
    fn distances_to(&self, centres: &[Vec<f64>], labels: &[usize]) -> impl Iterator<Item = f64> {
        let distance = |(place, &label): (usize, &usize)| {
            self.weights[place] * square_distance(self.point(place), &centres[label])
        };
        labels.iter().enumerate().map(distance)
    }

    /// The best of some `draws` for one more centre. `odds` are the points' weighted squared distances from the centres so
    /// far, or with none their weights. Gives its place, and the odds with it.
    fn draw_centre(&self, odds: &[f64], is_first: bool, draws: impl Iterator<Item = f64>) -> (usize, Vec<f64>) {
        checkpoint();
        let total: f64 = odds.iter().sum();
        let candidate = |draw: f64| {
            let mut left = draw * total;
            let is_reached = |&own: &f64| {
                left -= own;
                left < 0.0
            };
            let place = odds.iter().position(is_reached).unwrap_or(0);
            let mut after = self.distances_from(place);
            for (after, &before) in after.iter_mut().zip(odds).filter(|_| !is_first) {
                *after = after.min(before);
            }
            (ArrayView1::from(&after).sum(), place, after)
        };
        let (_, place, after) = draws
            .map(candidate)
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .expect("there is a draw");
        (place, after)
    }

    /// Up to `count` centres that are far apart: each is the best of a few draws, by squared distance from the others.
    fn seed(&self, count: usize, draw: impl Fn(usize) -> f64) -> Vec<Vec<f64>> {
        const DRAWS: usize = 3;
        let mut centres = Vec::<Vec<f64>>::new();
        let mut odds = self.weights.clone();
        while centres.len() < count && odds.iter().sum::<f64>() > 0.0 {
            let attempts = 0..if centres.is_empty() { 1 } else { DRAWS };
            let place;
            (place, odds) = self.draw_centre(
                &odds,
                centres.is_empty(),
                attempts.map(|k| draw(centres.len() * DRAWS + k)),
            );
            centres.push(self.point(place).to_vec());
        }
        centres
    }

    /// With one more centre. There are enough draws to hit on a rare group. `None` if every point is at a centre.
    pub fn grow(&self, clusters: &Clusters, seed: u64) -> Option<Clusters> {
        const DRAWS: usize = 16;
        let odds: Vec<f64> = self.distances_to(&clusters.centres, &clusters.labels).collect();
        let split = HashSplit::new(seed, "grow");
        let from_start = |start: usize| {
            let draws = (start * DRAWS..(start + 1) * DRAWS).map(|k| split.draw(clusters.centres.len(), k));
            let place = self.draw_centre(&odds, false, draws).0;
            self.improve(
                [&clusters.centres[..], &[self.point(place).to_vec()]].concat(),
                MOST_ROUNDS,
            )
        };
        let starts = if odds.iter().sum::<f64>() > 1e-20 { 0..2 } else { 0..0 };
        parallel::map(starts, from_start)
            .into_iter()
            .min_by(|a, b| a.inertia.total_cmp(&b.inertia))
    }

    /// The least distance from a centre to the next, in standard deviations of their two clusters along that line.
    pub fn least_gap(&self, clusters: &Clusters) -> f64 {
        let centres = &clusters.centres;
        let gap = |own: usize| {
            let distance = |other: usize| square_distance(&centres[own], &centres[other]);
            let next = (0..centres.len())
                .filter(|&other| other != own)
                .min_by(|&a, &b| distance(a).total_cmp(&distance(b)))?;
            let line = &ArrayView1::from(&centres[next]) - &ArrayView1::from(&centres[own]);
            let (mut squares, mut weight) = (0.0, 0.0);
            for (place, &label) in clusters
                .labels
                .iter()
                .enumerate()
                .filter(|(_, label)| [own, next].contains(label))
            {
                let along = line.dot(&self.points.row(place)) - line.dot(&ArrayView1::from(&centres[label]));
                squares += self.weights[place] * along * along;
                weight += self.weights[place];
            }
            Some(distance(next) / (squares / weight).sqrt().max(f64::MIN_POSITIVE))
        };
        (0..centres.len()).filter_map(gap).fold(f64::MAX, f64::min)
    }

    /// With no random choice: the cluster that is widest in any direction is cut across it, until there are `count`.
    pub fn bisect(&self, count: usize) -> Option<Clusters> {
        let mut clusters = self.improve(vec![vec![0.0; self.points.ncols()]], 1);
        while clusters.centres.len() < count {
            let widest = |(label, centre): (usize, &Vec<f64>)| {
                let weights: Vec<f64> = self
                    .weights
                    .iter()
                    .zip(&clusters.labels)
                    .map(|(weight, &own)| weight * f64::from(own == label))
                    .collect();
                let centred = &self.points - &ArrayView1::from(centre);
                let (scatters, axes) = eigen_descending(&weighted_gram(centred.view(), centred.view(), &weights));
                (
                    scatters[0],
                    label,
                    axes.column(0) * (0.8 * (scatters[0] / weights.iter().sum::<f64>()).sqrt()),
                )
            };
            let (_, label, step) = clusters
                .centres
                .iter()
                .enumerate()
                .map(widest)
                .filter(|cut| cut.0 > 1e-12)
                .max_by(|a, b| a.0.total_cmp(&b.0))?;
            let moved = |sign: f64| {
                clusters.centres[label]
                    .iter()
                    .zip(&step)
                    .map(|(entry, step)| entry + sign * step)
                    .collect()
            };
            let mut centres = [&clusters.centres[..], &[moved(1.0)]].concat();
            centres[label] = moved(-1.0);
            clusters = self.improve(centres, MOST_ROUNDS);
        }
        Some(clusters)
    }

    /// The best of some starts. It has fewer than `count` clusters only if there are fewer distinct points.
    pub fn cluster(&self, count: usize, starts: usize, seed: u64) -> Clusters {
        let split = HashSplit::new(seed, "k-means");
        let from_start = |start: usize| self.improve(self.seed(count, |draw| split.draw(start, draw)), MOST_ROUNDS);
        let all: Vec<Clusters> = parallel::map(0..starts, from_start);
        all.into_iter()
            .min_by(|a, b| a.inertia.total_cmp(&b.inertia))
            .expect("there is a start")
    }
}
