//! The Gram matrices of many small sets of columns: parts of `XᵀX`, which is too large to hold if the table is wide.

use mc_numeric::control::{checkpoint, zeroed};
use mc_numeric::kernels::{Table, packed, packed_len};
use mc_numeric::matrix::{Observed, split_by_lengths};
use mc_numeric::parallel;

/// The bytes of an entry, with its share of the lists that lead to it.
const BYTES_PER_ENTRY: usize = 5;
/// The columns are shared among this many tasks.
const TASKS: usize = 64;
/// A column's rows lie far apart in memory, so each is prefetched this many rows before its turn.
const ROWS_AHEAD: usize = 3;
const ROWS_PER_CHECKPOINT: usize = 64;

/// Adds to `products` those of a column with each one up to itself, which is the last that `products` has a place for.
fn add_products(data: &Observed, products: &mut [f32]) {
    let (rows, owns) = data.cols.line(products.len() - 1);
    for (place, (&row, own)) in rows.iter().zip(owns).enumerate() {
        if place.is_multiple_of(ROWS_PER_CHECKPOINT) {
            checkpoint();
        }
        if let Some(&later) = rows.get(place + ROWS_AHEAD) {
            data.rows.prefetch(later as usize);
        }
        for (other, theirs) in data.rows.entries(row as usize) {
            let Some(product) = products.get_mut(other) else { break };
            *product += own * theirs;
        }
    }
}

/// Undoes [`add_products`], by whichever way is quicker.
fn clear_products(data: &Observed, products: &mut [f32]) {
    let rows = || data.cols.entries(products.len() - 1).map(|cell| cell.0);
    if 8 * rows().map(|row| data.rows.count(row)).sum::<usize>() > products.len() {
        return products.fill(0.0);
    }
    for row in rows() {
        for (other, _) in data.rows.entries(row) {
            let Some(product) = products.get_mut(other) else { break };
            *product = 0.0;
        }
    }
}

/// The symmetric matrix whose rows `write` gives, each as far as the diagonal.
fn symmetric(size: usize, write: impl Fn(usize, &mut [f32])) -> Table {
    let mut gram = Table::zeros(size, size);
    let stride = gram.stride();
    for i in 0..size {
        let (above, row) = gram.flat_mut().split_at_mut(i * stride);
        write(i, &mut row[..=i]);
        for (earlier, &entry) in above.chunks_exact_mut(stride).zip(&*row) {
            earlier[i] = entry;
        }
    }
    gram
}

fn pick(picked: &mut [f32], products: &[f32], cols: &[u32]) {
    for (entry, &col) in picked.iter_mut().zip(cols) {
        *entry = products[col as usize];
    }
}

/// The packed triangle of all of `XᵀX`.
fn whole(data: &Observed) -> Vec<f32> {
    let width = data.cols.len();
    let mut triangle = zeroed(packed_len(width));
    let mut rows = split_by_lengths(&mut triangle, 1..=width);
    // The longest come first, so that no thread is left with one of them at the end.
    rows.reverse();
    parallel::update(&mut rows, width.div_ceil(TASKS), |_, row| add_products(data, row));
    triangle
}

/// Writes the packed triangles of the `sets` to the start of `buffer`, and gives them. Each column that is in a set has
/// its products summed once, and fills in its row of every triangle that it is in.
fn triangles<'a>(data: &Observed, sets: &[Vec<u32>], buffer: &'a mut [f32]) -> Vec<&'a mut [f32]> {
    let width = data.cols.len();
    let mut triangles = split_by_lengths(buffer, sets.iter().map(|set| packed_len(set.len())));
    let mut counts = vec![0; width];
    sets.iter().flatten().for_each(|&col| counts[col as usize] += 1);
    let mut rows: Vec<Vec<(&[u32], &mut [f32])>> = counts.into_iter().map(Vec::with_capacity).collect();
    for (set, triangle) in sets.iter().zip(&mut triangles) {
        checkpoint();
        for (&col, row) in set.iter().zip(split_by_lengths(triangle, 1..=set.len())) {
            rows[col as usize].push((set, row));
        }
    }
    let run = width.div_ceil(TASKS);
    parallel::for_each(rows.chunks_mut(run).zip((0..).step_by(run)), |(rows, first)| {
        let mut products = vec![0.0; first + rows.len()];
        for (col, rows) in (first..).zip(rows).filter(|(_, rows)| !rows.is_empty()) {
            let products = &mut products[..=col];
            add_products(data, products);
            rows.iter_mut().for_each(|(set, row)| pick(row, products, set));
            clear_products(data, products);
        }
    });
    drop(rows);
    triangles
}

