//! Finds the series that move with each one, among all of them, and predicts it from those.

use mc_numeric::control::checkpoint;
use mc_numeric::kernels::inner;
use mc_numeric::linalg::{Small, Tall};
use mc_numeric::parallel;
use nalgebra::DVector;
use ndarray::s;
use serde::{Deserialize, Serialize};

/// A series is predicted from up to this many others, chosen among twice as many.
const PREDICTORS: usize = 12;
/// Its variance and its updates heed this many.
pub const CLOSEST: usize = 8;
/// Likeness is measured at up to this many nodes.
const SAMPLED_NODES: usize = 8192;
/// Peers are sought among this many series on each side, so that time stays linear in their number.
/// Short series could not prove a peer among so many, and look at fewer.
const REACH: usize = 4096;
/// Correlations are drawn toward zero as if by this many cells.
const RIDGE: f64 = 1.0;
/// The series whose correlations are found at once.
const BLOCK: usize = 32;

/// The errors of every series at some nodes, from a filter that they share, each at unit length.
pub struct Movements {
    directions: Tall,
    /// The root mean square that each had.
    sizes: Vec<f64>,
}

impl Movements {
    /// `errors` gives those of one of `count` series, at each of `nodes`.
    pub fn new(count: usize, nodes: usize, run: usize, errors: impl Fn(usize) -> Vec<f64> + Sync) -> Self {
        let kept = nodes.min(SAMPLED_NODES);
        let of_series = |line: usize| {
            let all = errors(line);
            let own: Vec<f64> = (0..kept).map(|k| all[k * nodes / kept]).collect();
            let length = inner(&own, &own).sqrt().max(1e-30);
            (
                own.iter().map(|error| error / length).collect(),
                length / (kept as f64).sqrt(),
            )
        };
        let (rows, sizes): (Vec<Vec<f64>>, _) = parallel::tabulate(count, run, of_series).into_iter().unzip();
        let directions = Tall::from_shape_vec((count, kept), parallel::concatenated(rows));
        Self {
            directions: directions.expect("each series has a row"),
            sizes,
        }
    }

    fn reach(&self) -> usize {
        REACH.min(self.directions.ncols().pow(2) / 4)
    }

    /// Gives `work` each series followed by the `most` that are most like it, and the correlations of them all.
    fn with_likest<T: Send>(
        &self,
        most: usize,
        only_earlier: bool,
        work: impl Fn(&[usize], Small) -> T + Sync,
    ) -> Vec<T> {
        let count = self.sizes.len();
        let of_block = |block: std::ops::Range<usize>| {
            let from = block.start.saturating_sub(self.reach());
            let to = if only_earlier {
                block.end
            } else {
                count.min(block.end + self.reach())
            };
            let others = self.directions.slice(s![from..to, ..]);
            let correlations = self.directions.slice(s![block.clone(), ..]).dot(&others.t());
            let of_series = |(line, own): (usize, ndarray::ArrayView1<f64>)| {
                checkpoint();
                let mut lines: Vec<usize> = (from..if only_earlier { line } else { to })
                    .filter(|&k| k != line)
                    .collect();
                if lines.len() > most {
                    lines.select_nth_unstable_by(most, |a, b| own[b - from].abs().total_cmp(&own[a - from].abs()));
                    lines.truncate(most);
                }
                lines.insert(0, line);
                let chosen = self.directions.select(ndarray::Axis(0), &lines);
                let gram = chosen.dot(&chosen.t());
                work(&lines, Small::from_fn(lines.len(), lines.len(), |i, j| gram[(i, j)]))
            };
            block.zip(correlations.rows()).map(of_series).collect()
        };
        parallel::concatenated(parallel::map(
            parallel::runs_of(count, BLOCK.min(count.div_ceil(4))),
            of_block,
        ))
    }

    /// For each series, the (series, weight) terms of what earlier ones leave of it. The first is itself.
    /// They are chosen one at a time, while one gains more than the best of so many would by chance.
    pub fn residual_terms(&self, cells: &[f64]) -> Vec<Vec<(usize, f64)>> {
        self.with_likest(2 * PREDICTORS, true, |lines, mut correlations| {
            let (line, size) = (lines[0], lines.len());
            correlations += Small::identity(size, size) * (RIDGE / cells[line]);
            let chance = (2.0 + (line.min(self.reach()).max(1) as f64).ln()) / cells[line];
            // Each row holds what the series chosen so far leave of one series, as weights on them all.
            let mut weights = Small::identity(size, size);
            let mut unchosen: Vec<usize> = (1..size).collect();
            for _ in 0..PREDICTORS {
                let gain = |k: usize| correlations[(0, k)].powi(2) / (correlations[(0, 0)] * correlations[(k, k)]);
                let best = unchosen.iter().copied().max_by(|&a, &b| gain(a).total_cmp(&gain(b)));
                let Some(best) = best.filter(|&k| gain(k) > chance) else {
                    break;
                };
                let shares = correlations.column(best) / correlations[(best, best)];
                weights -= &shares * weights.row(best);
                correlations -= &shares * correlations.row(best);
                unchosen.retain(|&k| k != best);
            }
            let term = |(k, &other): (usize, &usize)| (other, weights[(0, k)] * self.sizes[line] / self.sizes[other]);
            lines
                .iter()
                .enumerate()
                .map(term)
                .filter(|term| term.1 != 0.0)
                .collect()
        })
    }

