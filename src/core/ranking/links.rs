//! The ridge regression of each column's mask on those of its neighbours.

use crate::cooccurrence::{NEIGHBOURS, Near, nearest, thinned};
use crate::model::Link;
use mc_numeric::control::{available, checkpoint, enter_phase, reserve};
use mc_numeric::kernels::{Table, packed, packed_len, sum_rows};
use mc_numeric::matrix::{Csr, Observed};
use mc_numeric::parallel;

/// A row's weight is its count of cells to this power: long rows say less about any pair of their columns.
const ROW_POWER: f32 = -0.2;
/// The most iterations of conjugate gradients, and the fall in the squared residual that ends them sooner.
const STOPPING: (usize, f32) = (20, 1e-6);
/// The Gram matrices that are held at once take this many bytes, or this many for each cell if that is more.
/// They take at most a quarter of the memory that is left, which changes only the time.
const BATCH_BYTES: (usize, usize) = (64 << 20, 24);

/// One column's neighbours, and their weights under each penalty.
pub struct Incoming {
    pub neighbours: Vec<Near>,
    pub weights: Vec<Vec<f32>>,
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Solves `(gram + diag(ridge)) x = rhs` by conjugate gradients, with Jacobi's preconditioner.
fn solve(gram: &Table, ridge: &[f32], rhs: &[f32]) -> Vec<f32> {
    let size = rhs.len();
    let all: Vec<u32> = (0..size as u32).collect();
    let inverses: Vec<f32> = (0..size).map(|k| 1.0 / (gram.row(k)[k] + ridge[k])).collect();
    let mut solution = vec![0.0; size];
    let mut residual = rhs.to_vec();
    let mut image = vec![0.0; gram.stride()];
    let mut direction = vec![0.0; size];
    let mut scaled = vec![0.0; size];
    let mut progress = f32::INFINITY;
    let mut first = None;
    for _ in 0..STOPPING.0 {
        scaled
            .iter_mut()
            .zip(&residual)
            .zip(&inverses)
            .for_each(|((scaled, residual), inverse)| *scaled = residual * inverse);
        let before = std::mem::replace(&mut progress, dot(&residual, &scaled));
        if progress <= STOPPING.1 * *first.get_or_insert(progress) {
            break;
        }
        direction
            .iter_mut()
            .zip(&scaled)
            .for_each(|(direction, scaled)| *direction = scaled + *direction * progress / before);
        sum_rows(&mut image, gram, &all, &direction);
        image
            .iter_mut()
            .zip(ridge)
            .zip(&direction)
            .for_each(|((image, ridge), direction)| *image += ridge * direction);
        let step = progress / dot(&direction, &image);
        solution
            .iter_mut()
            .zip(&direction)
            .for_each(|(solution, direction)| *solution += step * direction);
        residual
            .iter_mut()
            .zip(&image)
            .for_each(|(residual, image)| *residual -= step * image);
    }
    solution
}

/// Regresses a batch of columns. Each column that is a neighbour has its pairs counted once for the whole batch,
/// and fills in its row of every Gram matrix that it is in.
fn regress_batch(data: &Observed, batch: &mut [Incoming], penalties: &[(f32, f32)]) {
    let mut triangles: Vec<Vec<f32>> = batch
        .iter()
        .map(|col| vec![0.0; packed_len(col.neighbours.len())])
        .collect();
    let mut rows: Vec<Vec<(&[Near], &mut [f32])>> = (0..data.cols.len()).map(|_| Vec::new()).collect();
    for (col, triangle) in batch.iter().zip(&mut triangles) {
        checkpoint();
        let mut rest = &mut triangle[..];
        for (place, near) in col.neighbours.iter().enumerate() {
            rows[near.col as usize].push((
                &col.neighbours,
                rest.split_off_mut(..=place).expect("a triangle has its rows"),
            ));
        }
    }
    let run = data.cols.len().div_ceil(64);
    parallel::for_each(rows.chunks_mut(run).zip((0..).step_by(run)), |(rows, first)| {
        let mut products = vec![0.0; data.cols.len()];
        for (col, rows) in (first..).zip(rows).filter(|(_, rows)| !rows.is_empty()) {
            // A triangle needs only the columns up to this one.
            let earlier = |row: usize| data.rows.entries(row).take_while(move |&(other, _)| other <= col);
            let mut pairs = 0;
            for (row, weight) in data.cols.entries(col) {
                checkpoint();
                earlier(row).for_each(|(other, theirs)| products[other] += weight * theirs);
                pairs += data.rows.count(row);
            }
            for (neighbours, row) in rows {
                row.iter_mut()
                    .zip(*neighbours)
                    .for_each(|(entry, near)| *entry = products[near.col as usize]);
            }
            if 8 * pairs > col {
                products[..=col].fill(0.0);
            } else {
                data.cols
                    .entries(col)
                    .flat_map(|(row, _)| earlier(row))
                    .for_each(|(other, _)| products[other] = 0.0);
            }
        }
    });
    drop(rows);
    parallel::update(batch, 16, |place, col| {
        let triangle = &triangles[place];
        let size = col.neighbours.len();
        let mut gram = Table::zeros(size, size);
        for i in 0..size {
            let row = gram.row_mut(i);
            row[..=i].copy_from_slice(&triangle[packed(i, 0)..=packed(i, i)]);
            (i + 1..size).for_each(|j| row[j] = triangle[packed(j, i)]);
        }
        let rhs: Vec<f32> = col.neighbours.iter().map(|near| near.product).collect();
        let ridge = |&(constant, multiple): &(f32, f32)| {
            (0..size)
                .map(|k| constant + multiple * gram.row(k)[k])
                .collect::<Vec<_>>()
        };
        col.weights = penalties
            .iter()
            .map(|penalty| solve(&gram, &ridge(penalty), &rhs))
            .collect();
    });
}

/// The links that lead to each column that is `wanted`, under each of the `penalties`. `cells` hold their strengths.
pub fn regress(
    cells: Csr,
    penalties: &[(f32, f32)],
    wanted: impl Fn(usize) -> bool + Sync,
    seed: u64,
) -> Vec<Incoming> {
    enter_phase("linking columns");
    let longest = NEIGHBOURS.min(cells.width());
    let targets = (0..cells.width()).filter(|&col| wanted(col)).count();
    let batch_bytes = BATCH_BYTES
        .0
        .max(BATCH_BYTES.1 * cells.cells())
        .min(targets * packed_len(longest) * 6)
        .min((available() / 4).max(1 << 20));
    let _memory =
        reserve(batch_bytes + targets * longest * (size_of::<Near>() + size_of::<Link>() + 4 * penalties.len()));
    let weighted = cells.map_lines(&|row, weights| {
        let of_row = (cells.count(row) as f32).powf(ROW_POWER / 2.0);
        weights
            .iter_mut()
            .zip(cells.line(row).1)
            .for_each(|(weight, strength)| *weight = of_row * strength);
    });
    drop(cells);
    let data = thinned(weighted, seed);
    let mut cols: Vec<Incoming> = nearest(&data, wanted)
        .into_iter()
        .map(|neighbours| Incoming {
            neighbours,
            weights: Vec::new(),
        })
        .collect();
    let batches = targets.div_ceil((batch_bytes / (packed_len(longest) * 5)).max(1));
    for batch in cols.chunks_mut(data.cols.len().div_ceil(batches.max(1))) {
        regress_batch(&data, batch, penalties);
    }
    cols
}

impl Incoming {
    /// The most that the links to this many columns take while they are tuned, in a table with this many cells.
    pub fn bytes(cells: usize, cols: usize) -> usize {
        (cols * cols.min(NEIGHBOURS)).min(cells * NEIGHBOURS) * (size_of::<Near>() + size_of::<Link>() + 12)
    }

