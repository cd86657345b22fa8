//! Estimates for every column of a row at once.
//!
//! One cell looks up each of its column's neighbours among the row's residuals, and mostly in vain. A whole row goes
//! the other way, from each residual to the columns that it counts for.

use super::nearby::{Nearby, neighbours_of, residuals_of};
use super::{Estimate, Model, Neighbour};
use mc_numeric::control::{checkpoint, reserve};

/// Gives exactly what [`Model::estimate`] does.
pub struct WholeRows<'a> {
    model: &'a Model,
    /// For each column, those that have it as a neighbour.
    followers: Vec<Vec<Neighbour>>,
}

impl<'a> WholeRows<'a> {
    /// For a model that has just been fitted.
    pub fn new(model: &'a Model) -> Self {
        let cols = &model.profiles.cols;
        let mut counts = vec![0; cols.len()];
        for profile in cols {
            checkpoint();
            neighbours_of(Some(profile))
                .iter()
                .for_each(|near| counts[near.col as usize] += 1);
        }
        let _memory = reserve(counts.iter().sum::<usize>() * size_of::<Neighbour>());
        let mut followers: Vec<Vec<Neighbour>> = counts.into_iter().map(Vec::with_capacity).collect();
        for (col, profile) in (0..).zip(cols) {
            checkpoint();
            for &near in neighbours_of(Some(profile)) {
                followers[near.col as usize].push(Neighbour { col, ..near });
            }
        }
        Self { model, followers }
    }

    /// The row's estimates, by column.
    pub fn row(&self, row: usize) -> impl Fn(usize) -> Estimate {
        let Model { head, profiles } = self.model;
        let row = profiles.rows.get(row);
        let mut nearby = vec![Nearby::at_time(&head.corrections, row, None); self.followers.len()];
        for &(col, residual) in residuals_of(row) {
            for follower in &self.followers[col as usize] {
                nearby[follower.col as usize].add(follower, residual);
            }
        }
        move |col| head.estimate_beside(row, profiles.cols.get(col), &nearby[col])
    }
}
