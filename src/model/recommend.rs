//! The best columns for a row, and the lines most like a given one.

use super::{Estimate, Head, Profile};
use crate::kernels::dot;

/// A column with fewer cells than this, and under half the average, is recommended only after all the others.
const ENOUGH_CELLS: usize = 5;

/// The `count` lines with the greatest keys, greatest first. Ties go to the lower line.
fn best<const N: usize>(keyed: impl Iterator<Item = (usize, [f64; N])>, count: usize) -> Vec<(usize, [f64; N])> {
    let order = |a: &(usize, [f64; N]), b: &(usize, [f64; N])| {
        a.1.iter().zip(&b.1).map(|(a, b)| b.total_cmp(a)).find(|order| order.is_ne()).unwrap_or(a.0.cmp(&b.0))
    };
    let mut keyed: Vec<_> = keyed.collect();
    if count < keyed.len() {
        keyed.select_nth_unstable_by(count, order);
        keyed.truncate(count);
    }
    keyed.sort_unstable_by(order);
    keyed
}

impl Head {
    /// Ranks `candidates` by the unclipped estimate. An unknown row gets the most observed of the well-liked columns.
    pub fn recommend(
        &self,
        row: Option<&Profile>,
        cols: &[Profile],
        candidates: impl Iterator<Item = usize>,
        count: usize,
    ) -> Vec<(usize, Estimate)> {
        let row = row.filter(|row| row.cells > 0);
        let enough = ENOUGH_CELLS.min(self.cells / cols.len().max(1) / 2).max(1);
        let average = self.raw(None, None).mean;
        let key = |col: &Profile| {
            let (mean, trusted) = (self.raw(row, Some(col)).mean, col.cells as usize >= enough);
            match row {
                Some(_) => [f64::from(trusted), 0.0, mean],
                None => [f64::from(trusted) * 2.0 + f64::from(mean >= average), f64::from(col.cells), mean],
            }
        };
        let chosen = best(candidates.map(|col| (col, key(&cols[col]))), count);
        chosen.into_iter().map(|(col, _)| (col, self.estimate(row, Some(&cols[col])))).collect()
    }

    /// The other lines whose factors point most nearly the way `line`'s do, with the cosine between them.
    ///
    /// Each line's doubt is added to its squared length, so a line that is barely known resembles no other much.
    pub fn similar(&self, lines: &[Profile], line: usize, count: usize) -> Vec<(usize, f64)> {
        let product = |a: &Profile, b: &Profile| {
            let in_blocks = a.memberships.iter().filter_map(|ours| {
                let (theirs, block) = (b.membership(ours.block as usize)?, &self.blocks[ours.block as usize]);
                Some(block.traits.weight * dot(&ours.latent.vector[1..], &theirs.latent.vector[1..]))
            });
            dot(&a.background.vector[1..], &b.background.vector[1..]) + in_blocks.sum::<f64>()
        };
        let length = |profile: &Profile| (product(profile, profile) + f64::from(profile.background.doubt)).sqrt();
        let (target, target_length) = (&lines[line], length(&lines[line]));
        let others = lines.iter().enumerate().filter(|(other, profile)| *other != line && profile.cells > 0);
        let cosines = others.filter(|_| target.cells > 0).map(|(other, profile)| {
            let cosine = product(target, profile) / (target_length * length(profile)).max(f64::MIN_POSITIVE);
            (other, [cosine.clamp(-1.0, 1.0)])
        });
        best(cosines, count).into_iter().map(|(other, [cosine])| (other, cosine)).collect()
    }
}
