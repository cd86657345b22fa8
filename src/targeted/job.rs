//! One fit's input and settings, and the model that its outcome becomes.

use super::{Detail, budget};
use crate::complete::bayes::{Features, Patience};
use crate::control::{Reservation, enter_phase, reserve};
use crate::linalg::Search;
use crate::matrix::{Lines, Observed, Pair, Scale, connected_parts, sorted_sample};
use crate::model::{BlockHead, Component, Fit, Head, Model, Profile};
use crate::options::{Clip, Effort, Method, Options};

/// What the `effort` option decides.
pub struct Pace {
    /// The rank grows while the weakest component has more signal than this.
    pub saturated: f64,
    pub mask: Search,
    /// While the rank and the blocks may still change, and once they are chosen.
    pub rough: Patience,
    pub fine: Patience,
}

pub struct Job<'a> {
    pub cells: &'a Lines<f64>,
    pub options: &'a Options,
    pub detail: Detail,
    pub scale: Scale,
    pub pace: Pace,
    pub clip: Option<(f64, f64)>,
    _memory: Reservation,
}

/// The rank that the default method starts from.
pub fn first_rank(options: &Options, shape: Pair<usize>) -> usize {
    let usual = if options.effort == Effort::Fast { 10 } else { 20 };
    options.rank.unwrap_or(options.max_rank().min(usual)).min(shape.shorter())
}

/// The observed range if the values are steps of a rating scale, else a floor of zero if none is negative.
fn automatic_clip(values: &[f64]) -> Option<(f64, f64)> {
    let sample = sorted_sample(values);
    let mut repeats: Vec<usize> = sample.chunk_by(|a, b| a == b).map(<[f64]>::len).collect();
    repeats.sort_unstable_by(|a, b| b.cmp(a));
    // Averaged duplicates fall between the steps, so a scale need only hold most of the values.
    let is_scale = |steps: usize, repeats_each: usize| {
        sample.len() >= repeats_each * steps.min(repeats.len())
            && repeats.iter().take(steps).sum::<usize>() * 100 >= sample.len() * 95
    };
    let (low, high) = values.iter().fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)));
    if is_scale(11, 2) || is_scale(101, 10) { Some((low, high)) } else { (low >= 0.0).then_some((0.0, f64::MAX)) }
}

impl<'a> Job<'a> {
    pub fn new(cells: &'a Lines<f64>, options: &'a Options, detail: Detail) -> Self {
        enter_phase("preparing");
        let rough = Patience { tolerance: 1e-2, calm: 1, sweeps: options.max_iterations.unwrap_or(40) };
        let fine = |tolerance: f64, calm: usize| Patience {
            tolerance: options.tolerance.unwrap_or(tolerance),
            calm,
            sweeps: options.max_iterations.unwrap_or(200),
        };
        let pace = match options.effort {
            Effort::Normal => {
                Pace { saturated: 1.0, mask: Search::rough(16, 5, options.seed), rough, fine: fine(1e-3, 2) }
            }
            Effort::Fast => {
                Pace { saturated: 3.0, mask: Search::rough(8, 3, options.seed), rough, fine: fine(5e-3, 1) }
            }
        };
        let shape = Pair { rows: cells.len(), cols: cells.width() };
        Self {
            _memory: reserve(budget::base(cells.cells(), shape, options.method)),
            scale: match options.method {
                Method::Targeted => Scale::standardising(cells.values()),
                Method::Paper | Method::Lmafit => Scale::uncentred(cells.values()),
            },
            clip: match options.clip() {
                Clip::Auto => automatic_clip(cells.values()),
                Clip::Off => None,
                Clip::Range(low, high) => Some((low, high)),
            },
            cells,
            options,
            detail,
            pace,
        }
    }

    pub fn shape(&self) -> Pair<usize> {
        Pair { rows: self.cells.len(), cols: self.cells.width() }
    }

    /// The standardised cells by row, in single precision.
    pub fn single(&self) -> Lines {
        self.cells.map(|_, _, value| self.scale.standardise(value) as f32)
    }

    pub fn features(&self, data: &Observed) -> Pair<Features> {
        Features::of_mask(data, self.pace.mask)
    }

    /// The model of `fit`, not yet calibrated.
    pub fn model(&self, fit: &Fit) -> Model {
        enter_phase("building the model");
        let count = || Pair { rows: self.cells.counts().collect(), cols: self.cells.counts_across() };
        let ((part_count, parts), counts) = rayon::join(|| connected_parts(self.cells, self.scale), count);
        let block_head = |block: &crate::model::Block| BlockHead {
            traits: block.traits.clone(),
            size: block.region.size(),
            component: Component::of(&block.factors),
        };
        let head = Head {
            shape: self.shape(),
            cells: self.cells.cells(),
            parts: part_count,
            scale: self.scale,
            clip: self.clip,
            spread: None,
            background: Component::of(&fit.background),
            blocks: fit.blocks.iter().map(block_head).collect(),
            validation: None,
            converged: fit.converged,
            drift: None,
            leftover: fit.leftover,
            last_block: fit.blocks.iter().map(|block| block.traits.number).max().unwrap_or(0),
        };
        Model {
            head,
            profiles: Pair::side_by_side(|axis| {
                Profile::all(fit, axis, counts[axis].iter().copied(), parts.as_ref().map(|parts| &parts[axis][..]))
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::automatic_clip;

    #[test]
    fn clip_follows_the_kind_of_values() {
        let repeat = |value: fn(f64) -> f64| automatic_clip(&(0..500).map(|k| value(f64::from(k))).collect::<Vec<_>>());
        assert_eq!(repeat(|k| k % 9.0 / 2.0 + 1.0), Some((1.0, 5.0)));
        assert_eq!(repeat(f64::sqrt), Some((0.0, f64::MAX)));
        assert_eq!(repeat(f64::sin), None);
    }
}
