//! Makes a new fit look like the one before it, where the choice is free: in its numbers, signs and basis.

use super::{Component, Latent, Model, Profile};
use mc_numeric::control::checkpoint;
use mc_numeric::linalg::{Small, nearest_rotation};
use mc_numeric::matrix::{Axis, Pair};
use nalgebra::{DVector, DVectorView};

/// Blocks whose members have a higher F-score than this are the same block.
const SAME_BLOCK: f64 = 0.4;

/// For each line of a new matrix, its number in an old model, if it had one.
pub type OldNumbers = Pair<Vec<Option<u32>>>;

/// Pairs new things with old ones, the most alike first. `likeness` has a row for each new one.
pub fn best_matches(likeness: &Small, least: f64) -> Vec<Option<usize>> {
    let mut pairs: Vec<_> = (0..likeness.nrows())
        .flat_map(|new| (0..likeness.ncols()).map(move |old| (new, old)))
        .collect();
    pairs.retain(|&pair| likeness[pair] > least);
    pairs.sort_by(|&a, &b| likeness[b].total_cmp(&likeness[a]));
    let mut matches = vec![None; likeness.nrows()];
    for (new, old) in pairs {
        if matches[new].is_none() && !matches.contains(&Some(old)) {
            matches[new] = Some(old);
        }
    }
    matches
}

/// A line's place in the background (`None`) or in a block.
fn latent_in(profile: &Profile, block: Option<usize>) -> Option<&Latent> {
    block.map_or(Some(&profile.background), |block| {
        profile.membership(block).map(|member| &member.latent)
    })
}

fn factors_of(latent: &Latent) -> DVectorView<'_, f64> {
    DVectorView::from_slice(&latent.vector[1..], latent.vector.len() - 1)
}

fn rotate(latent: &mut Latent, turn: &Small) {
    let turned: DVector<f64> = turn.tr_mul(&factors_of(latent));
    latent.vector[1..].copy_from_slice(turned.as_slice());
}

impl Component {
    fn rotate(&mut self, turn: &Small) {
        let mut with_bias = Small::identity(turn.nrows() + 1, turn.nrows() + 1);
        with_bias.view_mut((1, 1), turn.shape()).copy_from(turn);
        for axis in Axis::BOTH {
            let population = &mut self.populations[axis];
            rotate(&mut population.unknown, turn);
            population.covariance = with_bias.tr_mul(&population.covariance) * &with_bias;
            population.uncertainty = with_bias.tr_mul(&population.uncertainty) * &with_bias;
        }
    }
}

impl Model {
    /// Takes over the old model's block numbers, signs and basis. No estimate changes, and no distance between factors.
    /// It gives the rotation of the background's factors, if there was one.
    pub fn follow(&mut self, old: &Self, old_numbers: &OldNumbers) -> Option<Small> {
        let matches = self.keep_block_tags(old, old_numbers);
        let turn = self.align(None, old, None, old_numbers);
        for (position, before) in matches.into_iter().enumerate().filter(|(_, before)| before.is_some()) {
            self.align(Some(position), old, before, old_numbers);
        }
        self.update_mirrors();
        turn
    }

    /// In a symmetric model, gives each line a copy of its id's place on the other axis.
    pub fn update_mirrors(&mut self) {
        if !self.head.symmetric {
            return;
        }
        let place = |line: &Profile| Some(Box::new((line.background.clone(), line.memberships.clone())));
        for (row, col) in self.profiles.rows.iter_mut().zip(&mut self.profiles.cols) {
            checkpoint();
            row.mirror = place(col);
            col.mirror = place(row);
        }
    }

    /// The present and the old profile of each line of `axis` that has both.
    pub(super) fn in_common<'a>(
        &'a self,
        old: &'a Self,
        old_numbers: &'a OldNumbers,
        axis: Axis,
    ) -> impl Iterator<Item = (&'a Profile, &'a Profile)> {
        let lines = self.profiles[axis]
            .iter()
            .zip(&old_numbers[axis])
            .inspect(|_| checkpoint());
        lines.filter_map(move |(profile, line)| Some((profile, &old.profiles[axis][(*line)? as usize])))
    }

    /// Gives each block the number of the old one that it is most like, and the same sign of loading.
    /// Other blocks take numbers that the model has never used. Returns the old blocks' positions.
    fn keep_block_tags(&mut self, old: &Self, old_numbers: &OldNumbers) -> Vec<Option<usize>> {
        let mut likeness = Small::zeros(self.head.blocks.len(), old.head.blocks.len());
        let mut agreement = likeness.clone();
        for (profile, before) in Axis::BOTH
            .into_iter()
            .flat_map(|axis| self.in_common(old, old_numbers, axis))
        {
            for then in &before.memberships {
                for now in &profile.memberships {
                    let pair = (now.block as usize, then.block as usize);
                    likeness[pair] +=
                        2.0 / (self.head.blocks[pair.0].size.sum() + old.head.blocks[pair.1].size.sum()) as f64;
                    agreement[pair] += f64::from(now.loading * then.loading);
                }
            }
        }
        let matches = best_matches(&likeness, SAME_BLOCK);
        self.head.last_block = old.head.last_block;
        for (block, before) in self.head.blocks.iter_mut().zip(&matches) {
            self.head.last_block += u32::from(before.is_none());
            block.traits.number = before.map_or(self.head.last_block, |before| old.head.blocks[before].traits.number);
        }
        let profiles = self.profiles.rows.iter_mut().chain(&mut self.profiles.cols);
        for membership in profiles.flat_map(|profile| &mut profile.memberships) {
            let position = membership.block as usize;
            if matches[position].is_some_and(|before| agreement[(position, before)] < 0.0) {
                membership.loading = -membership.loading;
            }
        }
        matches
    }

    /// Turns the factors of the background or of a block as near to the old ones as a rotation can: Procrustes.
    fn align(
        &mut self,
        block: Option<usize>,
        old: &Self,
        old_block: Option<usize>,
        old_numbers: &OldNumbers,
    ) -> Option<Small> {
        let rank = block
            .map_or(&self.head.background, |block| &self.head.blocks[block].component)
            .rank();
        let mut cross = Small::zeros(rank, rank);
        for (profile, before) in Axis::BOTH
            .into_iter()
            .flat_map(|axis| self.in_common(old, old_numbers, axis))
        {
            if let Some((now, then)) = latent_in(profile, block).zip(latent_in(before, old_block)) {
                let shared = rank.min(then.vector.len() - 1);
                cross
                    .columns_mut(0, shared)
                    .ger(1.0, &factors_of(now), &factors_of(then).rows(0, shared), 1.0);
            }
        }
        let turn = nearest_rotation(cross)?;
        block
            .map_or(&mut self.head.background, |block| {
                &mut self.head.blocks[block].component
            })
            .rotate(&turn);
        for profile in self.profiles.rows.iter_mut().chain(&mut self.profiles.cols) {
            checkpoint();
            let member = profile
                .memberships
                .iter_mut()
                .find(|member| Some(member.block as usize) == block);
            match member {
                Some(member) => rotate(&mut member.latent, &turn),
                None if block.is_none() => rotate(&mut profile.background, &turn),
                None => {}
            }
        }
        Some(turn)
    }
}
