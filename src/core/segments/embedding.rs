//! Places the lines of one axis on the leading principal components of the completed matrix.

use super::presence::Placed;
use crate::complete::bayes::quick_fit;
use crate::model::{Component, Model, Profile, Side, known_by_count};
use mc_numeric::control::reserve;
use mc_numeric::kernels::sparse_times;
use mc_numeric::linalg::{LowRank, Search, Tall, gram, leading_singular, weighted_mean};
use mc_numeric::matrix::{Axis, Csr, Observed, Pair};
use ndarray::{Array1, ArrayView2};

/// The most components.
pub const COMPONENTS: usize = 15;
/// In a matrix that is sparser than this, residuals would only set its longest lines apart.
const DENSE: f64 = 0.25;
/// A row or column is uniform if it has this many cells, and gives one value to this share of them.
const UNIFORM: (usize, f64) = (5, 0.95);

/// The background's estimates. A dense matrix has its observed cells as they are, and is fitted again if blocks are cut.
pub struct Completed {
    estimates: LowRank,
    /// The columns of the model's own background, which new rows are fitted to, if the estimates are another fit's.
    background_cols: Option<Tall>,
    residuals: Option<Observed>,
    /// For each line: how much it counts, and how well its place is known.
    weights: Pair<Vec<f64>>,
    reliability: Pair<Vec<f64>>,
    half_known: Pair<f64>,
    counts: Pair<Vec<f64>>,
    /// How many patterns the model has found.
    rank: usize,
    /// Whether a line's own level is left out.
    pub(super) is_rating: bool,
}

/// The lines of one axis as points: each is its completed line times `directions`, less the mean of those.
pub struct View {
    pub points: Tall,
    /// As in [`crate::model::Segments`].
    pub map: Vec<Vec<f64>>,
    pub directions: Tall,
}

/// The lines as they are and, unless they are ratings, as they would be if all had the same level.
pub struct Embedding {
    pub whole: View,
    pub levelled: Option<View>,
    /// For each line: how much it counts, and how well its place is known.
    pub weights: Vec<f64>,
    pub reliability: Vec<f64>,
    /// As in [`crate::model::Segments`].
    pub half_known: f64,
}

impl View {
    /// With further components, once its own strongest has the variance `signal`.
    fn beside(self, others: &Tall, signal: f64, weights: &[f64]) -> Self {
        let variance = weighted_mean(self.points.pow2().view(), weights).fold(0.0, |most: f64, &own| most.max(own));
        let scale = if variance > 1e-12 {
            (signal / variance).sqrt()
        } else {
            0.0
        };
        let own = self.points.ncols();
        let shape = (others.nrows(), own + others.ncols());
        let entry = |(line, k): (usize, usize)| {
            if k < own {
                scale * self.points[(line, k)]
            } else {
                others[(line, k - own)]
            }
        };
        Self {
            points: Tall::from_shape_fn(shape, entry),
            map: self
                .map
                .iter()
                .map(|weights| weights.iter().map(|weight| weight * scale).collect())
                .collect(),
            directions: self.directions * scale,
        }
    }
}

impl Embedding {
    /// Of presence alone.
    pub(super) fn of_presence(placed: &Placed, lines: &[Profile]) -> Self {
        let weights: Vec<f64> = lines
            .iter()
            .map(|line| known_by_count(line.cells, Some(placed.half_known)))
            .collect();
        Self {
            whole: View {
                points: placed.points.clone(),
                map: Vec::new(),
                directions: Tall::default((0, 0)),
            },
            levelled: None,
            reliability: weights.clone(),
            weights,
            half_known: placed.half_known,
        }
    }

    /// With the components of presence after its own. Each kind counts as far as it is known.
    pub(super) fn with_presence(mut self, placed: &Placed, lines: &[Profile]) -> Self {
        let signal = self.weights.iter().map(|weight| weight * weight).sum::<f64>()
            / self.weights.iter().sum::<f64>().max(1e-300);
        self.whole = self.whole.beside(&placed.points, signal, &self.weights);
        self.levelled = self
            .levelled
            .map(|view| view.beside(&placed.points, signal, &self.weights));
        self.half_known = self.half_known.min(placed.half_known);
        for ((weight, reliability), line) in self.weights.iter_mut().zip(&mut self.reliability).zip(lines) {
            *reliability = reliability.max(known_by_count(line.cells, Some(self.half_known)));
            *weight = if *weight > 0.0 { *reliability } else { 0.0 };
        }
        self
    }