    /// The closest peers of each series. It is known by its entry of `names`, and its values are multiples of its `units`.
    pub fn closest(&self, names: &[usize], units: &[f64], cells: &[f64]) -> Vec<Peers> {
        self.with_likest(CLOSEST, false, |lines, correlations| {
            let chance = 2.0 * (self.sizes.len().min(2 * self.reach()) as f64).ln() / cells[lines[0]];
            let kept: Vec<usize> = (0..lines.len())
                .filter(|&k| k == 0 || correlations[(0, k)].powi(2) > chance)
                .collect();
            let size = |k: usize| self.sizes[lines[k]] * units[lines[k]];
            let entry = |i: usize, j: usize| {
                (correlations[(i, j)] + f64::from(i == j) * RIDGE / cells[lines[0]]) * size(i) * size(j)
            };
            Peers {
                lines: kept.iter().map(|&k| names[lines[k]] as u32).collect(),
                covariance: kept
                    .iter()
                    .flat_map(|&i| kept.iter().map(move |&j| entry(i, j) as f32))
                    .collect(),
            }
        })
    }
}

/// A series and those that move most like it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Peers {
    /// Their numbers among the lines of the matrix. The first is the series itself.
    pub lines: Vec<u32>,
    /// Of their errors from one node to the next, by row.
    pub covariance: Vec<f32>,
}

impl Peers {
    fn entry(&self, i: usize, j: usize) -> f64 {
        self.covariance
            .get(i * self.lines.len() + j)
            .map_or(0.0, |&own| own.into())
    }

    /// The variance of the series' own errors.
    pub fn variance(&self) -> f64 {
        self.entry(0, 0)
    }

    /// The mean and the variance of the series' error, given those that `error` knows by their places among `lines`.
    pub fn given(&self, error: impl Fn(usize) -> Option<f64>) -> (f64, f64) {
        let places = 0..self.lines.len().min(CLOSEST + 1);
        let (known, errors): (Vec<usize>, Vec<f64>) = places.filter_map(|k| Some((k, error(k)?))).unzip();
        let cross = DVector::from_fn(known.len(), |k, _| self.entry(0, known[k]));
        let factor = Small::from_fn(known.len(), known.len(), |i, j| self.entry(known[i], known[j])).cholesky();
        let weights = factor.map_or_else(|| DVector::zeros(known.len()), |factor| factor.solve(&cross));
        (
            inner(weights.as_slice(), &errors),
            self.variance() - weights.dot(&cross),
        )
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        4 * (self.lines.len() + self.covariance.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn a_series_finds_its_twin_among_hundreds() {
        let draws = gaussian(300, 500, 1);
        let errors = |line: usize| match line {
            ..150 => draws.row(line).to_vec(),
            _ => (&draws.row(line - 150) * 3.0 + draws.row(line)).to_vec(),
        };
        let (movements, cells) = (Movements::new(300, 500, 64, errors), [500.0; 300]);
        for (line, terms) in movements.residual_terms(&cells).iter().enumerate().skip(150) {
            let twin = terms.iter().find(|term| term.0 == line - 150).unwrap();
            assert!(terms[0] == (line, 1.0) && (twin.1 + 3.0).abs() < 0.25, "{terms:?}");
        }
        let first = &movements.closest(&Vec::from_iter(0..300), &[1.0; 300], &cells)[0];
        let (mean, variance) = first.given(|k| (first.lines[k] == 150).then_some(1.0));
        let [own, twin] = [0, 150].map(errors);
        let slope = inner(&own, &twin) / inner(&twin, &twin);
        let left = (inner(&own, &own) - slope * inner(&own, &twin)) / 500.0;
        assert!(
            (mean - slope).abs() < 0.002 && (variance - left).abs() < 0.005,
            "{mean} {variance}"
        );
    }
}