/// Gives `work` the number and the Gram matrix of each of the `sets` that is not empty. Their columns rise.
/// About `bytes` of products are held at once, which changes only the time.
pub fn map_grams<T: Send>(
    data: &Observed,
    sets: &[Vec<u32>],
    bytes: usize,
    work: impl Fn(usize, &Table) -> T + Sync,
) -> Vec<Option<T>> {
    const RUN: usize = 16;
    let of_set = |number: usize, write: &dyn Fn(usize, &mut [f32])| {
        let size = sets[number].len();
        (size > 0).then(|| work(number, &symmetric(size, write)))
    };
    let entries = |sets: &[Vec<u32>]| sets.iter().map(|set| packed_len(set.len())).sum::<usize>();
    let room = (bytes / BYTES_PER_ENTRY).max(1);
    if packed_len(data.cols.len()) <= room.min(2 * entries(sets)) {
        let all = whole(data);
        return parallel::tabulate(sets.len(), RUN, |number| {
            let set = &sets[number];
            of_set(number, &|i, row| pick(row, &all[packed(set[i] as usize, 0)..], set))
        });
    }
    let share = entries(sets).div_ceil(entries(sets).div_ceil(room).max(1));
    let mut buffer = zeroed(share + sets.iter().map(|set| packed_len(set.len())).max().unwrap_or(0));
    let mut results = Vec::with_capacity(sets.len());
    while results.len() < sets.len() {
        let (first, mut taken) = (results.len(), 0);
        let fits = |set: &&Vec<u32>| {
            let fits = taken <= share;
            taken += packed_len(set.len());
            fits
        };
        let count = sets[first..].iter().take_while(fits).count();
        let triangles = triangles(data, &sets[first..first + count], &mut buffer);
        results.extend(parallel::tabulate(count, RUN, |k| {
            of_set(first + k, &|i, row| {
                row.copy_from_slice(&triangles[k][packed(i, 0)..=packed(i, i)])
            })
        }));
    }
    results
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::testing::sparse;

    #[test]
    fn the_entries_are_plain_sums_however_many_are_held() {
        for share in [0.01, 0.3] {
            let cells = sparse(200, 150, share, 1, |row, col| ((row + col) % 5) as f64);
            let data = Observed::from_rows(cells.map(|_, _, value| value as f32));
            let sets: Vec<Vec<u32>> = (0..160)
                .map(|k| (k..150).step_by(1 + k as usize % 9).collect())
                .collect();
            let product = |a: u32, b: u32| {
                let terms = data.cols.entries(a as usize);
                terms
                    .filter_map(|(row, own)| Some(own * data.rows.get(row, b as usize)?))
                    .sum::<f32>()
            };
            for bytes in [0, 40_000, 1 << 20] {
                let are_right = map_grams(&data, &sets, bytes, |number, gram| {
                    let mut rows = sets[number].iter().enumerate().step_by(5);
                    rows.all(|(i, &a)| {
                        gram.row(i)
                            .iter()
                            .zip(&sets[number])
                            .all(|(&entry, &b)| entry == product(a, b))
                    })
                });
                assert_eq!(are_right, [vec![Some(true); 150], vec![None; 10]].concat());
            }
        }
    }
}
