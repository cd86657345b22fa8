//! Which lines keep a covariance of their own in [`Moments`], and what the others share.

use crate::model::Side;
use mc_numeric::kernels::{LinePosterior, Moments, Note, POOLS, Table, move_bias_last, pack, packed_len};

/// A line with fewer cells than this for each unknown keeps its own covariance.
const CELLS_PER_UNKNOWN: usize = 4;

/// How a line's covariance reaches the other axis.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Empty,
    Single,
    /// Each pool's lines are twice as long as the last one's.
    Pooled(u32),
}

impl Kind {
    /// How many there are.
    pub const COUNT: usize = 2 + POOLS;

    /// Its place among them.
    pub fn number(self) -> usize {
        match self {
            Self::Empty => 0,
            Self::Single => 1,
            Self::Pooled(pool) => 2 + pool as usize,
        }
    }

    /// For a line with this many cells and unknowns.
    pub fn of(cells: usize, unknowns: usize) -> Self {
        match (cells as u32 / (CELLS_PER_UNKNOWN * unknowns) as u32).checked_ilog2() {
            Some(doublings) => Self::Pooled(doublings.min(POOLS as u32 - 1)),
            None if cells > 0 => Self::Single,
            None => Self::Empty,
        }
    }
}

/// How many of the lines with these counts of cells keep their own covariances.
pub fn singles(counts: impl Iterator<Item = usize>, unknowns: usize) -> usize {
    counts
        .filter(|&count| Kind::of(count, unknowns) == Kind::Single)
        .count()
}

/// Moments from the compact form: each line's covariance is the axis's mean one, scaled by the line's posterior
/// variance.
pub fn approximate_moments(side: &Side, room_for_singles: usize) -> Moments {
    let size = side.vectors.ncols();
    let mut moments = Moments::zeros(side.lines(), room_for_singles, size - 1);
    move_bias_last(
        &pack(&side.population.uncertainty),
        size,
        0.0,
        moments.shapes.row_mut(0),
    );
    let mean_variance = side
        .posterior_variance
        .iter()
        .map(|&posterior_variance| f64::from(posterior_variance))
        .sum::<f64>()
        / side.lines().max(1) as f64;
    let stride = moments.means.stride();
    let lines = moments.means.flat_mut().chunks_mut(stride).zip(&mut moments.notes);
    for (line, (mean, note)) in lines.enumerate() {
        mean.iter_mut()
            .zip(side.vector(line))
            .for_each(|(to, &from)| *to = from as f32);
        mean[size] = std::mem::replace(&mut mean[0], 1.0);
        let share = (f64::from(side.posterior_variance[line]) / mean_variance.max(1e-30)) as f32;
        *note = Note {
            root_precision: side.precision[line].sqrt(),
            shape: 0,
            share,
        };
    }
    moments
}

/// Makes each pool's shape the sum of its lines' covariances, and gives every line its share of a shape.
pub fn share_out<'a>(
    counts: impl Iterator<Item = usize>,
    posteriors: &[LinePosterior],
    unknowns: usize,
    covariance_sums: impl Iterator<Item = &'a (Kind, Vec<f32>)>,
    moments: &mut Moments,
) {
    let mut sums = Table::zeros(POOLS, packed_len(unknowns));
    for (kind, sum) in covariance_sums {
        if let Kind::Pooled(pool) = kind {
            sums.row_mut(*pool as usize)
                .iter_mut()
                .zip(sum)
                .for_each(|(total, entry)| *total += entry);
        }
    }
    for pool in 0..POOLS {
        move_bias_last(
            &sums.row(pool)[..packed_len(unknowns)],
            unknowns,
            0.0,
            moments.shapes.row_mut(pool),
        );
    }
    let mut posterior_variances = [0.0; POOLS];
    let mut next_single = POOLS as u32..;
    for ((note, posterior), cells) in moments.notes.iter_mut().zip(posteriors).zip(counts) {
        (note.shape, note.share) = match Kind::of(cells, unknowns) {
            Kind::Empty => (0, 0.0),
            Kind::Single => (next_single.next().expect("the range is endless"), 1.0),
            Kind::Pooled(pool) => {
                posterior_variances[pool as usize] += f64::from(posterior.posterior_variance);
                // A share is only ever used in the line's own cells, where it is surer than in a typical one.
                (
                    pool,
                    posterior.posterior_variance * (1.0 - posterior.freedom / cells as f32),
                )
            }
        };
    }
    for note in &mut moments.notes {
        if let Some(total) = posterior_variances.get(note.shape as usize) {
            note.share = (f64::from(note.share) / total.max(1e-30)) as f32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::kernels::packed;

    #[test]
    fn pooled_lines_share_out_their_summed_covariance() {
        let counts = [0, 3, 9, 7, 12, 16, 100_000];
        let posteriors = [1.0, 1.0, 3.0, 1.0, 1.0, 5.0, 2.0].map(|posterior_variance| LinePosterior {
            posterior_variance,
            ..Default::default()
        });
        let sums = [
            (Kind::Single, vec![9.0; 3]),
            (Kind::Pooled(0), vec![1.0, 2.0, 3.0]),
            (Kind::Pooled(0), vec![1.0; 3]),
        ];
        let mut moments = Moments::zeros(counts.len(), singles(counts.into_iter(), 2), 1);
        share_out(counts.into_iter(), &posteriors, 2, sums.iter(), &mut moments);
        let shares: Vec<(u32, f32)> = moments.notes.iter().map(|note| (note.shape, note.share)).collect();
        assert_eq!(
            shares,
            [(0, 0.0), (8, 1.0), (0, 0.75), (9, 1.0), (0, 0.25), (1, 1.0), (7, 1.0)]
        );
        // The bias's variance moves from first to last.
        assert_eq!(
            [(1, 1), (2, 1), (2, 2)].map(|(i, j)| moments.shapes.row(0)[packed(i, j)]),
            [4.0, 3.0, 2.0]
        );
    }
}