    /// The levelled view if that is asked for and there is one, and otherwise the whole.
    pub fn into_view(self, levelled: bool) -> View {
        self.levelled.filter(|_| levelled).unwrap_or(self.whole)
    }
}

/// The count of cells with which a typical line is half known.
fn half_known(model: &Model, axis: Axis) -> f64 {
    let of_line = |line: &Profile| f64::from(line.cells) * (1.0 / model.head.reliability(axis, line) - 1.0);
    let mut all: Vec<f64> = model.profiles[axis]
        .iter()
        .filter(|line| line.cells > 0)
        .map(of_line)
        .collect();
    let middle = all.len() / 2;
    if all.is_empty() {
        1.0
    } else {
        *all.select_nth_unstable_by(middle, f64::total_cmp).1
    }
}

fn is_uniform(values: &[f32]) -> bool {
    let share = |value: f32| values.iter().filter(|&&other| other == value).count() as f64 / values.len() as f64;
    values.len() >= UNIFORM.0 && values[..2].iter().any(|&value| share(value) >= UNIFORM.1)
}

impl Completed {
    /// `cells` are standardised, and by row. Events have none: their factors are all that there is to go on.
    pub fn new(model: &Model, cells: Option<Csr>) -> Self {
        let head = &model.head;
        let Component { populations, .. } = &model.head.background;
        let _memory = reserve(head.shape.sum() * (head.background.rank() + 6 * 16) * size_of::<f64>() / 2);
        let side = |axis: Axis| {
            Side::from_latents(
                &populations[axis],
                model.profiles[axis].iter().map(|line| Some(&line.background)),
            )
        };
        let mut estimates: LowRank = Pair::side_by_side(|axis| side(axis).augmented(axis));
        let half_known = Pair::from_fn(|axis| half_known(model, axis));
        // The background takes the members of a rare group for noisy lines, of which it can know little.
        let reliability = Pair::from_fn(|axis| {
            let of_line = |line: &Profile| {
                head.reliability(axis, line)
                    .max(known_by_count(line.cells, Some(half_known[axis])))
            };
            model.profiles[axis].iter().map(of_line).collect::<Vec<_>>()
        });
        let mut weights = Pair::from_fn(|axis| {
            let lines = reliability[axis].iter().zip(&model.profiles[axis]);
            lines
                .map(|(&known, line)| if line.cells > 0 { known } else { 0.0 })
                .collect::<Vec<_>>()
        });
        // Rows that give everything the same vote lie far out, and would draw the components and a centre to them.
        let uniform = cells
            .as_ref()
            .filter(|_| head.schema.ratings.value)
            .map(|cells| cells.per_line(|row| is_uniform(cells.line(row).1)));
        if let Some(uniform) = uniform.filter(|flags| 2 * flags.iter().filter(|&&flag| flag).count() < flags.len()) {
            weights
                .rows
                .iter_mut()
                .zip(uniform)
                .filter(|(_, flag)| *flag)
                .for_each(|(weight, _)| *weight = 0.0);
        }
        let in_blocks: usize = head
            .blocks
            .iter()
            .filter(|block| block.traits.role.is_cut())
            .map(|block| block.component.rank() + 1)
            .sum();
        let rank = head.background.rank() + in_blocks;
        let cells = cells.filter(|cells| cells.density() > DENSE);
        // A background that lacks the cut cells would set a block's members apart from the like rows that it missed.
        let background_cols = cells.as_ref().filter(|_| in_blocks > 0).map(|cells| {
            let refitted = quick_fit(cells.clone(), rank.min(COMPONENTS), 0.0, 0).product();
            std::mem::replace(&mut estimates, refitted).cols
        });
        let residual =
            |row: usize, col: usize, value: f32| value - estimates.rows.row(row).dot(&estimates.cols.row(col)) as f32;
        Self {
            residuals: cells.map(|cells| Observed::from_rows(cells.map(residual))),
            counts: model
                .profiles
                .map(|lines| lines.iter().map(|line| f64::from(line.cells)).collect()),
            estimates,
            background_cols,
            weights,
            reliability,
            half_known,
            rank,
            is_rating: head.schema.ratings.value || head.is_events(),
        }
    }

