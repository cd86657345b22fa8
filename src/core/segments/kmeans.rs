//! Weighted k-means, with k-means++ starts.

use crate::model::square_distance;
use mc_numeric::control::checkpoint;
use mc_numeric::linalg::{Tall, eigen_descending, weighted_gram};
use mc_numeric::parallel;
use mc_numeric::random::HashSplit;
use ndarray::ArrayView1;

const MOST_ROUNDS: usize = 40;

/// Weighted points. There is at least one.
pub struct Cloud {
    pub points: Tall,
    pub weights: Vec<f64>,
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
            points,
            weights: lines.iter().map(|&line| weights[line]).collect(),
        }
    }

    /// Its coordinates.
    #[inline]
    pub fn point(&self, place: usize) -> &[f64] {
        self.points.row(place).to_slice().expect("points are stored by line")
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

    /// Lloyd's algorithm, for at most `rounds`.
    pub fn improve(&self, centres: Vec<Vec<f64>>, rounds: usize) -> Clusters {
        let mut clusters = Clusters {
            labels: vec![usize::MAX; self.weights.len()],
            centres,
            inertia: 0.0,
        };
        for _ in 0..rounds {
            checkpoint();
            let mut moved = 0;
            clusters.inertia = 0.0;
            for (place, label) in clusters.labels.iter_mut().enumerate() {
                let distances = clusters
                    .centres
                    .iter()
                    .map(|centre| square_distance(self.point(place), centre))
                    .enumerate();
                let (nearest, distance) = distances.fold(
                    (0, f64::INFINITY),
                    |best, next| if next.1 < best.1 { next } else { best },
                );
                moved += usize::from(std::mem::replace(label, nearest) != nearest);
                clusters.inertia += self.weights[place] * distance;
            }
            let means = self.means(clusters.centres.len(), |place| Some(clusters.labels[place]));
            clusters
                .centres
                .iter_mut()
                .zip(means)
                .for_each(|(centre, mean)| mean.into_iter().for_each(|mean| *centre = mean));
            if moved <= self.weights.len() / 1000 {
                break;
            }
        }
        clusters
    }

    /// The best of some `draws` for one more centre. `odds` are the points' weighted squared distances from the centres so
    /// far, or with none their weights. Gives its place, and the odds with it.
    fn draw_centre(&self, odds: &[f64], is_first: bool, draws: impl Iterator<Item = f64>) -> (usize, Vec<f64>) {
        checkpoint();
        let candidate = |draw: f64| {
            let mut left = draw * odds.iter().sum::<f64>();
            let is_reached = |&own: &f64| {
                left -= own;
                left < 0.0
            };
            let place = odds.iter().position(is_reached).unwrap_or(0);
            let most = |other: usize| if is_first { f64::INFINITY } else { odds[other] };
            let distance = |other: usize| self.weights[other] * square_distance(self.point(other), self.point(place));
            let after: Vec<f64> = (0..odds.len()).map(|other| most(other).min(distance(other))).collect();
            (after.iter().sum::<f64>(), place, after)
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
        let distance = |(place, &label): (usize, &usize)| {
            self.weights[place] * square_distance(self.point(place), &clusters.centres[label])
        };
        let odds: Vec<f64> = clusters.labels.iter().enumerate().map(distance).collect();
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
