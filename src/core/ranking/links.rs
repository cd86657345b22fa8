//! The ridge regression of each column's mask on those of its neighbours.

use super::grams::map_grams;
use crate::cooccurrence::{NEIGHBOURS, Near, nearest, thinned};
use crate::model::{Link, Predecessor};
use mc_numeric::control::{available, enter_phase, reserve};
use mc_numeric::kernels::{Table, packed_len, sum_rows};
use mc_numeric::matrix::{Csr, Observed};
use ndarray::{aview1, azip};

/// A row's weight is its count of cells to this power: long rows say less about any pair of their columns.
const ROW_POWER: f32 = -0.2;
/// The most iterations of conjugate gradients, and the fall in the squared residual that ends them sooner.
const STOPPING: (usize, f32) = (20, 1e-6);
/// The Gram matrices that are held at once take the most of these, but at most a quarter of the memory that is left.
const LEAST_GRAM_BYTES: usize = 64 << 20;
const GRAM_BYTES_PER_CELL: usize = 24;
const GRAM_BYTES_PER_COLUMN: usize = 4500;

/// One column's neighbours, and their weights under each penalty.
pub struct Incoming {
    /// Each one's number and cosine.
    neighbours: Vec<(u32, f32)>,
    weights: Vec<Vec<f32>>,
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    aview1(a).dot(&aview1(&b[..a.len()]))
}

/// Regresses the column at the place `own` of a Gram matrix on the others: `(gram + diag(ridge)) x = gram[own]`, by
/// conjugate gradients with Jacobi's preconditioner. `x` has no entry for `own`.
fn solve(gram: &Table, own: usize, ridge: &[f32]) -> Vec<f32> {
    let size = ridge.len();
    let all: Vec<u32> = (0..size as u32).collect();
    let mut inverses: Vec<f32> = (0..size).map(|k| 1.0 / (gram.row(k)[k] + ridge[k])).collect();
    inverses[own] = 0.0;
    let mut residual = gram.row(own)[..size].to_vec();
    let [mut solution, mut direction, mut scaled] = [size; 3].map(|size| vec![0.0; size]);
    let mut image = vec![0.0; gram.stride()];
    let mut progress = f32::INFINITY;
    let mut first = None;
    for _ in 0..STOPPING.0 {
        azip!((scaled in &mut scaled, residual in &residual, inverse in &inverses) *scaled = residual * inverse);
        let before = std::mem::replace(&mut progress, dot(&residual, &scaled));
        if progress <= STOPPING.1 * *first.get_or_insert(progress) {
            break;
        }
        let kept = progress / before;
        azip!((direction in &mut direction, scaled in &scaled) *direction = scaled + *direction * kept);
        sum_rows(&mut image, gram, &all, &direction);
        let image = &mut image[..size];
        azip!((image in &mut *image, ridge in ridge, direction in &direction) *image += ridge * direction);
        let step = progress / dot(&direction, image);
        azip!((solution in &mut solution, direction in &direction) *solution += step * direction);
        azip!((residual in &mut residual, image in &*image) *residual -= step * image);
    }
    solution.remove(own);
    solution
}

impl Incoming {
    /// From each neighbour's number, with its cosine and its link under one penalty.
    pub fn of(list: Vec<(u32, (f32, f32))>) -> Self {
        let (neighbours, links) = list
            .into_iter()
            .map(|(col, (cosine, link))| ((col, cosine), link))
            .unzip();
        Self {
            neighbours,
            weights: vec![links],
        }
    }

    /// Under the first penalty.
    pub fn predecessors(&self) -> impl Iterator<Item = Predecessor> {
        let both = self.neighbours.iter().zip(&self.weights[0]);
        both.map(|(&(col, cosine), &link)| Predecessor { col, cosine, link })
    }

    /// The neighbours of `col` and that column itself, rising.
    fn members(&self, col: usize) -> Vec<u32> {
        let mut members: Vec<u32> = self.neighbours.iter().map(|near| near.0).collect();
        if !members.is_empty() {
            members.insert(members.partition_point(|&other| (other as usize) < col), col as u32);
        }
        members
    }

    /// The most that the links to this many columns take while they are tuned, in a table with this many cells.
    pub fn bytes(cells: usize, cols: usize) -> usize {
        (cols * cols.min(NEIGHBOURS)).min(cells * NEIGHBOURS) * (size_of::<Near>() + size_of::<Link>() + 12)
    }

    /// Under the penalty at this position.
    pub fn links(&self, penalty: usize) -> impl Iterator<Item = Link> {
        self.neighbours
            .iter()
            .zip(&self.weights[penalty])
            .map(|(near, &weight)| (near.0, weight))
    }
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
    let gram_bytes = LEAST_GRAM_BYTES
        .max(GRAM_BYTES_PER_CELL * cells.cells())
        .max(GRAM_BYTES_PER_COLUMN * targets)
        .min(targets * packed_len(longest + 1) * 6)
        .min((available() / 4).max(1 << 20));
    let _memory =
        reserve(gram_bytes + targets * longest * (size_of::<Near>() + size_of::<Link>() + 4 + 4 * penalties.len()));
    let weighted = cells.map_lines(&|row, weights| {
        let of_row = (cells.count(row) as f32).powf(ROW_POWER / 2.0);
        weights
            .iter_mut()
            .zip(cells.line(row).1)
            .for_each(|(weight, strength)| *weight = of_row * strength);
    });
    drop(cells);
    let data = Observed::from_rows(thinned(&weighted, seed).unwrap_or(weighted));
    let unweighted = |list: Vec<Near>| Incoming {
        neighbours: list.iter().map(|near| (near.col, near.cosine)).collect(),
        weights: vec![Vec::new(); penalties.len()],
    };
    let mut cols: Vec<Incoming> = nearest(&data.rows, &data.cols, 0.0, wanted)
        .into_iter()
        .map(unweighted)
        .collect();
    let members: Vec<Vec<u32>> = cols.iter().enumerate().map(|(col, own)| own.members(col)).collect();
    let weights = map_grams(&data, &members, gram_bytes, |col, gram| {
        let own = members[col].partition_point(|&other| (other as usize) < col);
        let under = |&(constant, multiple): &(f32, f32)| {
            let ridge = (0..members[col].len()).map(|k| constant + multiple * gram.row(k)[k]);
            solve(gram, own, &ridge.collect::<Vec<_>>())
        };
        penalties.iter().map(under).collect()
    });
    for (col, weights) in cols.iter_mut().zip(weights) {
        if let Some(weights) = weights {
            col.weights = weights;
        }
    }
    cols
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
            let design = mask.select_columns(&found.neighbours.iter().map(|near| near.0 as usize).collect::<Vec<_>>());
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
