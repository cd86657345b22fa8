//! The lines that are most like a given one.

use super::{Head, Profile, best};
use mc_numeric::kernels::dot;
use mc_numeric::matrix::Axis;

impl Head {
    /// The other lines whose factors point most nearly the way `target`'s do, with the cosine between them.
    ///
    /// Each line's posterior variance is added to its squared length, so a line that is barely known resembles no other
    /// much.
    pub fn similar(&self, axis: Axis, lines: &[Profile], target: &Profile, count: usize) -> Vec<(usize, f64)> {
        let product = |a: &Profile, b: &Profile| {
            let in_blocks = a.memberships.iter().filter_map(|ours| {
                let theirs = b.membership(ours.block as usize)?;
                let block = &self.blocks[ours.block as usize];
                Some(block.traits.role.weight() * dot(&ours.latent.vector[1..], &theirs.latent.vector[1..]))
            });
            dot(&a.background.vector[1..], &b.background.vector[1..]) + in_blocks.sum::<f64>()
        };
        let length =
            |profile: &Profile| (product(profile, profile) + f64::from(profile.background.posterior_variance)).sqrt();
        let target_length = length(target);
        // Who had both is better evidence than a few factors, so a column of events has its neighbours first.
        let near = target.predecessors();
        let least = near.iter().map(|near| f64::from(near.cosine)).fold(1.0, f64::min);
        let combined = |other: usize, cosine: f64| {
            near.binary_search_by_key(&(other as u32), |near| near.col)
                .map_or(cosine * least, |place| near[place].cosine.min(1.0).into())
        };
        // Features give a line with no cells a place of its own.
        let unknown = &self.background.populations[axis].unknown;
        let is_placed = |line: &Profile| line.cells > 0 || line.background.vector != unknown.vector;
        let others = lines
            .iter()
            .enumerate()
            .filter(|(other, profile)| Some(*other as u32) != target.slot && is_placed(profile));
        let cosines = others.filter(|_| is_placed(target)).map(|(other, profile)| {
            let cosine = product(target, profile) / (target_length * length(profile)).max(f64::MIN_POSITIVE);
            (other, combined(other, cosine.clamp(-1.0, 1.0)))
        });
        best(cosines, count)
    }
}