    fn times(&self, axis: Axis, dense: ArrayView2<f64>) -> Tall {
        let product = self.estimates.times(axis, dense);
        match &self.residuals {
            Some(residuals) => product + sparse_times(&residuals[axis], dense),
            None => product,
        }
    }

    /// Components are mostly scaled by the roots of their singular values. There are at least `fewest`, if the matrix has
    /// room.
    pub(super) fn embed(&self, axis: Axis, fewest: usize, seed: u64) -> Embedding {
        let across: Vec<f64> = self.counts[axis.other()]
            .iter()
            .zip(&self.weights[axis.other()])
            .map(|(count, &weight)| count * f64::from(weight > 0.0))
            .collect();
        let shares = Pair::oriented(axis, &self.weights[axis], &across).map(|weights| {
            (Array1::from(weights.to_vec()) / weights.iter().sum::<f64>().max(f64::MIN_POSITIVE))
                .insert_axis(ndarray::Axis(1))
        });
        let roots = shares.map(|shares| shares.sqrt());
        let is_centred = |side: Axis| side == axis || self.is_rating;
        // Centring and weighting the lines of one side, and the transpose of that.
        let leave = |side: Axis, mut dense: Tall| {
            if is_centred(side) {
                dense -= &shares[side].t().dot(&dense);
            }
            dense * &roots[side]
        };
        let enter = |side: Axis, dense: ArrayView2<f64>| {
            let dense = &dense * &roots[side];
            let totals = dense.sum_axis(ndarray::Axis(0)).insert_axis(ndarray::Axis(0));
            if is_centred(side) {
                dense - shares[side].dot(&totals)
            } else {
                dense
            }
        };
        let count = (self.rank + usize::from(!self.is_rating))
            .max(fewest)
            .clamp(1, COMPONENTS);
        let search = Search {
            count,
            steps: 6,
            tolerance: 1e-3,
            seed,
        };
        let multiply =
            |side: Axis, dense: ArrayView2<f64>| leave(side, self.times(side, enter(side.other(), dense).view()));
        let singular = leading_singular(self.estimates.map(Tall::nrows), search, multiply);
        let is_real = |value: f64| value > 1e-4 * singular.values[0].max(1.0);
        // A row of a sparse table of tastes has weak components that differ from fit to fit, so they get no extra weight.
        let exponent = if axis == Axis::Row && self.is_rating && self.residuals.is_none() {
            0.0
        } else {
            -0.5
        };
        let scales = Array1::from_iter(
            singular
                .values
                .iter()
                .map(|&value| if is_real(value) { value.powf(exponent) } else { 0.0 }),
        );
        let directions = enter(axis.other(), singular.vectors[axis.other()].view()) * &scales;

        let level = shares[axis.other()].dot(&directions.sum_axis(ndarray::Axis(0)).insert_axis(ndarray::Axis(0)));
        let levelled = (!self.is_rating).then(|| self.view(axis, &directions - &level));
        Embedding {
            whole: self.view(axis, directions),
            levelled,
            weights: self.weights[axis].clone(),
            reliability: self.reliability[axis].clone(),
            half_known: self.half_known[axis],
        }
    }

    /// Whether most of the cells are missing.
    pub(super) fn is_sparse(&self) -> bool {
        self.residuals.is_none()
    }

    fn view(&self, axis: Axis, directions: Tall) -> View {
        let mut points = self.times(axis, directions.view());
        let mean = weighted_mean(points.view(), &self.weights[axis]);
        points -= &mean;
        let map = if axis == Axis::Row {
            // A row's augmented vector ends in a one, whose coefficient is the constant.
            let cols = self.background_cols.as_ref().unwrap_or(&self.estimates.cols);
            let coefficients = gram(cols.view(), directions.view());
            let of_component = |k: usize| {
                let mut weights: Vec<f64> = coefficients.column(k).iter().copied().collect();
                weights.rotate_right(1);
                weights[0] -= mean[k];
                weights
            };
            (0..mean.len()).map(of_component).collect()
        } else {
            Vec::new()
        };
        View {
            points,
            map,
            directions,
        }
    }
}
