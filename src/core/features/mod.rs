//! What a table says of some rows or columns: as numbers for estimates, and as categories for ranking.

mod categories;
mod numbers;

pub use categories::{Categories, MOST_CATEGORIES};
pub use numbers::{MOST_NUMBERS, encode};

/// Rarer categories teach nothing.
const FEWEST_LINES: usize = 3;

/// One column of a table of features, as (line, value).
pub enum Feature {
    Numbers(Vec<(u32, f64)>),
    /// Categories are numbered from zero, and a line may have several.
    Categories(Vec<(u32, u32)>),
}

/// The lines of one category, rising. Each has a share that gives its categories unit length in all.
type Members = Vec<(u32, f64)>;

/// The members of each category that some lines have and others lack, from (line, category). The largest come first.
fn by_category(cells: &[(u32, u32)], lines: usize) -> Vec<Members> {
    let mut cells = cells.to_vec();
    cells.sort_unstable_by_key(|&(line, category)| (category, line));
    cells.dedup();
    let mut counts = vec![0.0f64; lines];
    cells.iter().for_each(|cell| counts[cell.0 as usize] += 1.0);
    let known = counts.iter().filter(|&&count| count > 0.0).count();
    let with_share = |cell: &(u32, u32)| (cell.0, counts[cell.0 as usize].powf(-0.5));
    let mut categories: Vec<Members> = cells
        .chunk_by(|a, b| a.1 == b.1)
        .filter(|members| (FEWEST_LINES..known).contains(&members.len()))
        .map(|members| members.iter().map(with_share).collect())
        .collect();
    // Members settle ties, since the categories' numbers depend on the order of the input.
    categories.sort_by(|a, b| {
        b.len()
            .cmp(&a.len())
            .then_with(|| a.iter().map(|cell| cell.0).cmp(b.iter().map(|cell| cell.0)))
    });
    categories
}

/// The share of the `sorted` values that are below `value`, with half of those that equal it.
fn quantile(sorted: &[f64], value: f64) -> f64 {
    let ranks = sorted.partition_point(|&other| other < value) + sorted.partition_point(|&other| other <= value);
    ranks as f64 / (2 * sorted.len()) as f64
}
