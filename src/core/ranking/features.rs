//! Learns from the cells how much each category of the features tells. `model::choice::affinity` has the model.

use crate::comparison::SIGNIFICANT;
use crate::features::Categories;
use crate::model::{Affinity, Category, Leanings};
use crate::schema::Dataset;
use mc_numeric::control::{Reservation, checkpoint, reserve};
use mc_numeric::matrix::{Axis, Csr, Pair};
use std::sync::Arc;

/// A line counts toward a prior in proportion to its cells, once it has more than about this many.
const SHORT_LINE: f64 = 10.0;
/// The least and the most variance that lifts are taken to have.
const VARIANCES: (f64, f64) = (1e-4, 100.0);
/// A category's effect on a column's count is shrunk as if by this many columns.
const SHRINKAGE: f64 = 5.0;

/// What the features of both axes come to.
#[derive(Default)]
pub struct Described {
    pub affinities: Pair<Option<Affinity>>,
    /// By column. Empty if neither axis has features.
    pub cols: Vec<Arc<Leanings>>,
    _memory: Option<Reservation>,
}

/// Each line's categories, with its shares.
fn listed(categories: Option<&Categories>, lines: usize) -> Vec<Vec<(u32, f32)>> {
    let of_line = |line: usize| {
        let all = categories.iter().flat_map(|categories| categories.shares.entries(line));
        all.map(|(category, share)| (category as u32, share)).collect()
    };
    (0..lines).map(of_line).collect()
}

/// `cells` are by the lines of the other axis, and `members` gives the categories of each position.
///
/// The variance of the lifts is what the tallies have beyond the binomial's, by the method of moments, less what chance
/// could give.
fn fit(categories: &Categories, members: &[Vec<(u32, f32)>], cells: &Csr) -> Affinity {
    // With w = 1 / (total + SHORT_LINE). For each category: Σ n, Σ w n² and Σ w n total.
    let mut sums = vec![[0.0f64; 3]; categories.feature_of.len()];
    // Σ total, Σ w total², Σ w Σ strength², and Σ of the square of the last.
    let mut all = [0.0f64; 4];
    for line in 0..cells.len() {
        checkpoint();
        let leanings = Leanings::new(
            Vec::new(),
            cells.entries(line).map(|(other, weight)| (weight, &members[other][..])),
        );
        let total = f64::from(leanings.total);
        let weight = 1.0 / (total + SHORT_LINE);
        let squares: f64 = cells
            .entries(line)
            .map(|(_, strength)| f64::from(strength * strength))
            .sum();
        let terms = [
            total,
            weight * total * total,
            weight * squares,
            (weight * squares).powi(2),
        ];
        all.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        for (category, tally) in leanings.tallies {
            let (sums, tally) = (&mut sums[category as usize], f64::from(tally));
            *sums = [
                sums[0] + tally,
                sums[1] + weight * tally * tally,
                sums[2] + weight * tally * total,
            ];
        }
    }
    let of_category = |&[cells, squares, products]: &[f64; 3]| {
        let share = (cells / all[0]).min(1.0);
        let expected = share * share * all[1];
        let excess = squares - 2.0 * share * products + expected - share * (1.0 - share) * all[2];
        let by_chance = SIGNIFICANT * share * (1.0 - share) * (2.0 * all[3]).sqrt();
        let variance = ((excess - by_chance) / expected.max(1e-30)).clamp(VARIANCES.0, VARIANCES.1);
        Category {
            share: share as f32,
            prior: (1.0 / variance) as f32,
        }
    };
    let fitted: Vec<Category> = sums.iter().map(of_category).collect();
    // How much each feature tells: the mean over its cells of about the variance of the log lift.
    let mut told = vec![[0.0f32; 2]; categories.feature_of.iter().max().map_or(0, |last| last + 1)];
    for (category, &feature) in fitted.iter().zip(&categories.feature_of) {
        told[feature][0] += category.share * (1.0 / category.prior).ln_1p();
        told[feature][1] += category.share;
    }
    let told = told.iter().map(|[sum, shares]| sum / shares.max(1.0));
    let power = told.clone().fold(0.0, f32::max) / told.sum::<f32>().max(f32::MIN_POSITIVE);
    Affinity {
        categories: fitted,
        power: power.min(1.0),
    }
}

impl Described {
    /// `strengths` are those of the cells of `data`.
    pub fn new(data: &Dataset, strengths: &Csr) -> Self {
        if data.categories.rows.is_none() && data.categories.cols.is_none() {
            return Self::default();
        }
        let memberships = data
            .categories
            .map(|all| all.as_ref().map_or(0, |all| all.shares.cells()));
        let _working = reserve((strengths.cells() + memberships.sum()) * 16 + data.shape().sum() * 200);
        let members = Pair::from_fn(|axis| listed(data.categories[axis].as_ref(), data.shape()[axis]));
        let by_column = strengths.transposed();
        let tallies = data
            .categories
            .rows
            .as_ref()
            .map_or(0, |all| all.bytes_of_tallies(&by_column));
        let memory = reserve(tallies + memberships.cols * size_of::<(u32, f32)>());
        let affinity = |axis: Axis| {
            Some(fit(
                data.categories[axis].as_ref()?,
                &members[axis],
                axis.orient(&by_column, strengths).0,
            ))
        };
        let of_col = |col: usize| {
            let cells = by_column
                .entries(col)
                .map(|(row, strength)| (strength, &members.rows[row][..]));
            Arc::new(Leanings::new(members.cols[col].clone(), cells))
        };
        Self {
            affinities: Pair::side_by_side(affinity),
            cols: by_column.per_line(of_col),
            _memory: Some(memory),
        }
    }
}

/// For each column that has categories and no cells, the count that is typical of those in its categories.
///
/// Where many columns have no cells, most are not new but unwanted, so each is expected to get less.
pub fn typical_counts(categories: &Categories, counts: &[f32], is_chosen: impl Fn(usize) -> bool) -> Vec<(usize, f32)> {
    let shares = &categories.shares;
    let log_count = |col: usize| f64::from(counts[col]).ln_1p();
    let (known, new): (Vec<usize>, Vec<usize>) = (0..counts.len()).partition(|&col| is_chosen(col));
    let mean = known.iter().map(|&col| log_count(col)).sum::<f64>() / known.len().max(1) as f64;
    let mut sums = vec![(0.0, SHRINKAGE); shares.width()];
    for &col in &known {
        checkpoint();
        for (category, _) in shares.entries(col) {
            sums[category] = (sums[category].0 + log_count(col) - mean, sums[category].1 + 1.0);
        }
    }
    let wanted = known.len() as f64 / counts.len() as f64;
    let typical = |col: usize| {
        let (mut effect, mut total) = (0.0, 0.0);
        for (category, share) in shares.entries(col) {
            effect += f64::from(share) * sums[category].0 / sums[category].1;
            total += f64::from(share * share);
        }
        (col, (wanted * (mean + effect / total).exp_m1().max(0.0)) as f32)
    };
    new.into_iter()
        .filter(|&col| shares.count(col) > 0)
        .map(typical)
        .collect()
}