    /// Under the penalty at this position.
    pub fn links(&self, penalty: usize) -> impl Iterator<Item = Link> {
        self.neighbours
            .iter()
            .zip(&self.weights[penalty])
            .map(|(near, &weight)| (near.col, weight))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::linalg::Small;
    use mc_numeric::testing::sparse;

    #[test]
    fn links_solve_the_ridge_regression() {
        let cells = sparse(300, 130, 0.2, 1, |row, col| 0.5 + ((row + col) % 3) as f64);
        let mask = Small::from_fn(300, 130, |row, col| {
            cells
                .get(row, col)
                .map_or(0.0, |value| value * (cells.count(row) as f64).powf(-0.1))
        });
        for (col, found) in regress(cells.map(|_, _, value| value as f32), &[(20.0, 0.5)], |_| true, 0)
            .iter()
            .enumerate()
            .step_by(13)
        {
            let design = mask.select_columns(
                &found
                    .neighbours
                    .iter()
                    .map(|near| near.col as usize)
                    .collect::<Vec<_>>(),
            );
            let gram = design.tr_mul(&design);
            let ridge = Small::from_diagonal(&gram.diagonal().map(|count| 20.0 + 0.5 * count));
            let exact = (gram + ridge)
                .cholesky()
                .unwrap()
                .solve(&design.tr_mul(&mask.column(col)));
            assert!(
                found
                    .links(0)
                    .zip(&exact)
                    .all(|((_, weight), exact)| (f64::from(weight) - exact).abs() < 3e-3)
            );
        }
    }
}
