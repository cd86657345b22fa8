//! Chooses a split for a node of an extremely randomised tree. Each SIMD lane holds one feature.

use super::dispatch;

/// Rows of features are padded to a multiple of this.
pub const FEATURE_BLOCK: usize = 16;

/// Some of one row's features.
pub type Block = [f32; FEATURE_BLOCK];

/// The examples of one node.
pub struct Node<'a> {
    /// Every example's features, in rows of `blocks` blocks.
    pub features: &'a [Block],
    pub blocks: usize,
    /// The rows in the node, each with its target.
    pub members: &'a [(u32, f32)],
    /// The fewest members that either side of a split may have.
    pub fewest: usize,
}

/// Members whose feature is at most the threshold go to one side.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Split {
    pub feature: usize,
    pub threshold: f32,
    /// What it takes off the sum of squared errors.
    pub gain: f32,
}

impl Node<'_> {
    /// The best of one split for each feature, whose threshold lies that feature's `draw`, from 0 to 1, of the way up
    /// its range in the node. A feature with a negative draw is passed over. `mean` is that of the members' targets.
    pub fn best_split(&self, draws: &[f32], mean: f32) -> Option<Split> {
        dispatch(Search {
            node: self,
            draws,
            mean,
        })
    }

    /// With `s` the sum of the centred targets of the `k` members below a threshold, the gain is `s² n / (k (n − k))`.
    #[inline(always)]
    fn gains(&self, block: usize, draws: &Block, mean: f32) -> (Block, Block) {
        let of_row = |row: u32| &self.features[row as usize * self.blocks + block];
        let (mut low, mut high) = ([f32::MAX; FEATURE_BLOCK], [f32::MIN; FEATURE_BLOCK]);
        for &(row, _) in self.members {
            let values = of_row(row);
            for lane in 0..FEATURE_BLOCK {
                low[lane] = if values[lane] < low[lane] {
                    values[lane]
                } else {
                    low[lane]
                };
                high[lane] = if values[lane] > high[lane] {
                    values[lane]
                } else {
                    high[lane]
                };
            }
        }
        let (mut thresholds, mut sums, mut counts) = (low, [0.0; FEATURE_BLOCK], [0.0; FEATURE_BLOCK]);
        for lane in 0..FEATURE_BLOCK {
            thresholds[lane] += draws[lane] * (high[lane] - low[lane]);
        }
        for &(row, target) in self.members {
            let (values, centred) = (of_row(row), target - mean);
            for lane in 0..FEATURE_BLOCK {
                let is_below = if values[lane] <= thresholds[lane] { 1.0 } else { 0.0 };
                sums[lane] += is_below * centred;
                counts[lane] += is_below;
            }
        }
        let (all, fewest, mut gains) = (self.members.len() as f32, self.fewest as f32, [0.0; FEATURE_BLOCK]);
        for lane in 0..FEATURE_BLOCK {
            let (below, above) = (counts[lane], all - counts[lane]);
            let gain = sums[lane] * sums[lane] * all / (below * above);
            gains[lane] = if (below >= fewest) & (above >= fewest) & (draws[lane] >= 0.0) {
                gain
            } else {
                0.0
            };
        }
        (thresholds, gains)
    }
}

struct Search<'a> {
    node: &'a Node<'a>,
    draws: &'a [f32],
    mean: f32,
}

impl pulp::WithSimd for Search<'_> {
    type Output = Option<Split>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Option<Split> {
        let mut best = Split {
            feature: 0,
            threshold: 0.0,
            gain: 0.0,
        };
        for (block, draws) in self.draws.as_chunks().0[..self.node.blocks].iter().enumerate() {
            let (thresholds, gains) = self.node.gains(block, draws, self.mean);
            for lane in 0..FEATURE_BLOCK {
                if gains[lane] > best.gain {
                    best = Split {
                        feature: block * FEATURE_BLOCK + lane,
                        threshold: thresholds[lane],
                        gain: gains[lane],
                    };
                }
            }
        }
        (best.gain > 0.0).then_some(best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::gaussian;

    #[test]
    fn the_chosen_split_leaves_the_least_squared_error() {
        for seed in 0..20 {
            let table = gaussian(60, 33, seed).mapv(|value| value as f32);
            let flat: Vec<f32> = table
                .rows()
                .into_iter()
                .flat_map(|row| row.to_vec().split_off(1))
                .collect();
            let members: Vec<(u32, f32)> = (0..60).step_by(2).map(|row| (row as u32, table[(row, 0)])).collect();
            let draws: Vec<f32> = (0..32).map(|feature| (feature % 9) as f32 / 8.0 - 0.2).collect();
            let mean = |side: &[(u32, f32)]| side.iter().map(|member| member.1).sum::<f32>() / side.len() as f32;
            let squares = |side: &[(u32, f32)]| side.iter().map(|member| (member.1 - mean(side)).powi(2)).sum::<f32>();
            let gain = |feature: usize| {
                let value = |member: &(u32, f32)| table[(member.0 as usize, feature + 1)];
                let [low, high] = [f32::min, f32::max].map(|end| members.iter().map(value).reduce(end).unwrap());
                let is_below = |member: &&(u32, f32)| value(member) <= low + draws[feature] * (high - low);
                let (below, above): (Vec<_>, Vec<_>) = members.iter().partition(is_below);
                let is_allowed = draws[feature] >= 0.0 && below.len().min(above.len()) >= 3;
                if is_allowed {
                    squares(&members) - squares(&below) - squares(&above)
                } else {
                    0.0
                }
            };
            let node = Node {
                features: flat.as_chunks().0,
                blocks: 2,
                members: &members,
                fewest: 3,
            };
            let found = node.best_split(&draws, mean(&members)).unwrap();
            let most = (0..32).map(gain).fold(0.0, f32::max);
            assert!((found.gain - most).abs() < 1e-3 && gain(found.feature) == most);
        }
    }
}
